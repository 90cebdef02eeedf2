"""The mean of a function that is linear in some vectors, as an array with an axis for each."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._batching import Hoisted
from .._errors import NOT_FINITE, Faults, merge
from .noisy import Noisy
from .spread import POWERS, combined, judged, power_sums
from .stream import Averaging, Bits, Stream

MOST_PER_RUN = 16  # Longer gradients are summed as they are taken, and never held for each run.
_LEAST_PER_GROUP, _MOST_UNIFORMS = 16, 2**22

Linear = Callable[[Bits, Sequence[PyTree]], tuple[Float[Array, " outputs"], Faults]]


def _size(vector: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(vector))


def _coefficients(
    fn: Callable, vectors: Sequence[PyTree], backwards: int | None
) -> tuple[Any, Any]:
    """The array of `fn(vectors)[0]`, which is linear in each vector, and `fn(vectors)[1]`."""

    def jacobian(fn: Callable, index: int) -> Callable:
        take = jax.jacrev if index == backwards else jax.jacfwd

        def result(vectors: Sequence[PyTree]) -> tuple[Array, Any]:
            def of(vector: PyTree) -> tuple[Array, Any]:
                return fn([*vectors[:index], vector, *vectors[index + 1 :]])

            if _size(vectors[index]) == 1 and index != backwards:
                value, extra = of(jax.tree.map(jnp.ones_like, vectors[index]))
                return value[..., None], extra
            parts, extra = take(of, has_aux=True)(vectors[index])
            pairs = zip(jax.tree.leaves(parts), jax.tree.leaves(vectors[index]), strict=True)
            flat = [part.reshape(*part.shape[: part.ndim - v.ndim], v.size) for part, v in pairs]
            return jnp.concatenate(flat, axis=-1), extra

        return result

    order = sorted(range(len(vectors)), key=lambda index: index != backwards)
    for index in order:
        fn = jacobian(fn, index)
    array, extra = fn(vectors)
    return array.transpose(0, *(1 + order.index(k) for k in range(len(order)))), extra


def linear_averaging(
    stream: Stream,
    fn: Linear,
    vectors: Sequence[PyTree],
    backwards: int | None,
    copies: int = 1,
    stop: Array | None = None,
    most_per_run: int = MOST_PER_RUN,
    watched: bool = False,
) -> Averaging:
    """Vector number `backwards` is taken in reverse mode. A `vmap` outside makes `copies` calls.

    If `watched`, the error bar is tested as in `spread.py`.
    """
    long = backwards is not None and _size(vectors[backwards]) > most_per_run
    summand, size = (_by_column if long else _by_run)(stream, fn, vectors, backwards, copies)

    def flat(bits: Bits, live: Array) -> tuple[Array, Faults]:
        (sums, each), faults = summand(bits, live)
        powers = [power_sums(each, live)] if watched else []
        return jnp.concatenate([sums.reshape(len(sums), -1), *powers], axis=1), faults

    average = stream.averaging(flat, size, stop)

    def mean(runs: Any, *branch: Any) -> tuple[Noisy, Faults]:
        whole, faults = average(runs, *branch)
        end, axes = len(whole.value) - POWERS * watched, [_size(vector) for vector in vectors]
        mean = Noisy(*(x[..., :end].reshape(*x.shape[:-1], -1, *axes) for x in whole))
        if not watched:
            return mean, faults
        size = combined(_along(jnp.abs(mean.value), jax.tree.map(jnp.abs, vectors)))
        mean, more = judged(mean, whole.value[end:], size, jnp.asarray(runs, float))
        return mean, merge(faults, more)

    return mean


def _along(array: Array, vectors: Sequence[PyTree]) -> Array:
    """The array, with the axes after its first taken along the vectors."""
    for vector in vectors:
        flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(vector)])
        array = jnp.sum(array * flat.reshape(-1, *[1] * (array.ndim - 2))[None], axis=1)
    return array


def _by_run(
    stream: Stream, fn: Linear, vectors: Sequence[PyTree], backwards: int | None, copies: int
) -> tuple[Callable, int]:
    def one(bits: Bits) -> tuple[Array, Faults]:
        array, faults = _coefficients(lambda vectors: fn(bits, vectors), vectors, backwards)
        return array, merge(faults, {NOT_FINITE: ~jnp.isfinite(array).all()})

    hoisted = Hoisted(one, stream.example, runs=stream.n_samples)

    def summand(bits: Bits, live: Array) -> tuple[tuple[Array, Array], Faults]:
        arrays, faults = hoisted.on_batch(bits.reshape(len(bits), live.size))
        each = combined(_along(arrays, vectors)).reshape(live.shape)
        arrays = jnp.moveaxis(arrays.reshape(*arrays.shape[:-1], *live.shape), (-2, -1), (0, 1))
        keep = live.reshape(*live.shape, *[1] * (arrays.ndim - 2))
        return (jnp.where(keep, arrays, 0).sum(axis=0), each), _counts(faults, live.ravel())

    return summand, stream.batch(max(hoisted.footprint, copies // 4))


def _by_column(
    stream: Stream, fn: Linear, vectors: Sequence[PyTree], backwards: int | None, copies: int
) -> tuple[Callable, int]:
    def hoisted(vectors: Sequence[PyTree], runs: int | None) -> Hoisted:
        def one(bits: Bits) -> tuple[Array, Faults]:
            value, faults = fn(bits, vectors)
            return value, merge(faults, {NOT_FINITE: ~jnp.isfinite(value).all()})

        return Hoisted(one, stream.example, runs=runs, recompute=True)

    def column(bits: Bits, live: Array) -> tuple[tuple[Array, Array], Faults]:
        def total(vectors: Sequence[PyTree]) -> tuple[Array, tuple]:
            values, faults = hoisted(vectors, 2 * stream.n_samples).on_batch(bits)
            return jnp.where(live[None], values, 0).sum(axis=1), (values, _counts(faults, live))

        array, (values, counts) = _coefficients(total, vectors, backwards)
        return (array, combined(values)), merge(counts, {NOT_FINITE: ~jnp.isfinite(array).all()})

    others = math.prod(_size(v) for index, v in enumerate(vectors) if index != backwards)
    size = stream.batch(hoisted(vectors, None).footprint * others * copies)
    if stream.batch_size is None:
        # The groups are taken in turn, so each may have as many runs as suit a whole batch, as long
        # as their uniforms fit. It needs some, or the gradient's own size would dominate.
        wanted = min(size * stream.groups, _MOST_UNIFORMS // stream.dim)
        wanted = max(wanted, size, _LEAST_PER_GROUP * stream.groups)
        size = dataclasses.replace(stream, batch_size=wanted).batch(1)
    columns = stream.columns(size)
    in_turn = jax.default_backend() == "cpu" and size > _LEAST_PER_GROUP * columns

    def summand(arguments: tuple[Bits, Array]) -> tuple[tuple[Array, Array], Faults]:
        bits, live = jnp.moveaxis(arguments[0], 2, 0), arguments[1].T
        if in_turn and columns > 1:
            arrays, counts = jax.lax.map(lambda pair: column(*pair), (bits, live))
        else:
            arrays, counts = jax.vmap(column)(bits, live)
        return (arrays[0], arrays[1].T), {fault: count.sum() for fault, count in counts.items()}

    live = jax.ShapeDtypeStruct((size // columns, columns), bool)
    bits = jax.ShapeDtypeStruct((stream.dim, *live.shape), jnp.uint32)
    batched = Hoisted(summand, (bits, live), runs=None)
    return lambda bits, live: batched((bits, live)), size


def _counts(faults: Faults, live: Array) -> Faults:
    return {fault: jnp.sum(live & (count > 0)) for fault, count in faults.items()}
