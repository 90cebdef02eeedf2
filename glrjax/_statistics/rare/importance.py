"""Decides whether a statistic needs importance sampling, and gives it the centres if it does.

The answer depends on the model, theta and the data only. It never sees the estimate's key, so a
mean stays unbiased.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from ..._errors import Fault
from ..._methods import Automatic, Model, centres_for, centres_of
from ..arguments import contents, split
from ..driver.identity import Identified, identify
from ..kernel.binding import Binding
from ..kernel.computing import Call, lenient, own_failures
from ..kernel.unseen import UNSEEN
from ..options import DEFAULT_SAMPLES
from ..quantity import Quantity
from .pilot import Pilot, Programs, Search

_LEAST_SAMPLES = 1024  # With fewer runs than the pilot's, a call is too small to be worth one.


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


class _Finder:
    """One model's compiled pilot, and its last answer."""

    def __init__(self, call: Call, caps: tuple[int, ...], arrays: tuple[dict, list]):
        def model(arrays: tuple[dict, list]) -> Model:
            stat, plain = call.plain(*arrays)
            return stat._watched(Binding(plain, caps, DEFAULT_SAMPLES, DEFAULT_SAMPLES))

        self._programs, self._last = Programs(model, arrays), (None, Importance())

    def __call__(self, stat: Quantity, variables: dict, constants: list) -> Importance:
        if not self._programs.has_events:
            return Importance()
        arrays = variables, split(dataclasses.replace(stat, _runs=None))[1], constants[1:-1]
        values, (seen, answer) = contents(arrays), self._last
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
    count = centres_for(searches[0].found.z.shape[1])
    each = (count // 2 if pilot.elsewhere else count * 7 // 8) // len(searches)
    centres = np.concatenate([centres_of(*s[:2], each, pilot.generator) for s in searches])
    return Importance(np.pad(centres, ((0, count - len(centres)), (0, 0))), bound, doubtful)


def find_importance(
    identified: Identified,
    caps: tuple[int, ...],
    variables: dict,
    constants: list,
    small: bool = False,
) -> Importance:
    """On concrete arrays. A statistic that has centres, or a method of its own, is left alone."""
    stat = identified.call.statistic.filled(constants[0])
    wanted = stat.importance is None and isinstance(stat.options.method, Automatic)
    wanted = wanted and (small or stat.options.n_samples >= _LEAST_SAMPLES)
    if not wanted or identified.closes_over or not stat._may_be_rare(variables.get("at")):
        return Importance()
    with lenient(), own_failures():
        make = functools.partial(_Finder, identified.call, caps, (variables, constants))
        finder = identified.program(("pilot", caps), make, variables, constants)
        return finder(stat, variables, constants)


def with_centres(
    identified: Identified, centres: Any, variables: dict, constants: list
) -> tuple[Identified, list]:
    """The same call, of the statistic that has these centres."""
    if centres is None:
        return identified, constants
    hole = np.zeros(0)  # It keeps the place of `point`, which is among the call's variables.
    stat = identified.call.statistic.filled([hole if x is None else x for x in constants[0]])
    statistic, own, _ = split(dataclasses.replace(stat, importance=centres))
    constants = [[None if x is hole else x for x in own], *constants[1:]]
    call = dataclasses.replace(identified.call, statistic=statistic)
    return identify(call, variables, constants), constants
