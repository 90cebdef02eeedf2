"""The jumps of a path whose decisions feed back, from two copies of it that soon merge.

Flipping a test at its root changes all that follows. But a queue or a stock forgets: run a copy for
each outcome on the run's own draws, and after a few steps they agree again. So one pair of copies
can serve flip after flip along the path, and no weight multiplies the noise of the whole run.

In each step the pair either goes on, or starts afresh from the run's state with a flip of that
step. It does so in proportion to the sizes of the old flip and the new, and a reward then counts
one over the probability that the pair is still following its flip. That is unbiased whether or not
the copies ever merge. Parts of the state that do not touch each other follow a flip each.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._graph import table, take
from ..._switches import Params, Path
from ..model import Model, Sample
from .inverting import Roots, outcomes_at

_CHOICE = 78  # The stream of a sample's extra noise that picks the flips.


class _Pair(NamedTuple):
    """
    Attributes:
        weight: The size of its flip, over the probability of following that now.
        age: The steps since its input.
        apart: How far apart the copies are, and `widest` the most that they have been.
    """

    copies: list[list[Array]]
    weight: Float[Array, " parts"]
    age: Int[Array, " parts"]
    apart: Float[Array, " parts"]
    widest: Float[Array, " parts"]


def coupled_jumps(
    model: Model,
    path: Path,
    inputs: Int[np.ndarray, " flips"],
    params: Params,
    sample: Sample,
    states: list[Array],
    roots: Sequence[Roots],
    rates: Float[Array, " flips"],
) -> Float[Array, " outputs"]:
    """The sum of each flip's jump times its rate. `states` are the run's, before each step."""
    sizes = take(jnp.concatenate([*map(_sizes, roots)]), path.flips)
    found = Roots(*(take(jnp.concatenate(x), path.flips) for x in zip(*roots, strict=True)))
    found = found._replace(score=jnp.where(path.flips >= 0, found.score, jnp.nan))
    first, second = sample.uniforms((2, *sizes.shape[1:]), _CHOICE, jnp.zeros(()))

    # Each step and part puts up one of its flips, whose own input goes to its root.
    ends, ranks = jnp.cumsum(sizes, axis=0), np.arange(len(sizes))[:, None, None]
    rank = jnp.sum(ends < (first * ends[-1])[None], axis=0, keepdims=True)
    chosen = (ranks == rank) & (sizes > 0)

    def picked(values: Array | np.ndarray) -> Array:
        return jnp.broadcast_to(jnp.where(chosen, values, 0).sum(axis=0), chosen.shape)

    owners, root = inputs[path.flips], picked(found.score)
    own = (owners == picked(owners)) & chosen.any(axis=0, keepdims=True)
    (z, discrete), where = model.split(params, sample), np.full(model.layout.size, -1)
    where[inputs] = positions = _positions(path.flips)
    moved = jnp.where(take(own.ravel(), where), take(root.ravel(), where), z)
    signs = [
        outcomes_at(found, root, own, chosen, ranks < rank, outcome).ravel()
        for outcome in (True, False)
    ]
    places = [np.where(each >= 0, positions[each], -1) for each in path.places]
    signs = [[take(x, each) for each in places] for x in signs]

    shared, rows, factors = path.handed(params, z, discrete)
    lags = [path.lags[each].astype(np.int32) for each in path.places]
    steps = states, rows, path.handed(params, moved, discrete)[1], factors, signs, lags
    zeros, start = jnp.zeros(path.parts), [x[0] for x in states]
    pair = _Pair([start, start], zeros, zeros.astype(np.int32), zeros, zeros)
    advance = functools.partial(_advance, path, shared)
    started, earned = jax.lax.scan(advance, pair, (steps, ends[-1], second))[1]

    def gather(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        """Credits what has been earned to the step in which its flip was started."""
        total = later + step[1]
        return jnp.where(step[0][None], 0, total), jnp.where(step[0][None], total, 0)

    jumps = jax.lax.scan(gather, jnp.zeros_like(earned[0]), (started, earned), reverse=True)[1]
    shares = jnp.where(chosen, 1 / sizes, 0) * take(rates, path.flips)
    return jnp.sum(jumps * shares.sum(axis=0)[:, None], axis=(0, 2))


def _sizes(roots: Roots) -> Float[Array, " rows"]:
    """About in proportion to a route's rates, and positive wherever there is a root.

    The densities depend on the units of each test, so they are scaled to the roots' nearness.
    """
    density = jnp.nan_to_num(roots.density, posinf=0)
    total = jnp.maximum(density.sum(), jnp.finfo(density.dtype).tiny ** 0.5)
    return density * (roots.nearness.sum() / total) + 0.25 * roots.nearness


def _positions(flips: np.ndarray) -> Int[np.ndarray, " flips"]:
    """Where each flip is in their table."""
    return np.argsort(flips.ravel())[np.sum(flips < 0) :]


def _advance(
    path: Path, shared: list, pair: _Pair, item: tuple
) -> tuple[_Pair, tuple[Bool[Array, " parts"], Float[Array, "outputs parts"]]]:
    """One step: whether each part starts on a new flip, and its weighted gap in rewards."""
    (state, rows, moved, factors, signs, lags), size, u = item
    # What is left of a flip goes by how far apart the copies still are, once its test has come.
    left = jnp.sqrt(jnp.where(pair.apart > 0, pair.apart / pair.widest, 0))
    left = jnp.where(pair.age < path.lags.max(), 1, left)
    chance = jnp.where(size > 0, size / (size + pair.weight * left), 0)
    starts = u < chance
    weight = jnp.where(starts, size / chance, pair.weight / (1 - chance))
    age = jnp.where(starts, 0, pair.age + 1)

    def either(new: list, old: list, labels: list[np.ndarray]) -> list[Array]:
        triples = zip(new, old, labels, strict=True)
        return [jnp.where(take(starts, k), a, b) if (k >= 0).any() else b for a, b, k in triples]

    due = [take(age, k) == lag for k, lag in zip(path.labels.tests, lags, strict=True)]
    (high, more), (low, less) = (
        path.step(
            shared,
            either(moved, rows, path.labels.rows),
            either(state, copy, path.labels.state),
            factors,
            [jnp.where(now, sign, 0) for now, sign in zip(due, own, strict=True)],
        )
        for copy, own in zip(pair.copies, signs, strict=True)
    )
    apart = _distance(high, low, path.labels.state, path.parts)
    widest = jnp.maximum(jnp.where(starts, 0, pair.widest), apart)
    earned = jnp.where(weight > 0, weight, 0)[None] * path.gap(more, less)
    return _Pair([high, low], weight, age, apart, widest), (starts, earned)


def _distance(high: list[Array], low: list[Array], labels: list[np.ndarray], parts: int) -> Array:
    """Zero only for equal states, whose elements may be infinite or whole numbers."""

    def gaps(a: Array, b: Array) -> Array:
        gap = jnp.abs(a.astype(float) - b.astype(float))
        return jnp.where(a == b, 0, jnp.where((gap > 0) & (gap < 1e30), gap, 1)).ravel()

    changed = [k for k, each in enumerate(labels) if (each >= 0).any()]
    columns = table(
        np.concatenate([np.zeros(0, int), *(labels[k].ravel() for k in changed)]), parts
    )
    every = jnp.concatenate([jnp.zeros(0), *(gaps(high[k], low[k]) for k in changed)])
    return take(every, columns).sum(axis=0)
