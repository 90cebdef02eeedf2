"""Runs a statistic: compiled, with its faults reported, and with its derivatives known to JAX."""

import contextvars
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .._average import Estimate, Progress
from .._errors import NOT_FINITE, ModelError, poison, report, report_when_run
from .._graph import Ledger, Pieces, configuration, runs_in_pieces
from .._methods import flatten
from .._records import closed
from .arguments import checked_key, require_floating, split, split_theta
from .auditing import CUT_SHORT
from .binding import not_differentiable
from .caps import first_caps, raised_caps
from .comparison import compare_once
from .computing import Call, Request, compute, lenient, own_failures, shaped
from .identity import Identified, identify
from .importance import find_importance, with_centres
from .moments import Settings
from .quantity import Quantity

# If it is set, each call is made with the statistic that it returns for the call's arguments.
STEERING: contextvars.ContextVar[Callable | None] = contextvars.ContextVar("steering", default=None)


def prepare(stat: Quantity, theta: PyTree, key: Any, args: tuple) -> tuple[Call, dict, list]:
    """A call's static part, the arrays that it is differentiable in, and its other arrays."""
    point, memory = stat.point, stat.options.memory
    statistic, own, _ = split(stat._for_any_size())
    skeleton, integers, leaves = split_theta(theta)
    data, arrays, _ = split(args, (bool, int, float))
    variables = {"theta": leaves} if point is None else {"theta": leaves, "at": point}
    own = [None if leaf is point else leaf for leaf in own]
    traces = {} if skeleton.may_change or data.may_change else memory.traces
    static = Call(statistic, skeleton, data, memory, traces)
    return static, variables, [own, integers, arrays, checked_key(key)]


def find_caps(stat: Quantity, theta: PyTree, key: Any) -> None:
    """Have the statistic learn how long its loops run, for later calls under `jit`."""
    static, variables, constants = prepare(stat, theta, key, ())
    first_caps(identify(static, variables, constants), variables, constants)


def with_importance(stat: Any, theta: PyTree, key: Any, args: tuple, small: bool = False) -> Any:
    """The statistic, with the centres that a call here would find, fixed for all later calls.

    With `small` it looks for them however few its samples are.
    """
    static, variables, constants = prepare(stat, theta, key, args)
    identified = identify(static, variables, constants)
    caps = first_caps(identified, variables, constants)
    centres = find_importance(identified, caps, variables, constants, small).centres
    return stat if centres is None else dataclasses.replace(stat, importance=jnp.asarray(centres))


def tuned(stat: Any, theta: PyTree, key: Any, args: tuple) -> Any:
    return with_importance(stat, theta, key, args, small=True)


def call(
    stat: Quantity,
    request: Request,
    theta: PyTree,
    key: Any,
    args: tuple,
    ledger: Ledger | None = None,
) -> list:
    if (steer := STEERING.get()) is not None:
        stat = steer(stat, theta, key, args)
    static, variables, constants = prepare(stat, theta, key, args)
    if any("theta" in wrt for wrt in request.orders):
        require_floating(theta, variables["theta"])
    results, _ = drive(static, request, True, variables, constants, ledger)
    if not results:
        # A `custom_jvp` under `jit` rejects a `vmap` over a NumPy array, but not a copy of that.
        copies = jax.tree.map(
            lambda x: jnp.array(x) if isinstance(x, Tracer) else x, (variables, constants)
        )
        flat = _differentiable(static, request, *copies)
        results = shaped(static, request, flat, variables["theta"])
    if request.errors:  # The compiled code is the same for any number of runs.
        n = stat.options.n_samples
        results = [
            Estimate(x.value, x.stderr, n, min(x.degrees_of_freedom, n - 1)) for x in results
        ]
    return closed(results) if static.theta.has_records else results


def _computed(
    identified: Identified,
    request: Request,
    finished: bool,
    settings: Settings,
    variables: dict,
    constants: list,
) -> tuple[list, Any]:
    with lenient(), own_failures():
        results, tally = compute(identified.call, request, settings, variables, constants)
        if settings.traced:
            return report_when_run(poison(results, tally.faults), tally.faults), None
        return shaped(
            identified.call, request, results, variables["theta"]
        ) if finished else results, tally


def _compiled(
    identified: Identified, request: Request, finished: bool, settings: Settings, *arrays: Any
) -> Callable[..., tuple[list, Any]]:
    def make() -> Callable[..., tuple[list, Any]]:
        fn = functools.partial(_computed, identified, request, finished, settings)
        return Pieces(fn, *arrays) if settings.threaded else jax.jit(fn)

    return identified.program((request, finished, settings), make, *arrays)


def is_concrete(*arrays: PyTree) -> bool:
    """A `jit` stages even an operation on concrete arrays, so nothing is concrete inside one."""
    traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(arrays))
    return not (traced or configuration()[1])


def drive(
    static: Call,
    request: Request,
    finished: bool,
    variables: dict,
    constants: list,
    ledger: Ledger | None = None,
) -> tuple[list, Settings]:
    """The results, and the settings that gave them. An estimator or a cap that proves wanting is
    replaced, and only then is its successor compiled.

    Under a trace nothing can be settled here, and there are no results.
    """
    if not is_concrete(variables, constants):
        return [], Settings(traced=True)
    identified = identify(static, variables, constants)
    with own_failures():
        settings = Settings(first_caps(identified, variables, constants))
        compared = compare_once(identified, request, settings.caps, variables, constants)
    threaded = runs_in_pieces() and identified.options.mesh is None and not identified.closes_over
    ledger = ledger or Ledger(Progress() if identified.options.progress else None)

    def run(settings: Settings) -> tuple[list, dict]:
        settings = settings._replace(threaded=threaded)
        importance = find_importance(identified, settings.caps, variables, constants)
        weighted, arrays = with_centres(identified, importance.centres, variables, constants)
        program = _compiled(weighted, request, finished, settings, variables, arrays)
        results, tally = program(variables, arrays, **({"ledger": ledger} if threaded else {}))
        counts = np.asarray(tally.counts)
        faults = {tally.kinds[index]: counts[index] for index in np.flatnonzero(counts)}
        return results, importance.noted(faults) if request.errors else faults

    raised_unseen = False
    while True:
        results, faults = run(settings)
        if wanting := [fault.message for fault in faults if fault.kind == "retry"]:
            settings = settings._replace(skipped=settings.skipped | {wanting[0]})
        elif NOT_FINITE.final in faults:
            # Look for the cause: a parameter that is not allowed, a line that makes NaN, or a cap.
            causes = run(settings._replace(diagnose=True))[1]
            report({fault: count for fault, count in causes.items() if fault.kind != "warning"})
            # Crossings visit other points than the runs, so a cap is raised once even unseen.
            if not settings.caps or (raised_unseen and CUT_SHORT not in causes):
                report(faults)
            raised_unseen = CUT_SHORT not in causes
            settings = Settings(raised_caps(identified, settings.caps, variables, constants))
        else:
            report(faults)
            compared(results, finished, lambda r, c: drive(static, r, finished, variables, c)[0])
            return results, settings


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(static: Call, request: Request, variables: dict, constants: list) -> list:
    if results := drive(static, request, False, variables, constants)[0]:
        return results
    identified = identify(static, variables, constants)
    with own_failures():
        settings = Settings(first_caps(identified, variables, constants), traced=True)
    program = _compiled(identified, request, False, settings, variables, constants)
    return program(variables, constants)[0]


def _jvp(static: Call, request: Request, primals: tuple, tangents: tuple) -> tuple[list, list]:
    def moves(tree: PyTree) -> bool:
        return any(not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tree))

    if moves(tangents[1]):
        raise not_differentiable()
    results = _differentiable(static, request, *primals)
    changes = jax.tree.map(jnp.zeros_like, results)
    for name in filter(lambda name: moves(tangents[0][name]), tangents[0]):
        if any(len(wrt) >= 2 for wrt in request.orders):
            raise ModelError(
                "A statistic has derivatives of first and second order only, but one of third "
                "order was asked for. Take a finite difference of the second."
            )
        tangent = jax.tree.map(_dense, tangents[0][name])
        higher = Request(tuple((*wrt, name) for wrt in request.orders), False)
        for index, slopes in enumerate(_differentiable(static, higher, *primals)):
            change = jax.tree.map(functools.partial(_contract, name, tangent), slopes)
            if request.errors:  # An error bar has no derivative.
                old: Estimate = changes[index]
                change = Estimate(change, old.stderr, old.n_samples, old.degrees_of_freedom)
            changes[index] = jax.tree.map(jnp.add, changes[index], change)
    return results, changes


_differentiable.defjvp(_jvp, symbolic_zeros=True)


def _dense(tangent: Any) -> Array:
    return jnp.zeros(tangent.shape, float) if isinstance(tangent, SymbolicZero) else tangent


def _contract(name: str, tangent: PyTree, slopes: Array) -> Array:
    if name == "theta":
        return jnp.tensordot(slopes, flatten(tangent), 1, precision="highest")
    # Each point of a grid moves its own result only.
    tangent = jnp.asarray(tangent, slopes.dtype)
    return slopes[..., 0] * tangent.reshape(tangent.shape + (1,) * (slopes.ndim - 1 - tangent.ndim))
