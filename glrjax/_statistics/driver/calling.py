"""Calls a statistic, on concrete values or under a trace, with its derivatives known to JAX."""

import contextvars
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from ..._average import Estimate
from ..._errors import ModelError
from ..._graph import Ledger
from ..._methods import GENERAL, Automatic, flatten
from ..._records import closed
from ..arguments import checked_key, require_floating, split, split_theta
from ..kernel.binding import not_differentiable
from ..kernel.computing import Call, Request, own_failures, shaped
from ..kernel.moments import Settings
from ..quantity import Quantity
from ..rare.importance import find_importance
from .caps import first_caps
from .driving import Driver, compiled, drive, is_concrete
from .identity import identify
from .measuring import MOST_TRIAL, Choice, safe_choice

# If it is set, each call is made with the statistic that it returns for the call's arguments.
STEERING: contextvars.ContextVar[Callable | None] = contextvars.ContextVar("steering", default=None)


def prepare(stat: Quantity, theta: PyTree, key: Any, args: tuple) -> tuple[Call, dict, list]:
    """A call's static part, the arrays that it is differentiable in, and its other arrays."""
    point, memory = stat.point, stat.options.memory
    statistic, own, _ = split(sized := stat._for_any_size())
    runs_at = next((k for k, leaf in enumerate(own) if leaf is sized._runs), None)
    skeleton, integers, leaves = split_theta(theta)
    data, arrays, _ = split(args, (bool, int, float))
    variables = {"theta": leaves} if point is None else {"theta": leaves, "at": point}
    own = [None if leaf is point else leaf for leaf in own]
    traces = {} if skeleton.may_change or data.may_change else memory.traces
    static = Call(statistic, skeleton, data, memory, traces, runs_at)
    return static, variables, [own, integers, arrays, checked_key(key)]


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
    """The statistic with all its choices made here, and fixed."""
    stat = with_importance(stat, theta, key, args, small=True)
    if split_theta(theta)[2]:
        _trial_driver(stat, theta, key, args).compare_best()
    return _fixed(stat, measured(stat, theta, key, args).ranking[0])


def with_choice(stat: Any, theta: PyTree, key: Any, args: tuple = ()) -> Any:
    """The statistic for an optimizer's steps: its estimator fixed, and its loops' lengths known.

    A specialist may cease to suit as theta moves. So where the general estimator is the most
    promising, it is taken untried.
    """
    static, variables, constants = prepare(stat, theta, key, args)
    if not is_concrete(variables, constants):
        return stat
    first_caps(identify(static, variables, constants), variables, constants)
    driver = _trial_driver(stat, theta, key, args)
    promising = driver.choice().ranking[0] in (None, GENERAL)
    return _fixed(stat, None if promising else driver.choice(thorough=True).ranking[0])


def _fixed(stat: Any, choice: str | None) -> Any:
    is_open = stat.options.method == Automatic()
    return stat._with(method=Automatic(choice or GENERAL)) if is_open else stat


def measured(stat: Quantity, theta: PyTree, key: Any, args: tuple) -> Choice:
    """The choice of an estimator of the gradient, with every candidate tried."""
    if not split_theta(theta)[2]:
        return Choice()
    return _trial_driver(stat, theta, key, args).choice(thorough=True)


def _trial_driver(stat: Quantity, theta: PyTree, key: Any, args: tuple) -> Driver:
    trial = stat._with(n_samples=MOST_TRIAL, mesh=None, progress=False)
    static, variables, constants = prepare(trial, theta, key, args)
    identified, request = identify(static, variables, constants), Request((("theta",),), False)
    return Driver(identified, request, True, variables, constants)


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
        n = stat.options.n_samples if stat._runs is None else int(stat._runs)
        results = [
            Estimate(x.value, x.stderr, n, min(x.degrees_of_freedom, n - 1)) for x in results
        ]
    return closed(results) if static.theta.has_records else results


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(static: Call, request: Request, variables: dict, constants: list) -> list:
    if results := drive(static, request, False, variables, constants)[0]:
        return results
    identified = identify(static, variables, constants)
    with own_failures():
        caps = first_caps(identified, variables, constants)
    choice = safe_choice(identified, request, caps, variables, constants)
    settings = Settings(caps, traced=True, choice=choice)
    program = compiled(identified, request, False, settings, variables, constants)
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
