"""Decides whether a statistic needs importance sampling, and gives it the centres if it does.

The answer depends on the model, theta and the data only. It never sees the estimate's key, so a
mean stays unbiased.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._errors import Fault
from .._methods import CENTRES, Automatic, Model, centres_of
from .arguments import split
from .binding import Binding
from .computing import lenient
from .identity import Identified
from .pilot import Pilot, Programs, Search
from .quantity import Quantity
from .unseen import UNSEEN

LEAST_SAMPLES = 1024  # With fewer runs than the pilot's, a call is too small to be worth one.
_MOST_INPUTS = 2**13


class Importance(NamedTuple):
    """
    Attributes:
        centres: Those of the mixture; None if the runs are best left as they are.
        bound: If a search failed, about the most that its event's probability can be.
        doubtful: Whether that event may matter even to a result that has other noise.
    """

    centres: np.ndarray | None = None
    bound: float | None = None
    doubtful: bool = False

    def noted(self, faults: dict[Fault, Any]) -> dict[Fault, Any]:
        """A call's faults, with a failed search among them if the result may suffer from it."""
        if self.bound is None or not (self.doubtful or UNSEEN in faults):
            return faults
        message = (
            "No sample crossed a jump or kink that this estimate depends on, and a search did not "
            f"reach it either. Its probability is below about {self.bound:.0e}, and the estimate "
            "leaves it out. If it can happen, write it as a comparison of a quantity that grows "
            "steadily towards it, or raise n_samples."
        )
        return {f: n for f, n in faults.items() if f != UNSEEN} | {Fault(message, "warning"): 1}


@dataclasses.dataclass(frozen=True)
class _Subject:
    """A call that equals any other with the same model, whatever its options."""

    identified: Identified = dataclasses.field(compare=False)
    key: Hashable
    caps: tuple[int, ...]

    def model(self, arrays: tuple[dict, list]) -> Model:
        stat, plain = self.identified.call.plain(*arrays)
        return stat._watched(Binding(plain, self.caps, stat.options.n_samples))


class _Finder:
    """One model's compiled pilot, and its last answer."""

    def __init__(self, subject: _Subject, arrays: tuple[dict, list]):
        self._programs, self._last = None, (None, Importance())
        facts = []

        def read(arrays: tuple[dict, list]) -> None:
            model = subject.model(arrays)
            if 0 < model.layout.dim <= _MOST_INPUTS and model.readable:
                facts.append(model.layout.dim)

        jax.eval_shape(read, arrays)
        if facts:
            self._programs = Programs(subject.model, *facts)

    def __call__(self, stat: Quantity, variables: dict, constants: list) -> Importance:
        if self._programs is None:
            return Importance()
        values = [np.asarray(x).tobytes() for x in jax.tree.leaves((variables, constants[:-1]))]
        seen, answer = self._last
        if values != seen:
            pilot = Pilot(self._programs, (variables, constants))
            points = np.ravel(np.asarray(variables.get("at", ()), float))
            answer = _mixture(stat._searches(pilot, points), pilot)
            self._last = values, answer
        return answer


def _mixture(searches: list[Search], pilot: Pilot) -> Importance:
    failed = [search for search in searches if not search.found.reached]
    bound = max((search.found.probability for search in failed), default=None)
    doubtful = any(search.doubtful for search in failed)
    if not (searches := [search for search in searches if search.found.reached]):
        return Importance(None, bound, doubtful)
    each = (CENTRES // 2 if pilot.elsewhere else CENTRES * 7 // 8) // len(searches)
    centres = np.concatenate([centres_of(*s[:2], each, pilot.generator) for s in searches])
    return Importance(np.pad(centres, ((0, CENTRES - len(centres)), (0, 0))), bound, doubtful)


@functools.lru_cache(maxsize=32)
def _finders(subject: _Subject) -> list[_Finder]:
    return []


def find_importance(
    identified: Identified, caps: tuple[int, ...], variables: dict, constants: list
) -> Importance:
    """On concrete arrays. A statistic that has centres, or a method of its own, is left alone."""
    stat = identified.call.statistic.filled(constants[0])
    wanted = stat.importance is None and isinstance(stat.options.method, Automatic)
    if not wanted or identified.closes_over or not stat._may_be_rare(variables.get("at")):
        return Importance()
    with lenient():
        subject = _Subject(identified, (identified.model, identified.rest), caps)
        if not (finder := _finders(subject)):
            finder.append(_Finder(subject, (variables, constants)))
        return finder[0](stat, variables, constants)


def with_centres(identified: Identified, constants: list, centres: Any) -> tuple[Identified, list]:
    """The same call, of the statistic that has these centres."""
    if centres is None:
        return identified, constants
    hole = np.zeros(0)  # It keeps the place of `point`, which is among the call's variables.
    stat = identified.call.statistic.filled([hole if x is None else x for x in constants[0]])
    statistic, own, _ = split(dataclasses.replace(stat, importance=centres))
    call = dataclasses.replace(identified.call, statistic=statistic)
    identified = dataclasses.replace(identified, call=call, rest=(identified.rest, "centres"))
    return identified, [[None if x is hole else x for x in own], *constants[1:]]
