"""The small linear systems behind a field, in array operations.

Batched LAPACK calls can deadlock a CPU's thread pool, and cannot be fused with the model.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._inputs import smooth

Rows = Float[Array, "rows blocks"]
Jacobian = Float[Array, "rows inputs blocks"]
Shift = Float[Array, "inputs blocks"]


def times(jacobian: Jacobian, shift: Shift) -> Rows:
    return jnp.sum(jacobian * shift[None], axis=1)


def _fold(step: Callable[[Any, Any], Any], start: Any, count: int) -> Any:
    if count > 4:
        return jax.lax.fori_loop(0, count, lambda k, state: step(state, k), start)
    for k in range(count):
        start = step(start, k)
    return start


def _sizes(jacobian: Jacobian, gaps: Rows | float = 0.0) -> Rows:
    """A constant that brings each row to about 1. No solution depends on it."""
    size = jax.lax.stop_gradient(jnp.abs(jacobian).sum(axis=1) + jnp.abs(gaps))
    return jnp.where(size > jnp.finfo(size.dtype).tiny ** 0.75, size, jnp.inf)


def slack(gaps: Array, lengths: Array) -> Array:
    """How loosely a row is held, given its squared gradient: not at all loosely at a gap of 0."""
    info = jnp.finfo(gaps.dtype)
    return gaps**2 + 4 * info.eps * lengths + info.eps**2


@smooth
def hold_near(jacobian: Jacobian, gaps: Rows, targets: Rows, least: Any = None) -> Shift:
    """J' (J J' + diag(gaps^2))^-1 targets, which meets a row exactly at a gap of 0.

    With `least`, a squared gap counts as that much of its row's squared length more.
    """
    scale = 1 / _sizes(jacobian, gaps)
    jacobian, gaps = jacobian * scale[:, None], gaps * scale
    lengths = jnp.sum(jacobian**2, axis=1)
    loose = slack(gaps, lengths) if least is None else slack(gaps, lengths) + least * lengths

    # Meet the rows one after another, as a Kalman filter takes observations. `free` is the
    # freedom P that the rows so far have left, or J P when that is the smaller matrix.
    count, inputs, _ = jacobian.shape
    wide = count <= inputs
    identity = jnp.eye(inputs, dtype=jacobian.dtype)[:, :, None] * jnp.ones_like(jacobian[:1])

    def meet(state: tuple[Array, Array], k: Any) -> tuple[Array, Array]:
        (shift, free), row = state, jacobian[k]
        axis = free[k] if wide else times(free, row)
        step = axis * (1 / (jnp.sum(row * axis, axis=0) + loose[k]))[None]
        shift = shift + step * (targets[k] * scale[k] - jnp.sum(row * shift, axis=0))[None]
        return shift, free - (times(jacobian, axis) if wide else axis)[:, None] * step[None]

    return _fold(meet, (jnp.zeros_like(jacobian[0]), jacobian if wide else identity), count)[0]


@smooth
def hold_exactly(jacobian: Jacobian, targets: Rows) -> tuple[Shift, Bool[Array, "rows blocks"]]:
    """The shortest solution of J shift = targets, and the rows that no shift can meet."""
    if jacobian.shape[:2] == (1, 1):
        flat = jacobian[0] == 0
        return jnp.where(flat, 0, targets / jnp.where(flat, 1, jacobian[0])), flat & (targets != 0)
    size, eps = _sizes(jacobian), jnp.finfo(jacobian.dtype).eps
    unit = jacobian / size[:, None]

    # Modified Gram-Schmidt, with the targets carried along. A dependent row is passed over.
    def meet(state: tuple[Array, Array, Array], k: Any) -> tuple[Array, Array, Array]:
        shift, rows, left = state
        length = jnp.sum(rows[k] ** 2, axis=0)
        independent = length > (64 * eps) ** 2 * jnp.sum(unit[k] ** 2, axis=0)
        step = rows[k] * jnp.where(independent, 1 / jnp.where(independent, length, 1), 0)[None]
        shares = times(rows, step)
        return (
            shift + step * left[k][None],
            rows - shares[:, None] * rows[k][None],
            left - shares * left[k][None],
        )

    shift = _fold(meet, (jnp.zeros_like(unit[0]), unit, targets / size), len(unit))[0]
    reach = jnp.abs(jacobian).sum(axis=1) * jnp.abs(shift).max(axis=0, keepdims=True)
    miss = jnp.abs(times(jacobian, shift) - targets)
    return shift, miss > 16 * eps**0.5 * (reach + jnp.abs(targets))


@smooth
def orthonormal(jacobian: Jacobian, extra: Shift) -> Float[Array, "rows+1 inputs blocks"]:
    """An orthonormal basis of the rows, with zeros for dependent ones, then the rest of `extra`."""
    vectors = jnp.concatenate([jacobian / _sizes(jacobian)[:, None], extra[None]])
    lengths = jnp.sum(vectors**2, axis=1)
    order = jnp.arange(len(vectors))[:, None, None]

    def clear(vectors: Array, k: Any) -> Array:
        left = jnp.sum(vectors[k] ** 2, axis=0)
        unit = vectors[k] * jnp.where(left > 1e-4 * lengths[k], jax.lax.rsqrt(left), 0)[None]
        cleared = vectors - times(vectors, unit)[:, None] * unit[None]
        return jnp.where(order == k, unit[None], cleared)

    return _fold(clear, vectors, len(jacobian))
