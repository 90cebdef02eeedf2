"""Finds where any of several functions of one variable changes sign.

The search marches from left to right. A step is at most `resolution`, longer in the tails. It
stops just past the nearest zero that Newton's method foresees, and is halved if a function turned
round near zero within it, so close pairs of roots are found. A dip that neither end of a step
gives any sign of can be missed. The run's own point guards against that: it falls into a
missed dip as often as the dip matters, and the search then counts as failed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

REACH = 8.0  # A standard normal lies beyond this with probability 1e-15.

# A plain march takes about 7 turns at resolution 1, and bisecting a root to the tolerance at most
# 26. The limits are well above that, and only end a search that is going nowhere.
_TURNS_TO_MARCH, _TURNS_PER_ROOT = 200, 60

_FINEST_DOUBT = 32  # A stretch is halved until it is this much shorter than the resolution.
_REGROWTH = 1.5  # Below 2, so that a stride does not at once return to a length that was doubted.
_BISECT_EVERY = 8  # Newton's method can creep, so one turn in so many halves the bracket.

Scalar = Float[Array, ""]
Rows = Float[Array, " rows"]


class Roots(NamedTuple):
    """In increasing order, padded with REACH. Row `row` is smooth at `anchor`, by its root."""

    place: Float[Array, " slots"]
    anchor: Float[Array, " slots"]
    row: Int[Array, " slots"]
    found: Int[Array, ""]
    failed: Bool[Array, ""]


class _View(NamedTuple):
    """The rows at `t`: their cells, and Newton's distances to the cells' ends, ahead and behind.

    A cell's number is odd between two roots, and even on a flat piece that lies on a root.
    """

    t: Scalar
    cells: Rows
    slopes: Rows
    ahead: Rows
    behind: Rows


class _March(NamedTuple):
    clear: _View  # Up to here every root is recorded.
    beyond: Scalar  # A point known to be past the next root, or infinity.
    trial: Scalar
    longest: Scalar  # A limit on the stride, after a doubt.
    steps: Int[Array, ""]
    roots: Roots


def tolerance() -> float:
    """How closely a root is fenced in: about the square root of the precision, which a last step
    of Newton's method then squares."""
    return 2.0**-13 if jnp.result_type(float) == jnp.float32 else 2.0**-24


def find_roots(
    rows: Callable[[Scalar], Rows],
    periodic: Bool[np.ndarray, " rows"],
    jumps: Bool[np.ndarray, " rows"],
    own: Scalar,
    slots: int,
    resolution: float,
) -> Roots:
    """The points where a row crosses zero or, if it is periodic, a whole number.

    Each turn of the loop looks at one trial point, judges the stretch from the last clear point up
    to it, and picks the next trial. Every run of a batch takes the same turns, so there is no `if`.
    """
    tol, limit = tolerance(), int(_TURNS_TO_MARCH / resolution) + _TURNS_PER_ROOT * slots
    at_own = _look(rows, periodic, own)

    def turn(state: _March) -> _March:
        # Every part of the state depends on these, and XLA would work them out anew for each.
        old, new = state.clear, jax.lax.optimization_barrier(_look(rows, periodic, state.trial))
        verdict = _judge(old, new, periodic, resolution)

        # The run's own point was looked at directly. If the march has passed it and found no root
        # on the way, it must be on the same sides as the last clear point.
        passed = verdict.advance & (old.t + 2 * tol < own) & (own < new.t - 6 * tol)
        missed = passed & jnp.any(jnp.abs(at_own.cells - old.cells) > 0)
        changed = verdict.changed
        if not jumps.all():  # A kink may lie on a jump, as a strike on a barrier. The jump counts.
            at_jump = jnp.any(jumps & changed & (jnp.minimum(old.ahead, new.behind) <= 8 * tol))
            changed &= jumps | ~at_jump
        roots = _record(state.roots, verdict.found, old, new, changed, periodic)
        roots = roots._replace(failed=roots.failed | missed)
        return _next_trial(state, new, verdict, resolution)._replace(roots=roots)

    def going(state: _March) -> Array:
        return (state.clear.t < REACH) & (state.steps < limit) & (state.roots.found <= slots)

    far, zero, start = jnp.full(slots, REACH), jnp.zeros((), int), jnp.asarray(-REACH, float)
    infinity, unknown = jnp.asarray(jnp.inf, float), jnp.full(len(periodic), jnp.nan)
    roots = Roots(far, far, jnp.full(slots, -1), zero, jnp.isnan(at_own.cells).any())
    state = _March(_View(start, *[unknown] * 4), infinity, start, infinity, zero, roots)
    state = jax.lax.while_loop(going, turn, state)
    return state.roots._replace(failed=state.roots.failed | (state.steps >= limit))


class _Verdict(NamedTuple):
    """On the stretch between the last clear point and a trial.

    Attributes:
        changed: The rows that are on another side at its end.
        skipped: Whether a periodic row has passed more than one whole number.
        turned: Whether a row has turned round near zero, and so may have crossed it twice.
        overshot: Whether it holds a root, but is too long to say where.
        found: Whether it holds a root, and is short enough.
        doubt: Whether it is to be tried again at half the length, because a row turned.
        advance: Whether its end is the next clear point.
    """

    changed: Bool[Array, " rows"]
    skipped: Bool[Array, ""]
    turned: Bool[Array, ""]
    overshot: Bool[Array, ""]
    found: Bool[Array, ""]
    doubt: Bool[Array, ""]
    advance: Bool[Array, ""]


def _judge(old: _View, new: _View, periodic: np.ndarray, resolution: float) -> _Verdict:
    length, tol = new.t - old.t, tolerance()
    leaps = jnp.abs(new.cells - old.cells)  # NaN before the first point, which is no change.
    changed, skipped = leaps > 0, jnp.any(periodic & (leaps > 2))
    crossed = jnp.any(changed)
    # A root is found once it is fenced in. With one row, Newton's word for it will do.
    alone = len(periodic) == 1 and (new.behind[0] < tol) & ~skipped
    found = crossed & ((length <= 4 * tol) | alone)
    near_zero = jnp.minimum(old.ahead, new.behind) < 2 * length
    turned = jnp.any((old.slopes * new.slopes < 0) & near_zero)
    doubt = ~crossed & turned & (length > resolution / _FINEST_DOUBT)
    flags = crossed & ~found, found, doubt, found | ~(crossed | doubt)
    return _Verdict(changed, skipped, turned, *jax.lax.optimization_barrier(flags))


def _next_trial(state: _March, new: _View, verdict: _Verdict, resolution: float) -> _March:
    """Newton's method, inside a bracket that is halved whenever Newton's point is no use."""
    old, tol = state.clear, tolerance()
    length = new.t - old.t
    clear = jax.tree.map(lambda a, b: jnp.where(verdict.advance, a, b), new, old)
    beyond = jnp.where((new.t >= state.beyond) & ~verdict.doubt, jnp.inf, state.beyond)
    beyond = jnp.where(verdict.overshot, new.t, beyond)

    # Going forward, stop just past the nearest root that is foreseen. A doubt halves the stride,
    # which then grows back slowly, until the turning point has been passed.
    longest = jnp.where(verdict.turned, jnp.inf, _REGROWTH * state.longest)
    longest = jnp.where(verdict.doubt, length / 2, longest)
    stride = jnp.minimum(resolution * (1 + jnp.abs(clear.t) / 2), longest)
    forward = clear.t + jnp.minimum(jnp.min(clear.ahead) + tol / 2, stride)

    # After an overshoot, go back to just past the earliest root that lies inside the stretch. A
    # row that jumped because another crossed foresees nothing, and is passed over.
    behind = jnp.where(verdict.changed, new.behind, jnp.inf)
    earliest = jnp.max(jnp.where(behind < length, behind, -1))
    back = new.t - jnp.where(earliest < 2 * tol, 3 * tol, earliest - tol / 2)
    back = jnp.where((earliest < 0) | verdict.skipped, old.t, back)

    aim = jnp.where(verdict.overshot, back, forward)
    may_aim = (state.steps % _BISECT_EVERY < _BISECT_EVERY - 1) | jnp.isinf(beyond)
    trial = jnp.where((aim > clear.t) & (aim < beyond) & may_aim, aim, (clear.t + beyond) / 2)
    trial = jnp.where(beyond - clear.t <= 4 * tol, beyond, jnp.minimum(trial, REACH))
    return _March(clear, beyond, trial, longest, state.steps + 1, state.roots)


def _record(
    roots: Roots, found: Array, old: _View, new: _View, changed: Array, periodic: np.ndarray
) -> Roots:
    """Add the root between two close points. If one is on a flat piece, the other locates it."""
    before, after = (jnp.where(changed, distance, jnp.inf) for distance in (old.ahead, new.behind))
    distances = jnp.minimum(before, after)
    from_old, row = jnp.min(before) < jnp.min(after), jnp.argmin(distances)
    located = jnp.min(distances) <= 8 * tolerance()
    place = jnp.where(from_old, old.t + jnp.min(before), new.t - jnp.min(after))
    place = jnp.where(located, place, new.t)
    flat = jnp.any(changed & (_is_flat(old.cells, periodic) | _is_flat(new.cells, periodic)))
    anchor = jnp.where(flat, jnp.where(from_old, old.t, new.t), place)
    slot = found & (jnp.arange(len(roots.place)) == roots.found)
    return Roots(
        jnp.where(slot, place, roots.place),
        jnp.where(slot, anchor, roots.anchor),
        jnp.where(slot, jnp.where(located, row, -1), roots.row),
        roots.found + found,
        # Far out, rounding makes steps of the inputs' tails, where there is no probability left.
        roots.failed | (found & ~located & (jnp.abs(new.t) < 4.5)),
    )


def _is_flat(cells: Rows, periodic: np.ndarray) -> Bool[Array, " rows"]:
    return (cells % 2 if periodic.any() else cells) == 0


def _look(rows: Callable[[Scalar], Rows], periodic: np.ndarray, t: Scalar) -> _View:
    values, slopes = jax.jvp(rows, (t,), (jnp.ones_like(t),))
    # A point that is exactly on a root counts as past it, unless it is on a flat piece.
    cells, up, down = jnp.sign(jnp.where(values == 0, slopes, values)), -values, values
    if periodic.any():
        whole = jnp.floor(values)
        cells = jnp.where(periodic, 2 * whole + ((values != whole) | (slopes != 0)), cells)
        up = jnp.where(periodic, whole + 1 - values, up)
        down = jnp.where(periodic, values - whole, down)
    pace = 1 / jnp.abs(slopes)
    ahead, behind = (jnp.where(slopes > 0, a, b) * pace for a, b in ((up, down), (down, up)))
    ahead = jnp.where((ahead > 0) | (periodic & (ahead == 0)), ahead, jnp.inf)
    return _View(t, cells, slopes, ahead, jnp.where(behind >= 0, behind, jnp.inf))
