"""Indexing by positions that are known while tracing."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Shaped

_MOST_SLICES, _MOST_GRIDS = 16, 4  # More take longer to compile than a gather takes to run.


def take_rows(array: Shaped[Array, "n ..."], index: Int[np.ndarray, "..."]) -> Shaped[Array, "..."]:
    """`array[index]`, by slices where they will do: a gather is slow, and its derivative slower."""
    shape = (*index.shape, *array.shape[1:])
    if index.size and (np.diff(flat := index.ravel()) == 1).all():
        return jnp.asarray(array[int(flat[0]) : int(flat[-1]) + 1]).reshape(shape)
    if index.size and (grid := _as_grid(index.ravel())):
        return _take_grid(jnp.asarray(array), *grid).reshape(shape)
    if index.size and index.ndim == 2:  # Perhaps a few grids side by side.
        blocks = np.split(index, np.flatnonzero(np.diff(index[0]) != 1) + 1, axis=1)
        if 1 < len(blocks) <= _MOST_GRIDS and all(_as_grid(block.ravel()) for block in blocks):
            return jnp.concatenate([take_rows(array, block) for block in blocks], axis=1)
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class _Axis(NamedTuple):
    length: int
    stride: int


def _as_grid(flat: Int[np.ndarray, " n"]) -> tuple[int, _Axis, _Axis] | None:
    """A start and two axes, if the positions are `start + i * outer.stride + j * inner.stride`."""
    steps = np.append(np.diff(flat), -1)
    inner = _Axis(int(np.argmax(steps != steps[0])) + 1, max(int(steps[0]), 0))
    count = len(flat) // inner.length
    outer = _Axis(count, int(flat[inner.length] - flat[0]) if count > 1 else 0)
    grid = np.add.outer(*(axis.stride * np.arange(axis.length) for axis in (outer, inner)))
    fine, coarse = sorted((outer, inner), key=lambda axis: axis.stride)
    apart = coarse.stride > fine.stride * (fine.length - 1) or not coarse.stride
    fits = apart and fine.stride >= 0 and np.array_equal(flat[0] + grid.ravel(), flat)
    return (int(flat[0]), outer, inner) if fits else None


def _take_grid(array: Array, start: int, outer: _Axis, inner: _Axis) -> Array:
    """The grid is a corner of the matrix whose rows are as long as its larger stride."""
    rest, swapped = array.shape[1:], inner.stride > outer.stride
    coarse, fine = (inner, outer) if swapped else (outer, inner)
    rows, width = coarse.length if coarse.stride else 1, max(coarse.stride, 1)
    span = fine.stride * (fine.length - 1) + 1
    before = min(max(start + rows * width - len(array), 0), width - span, start)
    window = array[start - before : start - before + rows * width]
    if len(window) < rows * width:
        window = jnp.pad(window, [(0, rows * width - len(window))] + [(0, 0)] * len(rest))
    matrix = window.reshape(rows, width, *rest)
    corner = lax.slice_in_dim(matrix, before, before + span, max(fine.stride, 1), axis=1)
    corner = jnp.broadcast_to(corner, (coarse.length, fine.length, *rest))
    return jnp.swapaxes(corner, 0, 1) if swapped else corner


def table(labels: Int[np.ndarray, " items"], count: int) -> Int[np.ndarray, "most count"]:
    """The items of each label in a column, padded with -1. Negative labels are left out."""
    items = np.flatnonzero(labels >= 0)
    items = items[np.argsort(labels[items], kind="stable")]
    ranks = np.arange(len(items)) - np.searchsorted(labels[items], labels[items])
    result = np.full((ranks.max(initial=0) + 1, count), -1)
    result[ranks, labels[items]] = items
    return result


def take(vector: Shaped[Array, " items"], places: Int[np.ndarray, "..."]) -> Shaped[Array, "..."]:
    """`vector[places]`, with 0 for -1. Slices where they will do, since gathers are slow."""
    flat = places.ravel()
    if (flat >= 0).all():
        return take_rows(vector, places)
    steps = np.diff(flat)
    continues = ((steps == 1) & (flat[:-1] >= 0)) | ((flat[:-1] < 0) & (flat[1:] < 0))
    runs = np.split(flat, np.flatnonzero(~continues) + 1)
    if len(runs) > _MOST_SLICES:
        return jnp.where(places >= 0, vector[np.maximum(places, 0)], 0)
    pieces = [
        vector[run[0] : run[-1] + 1] if run[0] >= 0 else jnp.zeros(len(run), vector.dtype)
        for run in runs
    ]
    return jnp.concatenate(pieces).reshape(places.shape)
