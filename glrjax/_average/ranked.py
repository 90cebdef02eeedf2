"""Order statistics of all runs. Each device keeps its own runs, and only counts cross over."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._batching import Hoisted
from .._errors import NOT_FINITE, Faults
from .._graph import shared_sum
from .stream import Bits, Stream

MOST_RANKED = 2**30


class Ranked:
    """The first result of `fn` in every run of a stream. Its second is a weight, or None."""

    rounding: Any = 0.0  # What has been lost of the levels, which are asked for in whole repeats.

    def __init__(self, stream: Stream, fn: Callable[[Bits], tuple[Array, Array | None]]):
        hoisted = Hoisted(fn, stream.example, runs=0)
        self._stream, size = stream, stream.batch(hoisted.footprint)

        def batch(turn: Array) -> tuple:
            number, bits, live = stream.draw(turn, size, stream.n_samples)
            values, weights = hoisted.on_batch(bits)
            weights = None if weights is None else jnp.where(live, weights, 0)
            undefined = jnp.sum(live & jnp.isnan(values))
            return number, jnp.where(live, values, jnp.inf), weights, undefined

        def share(start: Any, stop: Any) -> tuple:
            return jax.lax.map(batch, jnp.arange(stream.turns(size)))

        # As a sum for one thread, the loop is compiled with full effort.
        self._numbers, self._values, self._weights, undefined = (
            shared_sum(share, 1)(1) if stream.threaded else share(0, 1)
        )
        self._sort()
        self.faults: Faults = {NOT_FINITE: stream.across_devices(undefined.sum())}

    def _sort(self) -> None:
        self._sorted = _from_integers(jnp.sort(_to_integers(self._values.ravel())), self._values)

    def quantiles(self, levels: Float[Array, " k"]) -> Float[Array, " k"]:
        return self.select(jnp.ceil(levels * self._stream.n_samples).astype(int))

    def runs(self, levels: Float[Array, " k"]) -> Float[Array, " k"]:
        """How many plain runs would put as many beyond each level."""
        return jnp.full(levels.shape, self._stream.n_samples, float)

    def surplus(self, bounds: Array, levels: Array, *, inclusive: bool) -> Float[Array, " k"]:
        """How many more of those runs are below each bound than its level asks for."""
        return self.count(bounds, inclusive=inclusive) - levels * self._stream.n_samples

    def count(self, bounds: Float[Array, " k"], *, inclusive: bool) -> Int[Array, " k"]:
        """How many runs are below each bound."""
        side = "right" if inclusive else "left"
        total = self._stream.across_devices(jnp.searchsorted(self._sorted, bounds, side=side))
        return jnp.minimum(total, self._stream.n_samples)

    def count_by_group(
        self, bounds: Float[Array, " k"], *, inclusive: bool
    ) -> Int[Array, "groups k"]:
        """The same within each group, for increasing bounds."""
        size, groups = self._values.shape[1], self._stream.groups
        group = (self._numbers.astype(int)[:, None] * size + jnp.arange(size)[None]) % groups
        bins = jnp.searchsorted(bounds, self._values, side="left" if inclusive else "right")
        counts = jnp.zeros((groups, len(bounds) + 1), int).at[group, bins].add(1)
        return jnp.cumsum(self._stream.across_devices(counts), axis=1)[:, :-1]

    def select(self, ranks: Int[Array, " k"]) -> Float[Array, " k"]:
        """The runs of these ranks, where the least has rank 1."""
        ranks = jnp.clip(ranks, 1, self._stream.n_samples)
        if not self._stream.axes:
            return self._sorted[ranks - 1]

        # Bisect on the floats' bit patterns, for the least value with enough runs at or below it.
        keys = _to_integers(self._sorted)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = (low & high) + ((low ^ high) >> 1)
            below = self._stream.across_devices(jnp.searchsorted(keys, middle, side="right"))
            return jnp.where(below >= ranks, low, middle + 1), jnp.where(
                below >= ranks, middle, high
            )

        info = jnp.iinfo(keys.dtype)
        ends = (
            jnp.full(ranks.shape, info.min, keys.dtype),
            jnp.full(ranks.shape, info.max, keys.dtype),
        )
        return _from_integers(jax.lax.fori_loop(0, info.bits, halve, ends)[1], self._sorted)


class WeightedRanks(Ranked):
    """Runs with importance weights. Only the tail that was sampled has a well known weight, so a
    level above one half is counted from the top."""

    def _sort(self) -> None:
        stream, runs = self._stream, (self._values, self._weights)
        values, weights = jax.lax.all_gather(runs, stream.axes) if stream.axes else runs
        keys, weights = jax.lax.sort((_to_integers(values.ravel()), weights.ravel()), num_keys=1)
        self._sorted, shares = _from_integers(keys, values), weights / stream.n_samples
        # The probability of the first i runs, and that of the others.
        self._first = jnp.pad(jnp.cumsum(shares), (1, 0))
        self._others = jnp.pad(jax.lax.cumsum(shares, reverse=True), (0, 1))

    def _beyond(self, levels: Array) -> Array:
        return 1 - levels - jnp.resize(self.rounding, levels.shape)

    def _ranks(self, levels: Array) -> Array:
        lower = jnp.searchsorted(self._first, levels)
        ranks = jnp.where(
            levels > 0.5, jnp.searchsorted(-self._others, -self._beyond(levels)), lower
        )
        return jnp.clip(ranks, 1, self._stream.n_samples)

    def quantiles(self, levels: Float[Array, " k"]) -> Float[Array, " k"]:
        return self._sorted[self._ranks(levels) - 1]

    def runs(self, levels: Float[Array, " k"]) -> Float[Array, " k"]:
        ranks, n = self._ranks(levels), self._stream.n_samples
        return jnp.where(levels > 0.5, (n - ranks) / (1 - levels), ranks / levels)

    def surplus(self, bounds: Array, levels: Array, *, inclusive: bool) -> Float[Array, " k"]:
        below = jnp.searchsorted(self._sorted, bounds, side="right" if inclusive else "left")
        share = jnp.where(
            levels > 0.5, self._beyond(levels) - self._others[below], self._first[below] - levels
        )
        return share * self.runs(levels)


def _flip(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _to_integers(x: Array) -> Array:
    """Integers in the same order as the floats."""
    return _flip(jax.lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}"))


def _from_integers(keys: Array, like: Array) -> Array:
    return jax.lax.bitcast_convert_type(_flip(keys), like.dtype)
