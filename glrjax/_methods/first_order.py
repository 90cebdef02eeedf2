"""The first derivative of any model, as the sum of up to four parts.

    pathwise derivative  +  field's weights  +  scores  +  leak

A field moves the continuous inputs so that runs keep to their side of most switches, and its
weights pay for the move (`fields/transport.py`). The scores are those of the discrete draws, along
the moved run. The leak is what the field fails to hold (`crossings/leak.py`). So any continuous
field is right, none at all included, and a good one only lowers the noise.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._errors import NOT_FINITE, Faults, merge
from .._graph import simplified
from .._switches import Params, Point, Scores, Steps, Twin
from .base import Direction, Estimator, Spacing, first, only_if, over, typical
from .crossings.leak import Field, leak_term
from .crossings.sharp_draws import SHARP, find_sharp_draws, out_of_reach
from .fields.blocks import each
from .fields.control import Control, Observed, fit_control
from .fields.regression import Baseline, Layout, Weights, describe, fit, weights_of
from .fields.transport import Holder, Run
from .model import Model, Sample
from .ratio.by_part import moves_impossible, scores_by_part

# Past this many outputs, counting each point of a grid, each gets a constant baseline.
_MOST_FORECASTS = 8

# The pilot's runs are kept whole, step by step. This many numbers of that are a bearable size.
_PILOT_ELEMENTS, _LEAST_PILOT = 2**23, 128

Flag = Bool[Array, ""] | bool


class _Parts(NamedTuple):
    value: Float[Array, " outputs"]
    change: Float[Array, " outputs"]
    groups: list[Weights]
    impossible: Float[Array, ""]
    shift: Any


class _Fitted(NamedTuple):
    """What the pilot gives. There is a baseline for each group of weights and each output."""

    baselines: Sequence[Baseline]
    faults: Faults
    control: Control | None = None


@dataclasses.dataclass(frozen=True)
class FirstOrder:
    """
    Attributes:
        name: The key of the parameters to differentiate in.
        scoring: Whether decisions on uniforms get the score, rather than counting as switches.
        field: With `layout`, which says what inputs each of its weights belongs to.
        twin: A control variate for the field's weights, if there are no others.
        width: The field's, in standard deviations of the inputs.
    """

    model: Model
    name: str
    scoring: bool
    leaks: bool
    field: Holder | None = None
    layout: Layout = Layout.none()
    width: float = 1.0
    baseline: bool = True
    twin: Twin | None = None

    @functools.cached_property
    def _scores(self) -> Scores:
        return self.model.program.scores(
            self.name, scoring=self.scoring, carried=self.field is not None
        )

    @property
    def _declared_scores(self) -> bool:
        return self.name == "theta" and self.model.scored

    @property
    def with_scores(self) -> str:
        return ", and scores" if self._scores.own or self._declared_scores else ""

    @property
    def _forecasts(self) -> bool:
        return self.model.grid * self.model.program.size <= _MOST_FORECASTS

    @functools.cached_property
    def _layouts(self) -> list[Layout]:
        """One for each group of weights: the field's, each loop's draws, and the declared ones."""
        layouts = [self.layout] if self.field else []
        for own, others in zip(self._scores.own, self._scores.others, strict=True):
            owners = np.repeat([0, -1], [own.shape[1], others.shape[1]])
            layouts.append(Layout(np.concatenate([own, others], axis=1), owners))
        if self._declared_scores:
            size = self.model.layout.size
            layouts.append(Layout(np.arange(size)[None], np.full(size, -1)))
        if self._forecasts:
            return layouts
        return [Layout(one.inputs[:, :0], one.owners[:0], one.blocks) for one in layouts]

    @functools.cached_property
    def _move(self) -> Callable[[Params, Sample, Point, Direction], tuple[Point, Weights]]:
        """The field at any point of a run, traced once for the pilot, the term and the leak."""
        model, field = self.model, self.field
        assert field is not None

        def move(params: Params, sample: Sample, z: Point, direction: Direction) -> tuple:
            run = Run(
                model.split(params, sample)[1],
                functools.partial(sample.signs, stream=0),
                jnp.asarray(self.width),
            )
            move = field(params, z, direction, run)
            return move.total_shift, move.steps or Weights.alone(move.weight)

        direction = {self.name: model.params[self.name]}
        return jax.jit(
            simplified(
                move, model.params, model.example, model.shapes[0], direction, keep_rules=False
            )
        )

    def _parts(
        self, params: Params, sample: Sample, direction: Direction, on: Flag, moved: bool = True
    ) -> _Parts:
        """Unless `moved`, the run is differentiated where it stands, which a pilot can do with."""
        z, discrete = self.model.split(params, sample)
        shift, weights = None, None
        if self.field:
            shift, weights = self._move(params, sample, z, only_if(on, direction))

        def simulate(moving: Params, z: Point = z) -> tuple[tuple, list[Steps]]:
            value, groups, impossible = self._scores(params | moving, z, discrete)
            logs = [group.log_probability for group in groups]
            declared = self.model.draws(params | moving).log_mass(discrete)
            return (value, logs, declared, impossible), groups

        primals, tangents = [{name: params[name] for name in direction}], [direction]
        if moved and shift is not None:
            primals, tangents = [*primals, z], [*tangents, shift]
        results, changes, steps = jax.jvp(simulate, primals, tangents, has_aux=True)
        (value, logs, _, _), (change, scores, declared, impossible) = results, changes

        groups = [weights] if weights else []
        for log, score, history in zip(logs, scores, steps, strict=True):
            described = jax.vmap(describe, axis_size=len(score))(history.states, history.outputs)
            groups.append(weights_of(score[:, None], -jnp.expm1(log), *described))
            value = jnp.where(jnp.isnan(log).any(), jnp.nan, value)
        groups += [Weights.alone(declared)] if self._declared_scores else []
        if not self._forecasts:
            groups = [g._replace(features=g.features[:, :0], flags=g.flags[:, :0]) for g in groups]
        return _Parts(value, change, groups, impossible, shift)

    def prepare(self, params: Params, pilot: Sample) -> Estimator:
        plain = self.baseline and not (self.field or self._declared_scores)
        parts = self._scores.parts if plain else None
        by_part = parts and scores_by_part(self.model, parts, self.name, params, pilot)
        fitted = self._fitted(params, pilot) if self._layouts and not parts else _Fitted([], {})
        sharp = find_sharp_draws(self.model, params, pilot, scoring=self.scoring)

        def adapted(spacing: Spacing) -> Estimator:
            estimator = self._estimator(params, fitted, spacing)
            estimator = by_part._replace(leak=estimator.leak) if by_part else estimator
            return estimator._replace(faults=merge(estimator.faults, sharp))

        return adapted(Spacing())._replace(adapted=adapted if self.leaks else None)

    def _estimator(self, params: Params, fitted: _Fitted, spacing: Spacing) -> Estimator:
        (baselines, faults, control), on = fitted, spacing.distinct
        if self.leaks and SHARP in faults:  # The leak can stand in for a field that is no use.
            on, faults = on & ~faults[SHARP], {f: n for f, n in faults.items() if f != SHARP}

        def term(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
            parts, z = (
                self._parts(params, sample, directions[0], on),
                self.model.split(params, sample)[0],
            )
            total, value = parts.change, parts.value
            if control:
                smoothed, slope = control(params, *self.model.split(params, sample))
                total, value = total - jnp.sum(slope * parts.shift), value - smoothed
            for layout, group, baseline in zip(self._layouts, parts.groups, baselines, strict=True):
                forecast = functools.partial(Baseline.__call__, layout=layout, run=group, z=z)
                surprise = value[:, None, None] - (each(forecast, baseline) if self.baseline else 0)
                total += jnp.sum(surprise * group.weights[None], axis=(1, 2))
            return total, {NOT_FINITE: ~jnp.isfinite(parts.value).all()}

        def weight(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
            groups = self._parts(params, sample, directions[0], on).groups
            return jnp.stack([group.weights.sum() for group in groups]).sum()[None], {}

        def shift(sample: Sample, point: Point, direction: Direction) -> Point:
            return self._move(params, sample, point, only_if(on, direction))[0]

        estimator = Estimator(term, faults, weight if self._layouts else None)
        if not self.leaks:
            return estimator
        sides = self.model.program.sides(scoring=self.scoring)
        moved = self.layout.inputs[:, self.layout.owners >= 0].ravel().tolist()
        field = Field(shift, moved) if self.field else None
        return estimator._replace(leak=leak_term(self.model, sides, params, field, spacing))

    def _fitted(self, params: Params, pilot: Sample) -> _Fitted:
        size = sum(8 * len(layout.inputs) + layout.inputs.size for layout in self._layouts)
        runs = min(2 ** (_PILOT_ELEMENTS // size).bit_length() // 2, self.model.runs // 2)
        pilot, direction = first(pilot, max(runs, _LEAST_PILOT)), typical(params, self.name)

        def observe(sample: Sample) -> _Parts:
            parts = self._parts(params, sample, direction, on=True, moved=bool(self.twin))
            return (
                parts
                if self.twin
                else parts._replace(
                    shift=None, change=None, groups=[g._replace(weights=None) for g in parts.groups]
                )
            )

        parts, z = over(pilot, observe), pilot.z[:, : self.model.layout.size]
        faults = moves_impossible(parts.impossible)
        if (bearings := parts.groups[0].bearings) is not None:
            faults = faults | {SHARP: out_of_reach(bearings)}
        if self.twin:
            baseline, control = self._with_twin(self.twin, params, pilot, parts)
            return _Fitted([baseline], faults, control)
        pairs = zip(self._layouts, parts.groups, strict=True)
        return _Fitted(
            [each(functools.partial(fit, *pair, z), parts.value.T) for pair in pairs], faults
        )

    def _with_twin(
        self, twin: Twin, params: Params, pilot: Sample, parts: _Parts
    ) -> tuple[Baseline, Control]:
        """The state may forecast the result far better than it does what the twin leaves. So a
        baseline is fitted to each, and the twin is kept only if it gains on other runs."""
        (layout,), (group,), z = self._layouts, parts.groups, pilot.z[:, : self.model.layout.size]
        weights = group.weights.sum(axis=(1, 2))
        plain = Observed(parts.shift, parts.value[:, 0], parts.change[:, 0], weights)
        control, rest = fit_control(self.model, twin, params, pilot, plain)

        def fitted(values: Array, changes: Array) -> tuple[Baseline, Array]:
            runs, count = (group, z, values), 3 * len(z) // 4
            baseline = fit(layout, *first(runs, count))
            forecasts = jax.vmap(functools.partial(baseline, layout))(group, z)
            terms = jnp.sum((values[:, None, None] - forecasts) * group.weights, axis=(1, 2))
            return baseline, jnp.var((changes + terms)[count:])

        both = jnp.stack([plain.values, rest.values]), jnp.stack([plain.changes, rest.changes])
        baselines, variances = jax.vmap(fitted)(*both)
        gains = variances[1] < variances[0]
        baseline = jax.tree.map(lambda x: jnp.where(gains, x[1:], x[:1]), baselines)
        return baseline, control._replace(beta=jnp.where(gains, control.beta, 0))
