"""Indexing by positions that are known while tracing."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Shaped

_MOST_SLICES = 16  # More take longer to compile than a gather takes to run.


def take_rows(array: Shaped[Array, "n ..."], index: Int[np.ndarray, "..."]) -> Shaped[Array, "..."]:
    """`array[index]`, by slices where they will do: a gather is slow, and its derivative slower."""
    flat, rest = index.ravel(), array.shape[1:]
    if flat.size and (np.diff(flat) == 1).all():
        return array[int(flat[0]) : int(flat[-1]) + 1].reshape(*index.shape, *rest)
    if flat.size:
        # Runs of `width` neighbours, each `stride` after the one before, are a corner of a matrix.
        width = int(np.argmax(np.append(np.diff(flat) != 1, True))) + 1
        start, count = int(flat[0]), flat.size // width
        stride = int(flat[width]) - start if count > 1 else width
        corner = start + stride * np.arange(count)[:, None] + np.arange(width)
        if stride >= width and np.array_equal(corner.ravel(), flat):
            before = min(max(start + count * stride - len(array), 0), stride - width, start)
            window = array[start - before : start - before + count * stride]
            window = (
                jnp.pad(window, [(0, count * stride - len(window))] + [(0, 0)] * len(rest))
                if len(window) < count * stride
                else window
            )
            matrix = window.reshape(count, stride, *rest)
            return matrix[:, before : before + width].reshape(*index.shape, *rest)
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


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
