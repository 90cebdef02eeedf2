"""`jnp.searchsorted` as one operation, whose switches are the two entries around each value."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..graph import Var
from .opaque import binder

_SHORT = 32  # Up to here comparing with every entry is faster than bisecting.


def side_of(equation: Any, inputs: Sequence[Var]) -> str | None:
    """Which `side` a call of `searchsorted` has, if `search` computes the same.

    A trace keeps neither that argument nor the axes of any `vmap`, so the call is tried out.
    """
    if len(inputs) != 2 or not inputs[0].is_float or inputs[0].dtype != inputs[1].dtype:
        return None
    table, values, result = inputs[0].shape, inputs[1].shape, equation.outvars[0].aval
    if values[: len(table) - 1] != table[:-1] or values != result.shape or not table[-1]:
        return None
    generator = np.random.default_rng(0)
    entries = np.cumsum(generator.integers(1, 4, table), axis=-1).astype(inputs[0].dtype)
    picks = generator.integers(
        table[-1], size=(*table[:-1], inputs[1].size // max(1, entries[..., 0].size))
    )
    tries = np.take_along_axis(entries, picks, axis=-1).reshape(values)
    with jax.ensure_compile_time_eval():
        (found,) = binder(equation)(entries, tries)
    sides = {"left": picks, "right": picks + 1}
    matches = (
        side for side, index in sides.items() if np.array_equal(index.reshape(values), found)
    )
    return next(matches, None) if result.dtype == np.int32 else None


def search(side: str, table: Any, values: Any) -> list[Any]:
    """For tables along the last axis, whose other axes are the leading ones of `values`."""
    flat = jnp.reshape(values, (*table.shape[:-1], -1))
    if table.shape[-1] <= _SHORT:
        passed = (jnp.less if side == "left" else jnp.less_equal)(
            table[..., None], flat[..., None, :]
        )
        index = jnp.sum(passed.astype(jnp.int32), axis=-2, dtype=jnp.int32)
    else:
        each = jnp.vectorize(lambda a, v: jnp.searchsorted(a, v, side), signature="(k),(n)->(n)")
        index = each(table, flat)
    return [index.reshape(jnp.shape(values))]


def neighbours(table: Any, index: Any) -> Any:
    """The entries before and at each `index`, along a new first axis; infinite beyond the ends."""
    ends = [(0, 0)] * (table.ndim - 1) + [(1, 1)]
    padded = jnp.pad(table, ends, constant_values=(-jnp.inf, jnp.inf))
    flat = jnp.reshape(index, (*table.shape[:-1], -1))
    sides = [jnp.take_along_axis(padded, flat + k, axis=-1, mode="clip") for k in (0, 1)]
    return jnp.stack(sides).reshape(2, *jnp.shape(index))
