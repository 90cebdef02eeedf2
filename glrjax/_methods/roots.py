"""Finds where any of several functions of one variable changes sign.

The search marches from left to right. A step is at most `resolution`, longer in the tails, and
stops just past the nearest zero that Newton's method foresees, so close pairs of roots are found.
What it can miss is a dip through zero and back within one step that the slope gave no sign of.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

REACH = 8.0  # A standard normal lies beyond this with probability 1e-15.

Scalar = Float[Array, ""]


class Roots(NamedTuple):
    """Roots in increasing order, padded with REACH. Row `row` is smooth at `anchor`, by its root."""

    place: Float[Array, " slots"]
    anchor: Float[Array, " slots"]
    row: Int[Array, " slots"]
    count: Int[Array, ""]
    failed: Bool[Array, ""]


class _Guess(NamedTuple):
    """The row that is nearest its zero, seen from one point."""

    distance: Scalar
    place: Scalar
    row: Int[Array, ""]


class _March(NamedTuple):
    clear: Scalar  # Up to here every root is recorded.
    cells: Float[Array, " rows"]
    guess: _Guess
    beyond: Scalar  # A point known to be past the next root, or infinity.
    trial: Scalar
    steps: Int[Array, ""]
    roots: Roots


def tolerance() -> float:
    return 2.0**-13 if jnp.result_type(float) == jnp.float32 else 2.0**-24


def find_roots(
    rows: Callable[[Scalar], Float[Array, " rows"]],
    periodic: Bool[np.ndarray, " rows"],
    slots: int,
    resolution: float,
) -> Roots:
    """The points where a row crosses zero or, if it is periodic, a whole number."""
    tol, limit = tolerance(), int(24 / resolution) + 60 * (slots + 1)

    def step(state: _March) -> _March:
        t, clear, roots = state.trial, state.clear, state.roots
        values, slopes = jax.jvp(rows, (t,), (jnp.ones_like(t),))
        cells, ahead, behind = _look(values, slopes, periodic)
        changed = jnp.abs(cells - state.cells) > 0  # Never for NaN, which the first cells are.
        crossed = jnp.any(changed)

        nearest = jnp.where(crossed, jnp.where(changed, behind, jnp.inf), ahead)
        distance = jnp.min(nearest)
        here = _Guess(distance, t + jnp.where(crossed, -distance, distance), jnp.argmin(nearest))
        farthest = jnp.max(jnp.where(changed, behind, 0))
        tight = t - clear <= 4 * tol
        skipped = jnp.any(periodic & (jnp.abs(cells - state.cells) > 1))
        found = crossed & (tight | ((farthest < tol) & ~skipped))

        # On a flat piece only the point before the root can tell where it is.
        use_here = here.distance <= jnp.where(tight, state.guess.distance, jnp.inf)
        best = jax.tree.map(lambda a, b: jnp.where(use_here, a, b), here, state.guess)
        flat = jnp.any(changed & ~periodic & (cells * state.cells == 0))
        located = best.distance <= 8 * tol
        place = jnp.where(located, best.place, t)
        slot = found & (jnp.arange(slots) == roots.count)
        roots = Roots(
            jnp.where(slot, place, roots.place),
            jnp.where(slot, jnp.where(flat, jnp.where(use_here, t, clear), place), roots.anchor),
            jnp.where(slot, jnp.where(located, best.row, -1), roots.row),
            roots.count + found,
            roots.failed | (found & ~located & (jnp.abs(t) < 4.5)),
        )

        advance = ~crossed | found
        clear = jnp.where(advance, t, clear)
        beyond = jnp.where(advance, jnp.where(t >= state.beyond, jnp.inf, state.beyond), t)
        stride = resolution * jnp.maximum(1, jnp.abs(t) / 2)
        forward = t + jnp.minimum(jnp.min(ahead) + tol / 2, stride)
        # A row that jumped because another crossed foresees nothing. Then close in on the other.
        plausible = jnp.max(jnp.where(changed & (behind < t - clear), behind, -1))
        back = jnp.where(plausible < tol, t - 3 * tol, t - plausible + tol / 2)
        aim = jnp.where(advance, forward, jnp.where((plausible < 0) | skipped, clear, back))
        inside = (aim > clear) & (aim < beyond) & ((state.steps % 8 < 7) | jnp.isinf(beyond))
        trial = jnp.where(inside, aim, (clear + beyond) / 2)
        trial = jnp.where(beyond - clear <= 4 * tol, beyond, jnp.minimum(trial, REACH))
        guess = jax.tree.map(lambda a, b: jnp.where(crossed, a, b), state.guess, here)
        guess = guess._replace(distance=jnp.where(found, jnp.inf, guess.distance))
        cells = jnp.where(advance, cells, state.cells)
        return _March(clear, cells, guess, beyond, trial, state.steps + 1, roots)

    def going(state: _March) -> Array:
        return (state.clear < REACH) & (state.steps < limit) & (state.roots.count <= slots)

    far, zero, start = jnp.full(slots, REACH), jnp.zeros((), int), jnp.asarray(-REACH, float)
    infinity, unknown = jnp.asarray(jnp.inf, float), jnp.full(len(periodic), jnp.nan)
    roots = Roots(far, far, jnp.full(slots, -1), zero, jnp.asarray(False))
    state = _March(start, unknown, _Guess(infinity, start, zero), infinity, start, zero, roots)
    state = jax.lax.while_loop(going, step, state)
    return state.roots._replace(failed=state.roots.failed | (state.steps >= limit))


def _look(values: Array, slopes: Array, periodic: np.ndarray) -> tuple[Array, Array, Array]:
    """Each row's cell, and Newton's distances to the cell's ends, ahead and behind."""
    # A point that is exactly on a root counts as past it, unless it is on a flat piece.
    cells, up, down = jnp.sign(jnp.where(values == 0, slopes, values)), -values, values
    if periodic.any():
        cells = jnp.where(periodic, jnp.floor(values), cells)
        up, down = (
            jnp.where(periodic, cells + 1 - values, up),
            jnp.where(periodic, values - cells, down),
        )

    def distance(rise: Array, fall: Array) -> Array:
        steps = jnp.where(slopes > 0, rise, fall) / jnp.abs(slopes)
        return jnp.where(steps >= 0, steps, jnp.inf)

    return cells, jnp.where(values == 0, jnp.inf, distance(up, down)), distance(down, up)
