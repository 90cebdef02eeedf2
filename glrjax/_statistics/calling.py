"""Runs a statistic: compiled, with its faults reported, and with its derivatives known to JAX."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .._average import Estimate
from .._errors import ModelError, poison, report, report_when_run
from .._methods import flatten
from .._records import closed
from .._switches import explaining_python_control_flow
from .arguments import checked_key, require_floating, split, split_theta
from .binding import not_differentiable
from .computing import Call, Request, compute, shaped
from .moments import Skip

if TYPE_CHECKING:
    from .statistic import Statistic


def prepare(stat: "Statistic", theta: PyTree, key: Any, args: tuple) -> tuple[Call, dict, list]:
    """A call's static part, the arrays that it is differentiable in, and its other arrays."""
    point = stat.point
    statistic, own, _ = split(stat)
    skeleton, integers, leaves = split_theta(theta)
    data, arrays, _ = split(args, (bool, int, float))
    variables = {"theta": leaves} if point is None else {"theta": leaves, "at": point}
    own = [None if leaf is point else leaf for leaf in own]
    return Call(statistic, skeleton, data), variables, [own, integers, arrays, checked_key(key)]


def call(stat: "Statistic", request: Request, theta: PyTree, key: Any, args: tuple) -> list:
    static, variables, constants = prepare(stat, theta, key, args)
    if any("theta" in wrt for wrt in request.orders):
        require_floating(theta, variables["theta"])
    results, _ = settle(static, request, True, variables, constants)
    if not results:
        flat = _differentiable(static, request, variables, constants)
        results = shaped(static, request, flat, variables["theta"])
    return closed(results) if static.theta.has_records else results


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _compiled(
    static: Call, request: Request, finished: bool, skip: Skip, variables: dict, constants: list
) -> tuple[list, Any]:
    with explaining_python_control_flow():
        results, tally = compute(static, request, skip, variables, constants)
    if skip is None:
        return report_when_run(poison(results, tally.faults), tally.faults), None
    return shaped(static, request, results, variables["theta"]) if finished else results, tally


def settle(
    static: Call, request: Request, finished: bool, variables: dict, constants: list
) -> tuple[list, Skip]:
    """The results and the attempts that gave way, each compiled only once it was needed.

    Under a trace nothing can be settled here, and there are no results.
    """
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves((variables, constants))):
        return [], None
    skip: frozenset[str] = frozenset()
    while True:
        results, tally = _compiled(static, request, finished, skip, variables, constants)
        if isinstance(tally.counts, Tracer):
            return [], None
        counts = np.asarray(tally.counts)
        faults = {tally.kinds[index]: counts[index] for index in np.flatnonzero(counts)}
        wanting = [fault.message for fault in faults if fault.kind == "retry"]
        if not wanting:
            report(faults)
            return results, skip
        skip |= {wanting[0]}


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(static: Call, request: Request, variables: dict, constants: list) -> list:
    results, _ = settle(static, request, False, variables, constants)
    return results or _compiled(static, request, False, None, variables, constants)[0]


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
