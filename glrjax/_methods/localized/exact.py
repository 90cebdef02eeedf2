"""The estimator of fields that hold every switch, one field for each order of the derivative."""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._errors import Faults
from ..._switches import Params, Point, Program
from ..base import Direction, Estimator, Spacing, Wrt, along, first, only_if, typical
from ..crossings.leak import CLEARANCE, Field, leak_term
from ..fields.transport import Holder, Move, Run, transport
from ..fields.tuning import BothParts, Mixture, Trial, Tuned, WeightOnly, tune
from ..model import Model, Sample


@dataclasses.dataclass(frozen=True)
class Exact:
    """
    Attributes:
        holders: A field for each order, innermost first; None where no switch moves.
        leaks: Whether to sample what rounding keeps a first-order field from holding. Two jumps
            that run side by side, closer than the square root of the precision, cannot be told
            apart by its solve.
        least_gap: If it `leaks` and two jumps run closer than this, the field is switched off.
        on: Whether it has been left on.
    """

    model: Model
    wrt: Wrt
    holders: Sequence[Holder | None]
    widths: Sequence[float]
    baseline: bool
    leaks: bool = False
    least_gap: Float[Array, ""] | float = 0.0
    on: Bool[Array, ""] | bool = True

    @functools.cached_property
    def _control(self) -> Program | None:
        """What the baseline multiplies: 1, or for a threshold the outcome without it."""
        companion = self.model.companion
        return self.model.read(companion) if companion and self.wrt[0] == "at" else None

    def prepare(self, params: Params, pilot: Sample) -> Estimator:
        model, derive = self.model, functools.partial(self._derive, params)
        widths = self.widths if self.holders[0] else self.widths[:1]
        tuned, faults = Tuned(jnp.asarray(widths[0], float), jnp.zeros(())), {}

        def trial(sample: Sample, width: Array) -> tuple[Trial, Faults]:
            parts, faults = derive(sample, [typical(params, self.wrt[0], sample)], BothParts(width))
            return Trial(model.program(params, *model.split(params, sample)), parts), faults

        if (self.holders[0] or model.has_scores) and (self.baseline or len(widths) > 1):
            # A threshold's outputs share one baseline, so that their errors cancel in a ratio.
            shared = model.level is not None
            tuned, faults = tune(first(pilot, 1024), trial, widths, self.baseline, shared)

        if not self.leaks:
            resolution = 2 * float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5
            return self._estimator(params, tuned, faults, Spacing())._replace(resolution=resolution)

        def adapted(spacing: Spacing) -> Estimator:
            on = jnp.asarray((spacing.closest > self.least_gap) & spacing.distinct)
            estimator = dataclasses.replace(self, on=on)._estimator(params, tuned, faults, spacing)
            return estimator._replace(resolution=jnp.where(on, CLEARANCE, 0))

        return self._estimator(params, tuned, faults, Spacing())._replace(adapted=adapted)

    def _estimator(
        self, params: Params, tuned: Tuned, faults: Faults, spacing: Spacing
    ) -> Estimator:
        def shift(sample: Sample, point: Point, direction: Direction) -> Point:
            run = self._run(params, sample, 0, tuned.width)
            moved = self._move(0, params, point, direction, run).total_shift
            return jnp.zeros_like(point) if moved is None else moved

        derive, model = functools.partial(self._derive, params), self.model
        sides = model.program.sides(scoring=False) if self.leaks else None
        field = Field(shift, precise=True)  # In few dimensions, Sobol points leave little error.
        return Estimator(
            functools.partial(derive, mixture=tuned),
            faults,
            functools.partial(derive, mixture=WeightOnly(tuned.width)),
            leak_term(model, sides, params, field, spacing) if sides else None,
        )

    def _move(self, order: int, params: Params, z: Point, direction: Direction, run: Run) -> Move:
        if (holder := self.holders[order]) is None:
            return Move(None, jnp.zeros(()), {})
        return holder(params, z, only_if(self.on, direction), run)

    def _run(self, params: Params, sample: Sample, order: int, width: Array) -> Run:
        return Run(
            self.model.split(params, sample)[1],
            functools.partial(sample.signs, stream=order),
            width,
        )

    def _derive(
        self, params: Params, sample: Sample, directions: Sequence[Direction], mixture: Mixture
    ) -> tuple[Array, Faults]:
        model, (z, discrete) = self.model, self.model.split(params, sample)
        runs = [self._run(params, sample, order, mixture.width) for order in range(len(directions))]

        def h(params: Params, z: Point) -> tuple[Array, Faults]:
            value = model.program(params, z, discrete)
            control = self._control(params, z, discrete) if self._control else jnp.ones_like(value)
            return mixture.mix(value, control), {}

        def field(order: int, params: Params, z: Point, direction: Direction) -> Move:
            move = self._move(order, params, z, direction, runs[order])
            if not model.has_scores:
                return move
            score = along(lambda p: model.log_mass(p, z, discrete), params, direction)[1]
            return move._replace(weight=move.weight + score)

        fields = [functools.partial(field, order) for order in range(len(directions))]
        return transport(h, fields, directions)(params, z)
