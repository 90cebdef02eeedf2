"""How the jumps lie to each other, from their distances along the arcs of some pilot runs.

Two jumps may lie exactly on each other, as `x > a` and `x > b` do where a equals b. A run then
crosses both at once, and no estimator can tell which of them made how much of its jump. That does
no harm if theta moves them alike. If not, no field is used, and the crossings are sampled at a
theta just far enough away to part them. Where the mean has a kink, that gives one side's slope.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._switches import Params, Point
from ..base import Direction, Spacing, along, only_if, typical
from ..model import Model
from .arcs import Arc

MOST_PAIRED = 32  # Jumps, up to which every pair is measured for closeness.
_MOST_MATCHED = 128  # Up to which every pair is tested for coinciding, and not only the nearest.
_NEAR = 2  # Further along an arc than this, Newton's distance says little.
_TOUCHING = 0.003  # Two jumps do not come this close in many runs by chance.
_FINE_STEP = 0.03  # Nor is most of the pilot this close to a jump that stands alone.

# Theta is moved by this share of itself, or by less if that would move a jump by more than this
# many standard deviations. The error bar is widened by about twice that share.
_NUDGE = 1e-3
_LEAST_APART = 1e-6  # What two parted jumps are then taken to be, so that the search is its finest.

# Two jumps coincide if their distances agree to so many roundings, and they need to be parted if
# their speeds differ by more than this share, which rounding does not explain.
_ROUNDINGS, _OTHER_SPEED = 8, 0.01

# Newton's distances to one jump that is written in two ways, as `x > a` and `log(x / a) > 0`,
# differ by about their square. So they are compared this close to a jump, so many steps further on.
_CLOSE_BY, _NEWTON_STEPS = 2e-4, 3

Table = Float[Array, "*runs jumps"]


class Beside(NamedTuple):
    """Just beside a run's nearest jump: how far each jump is, and how fast theta moves it."""

    distances: Table
    speeds: Table


def approach(
    signals: Callable[[Params, Point], Table], model: Model, params: Params, arc: Arc
) -> tuple[Table, Beside]:
    """The jumps' distances from an arc's start, and what they are like beside the nearest."""
    heading, direction = arc.moving(arc.heading), parting_direction(model, params)

    def look(t: Array, turn: Array) -> tuple[Array, tuple[Table, Table]]:
        # So that the model is compiled once, a last turn stays put, and takes the slopes in theta.
        last = turn > _NEWTON_STEPS
        move = arc.start + t * heading, jnp.where(last, 0, heading)
        values, slopes = along(signals, params, only_if(last, direction), move)
        distances = jnp.nan_to_num(-values / slopes, nan=jnp.inf)
        step = distances[jnp.argmin(jnp.abs(distances))]
        goes = (turn < _NEWTON_STEPS) & (jnp.abs(step) < _NEAR)
        return jnp.where(goes, t + step - _CLOSE_BY, t), (values, slopes)

    values, slopes = jax.lax.scan(look, jnp.zeros(()), jnp.arange(_NEWTON_STEPS + 2))[1]
    return -values[0] / slopes[0], Beside(-values[-2] / slopes[-2], -slopes[-1] / slopes[-2])


def spacing_of(distances: Table, beside: Beside | None, blur: Float[Array, ""]) -> Spacing:
    count = distances.shape[1]
    # Some step of a fine rounding is always close by. That is no obstacle to a field, and no tie.
    fine = jnp.mean(jnp.abs(distances) < _FINE_STEP, axis=0, keepdims=True) > 0.5
    if 1 < count <= MOST_PAIRED:
        tables = jnp.stack([jnp.where(fine, jnp.inf, distances), distances])
        closest, tightest = jax.vmap(closest_pair, (0, None))(tables, blur)
    else:
        closest, tightest = jnp.inf, _tightest(distances, blur) if count > 1 else jnp.inf
    nudge = beside and _nudge(jnp.where(fine, jnp.inf, beside.distances), beside.speeds)
    return Spacing(blur, closest, tightest, nudge)


def parting_direction(model: Model, params: Params) -> Direction:
    """A typical one, in those leaves of theta that move a jump."""
    leaves = typical(params, "theta")["theta"]
    moves = model.program.leaves_moving_a_jump()[-len(leaves) :]  # Theta's come last.
    return {"theta": [x if moved else 0 * x for x, moved in zip(leaves, moves, strict=True)]}


def nudged(model: Model, params: Params, spacing: Spacing) -> Params:
    """Where to sample the crossings: at `params`, unless two jumps coincide there."""
    if (nudge := spacing.nudge) is None:
        return params
    steps = parting_direction(model, params)["theta"]
    theta = jax.tree.map(lambda x, d: x + (nudge * d).astype(x.dtype), params["theta"], steps)
    return params | {"theta": theta}


def parted(spacing: Spacing) -> Spacing:
    """The spacing once theta has been nudged, when two jumps may be as close as can be."""
    if spacing.nudge is None:
        return spacing
    return spacing._replace(
        closest=jnp.where(spacing.distinct, spacing.closest, _LEAST_APART),
        tightest=jnp.where(spacing.distinct, spacing.tightest, _LEAST_APART),
    )


def misplacement(spacing: Spacing) -> Float[Array, ""]:
    """How far from its true place a jump may be taken, through rounding or a nudge."""
    return spacing.blur + jnp.where(spacing.distinct, 0, 2 * _NUDGE)


def _nudge(distances: Table, speeds: Table) -> Float[Array, ""]:
    """How far to go along that direction: 0, unless two jumps coincide and differ in speed."""
    near = (jnp.abs(distances) < _NEAR) & jnp.isfinite(speeds)
    distances = jnp.where(near, distances, jnp.inf)
    others = distances, speeds
    if distances.shape[1] > _MOST_MATCHED:
        nearest = jnp.argmin(jnp.abs(distances), axis=1, keepdims=True)
        others = [jnp.take_along_axis(x, nearest, axis=1) for x in others]
    apart, parting = (
        jnp.abs(a[:, :, None] - b[:, None, :])
        for a, b in zip((distances, speeds), others, strict=True)
    )
    meet = apart <= _ROUNDINGS * jnp.finfo(apart.dtype).eps
    meet &= parting > _OTHER_SPEED * jnp.abs(speeds)[:, :, None]
    twice = jnp.any(jnp.sum(meet.astype(apart.dtype), axis=0) >= 2)  # Once may be chance.

    moving = near & (speeds != 0)
    logs = jnp.where(moving, jnp.log(jnp.abs(speeds)), 0)
    typical_speed = jnp.exp(logs.sum() / jnp.maximum(moving.sum(), 1))
    return jnp.where(twice, _NUDGE / jnp.maximum(typical_speed, 1), 0)


def _same(blur: Array | float) -> Array | float:
    """Two jumps that are closer than this are one and the same, written twice."""
    return 4 * (blur + float(jnp.finfo(jnp.result_type(float)).eps))


def closest_pair(distances: Table, blur: Array | float) -> Float[Array, ""]:
    """The least typical distance between two jumps, over all runs or over one branch of a model.

    Two rows can be one and the same jump in some runs only, as those of a ranking are. Such runs
    are left out, since a few distances of zero would drag a geometric mean down to any size.
    """
    apart = jnp.abs(distances[:, :, None] - distances[:, None, :])
    near = (jnp.abs(distances)[:, :, None] < _NEAR) & jnp.isfinite(apart)
    distinct = near & (apart > _same(blur))

    def count(runs: Array) -> Array:
        return jnp.sum(runs.astype(float), axis=0)

    def typical_among(runs: Array, least: Array | int) -> Array:
        mean = jnp.exp(jnp.sum(jnp.log(jnp.where(runs, apart, 1)), axis=0) / count(runs))
        return jnp.min(jnp.where(count(runs) >= least, mean, jnp.inf))

    in_most_runs = typical_among(distinct, jnp.maximum(3, count(near) / 2))
    on_a_branch = typical_among(distinct & (apart < _TOUCHING), 4 + len(apart) // 16)
    return jnp.minimum(in_most_runs, on_a_branch)


def _tightest(distances: Table, blur: Array) -> Float[Array, ""]:
    """The distance from a run's nearest jump to the next, which one run in eight falls below."""
    distances = jnp.where(jnp.isfinite(distances), distances, jnp.inf)
    nearest = jnp.take_along_axis(distances, jnp.argmin(jnp.abs(distances), 1)[:, None], 1)
    apart = jnp.abs(distances - nearest)
    return jnp.sort(jnp.min(jnp.where(apart > _same(blur), apart, jnp.inf), axis=1))[
        len(apart) // 8
    ]
