"""The plain Python that drives a call on concrete values: choose, run, and try again if need be."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from ..._average import Progress
from ..._errors import NOT_FINITE, ModelError, poison, report, report_when_run
from ..._graph import Ledger, Pieces, configuration, runs_in_pieces
from ..arguments import is_typed
from ..kernel.auditing import CUT_SHORT
from ..kernel.computing import Call, Request, Tally, compute, lenient, own_failures, shaped
from ..kernel.moments import Settings
from ..options import DEFAULT_SAMPLES
from ..rare.importance import Importance, find_importance, with_centres
from .caps import first_caps, raised_caps
from .comparison import compare_once
from .identity import Identified, identify
from .measuring import Choice, Figure, choose
from .waiting import long_wait_reported


def is_concrete(*arrays: PyTree) -> bool:
    """A `jit` stages even an operation on concrete arrays, so nothing is concrete inside one."""
    traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(arrays))
    return not (traced or configuration()[1])


def compiled(
    identified: Identified, request: Request, finished: bool, settings: Settings, *arrays: Any
) -> Callable[..., tuple[list, Any]]:
    """The program of a call. Unless it is `finished`, its results keep theta's axes flat."""

    def computed(variables: dict, constants: list) -> tuple[list, Tally | None]:
        with lenient(), own_failures():
            results, tally = compute(identified.call, request, settings, variables, constants)
            if settings.traced:
                return report_when_run(poison(results, tally.faults), tally.faults), None
            if finished:
                results = shaped(identified.call, request, results, variables["theta"])
            return results, tally

    def make() -> Callable[..., tuple[list, Any]]:
        brief = bool(settings.only_runs)
        return Pieces(computed, *arrays, brief=brief) if settings.threaded else jax.jit(computed)

    return identified.program((request, finished, settings), make, *arrays)


def drive(
    static: Call,
    request: Request,
    finished: bool,
    variables: dict,
    constants: list,
    ledger: Ledger | None = None,
) -> tuple[list, Settings]:
    """The results, and the settings that gave them. Under a trace there are no results."""
    if not is_concrete(variables, constants):
        return [], Settings(traced=True)
    identified = identify(static, variables, constants)
    driver = Driver(identified, request, finished, variables, constants)
    if request in identified.requests:
        return driver.answer(ledger)
    with long_wait_reported(identified.operations):
        found = driver.answer(ledger)
    identified.requests.add(request)
    return found


class Driver:
    """One request of one call."""

    def __init__(
        self,
        identified: Identified,
        request: Request,
        finished: bool,
        variables: dict,
        constants: list,
    ):
        self.identified, self._request, self._finished = identified, request, finished
        self._variables, self._constants = variables, constants

    @property
    def caps(self) -> tuple[int, ...]:
        with own_failures():
            return first_caps(self.identified, self._variables, self._constants)

    @property
    def settings(self) -> Settings:
        alone = self.identified.options.mesh is None and not self.identified.closes_over
        return Settings(threaded=alone and runs_in_pieces())

    def answer(self, ledger: Ledger | None) -> tuple[list, Settings]:
        identified, arrays = self.identified, (self._variables, self._constants)
        with own_failures():
            compared = compare_once(identified, self._request, self.caps, *arrays)
        ledger = ledger or Ledger(Progress() if identified.options.progress else None)
        choice = self.choice(growing=ledger.kept is not None)
        settings = self.settings._replace(measured=bool(choice.figures))

        def by_the_best(ranking: tuple[str | None, ...]) -> tuple[list, Tally, dict, Settings]:
            try:
                return self.run(settings._replace(choice=ranking[0]), self._constants, ledger)
            except ModelError:
                if len(ranking) == 1:
                    raise
            return by_the_best(ranking[1:])

        results, _, faults, settings = by_the_best(choice.ranking)
        report(faults)
        compared(results, self._finished, functools.partial(self._rerun, settings))
        return results, settings

    def _asking(self, request: Request) -> "Driver":
        return Driver(self.identified, request, self._finished, self._variables, self._constants)

    def _rerun(self, settings: Settings, request: Request, constants: list) -> list:
        return self._asking(request).run(settings, constants, Ledger())[0]

    def choice(self, thorough: bool = False, growing: bool = False) -> Choice:
        """A trial can share the call's program only if that takes any number of runs. If they are
        `growing`, the choice is for many, so that it stays the same."""
        own, place = self._constants[0], self.identified.call.runs_at
        arrays = self._variables, self._with_runs(0)
        runs = 0 if place is None else DEFAULT_SAMPLES if growing else int(own[place])
        return choose(
            self.identified, self._request, self.caps, arrays, self._trial, runs, thorough=thorough
        )

    def compare_best(self) -> None:
        """Compares the best candidate with plain runs, by the program that its trial compiled."""
        choice, arrays = self.choice(thorough=True), (self._variables, self._constants)
        settings = self.settings._replace(choice=choice.ranking[0], measured=bool(choice.figures))
        results = functools.partial(self._rerun, settings)
        # A refusal is left to the calls themselves, which may have other sizes and orders.
        with contextlib.suppress(ModelError):
            compared = compare_once(self.identified, self._request, self.caps, *arrays)
            compared(results(self._request, self._constants), self._finished, results)

    def _with_runs(self, runs: int) -> list:
        (own, *rest), place = self._constants, self.identified.call.runs_at
        return [[np.uint32(runs) if k == place else x for k, x in enumerate(own)], *rest]

    def _trial(self, name: str, runs: int, alone: bool) -> Callable[[], Figure]:
        """Starts to compile a candidate. The result runs it, on a key of its own."""
        *constants, like = self._with_runs(runs)
        key = jax.random.key(0, impl=jax.random.key_impl(like))
        constants.append(key if is_typed(like) else jax.random.key_data(key))
        settings = Settings(
            self.caps, threaded=True, choice=name, measured=True, only_runs=runs if alone else 0
        )
        self._program(settings, constants)
        runs = self.identified.options.n_samples if self.identified.call.runs_at is None else runs

        def figure() -> Figure:
            tally = self.run(settings, constants, ledger := Ledger())[1]
            variances = np.fmin(np.asarray(tally.variances, float) * runs, 1e200)
            return Figure(name, variances, ledger.work / runs)

        return figure

    def run(
        self, settings: Settings, constants: list, ledger: Ledger
    ) -> tuple[list, Tally, dict, Settings]:
        """The results, their warnings, and the settings that gave them. An estimator or a cap that
        proves wanting is replaced, and only then is its successor compiled."""
        settings, raised_unseen = settings._replace(caps=self.caps), False
        while True:
            before = ledger.work
            results, tally, faults = self._once(settings, constants, ledger)
            if wanting := [fault.message for fault in faults if fault.kind == "retry"]:
                settings = settings._replace(skipped=settings.skipped | {wanting[0]})
            elif NOT_FINITE.final in faults:
                # Look for the cause: a parameter that is not allowed, a line's NaN, or a cap.
                causes = self._once(settings._replace(diagnose=True), constants, ledger)[2]
                _raise_errors(causes)
                # Crossings visit other points than the runs, so a cap is raised once even unseen.
                if not settings.caps or (raised_unseen and CUT_SHORT not in causes):
                    _raise_errors(faults)
                raised_unseen = CUT_SHORT not in causes
                caps = raised_caps(self.identified, settings.caps, self._variables, constants)
                settings = settings._replace(caps=caps, skipped=frozenset())
            else:
                _raise_errors(faults)
                return results, tally, faults, settings
            ledger.work = before

    def _program(self, settings: Settings, constants: list) -> tuple[Any, list, Importance]:
        """With its constants, which include the centres if there is importance sampling."""
        identified, variables = self.identified, self._variables
        importance = find_importance(identified, settings.caps, variables, self._constants)
        weighted, arrays = with_centres(identified, importance.centres, variables, constants)
        program = compiled(weighted, self._request, self._finished, settings, variables, arrays)
        return program, arrays, importance

    def _once(
        self, settings: Settings, constants: list, ledger: Ledger
    ) -> tuple[list, Tally, dict]:
        program, arrays, importance = self._program(settings, constants)
        results, tally = program(
            self._variables, arrays, **{"ledger": ledger} if settings.threaded else {}
        )
        counts = np.asarray(tally.counts)
        faults = {tally.kinds[index]: counts[index] for index in np.flatnonzero(counts)}
        return results, tally, importance.noted(faults) if self._request.errors else faults


def _raise_errors(faults: dict) -> None:
    report({fault: count for fault, count in faults.items() if fault.kind != "warning"})
