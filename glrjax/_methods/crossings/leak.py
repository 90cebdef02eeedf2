"""The part of a derivative that comes from runs crossing a switch, sampled by bisection.

Let a field move the inputs by `shift` as the parameters change; the pathwise derivative is the
field that does not move them at all. Switch k, with signal g, still changes at the rate
rho = dg + grad g . shift. The runs that therefore cross it add the surface integral

    leak = sum_k  integral over {g = 0} of  (h+ - h-) rho / |grad g|  f dS

to the derivative, where h+ and h- are the model's results on the two sides and f is the density.
This is the Leibniz term of Ren and Fu. Along a stationary arc (`arcs.py`) the speed across the
surface is standard normal, with mean size sqrt(2 / pi). So by Rice's formula, for any angle,

    leak = sqrt(pi / 2) / angle * E[ sum over the arc's crossings of (h+ - h-) rho / |grad g| ].

One crossing stands for that sum. It is picked by halving the arc at random (`bisection.py`), and
its weight is one over the probability of the halves that were taken. Where the result is a sum of
independent parts (`_switches/discrete/parts.py`), each is searched on an arc of its own, all in the
same simulations.

Under importance sampling the arc turns about a centre, and a crossing has the weight of its own
place. So a leak picks its centre and weighs its result itself.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._errors import NOT_FINITE, Fault, Faults
from ..._graph import table, take
from ..._switches import Params, Point, Sides
from ..base import Direction, Spacing, Term, along
from ..fields.blocks import Blocks
from ..model import Model, Sample
from ..rare import mixture
from .arcs import Arc, Families, either
from .bisection import ANGLE, Bisection, End
from .spacing import nudged

# A signal has no slope where it rounds to exactly zero. So slopes are taken this far off a switch,
# which is a thousand roundings and too little to change them, or so many times the model's blur.
CLEARANCE, _BLURS, _MOST_CLEARANCE = 2.0**-14, 16, 0.02

# A parameter vector up to this size is cheaper to differentiate in together with the inputs.
_SHORT_GRADIENT = 16

_CHOICES = 65  # The stream of a sample's extra noise that picks the halves.
_CENTRE = 67  # And the one that picks a centre.

# Steps of a rounding that are closer than this, in standard deviations, leave the search no stretch
# between them in which to tell the result's drift from its jumps. That matters where a field leaves
# more than this share of their speed.
_FINEST_STEPS, _LEAKED_SHARE = 2.0**-10, 0.05

_TOO_FINE = Fault(
    "In {count} samples a rounding has steps too fine to be told apart, so the estimate may be "
    "biased. Steps so fine hardly change the mean: leave the rounding out, or write it as "
    "`glr.smooth(lambda y: y + jax.lax.stop_gradient(jnp.round(y) - y))`.",
    "warning",
)


class Field(NamedTuple):
    """
    Attributes:
        shift: How far the field moves a run's inputs, at any point of the run.
        inputs: Which inputs it moves, if only some.
        precise: Whether its own error may be so small that the search must be at its finest.
    """

    shift: Callable[[Sample, Point, Direction], Point]
    inputs: Sequence[int] = ()
    precise: bool = False


def leak_term(
    model: Model, sides: Sides, params: Params, field: Field | None, spacing: Spacing
) -> Term:
    parts, params = sides.parts, nudged(model, params, spacing)
    rows, blocks = (
        parts.rows,
        Blocks(parts.rows, table(parts.owners, parts.count), len(parts.owners)),
    )
    jumps = np.where((rows >= 0) & (rows < sides.count), rows, -1)  # The others are discrete draws.
    rank = np.argsort(np.argsort(sides.order, kind="stable")).astype(np.int32)[rows]
    order, unsigned = sides.order[rows], ~sides.signed[rows] & (jumps >= 0)
    # One staircase alone may be as fine as it likes, since its steps add up.
    one_staircase = model.program.piecewise_constant and len(rows) == 1
    periodic = sides.periodic[rows] & (not one_staircase)
    finest = field is not None and field.precise
    runs = model.actual_runs
    bisection = Bisection(jumps >= 0, spacing, runs, field=field is not None, finest=finest)
    clearance = jnp.clip(_BLURS * spacing.blur, CLEARANCE, _MOST_CLEARANCE)
    moved = np.isin(np.arange(len(sides.continuous)), field.inputs if field else [])
    families = Families(sides.continuous, moved & sides.continuous)

    def term(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
        arc = Arc.of(sample, families.turning(sample), parts.owners)
        if (centres := model.centres) is not None:
            pick = len(centres) * sample.uniforms((), _CENTRE, jnp.zeros((), int))
            centre = centres[pick.astype(int)]
            sample, arc = mixture.shifted(sample, centre), arc.about(centre)
        crossing = functools.partial(one_crossing, sample, arc, *directions)
        if bisection.sections == 1:
            return crossing(0)
        results, faults = jax.lax.map(crossing, jnp.arange(bisection.sections))
        return results.sum(axis=0), {fault: flags.any() for fault, flags in faults.items()}

    def one_crossing(
        sample: Sample, arc: Arc, direction: Direction, section: Array | int
    ) -> tuple[Float[Array, " outputs"], Faults]:
        """The estimate for one section of the arc."""
        discrete = model.split(params, sample)[1]

        def look(t: Array) -> End:
            return End(t, t, *sides.by_part(params, arc.point(t), discrete))

        times, values = jnp.zeros(parts.count), jnp.zeros((model.program.size, parts.count))
        blank = End(times, times, values, jnp.zeros(rows.shape, sides.dtype))
        uniforms = functools.partial(sample.uniforms, (parts.count,), _CHOICES)
        low, high, weight, drift, _ = bisection(look, blank, uniforms, section)

        # Every row that differs follows from the first, which is the switch that was crossed. Its
        # signal may be flat at zero on one side, so it is differentiated on the other.
        earliest = jnp.min(jnp.where(low.sides != high.sides, rank, len(sides.order)), axis=0)
        crossed = (rank == earliest[None]) & (jumps >= 0)
        beyond = jnp.any(crossed & (low.sides == 0), axis=0)
        end, outwards = either(beyond, high, low), jnp.where(beyond, 1, -1)
        t = end.t + outwards * jnp.clip(outwards * (end.valued - end.t), 0, CLEARANCE)
        point = arc.point(t)

        # A value that passes two close entries of a table changes both its rows, though one of
        # them is far from its switch. So among a site's unsigned rows the nearest is taken.
        siblings = order == jnp.max(jnp.where(crossed, order, -1), axis=0)
        siblings &= unsigned & (low.sides != high.sides) & (end.sides != 0)

        def signal(params: Params, z: Point) -> tuple[Float[Array, " parts"], Array]:
            signals = take(sides.signals(params, z, discrete), jumps)
            chosen = _nearest(signals, siblings, crossed) if unsigned.any() else crossed
            return jnp.where(chosen, signals, 0).sum(axis=0), jnp.isnan(signals).any()

        # Each part's gradient is divided by its largest element, so that no square overflows.
        rate, gradient, undefined, lost = _slopes(signal, params, point, direction, parts.count)
        normal = blocks.gather(jnp.where(sides.continuous, gradient, 0))
        size = jnp.max(jnp.abs(normal), axis=0)
        undefined |= jnp.any(jnp.any(crossed, axis=0) & (jnp.isnan(normal).any(axis=0) | lost))
        usable = (size > 0) & jnp.isfinite(size)
        size = jnp.where(usable, size, 1)
        normal, rate = jnp.where(usable[None], normal / size[None], 1), rate / size
        upwards = jnp.sign(jnp.sum(normal * blocks.gather(arc.velocity(t)), axis=0))
        length = jnp.linalg.norm(normal, axis=0)
        speed = jnp.abs(rate)
        if field is not None:
            # The field is continuous, so it can be taken further off, straight from the switch.
            away = jnp.where(beyond, upwards, -upwards) * (clearance - CLEARANCE) / length
            off = point + blocks.scatter(jnp.where(usable, away, 0)[None] * normal)
            shift = blocks.gather(field.shift(sample, off, direction))
            rate += jnp.sum(normal * shift, axis=0)
            speed += jnp.sum(jnp.abs(normal * shift), axis=0)
        fine = jnp.any(crossed & periodic, axis=0) & (size * length * _FINEST_STEPS > 1)
        fine &= jnp.abs(rate) > _LEAKED_SHARE * speed
        if families.differ:
            few, turning = (
                jnp.sum(normal**2 * blocks.gather(mask), axis=0)
                for mask in (
                    jnp.asarray(families.few, point.dtype),
                    arc.moving(jnp.ones_like(point)),
                )
            )
            weight *= families.weight(sample, few / length**2)
            usable, length = usable & (turning > 0), jnp.sqrt(jnp.where(turning > 0, turning, 1))

        # The gap was taken along the arc, and is wanted along the gradient.
        gap = (high.value - low.value - drift * (high.valued - low.valued)[None]) * upwards[None]
        factor = math.sqrt(math.pi / 2) / ANGLE * weight / length
        if (centres := model.centres) is not None:
            moves = blocks.gather(point - sample.z[: len(point)])
            logs = jnp.sum(jax.vmap(blocks.gather)(centres[:, : len(point)]) * moves[None], axis=1)
            factor *= mixture.weight(mixture.log_ratios(centres, sample.z)[:, None] + logs)
        result = jnp.sum(jnp.where(usable, rate, 0)[None] * (factor[None] * gap), axis=1)
        faults = {NOT_FINITE: undefined | ~jnp.isfinite(gap).all()}
        return result, faults | ({_TOO_FINE: fine.any()} if periodic.any() else {})

    return term


def _nearest(signals: Float[Array, "rows parts"], among: Array, otherwise: Array) -> Array:
    """In each part, a flag on the one row `among` some whose signal is nearest to zero."""
    row = jnp.argmin(jnp.where(among, jnp.abs(signals), jnp.inf), axis=0)
    return jnp.where(among.any(axis=0), jnp.arange(len(signals))[:, None] == row, otherwise)


def _slopes(
    signal: Callable, params: Params, point: Point, direction: Direction, parts: int
) -> tuple[Float[Array, " parts"], Point, Array, Array | bool]:
    """Each signal's derivative along the direction, the gradient of their sum, and their flag.

    The last result says whether a slope in the parameters is not finite, and has been left out.
    """

    def total(moving: Params, z: Point) -> tuple[Array, Array]:
        signals, flag = signal(params | moving, z)
        return signals.sum(), flag

    if parts > 1 or sum(leaf.size for leaf in jax.tree.leaves(direction)) > _SHORT_GRADIENT:
        rate = along(lambda p: signal(p, point)[0], params, direction)[1]
        return rate, *jax.grad(total, 1, has_aux=True)({}, point), False
    moving = {name: params[name] for name in direction}
    (slopes, normal), flag = jax.grad(total, (0, 1), has_aux=True)(moving, point)
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(direction), strict=True)
    terms = (jnp.sum(jnp.where(jnp.isfinite(a), a, 0) * b).astype(float) for a, b in pairs)
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes)])
    return sum(terms, jnp.zeros(1)), normal, flag, ~finite.all()
