"""Tests on pilot draws that no decision is left to a noise that hardly has a say in it.

A choice at a temperature near zero is such a decision, and so is a comparison with a tiny jitter.
The noise's score, or a field that moves the noise alone, is zero except in a sliver of the other
inputs. No run falls into that, so the decision's whole term would be lost without a trace.

A discrete draw gives itself away along an arc: its outcome flips from one certainty to the other,
however often the arc is halved. A stage's switch does so by being far out of its own inputs' reach
on both sides, and seldom within it.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._errors import Fault, Faults
from ..._switches import Params, Sides
from ..base import first, over
from ..model import Model, Sample
from .arcs import Arc, either
from .hidden_jumps import find_hidden_jumps

_LEVELS = 9  # The last stretch is 0.003 standard deviations long.
_CERTAIN = math.log(0.999)
_FEW_RUNS, _MANY_RUNS = 32, 128

# A switch is within reach up to this many standard deviations of the stage's inputs. Those have too
# little say if the runs within reach are under this share of those on the rarer side, at least so
# many. They then give about a five-hundredth of the signal's spread.
_REACH, _LEAST_WITHIN, _ENOUGH = 30, 0.1, 8
_WITHIN = 2

SHARP = Fault(
    "A decision is all but decided before its own noise is added, as at a temperature near zero or "
    "with a tiny jitter, so the derivative would be missed. Write it as a comparison or an argmax, "
    "without the noise. Or pass method=glr.Crossings(), as is done for you outside `jit`.",
    "retry",
)


def bearings_of(gaps: Float[Array, "..."], squared_slopes: Array) -> Int[Array, "..."]:
    """1 or -1 for the side of a switch that is out of reach, `_WITHIN`, or 0 if it has no slope."""
    bearings = jnp.where(gaps**2 < _REACH**2 * squared_slopes, _WITHIN, jnp.sign(gaps))
    return jnp.where(squared_slopes > 0, bearings, 0).astype(jnp.int8)


def out_of_reach(bearings: Int[Array, "runs steps rows blocks"]) -> Bool[Array, ""]:
    above, below, within = (jnp.sum((bearings == k).astype(float), 0) for k in (1, -1, _WITHIN))
    rarer = jnp.minimum(above, below).sum(axis=(0, 2))
    return jnp.any((rarer >= _ENOUGH) & (within.sum(axis=(0, 2)) < _LEAST_WITHIN * rarer))


def find_sharp_draws(model: Model, params: Params, pilot: Sample, *, scoring: bool) -> Faults:
    """For an estimator with this `scoring`; see `Program`."""
    program, faults = model.program, {}
    if not program.discrete(scoring=True)[1]:
        return {}
    runs = first(pilot, _MANY_RUNS if model.runs >= 8 * _MANY_RUNS else _FEW_RUNS)
    if not scoring:  # As a switch such a draw is fine, unless its chance is itself a steep step.
        sides = program.sides(scoring=False, kinks="feeding", form="listed")
        faults = find_hidden_jumps(model, sides, params, runs, search=True)[0]
    if not program.discrete(scoring=scoring)[1]:
        return faults
    sides = program.sides(scoring=scoring)
    leaps, doubted = over(runs, lambda sample: _search(model, sides, params, sample))
    # In a chaotic model any draw can flip that quickly. But it is in doubt in some other run.
    sharp = jnp.any(leaps & ~doubted.any(axis=0, keepdims=True), axis=1)
    return faults | {SHARP: jnp.sum(sharp) > 1}


def _search(
    model: Model, sides: Sides, params: Params, sample: Sample
) -> tuple[Bool[Array, " draws"], Bool[Array, " draws"]]:
    """The draws that leap where one run's search ends, and those that are a toss-up in the run."""
    arc, discrete = Arc.of(sample, sides.continuous), model.split(params, sample)[1]

    def leaps(a: tuple, b: tuple) -> tuple[Array, Array]:
        """The draws that differ and are certain at both ends, and those that nothing precedes."""
        leapt = (a[1] != b[1])[sides.count :] & (jnp.minimum(a[2], b[2]) > _CERTAIN)
        return leapt, leapt & sides.first_crossed(a[1], b[1])[sides.count :]

    def halve(turn: Array, state: tuple) -> tuple:
        low, high, doubted = state
        t = jnp.where(turn < 0, (turn + 2) * (jnp.pi / 2), (low[0] + high[0]) / 2)
        new = t, *sides.with_log_probabilities(params, arc.point(t), discrete)
        new = jax.lax.optimization_barrier(new)  # Or XLA would work it out anew for each use.
        lower, upper = (
            sum(rows.any().astype(int) for rows in leaps(*ends))
            for ends in ((low, new), (new, high))
        )
        left = jnp.where(turn < 0, turn == -1, lower >= upper)
        doubted = jnp.where(turn == -2, new[2] < _CERTAIN, doubted)
        return either(left, low, new), either(left, new, high), doubted

    draws = len(sides.order) - sides.count
    blank = jnp.zeros(()), jnp.zeros(len(sides.order), sides.dtype), jnp.zeros(draws)
    start = blank, blank, jnp.zeros(draws, bool)
    low, high, doubted = jax.lax.fori_loop(-2, _LEVELS, halve, start)
    return leaps(low, high)[1], doubted
