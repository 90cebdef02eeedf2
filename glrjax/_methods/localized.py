"""GLR that acts only near the jumps."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import Faults
from .._switches import Params, Point, Program, Switches
from .base import (
    AbstractMethod,
    Attempt,
    Direction,
    Estimator,
    Wrt,
    along,
    over,
    refuse_order,
    typical,
)
from .model import Model, Sample
from .nearby import NEAREST, Run, hold_all, hold_nearest, hold_threshold_last
from .stages import SPANS, find_stages
from .transport import Move, transport
from .tuning import Apart, Control, Recipe, Trial, Tuning, tune

Holder = Callable[[Params, Point, Direction, Run], Move]

_WIDTHS = (1.0, 0.5, 0.25)
_FEW_JUMPS = 8  # Up to here one global stage has less noise than many.
_DENSE_WORK = 200_000  # Multiplications a run that a global stage may cost at first order.


class Option(NamedTuple):
    """A way to hold one order's switches. `build(params, pilot)` gives None if none need it."""

    description: str
    build: Callable[[Params, Sample], Holder | None]
    reason: str
    staged: bool = False
    noisy: bool = False


class Localized(AbstractMethod):
    """GLR that acts only near the jumps, and is the pathwise derivative away from them.

    It finds the jumps itself, and needs no pivots and no invertible Jacobian.

    Args:
        width: How far from a jump the weight acts, in standard deviations of the inputs. By
            default the best of 1, 1/2 and 1/4 on pilot draws.
        baseline: Whether to subtract the weight, whose mean is zero, as a control variate.
    """

    width: float | None = eqx.field(static=True, default=None)
    baseline: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        width = self.width
        if width is not None and not (isinstance(width, numbers.Real) and 0 < width < math.inf):
            raise ValueError(f"width must be a positive number or None, but is {width!r}. Try 1.0.")

    def derivative(self, model: Model, wrt: Wrt) -> list[Attempt]:
        return [attempt for attempt, _ in self.options(model, wrt)]

    def options(self, model: Model, wrt: Wrt) -> list[tuple[Attempt, Option]]:
        inner = _options(model, wrt, 0)
        outer = _options(model, wrt, 1) if len(wrt) > 1 else inner
        result = []
        for index in range(max(len(inner), len(outer))):
            pair = inner[min(index, len(inner) - 1)], outer[min(index, len(outer) - 1)]
            description = ", then ".join(dict.fromkeys(option.description for option in pair))
            prepare = functools.partial(self._prepare, model, wrt, pair)
            result.append((Attempt(description, prepare), pair[0]))
        return result

    def _prepare(
        self, model: Model, wrt: Wrt, options: Sequence[Option], params: Params, pilot: Sample
    ) -> Estimator:
        holders = [options[min(order, 1)].build(params, pilot) for order in range(len(wrt))]
        control = model.read(model.companion) if model.companion and wrt[0] == "at" else None
        derive = functools.partial(_derive, model, holders, control, params)
        widths = _WIDTHS if self.width is None and holders[0] else (self.width or 1.0,)
        tuning, faults = Tuning(jnp.asarray(widths[0], float), jnp.zeros(()), None), {}

        if (holders[0] or model.scored) and (self.baseline or len(widths) > 1):
            spans = SPANS * getattr(holders[0], "spans", False)

            def trial(sample: Sample, width: Array) -> tuple[Trial, Faults]:
                parts, faults = derive(
                    sample, [typical(params, wrt[0], sample)], Apart(width, spans)
                )
                return Trial(model.program(params, *model.split(params, sample)), parts), faults

            # A threshold's outputs share one baseline, so that their errors cancel in a ratio.
            tuning, faults = tune(pilot, trial, widths, self.baseline, model.level is not None)

        return Estimator(
            functools.partial(derive, recipe=tuning),
            faults,
            functools.partial(derive, recipe=Control(tuning.width)),
        )


def _derive(
    model: Model,
    holders: Sequence[Holder | None],
    control: Program | None,
    params: Params,
    sample: Sample,
    directions: Sequence[Direction],
    recipe: Recipe,
) -> tuple[Array, Faults]:
    z, discrete = model.split(params, sample)

    def h(params: Params, z: Point) -> tuple[Array, Faults]:
        value = model.program(params, z, discrete)
        return recipe.mix(
            value, control(params, z, discrete) if control else jnp.ones_like(value)
        ), {}

    def field(order: int, params: Params, z: Point, direction: Direction) -> Move:
        run = Run(discrete, functools.partial(sample.signs, stream=order), recipe.width)
        holder = holders[order]
        move = holder(params, z, direction, run) if holder else Move(None, jnp.zeros(()), {})
        if model.scored:
            score = along(lambda p: model.draws(p).log_mass(discrete), params, direction)[1]
            move = move._replace(weight=move.weight + score)
        return (
            move if order or move.spans is None else move._replace(offset=recipe.offset(move.spans))
        )

    fields = [functools.partial(field, order) for order in range(len(directions))]
    return transport(h, fields, directions)(params, z)


def _options(model: Model, wrt: Wrt, order: int) -> list[Option]:
    """The first order holds the jumps. Its term jumps at every kink, so later orders hold those."""
    kinks, names = ("feeding", wrt[:1]) if order == 0 else ("all", wrt[1:])
    plain = model.program.switches(kinks=kinks)

    def binding(switches: Switches) -> np.ndarray:
        return switches.rows(lambda site: site.jumps or order > 0)

    def moving(switches: Switches) -> np.bool_:
        return np.any(binding(switches) & switches.rows(lambda site: site.moved_by & {*names}))

    if not moving(plain):
        return [Option("the pathwise derivative", lambda *_: None, "no jump moves")]

    spread = model.program.switches(kinks=kinks, form="spread")
    shapes = jax.eval_shape(model.split, model.params, model.example)
    lone = plain.rows(lambda site: "at" in site.moved_by).sum() == 1 and model.level is not None
    chosen = plain if lone or plain.size <= spread.size else spread
    rows, inputs = chosen.size, model.layout.size
    work = rows * inputs * min(rows, inputs) * min(rows + 1, inputs)
    cheap = work <= _DENSE_WORK or rows <= NEAREST

    options = []
    many = spread.rows(lambda site: site.jumps and site.moved_by & {*names}).sum() > _FEW_JUMPS
    stages = None
    if many or not cheap:
        stages = find_stages(spread, binding(spread), model.params, *shapes)
    if stages:
        count = stages.blocks.rows.shape[1]
        description = f"Localized in {count} stages, for {spread.size} switches"
        options.append(
            Option(description, lambda *_: stages, "each has inputs of its own", staged=bool(many))
        )
    if cheap or (len(wrt) > 1 and work <= 1000 * _DENSE_WORK):
        holder = functools.partial(hold_threshold_last if lone else hold_all, chosen)
        options.append(
            Option(
                f"Localized in one stage, for {rows} switches", lambda *_: holder, "they are few"
            )
        )
    elif len(wrt) == 1:
        build = functools.partial(_nearest, model, spread if spread.size > NEAREST else chosen)
        description = f"Localized on the {NEAREST} nearest of {spread.size} switches"
        options.append(
            Option(description, build, "they are many, and stages cannot hold them", noisy=True)
        )
    if not options:
        raise refuse_order(
            "Localized",
            wrt,
            f"the {rows} jumps and kinks fall into no steps, and are too many to hold at once. "
            "Write the path as one lax.scan with its tests inside, or difference the gradient.",
        )
    return options


def _nearest(model: Model, switches: Switches, params: Params, pilot: Sample) -> Holder:
    def slopes(sample: Sample) -> Array:
        z, discrete = model.split(params, sample)
        probe = sample.signs(z.shape, 0)
        return jax.jvp(lambda z: switches(params, z, discrete), (z,), (probe,))[1]

    sizes = jnp.nan_to_num(jnp.abs(over(pilot, slopes)), posinf=0)
    scales = sizes.sum(axis=0) / jnp.sum(sizes > 0, axis=0)
    return functools.partial(hold_nearest, switches, jnp.where(scales > 0, scales, 1))
