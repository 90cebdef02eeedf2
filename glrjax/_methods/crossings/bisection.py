"""Picks one of an arc's crossings by halving the arc at random.

Any chances of the halves are right, so long as none rules a crossing out, since the crossing that
is found counts one over its probability. Good chances follow the size of the jumps in each half.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..base import Spacing
from .arcs import either

# The arc's angle. A longer one would turn back on itself and cross the same jumps again.
ANGLE = 2.0

# The odds of a half are the sum of three terms. One, at most 1, goes by its gap in the result. One
# is for each switch that differs from end to end, since their jumps may cancel in that gap. And one
# is for its length, since it may cross a switch twice and show nothing. The numbers about minimize
# the exact variance over 83 random models, whose arcs were searched on a fine grid.
_PER_SWITCH, _MOST_SWITCHES, _PER_RADIAN = 0.15, 16, 0.8

# A model with more rows than this crosses many on an arc, and takes one more level of halving for
# each doubling of their number. Both halves of its arc then hold crossings, so that picking one of
# them doubles the variance. Where no field does the main work, each half gets a search of its own.
_UNCROWDED = 16

# After so many further levels, crossing one switch twice is too rare to matter.
_COARSE_LEVELS = 7

# After so many, about one crossing in 500 shares its stretch with another by chance, and the two
# are taken for one. Where two jumps run side by side, the search goes on to float32's last digits.
_LEVELS, _FINE_LEVELS = 11, 22

# Those chance pairs bring a bias of about 0.1%. Past this many runs it is halved as their error is.
_USUAL_RUNS = 2**16

# Jumps count as side by side if they are this many stretches apart or less. If no pilot has
# measured that, they do in a model with few switches, whose runs are cheap.
_FEW_STRETCHES = 4

# A field changes from holding one jump to holding the next within the distance between them. Taken
# a share s of that away from a jump, it shows a leak of about s^2 that is not there. So the search
# comes within this share.
_SHARE_OF_SPACING = 2.0**-7

# XLA may compute a comparison's operand twice, and round it in two ways. The rows that follow from
# the comparison then change a hair away from its own, and a search of more than so many levels can
# end between the two. It therefore reads its last sides again, further apart by some roundings and
# some of the model's blurs, but by no more than a stretch of that level.
_BLUNT_LEVELS, _ROUNDINGS, _BLURS = 13, 16, 4

_MARGINS = 4  # Within so many of those margins, a row that goes there and back is rounding.


class End(NamedTuple):
    """The sides at time `t`, and the result at a time `valued` with no switch in between."""

    t: Float[Array, " parts"]
    valued: Float[Array, " parts"]
    value: Float[Array, "outputs parts"]
    sides: Int[Array, "rows parts"]


class Stretch(NamedTuple):
    """A piece of the arc, and one over the probability of ending up in it.

    Attributes:
        drift: About how fast the result changes along it, other than by jumping.
        scale: What counts as a large gap in it: the largest so far, halved at each level.
    """

    low: End
    high: End
    weight: Float[Array, " parts"]
    drift: Float[Array, "outputs parts"]
    scale: Float[Array, "outputs parts"]


class Bisection:
    """The search in a model whose sides are laid out like `jumps`, which says which are jumps.

    Attributes:
        sections: How many equal sections of an arc are searched, each for a crossing of its own.
    """

    def __init__(
        self,
        jumps: Bool[np.ndarray, "rows parts"],
        spacing: Spacing,
        runs: Float[Array, ""] | float,
        *,
        field: bool,
        finest: bool,
    ):
        self.jumps, self.crowding = jumps, max(len(jumps) / _UNCROWDED, 1)
        self.sections = 2 if self.crowding > 1 and not field else 1
        self.span = ANGLE / self.sections
        self.extra = min(int(self.crowding).bit_length() - 1, 8) - (self.sections - 1)
        close = spacing.tightest < _FEW_STRETCHES * self.span / 2 ** (self.extra + _LEVELS)
        close = jnp.where(jnp.isnan(spacing.tightest), jumps.size <= _UNCROWDED, close)
        usual = _LEVELS + (jnp.log2(jnp.maximum(runs / _USUAL_RUNS, 1)) / 2 + 1e-3).astype(int)
        self.levels = self.extra + jnp.where(close | finest, _FINE_LEVELS, usual)
        if field:
            wanted = jnp.nan_to_num(jnp.log2(ANGLE / _SHARE_OF_SPACING / spacing.tightest))
            self.levels = jnp.clip(wanted, self.levels, self.extra + _FINE_LEVELS).astype(int)
        margin = _ROUNDINGS * jnp.finfo(jnp.result_type(float)).eps + _BLURS * spacing.blur
        self.margin = jnp.minimum(margin, self.span / 2 ** (self.extra + _BLUNT_LEVELS))

    def __call__(
        self,
        look: Callable[[Array], End],
        blank: End,
        uniforms: Callable[[Array], Array],
        section: Int[Array, ""] | int,
    ) -> Stretch:
        """`look(t)` runs the model, and `uniforms(turn)` draws one number for each part."""

        def halve(level: Array, stretch: Stretch) -> Stretch:
            # So that the model is compiled once, the loop also does what is no halving. Levels -2
            # and -1 look at the section's ends, and the two after the last look beside the result.
            low, high = stretch.low.t, stretch.high.t
            end = (section + level + 2).astype(low.dtype) * self.span
            beside = jnp.where(level == self.levels, low - self.margin, high + self.margin)
            t = jnp.where(level < self.levels, (low + high) / 2, beside)
            new = look(jnp.where(level < 0, end, t))
            new = jax.lax.optimization_barrier(new)  # Or XLA would work it out anew for each use.
            u = uniforms(level * self.sections + section)
            return self._keep_one_half(stretch, new, level, u)

        start = Stretch(blank, blank, jnp.ones_like(blank.t), blank.value, blank.value)
        turns = self.levels + 2 * (self.levels > self.extra + _BLUNT_LEVELS)
        return jax.lax.fori_loop(-2, turns, halve, start)

    def _is_blurred(self, stretch: Stretch, new: End, twice: Array, fine: Array) -> Array:
        """Whether the rows that change `twice`, once in each half, stand for one crossing. The
        search then only closes in on it, and draws nothing.

        They do if the new point lies exactly on the switch, or if they go there and back within a
        few roundings. At the coarse levels that can be ignored, unless the model has no value on
        the switch, as `x / abs(x)` has none.
        """
        low, high = stretch.low, stretch.high
        short = high.t - low.t < _MARGINS * self.margin
        once = jnp.any(twice & ((low.sides != high.sides) | short[None]), axis=0)
        return once & (fine | ~jnp.isfinite(new.value).all(axis=0))

    def _keep_one_half(self, stretch: Stretch, new: End, level: Array, u: Array) -> Stretch:
        (low, high, weight, drift, scale), fine = stretch, level >= self.extra + _LEVELS
        differs = [(a.sides != b.sides) & self.jumps for a, b in ((low, new), (new, high))]
        counts = [jnp.sum(rows.astype(u.dtype), axis=0) for rows in differs]
        for_length = _PER_RADIAN * self.crowding**0.5 * (new.t - low.t)
        for_length = jnp.where(level < self.extra + _COARSE_LEVELS, for_length, 0)
        chance, scale = _chance_of_the_lower_half((low, new, high), counts, for_length, scale / 2)
        scale = jnp.where(level < 0, 0, scale)

        blurred = self._is_blurred(stretch, new, differs[0] & differs[1], fine)
        chance = jnp.where(blurred, counts[0] >= counts[1], chance)
        halves = (level >= 0) & (level < self.levels)
        left = jnp.where(halves, u < chance, (level == -1) | (level > self.levels))
        left, chance, counts, blurred = jax.lax.optimization_barrier(
            (left, chance, counts, blurred)
        )
        weight /= jnp.where(halves, jnp.where(left, chance, 1 - chance), 1)

        # If the half that is given up has no switch, the result's slope in it is the drift, which
        # would otherwise be taken for a part of the jump.
        far = either(left, high, low)
        smooth = (jnp.where(left, counts[1], counts[0]) == 0) & (level >= 0)
        drift = jnp.where(smooth & ~fine, (far.value - new.value) / (far.t - new.t), drift)
        # At the fine levels rounding may put the jump just beside its switch, in that half. So
        # there the result is kept from its far end.
        kept = (smooth & fine) | blurred | (level >= self.levels)
        new = either(kept, new._replace(valued=far.valued, value=far.value), new)
        return Stretch(either(left, low, new), either(left, new, high), weight, drift, scale)


def _chance_of_the_lower_half(
    ends: tuple[End, End, End], counts: list[Array], for_length: Array, scale: Array
) -> tuple[Float[Array, " parts"], Float[Array, "outputs parts"]]:
    """The chance, and the scale once the halves' gaps are counted in."""
    gaps, odds = [jnp.abs(b.value - a.value) for a, b in itertools.pairwise(ends)], []
    gaps = [
        jnp.where((count[None] > 0) & jnp.isfinite(gap), gap, 0)
        for count, gap in zip(counts, gaps, strict=True)
    ]
    scale = jnp.maximum(scale, jnp.maximum(*gaps))
    for count, gap in zip(counts, gaps, strict=True):
        for_gap = jnp.where(gap > 0, gap / scale, 0).mean(axis=0)
        odds.append(for_gap + _PER_SWITCH * jnp.minimum(count, _MOST_SWITCHES) + for_length)
    return jnp.where(counts[0] + counts[1] > 0, odds[0] / (odds[0] + odds[1]), 0.5), scale
