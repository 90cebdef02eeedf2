"""Tests on pilot draws that the model is as it was read.

No list of the operations that jump can be complete. But along an arc, a run's result must change as
its derivative says, except where a known switch is crossed. Halving the arc towards the largest
discrepancy ends either at a jump that was missed, or at the size of the model's rounding errors.

The same search also tries each run at values of theta a hair apart. A switch that lies between
those, and that the inputs do not move, is crossed by a whole region of runs at once.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._errors import Fault, Faults
from ..._graph import take_rows
from ..._switches import Params, Point, Sides
from ..base import Spacing, along, over, typical
from ..model import Model, Sample
from .arcs import Arc, either
from .spacing import MOST_PAIRED, approach, closest_pair, spacing_of

_LEVELS = 15  # The last stretch is 1e-4 long, so that curvature is far below float32's rounding.

# A gap is a jump if it is so many times what the slopes allow, and this share of how much the run
# changes over the whole arc. A root's infinite slope stays below the first, and the tolerance of a
# solver below the second. Rounding may use up more of a signal, since it is allowed for.
_STEEPER, _SHARE_OF_RESULT, _SHARE_OF_SIGNAL = 50.0, 0.01, 0.1

_FLOAT64 = 'Subtract the large common part first, or use jax.config.update("jax_enable_x64", True).'
_BLURRED = Fault(
    "The precision is running out: rounding moves a jump by over 1% of a standard deviation of the "
    f"inputs. The error bar is widened to match. {_FLOAT64}",
    "warning",
)
AT_A_JUMP = Fault(
    "The mean jumps at this theta, and so has no derivative: the two sides of a comparison are "
    "equal in a whole region of the draws, and theta parts them. The estimate leaves that jump "
    "out. Move theta a little, to the side that you mean.",
    "warning",
)

# Theta is tried at these shares of itself away, in units of the precision. A result that changes so
# many times more between the middle two than between the others has jumped.
_OFFSETS, _ABRUPT = (-192, -64, 64, 192), 8


class _End(NamedTuple):
    t: Float[Array, ""]
    value: Float[Array, ""]
    slope: Float[Array, ""]
    sides: Int[Array, " rows"]


def _discrepancy(a: _End, b: _End) -> Array:
    return jnp.nan_to_num(
        jnp.abs(b.value - a.value - (b.t - a.t) * (a.slope + b.slope) / 2), posinf=0
    )


def _off_whole(sides: Sides, signals: Float[Array, " switches"]) -> Float[Array, " switches"]:
    """The signals, with the nearest whole number taken off those that are periodic."""
    wholes = jax.lax.stop_gradient(jnp.round(signals))
    return signals - jnp.where(sides.periodic[: sides.count], wholes, 0)


def _jumps_of(sides: Sides, discrete: PyTree) -> Callable[[Params, Point], Float[Array, " jumps"]]:
    jumps = np.flatnonzero(sides.jumps[: sides.count])
    return lambda params, z: take_rows(_off_whole(sides, sides.signals(params, z, discrete)), jumps)


def closest_at(
    model: Model, sides: Sides, params: Params, pilot: Sample, blur: Array | float
) -> Float[Array, ""] | float:
    """`Spacing.closest` alone, which is cheap enough to measure at each point of a grid."""
    if not 1 < sides.jumps[: sides.count].sum() <= MOST_PAIRED:
        return np.inf

    def distances(sample: Sample) -> Array:
        arc, signals = (
            Arc.of(sample, sides.continuous),
            _jumps_of(sides, model.split(params, sample)[1]),
        )
        values, slopes = along(signals, params, {}, (arc.start, arc.moving(arc.heading)))
        return -values / slopes

    return closest_pair(over(pilot, distances), blur)


def find_hidden_jumps(
    model: Model, sides: Sides, params: Params, pilot: Sample, *, search: bool
) -> tuple[Faults, Spacing]:
    """The faults that the pilot's runs show, and the spacing of the jumps in them.

    Without `search` only the spacing is measured, which costs far less.
    """
    jumps = np.flatnonzero(sides.jumps[: sides.count])
    may_part = len(jumps) > 1 and bool(params["theta"])
    if not (search or may_part):
        return {}, Spacing()

    def follow(run: tuple[Sample, Array]) -> tuple:
        sample, number = run
        arc, discrete = Arc.of(sample, sides.continuous), model.split(params, sample)[1]

        def look(t: Array, offset: Array) -> tuple:
            theta = jax.tree.map(
                lambda x, d: x + (offset * jnp.finfo(x.dtype).eps * d).astype(x.dtype),
                params["theta"],
                typical(params, "theta")["theta"],
            )
            return sides.everything(params | {"theta": theta}, arc.point(t), discrete)

        hidden, tied, blur, distances, beside = False, False, jnp.zeros(()), None, None
        if search:
            hidden, tied, blur, distances = _Search(
                sides, look, model.program.size, number
            ).verdict()
            distances = take_rows(distances, jumps)
        if may_part:
            distances, beside = approach(_jumps_of(sides, discrete), model, params, arc)
        return jnp.asarray(hidden), jnp.asarray(tied), blur, distances, beside

    hidden, tied, blurs, distances, beside = over((pilot, jnp.arange(len(pilot.noise))), follow)
    lines = model.program.doubtful_lines
    unread = Fault(
        "The model jumps where glrjax sees no comparison, so its derivative would be wrong. "
        + (f"Look at {'; '.join(lines[:4])}. " if lines else "")
        + "A division by zero, a branch cut, an eigenvector's sign or a very steep function can do "
        f"this: write the jump with jnp.where. Or else the precision is running out. {_FLOAT64}"
    )
    # One crossing at a glancing angle has a large blur, and a mean of square roots discounts it.
    blur = jnp.nan_to_num(jnp.nanmean(jnp.sqrt(jnp.minimum(blurs, 1)))) ** 2
    faults = {unread: jnp.sum(hidden) > 1, _BLURRED: blur > 0.01, AT_A_JUMP: jnp.sum(tied) > 1}
    return faults, spacing_of(distances, beside, blur)


class _State(NamedTuple):
    """
    Attributes:
        watched: Which of the outputs and signals is being followed.
        distances: Newton's estimate of how far along the arc each switch is from its start.
        scale: About how much the watched number changes over the whole arc.
        still: Which signals had no slope at the last point that was looked at.
    """

    low: _End
    high: _End
    watched: Bool[Array, " outputs+switches"]
    distances: Float[Array, " switches"]
    scale: Float[Array, ""]
    still: Bool[Array, " switches"]


class _Search:
    """One run's bisection. Its `number` gives it one of three tasks in turn: to look for a gap in
    an output, to look for one in its nearest jump's signal, or to go to that jump."""

    def __init__(self, sides: Sides, look: Callable[..., tuple], outputs: int, number: Array):
        self.sides, self.look, self.outputs, self.output = (
            sides,
            look,
            outputs,
            number // 3 % outputs,
        )
        self.jumps = sides.jumps[: sides.count]
        self.on_signal, self.to_root = (
            (number % 3 > 0) & self.jumps.any(),
            (number % 3 == 2) & self.jumps.any(),
        )
        self.order = np.append(
            np.full(outputs, np.iinfo(np.int32).max, np.int32), sides.order[: sides.count]
        )

    def _explained(self, watched: Array, a: _End, b: _End) -> Array:
        """Whether a known switch that comes before the watched number lies between two points."""
        before = self.sides.order < jnp.max(jnp.where(watched, self.order, 0))
        return jnp.any((a.sides != b.sides) & before)

    def _restarted(self, watched: Array, a: _End, b: _End) -> Array:
        """Whether the watched signal has started afresh, by design, between two points."""
        sides, count = self.sides, self.sides.count
        own = watched[self.outputs :]
        siblings = (sides.order[:count] == jnp.max(jnp.where(watched, self.order, 0))) & ~own
        looked_up = jnp.any((a.sides != b.sides)[:count] & siblings & ~sides.signed[:count])
        # A periodic signal starts again halfway to the next whole number.
        return looked_up | (jnp.any(own & sides.periodic[:count]) & (_discrepancy(a, b) > 0.5))

    def _observe(self, offset: Array, t: Array) -> tuple[Array, Array]:
        value, signals, rows = self.look(t, offset)
        return jnp.concatenate([value, _off_whole(self.sides, signals)]), rows

    def _halve(self, state: _State, step: tuple[Array, Array]) -> tuple[_State, tuple]:
        """Turn -2 looks at the arc's start and picks what to watch, and -1 looks at its end.

        The turns before look at the start too, with theta at an offset. Each turn puts out the
        result, and whether the first switch that it has crossed is one that no input moves.
        """
        (low, high, watched, distances, scale, was_still), (turn, offset) = state, step
        t = jnp.where(turn < 0, jnp.where(turn == -1, jnp.pi, 0), (low.t + high.t) / 2)
        observe = functools.partial(self._observe, offset)
        values, slopes, rows = jax.jvp(observe, (t,), (jnp.ones_like(t),), has_aux=True)
        earliest = self.sides.first_crossed(rows, low.sides)
        # A signal that merely rounds to zero has no slope either, but only on one side.
        still = slopes[self.outputs :] == 0
        flat = jnp.any(earliest[: self.sides.count] & still & was_still)
        distances = jnp.where(turn == -2, -(values / slopes)[self.outputs :], distances)
        near = jnp.where(self.jumps & jnp.isfinite(distances), jnp.abs(distances), jnp.inf)
        nearest = self.outputs + jnp.argmin(jnp.append(near, jnp.inf))
        watched = jnp.arange(len(watched)) == jnp.where(self.on_signal, nearest, self.output)
        value, slope = (jnp.sum(jnp.where(watched, x, 0)) for x in (values, slopes))
        new = _End(t, value, slope, rows)
        # Every part of the state depends on these, and XLA would compile them anew for each.
        new, watched = jax.lax.optimization_barrier((new, watched))

        # At first a known jump may share a half with a hidden one. Later it would draw the search.
        lower, upper = (
            _discrepancy(*ends) * jnp.where((turn > 3) & self._explained(watched, *ends), 1e-3, 1)
            for ends in ((low, new), (new, high))
        )
        left = jnp.where(self.to_root, low.value * new.value <= 0, lower > upper)
        left = jax.lax.optimization_barrier(jnp.where(turn < 0, turn == -1, left))
        scale = jnp.where(
            turn < 0, scale + jnp.abs(new.slope), jnp.maximum(scale, jnp.abs(new.value - low.value))
        )
        ends = either(left, low, new), either(left, new, high)
        state = _State(*ends, watched, distances, jnp.where(turn < -2, 0, scale), still)
        return state, (values[: self.outputs], flat)

    def verdict(self) -> tuple[Array, Array, Array, Array]:
        """Whether the arc has a hidden jump; whether its start jumps in theta; its blur, or NaN;
        and how far each switch is."""
        zero, sides = jnp.zeros(()), self.sides
        blank = _End(zero, zero, zero, jnp.zeros(len(sides.order), sides.dtype))
        watched, distances = jnp.zeros(len(self.order), bool), jnp.zeros(sides.count)
        start = _State(blank, blank, watched, distances, zero, distances > 0)
        turns = np.arange(-2 - len(_OFFSETS), _LEVELS)
        offsets = np.pad(np.array(_OFFSETS, zero.dtype), (0, 2 + _LEVELS))
        steps = jnp.asarray(turns), jnp.asarray(offsets)
        state, (results, flat) = jax.lax.scan(self._halve, start, steps)
        low, high, watched, distances, scale, _ = state

        before, across, after = jnp.abs(jnp.diff(results[: len(_OFFSETS)], axis=0))
        rounding = jnp.finfo(zero.dtype).eps * jnp.abs(results[0])
        tied = flat[2] & jnp.any(across > _ABRUPT * (before + after + rounding))

        gap, slope = _discrepancy(low, high), jnp.maximum(jnp.abs(low.slope), jnp.abs(high.slope))
        unexplained = ~self._explained(watched, low, high)
        allowed = _STEEPER * slope * (high.t - low.t) + 16 * jnp.finfo(gap.dtype).eps * jnp.abs(
            low.value
        )
        large = gap > scale * jnp.where(self.on_signal, _SHARE_OF_SIGNAL, _SHARE_OF_RESULT)
        # At a pole the signal changes sign against its slope. That is a switch, but has no blur.
        at_root = (
            self.to_root
            & (low.value * high.value <= 0)
            & ((high.value - low.value) * low.slope > 0)
        )
        blur = jnp.where(unexplained & at_root, gap / slope, jnp.nan)
        hidden = unexplained & ~self._restarted(watched, low, high) & (gap > allowed) & large
        return hidden, tied, blur, distances
