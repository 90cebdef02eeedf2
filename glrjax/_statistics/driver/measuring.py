"""Chooses among the default method's candidates, by their variance times their work.

The trials have a key of their own, and their work is counted, not timed. So the choice depends on
the model, theta and the data alone: it brings no bias, and is the same on a busy machine.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._errors import ModelError, PerformanceWarning, warn
from ..._graph import lengthening
from ..._methods import (
    GENERAL,
    LIKELIHOOD_RATIOS,
    YARDSTICK,
    Attempt,
    Automatic,
    Candidates,
    Model,
    Wrt,
    candidates,
    is_specialist,
)
from ..arguments import contents
from ..kernel.computing import Request, lenient, own_failures, start
from ..kernel.moments import Settings
from .identity import Identified

# Below this much work in a run, compiling another estimator takes longer than any sampling.
# With no other to try, only a far longer model is measured, to see whether a bump would do better.
_LONG, _VERY_LONG = 2000, 8000

# A trial has a sixteenth of the runs that it is for, within these bounds. A call that is too small
# for that takes the most promising candidate.
_SHARE, _LEAST_TRIAL, MOST_TRIAL = 16, 1024, 4096

# Each trial has to be compiled. So unless all are to be tried, they end once the best takes this
# multiple of a bump's time. The general estimator and those after it are the slowest to compile,
# or seldom win, and must be needed.
_GOOD, _TOLERABLE = 2, 4

_YARDSTICK_RUNS = 512

_FAR_BEHIND = 10  # Times a bump, from which the user is told.


class Figure(NamedTuple):
    """Of one run: its variance along each leaf of theta, and its work."""

    name: str
    variances: Float[np.ndarray, " leaves"]
    work: float

    def over(self, other: "Figure") -> float:
        """Its time to a given accuracy as a multiple of the other's, in the mean over leaves."""
        both = np.stack([self.variances, other.variances])
        both = both[:, both.max(axis=0) > 0]
        both = np.maximum(both, 1e-6 * both.max(axis=0))
        return math.exp(np.sum(np.log(both[0] / both[1])) / max(both.shape[1], 1)) * (
            self.work / other.work
        )


class Choice(NamedTuple):
    """The candidates from the best down, and the figures of those that were tried."""

    ranking: tuple[str | None, ...] = (None,)
    figures: tuple[Figure, ...] = ()
    yardstick: Figure | None = None


# It starts to compile a candidate for a number of runs, or for those alone, and its result then
# gives the figure. Either raises ModelError if the candidate does not suit.
Trial = Callable[[str, int, bool], Callable[[], Figure]]


def choose(
    identified: Identified,
    request: Request,
    caps: tuple[int, ...],
    arrays: tuple[dict, list],
    trial: Trial,
    runs: int,
    *,
    thorough: bool = False,
) -> Choice:
    """For a call with so many `runs`. If `thorough`, every candidate is tried."""
    if not _is_open(identified, request, caps):
        # A choice that was fixed elsewhere may not suit here.
        return Choice((None, GENERAL) if is_specialist(identified.options.method) else (None,))
    likely, unlikely = listed(identified, request, caps, *arrays)
    names = likely + unlikely if thorough else likely
    order = max(wrt.count("theta") for wrt in request.orders)
    sizes = [np.size(leaf) for leaf in arrays[0]["theta"]]
    # A bump needs two runs for each parameter, so with many it is no rival.
    work = identified.work * lengthening(caps)
    unrivalled = sum(sizes) > _FAR_BEHIND * len(sizes) or work < _VERY_LONG
    alone = names[0] == GENERAL and unrivalled
    if not thorough and (runs < _SHARE * _LEAST_TRIAL or order > 1 or alone):
        return Choice(names)
    runs = MOST_TRIAL if runs >= _SHARE * MOST_TRIAL or thorough else _LEAST_TRIAL
    kind, values = (request, thorough, runs), contents((arrays[0], arrays[1][:-1]))
    if (known := identified.choices.get(kind)) is None or known[0] != values:
        choice = _measured(names, trial, runs, thorough)
        if known is None and not thorough:
            _warn_if_behind(choice, sum(sizes) / len(sizes))
        known = identified.choices[kind] = values, choice
    return known[1]


def safe_choice(
    identified: Identified, request: Request, caps: tuple[int, ...], *arrays: Any
) -> str | None:
    """For `jit`, where none can be tried: the most promising, if it never has to give way."""
    if not _is_open(identified, request, caps):
        return None
    first = listed(identified, request, caps, *arrays).likely[0]
    return first if first in LIKELIHOOD_RATIOS else None


def _is_open(identified: Identified, request: Request, caps: tuple[int, ...]) -> bool:
    """Whether there is a choice to make."""
    method, order = identified.options.method, max(wrt.count("theta") for wrt in request.orders)
    unfixed = type(method) is Automatic and method.choice is None and not identified.closes_over
    return unfixed and identified.work * lengthening(caps) * order >= _LONG


def _measured(names: Sequence[str], trial: Trial, runs: int, thorough: bool) -> Choice:
    def unless_refused(step: Callable[[], Any]) -> Any:
        try:
            return step()
        except ModelError:
            return None

    # The yardstick is compiled while the first candidate is traced.
    started = unless_refused(lambda: trial(YARDSTICK, _YARDSTICK_RUNS, True))
    yardstick = functools.cache(lambda: started and unless_refused(started))
    figures: list[Figure] = []
    for name in names:
        enough = _GOOD if names.index(name) < names.index(GENERAL) else _TOLERABLE
        behind = figures and (bump := yardstick()) and figures[0].over(bump) > enough
        if thorough or not figures or behind:
            figures += filter(None, [unless_refused(lambda name=name: trial(name, runs, False)())])
            figures.sort(key=lambda figure, first=figures[:1]: figure.over(first[0]))
    ranking = dict.fromkeys([*(figure.name for figure in figures), GENERAL])
    return Choice(tuple(ranking), tuple(figures), yardstick())


def _warn_if_behind(choice: Choice, parameters_a_leaf: float) -> None:
    if not (choice.figures and choice.yardstick and choice.yardstick.variances.all()):
        return
    if (times := choice.figures[0].over(choice.yardstick) / parameters_a_leaf) > _FAR_BEHIND:
        warn(
            f"On this model a finite difference of 1% would reach a given error about {times:,.0f} "
            "times sooner than the best unbiased estimator. If its bias is acceptable, pass "
            "method=glr.FiniteDifference(step). To silence this, filter glr.PerformanceWarning.",
            PerformanceWarning,
        )


class _Listed(Exception):
    pass


class _Listing(Automatic):
    """In place of a plan for the first derivative in theta, it raises that one's candidates."""

    def derivative(self, model: Model, wrt: Wrt) -> list[Attempt]:
        if "theta" in wrt:
            raise _Listed(candidates(model, wrt))
        return super().derivative(model, wrt)


def listed(
    identified: Identified,
    request: Request,
    caps: tuple[int, ...],
    variables: dict,
    constants: list,
) -> Candidates:
    """The candidates that apply. It reads the model, but compiles nothing."""
    wrt = max(request.orders, key=lambda wrt: wrt.count("theta"))

    def read(variables: dict, constants: list) -> None:
        stat, binding, moments = start(
            identified.call, request, Settings(caps), variables, constants
        )
        moments.options = dataclasses.replace(moments.options, method=_Listing())
        moments.stream = dataclasses.replace(moments.stream, axes=())  # No mesh is entered here.
        stat._derivative(binding, moments, wrt, False)

    def make() -> Candidates:
        try:
            with lenient(), own_failures():
                jax.eval_shape(read, variables, constants)
        except _Listed as found:
            return found.args[0]
        return Candidates()

    return identified.program(("candidates", wrt), make, variables, constants)
