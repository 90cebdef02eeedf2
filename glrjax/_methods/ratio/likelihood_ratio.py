"""The likelihood ratio method, found in the graph, with a smoothed twin as a control variate.

With theta held where it enters (`_switches/ratio/holding.py`), the derivative is E[dh + h w]. There
is no solve and no leak. On a long path a twin takes off most of its noise (`fields/control.py`).
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._errors import NOT_FINITE, Faults
from ..._switches import Held, Params, Point, Twin
from ..base import Attempt, Direction, Estimator, Wrt, along, first, over, typical
from ..crossings.sharp_draws import find_sharp_draws
from ..fields.blocks import each
from ..fields.control import Observed, fit_control
from ..fields.regression import Baseline, Layout, Weights, fit, weights_of
from ..fields.transport import Move, transport
from ..model import Model, Sample
from .by_part import moves_impossible

_MOST_OUTPUTS, _PILOT_RUNS = 8, 512


class _Run(NamedTuple):
    """`change` and `carried` are the derivatives of the result and of the twin along the move."""

    value: Float[Array, " outputs"]
    change: Float[Array, " outputs"]
    groups: list[Weights]
    carried: Float[Array, ""]
    impossible: Float[Array, ""]

    @property
    def weight(self) -> Float[Array, ""]:
        return sum((group.weights.sum(axis=(-2, -1)) for group in self.groups), jnp.zeros(()))


def likelihood_ratio(model: Model, wrt: Wrt, *, smoothed: bool) -> Attempt | None:
    """None unless theta can be held wherever it would move a jump, and any twin can be made."""
    if set(wrt) != {"theta"} or model.scored or model.grid * model.program.size > _MOST_OUTPUTS:
        return None
    if (held := model.program.held("theta", len(wrt))) is None:
        return None
    suits = len(wrt) == model.program.size == 1 and not held.scored
    twin = model.program.twin(held.places) if suits else None
    if smoothed and twin is None:
        return None
    estimator = _LikelihoodRatio(model, held, twin if smoothed else None)
    return Attempt(
        "the likelihood ratio" + " with a smoothed twin" * smoothed,
        estimator.first_order if len(wrt) == 1 else estimator.second_order,
        "theta can be held where it enters",
        # A twin that does not help gets a beta of zero, so going without saves only its time.
        optional=twin is not None and not smoothed,
        finds_jumps=bool(model.program.doubtful_lines),
    )


@dataclasses.dataclass(frozen=True)
class _LikelihoodRatio:
    model: Model
    held: Held
    twin: Twin | None

    def _run(
        self, params: Params, z: Point, discrete: list, direction: Direction, slope: Point
    ) -> _Run:
        """`slope` is the twin's gradient in the inputs."""
        run, change = along(
            lambda p, tick: self.held(p, z, discrete, slope, tick),
            params,
            direction,
            (jnp.zeros((), z.dtype), jnp.ones((), z.dtype)),
        )
        groups = []
        for stretch, moved in zip(run.stretches, change.stretches, strict=True):
            weights = moved.log_weight[:, None]
            flags = [x for x in stretch.states if x.dtype == bool]
            described = (
                jnp.concatenate([weights[:, :0], *(x.reshape(len(x), -1) for x in xs)], axis=1)
                for xs in (stretch.states, flags, stretch.outputs)
            )
            groups.append(weights_of(weights, jnp.ones(len(weights)), *described))
        return _Run(run.value, change.value, groups, change.carried, change.impossible)

    def _with_shift(
        self, params: Params, z: Point, discrete: list, direction: Direction
    ) -> tuple[Point, _Run]:
        def carried(slope: Point) -> tuple[Array, _Run]:
            run = self._run(params, z, discrete, direction, slope)
            return run.carried, run

        return jax.grad(carried, has_aux=True)(jnp.zeros_like(z))

    def first_order(self, params: Params, pilot: Sample) -> Estimator:
        model, twin, pilot = self.model, self.twin, first(pilot, _PILOT_RUNS)

        def observe(sample: Sample) -> tuple[Point | None, _Run]:
            point = model.split(params, sample)
            if twin:  # One direction for all runs, or the derivative itself would count as noise.
                return self._with_shift(params, *point, typical(params, "theta"))
            return None, self._run(params, *point, typical(params, "theta", sample), point[0])

        shifts, runs = over(pilot, observe)
        control, unexplained = None, runs.value
        if twin:
            seen = Observed(shifts, runs.value[:, 0], runs.change[:, 0], runs.weight)
            control, rest = fit_control(model, twin, params, pilot, seen)
            unexplained = rest.values[:, None]
        z, baselines = pilot.z[:, : model.layout.size], []
        layouts = [Layout(own, np.zeros(own.shape[1], int)) for own in self.held.inputs]
        for layout, group in zip(layouts, runs.groups, strict=True):
            # A forecast matters only where there is a weight.
            group = group._replace(relevance=(group.weights[..., 0] != 0).astype(float))
            baselines.append(each(functools.partial(fit, layout, group, z), unexplained.T))

        def term(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
            z, discrete = model.split(params, sample)
            smoothed, slope = control(params, z, discrete) if control else (jnp.zeros(()), z)
            run = self._run(params, z, discrete, directions[0], slope)
            total = run.change - run.carried if twin else run.change
            for layout, group, baseline in zip(layouts, run.groups, baselines, strict=True):
                forecast = functools.partial(Baseline.__call__, layout=layout, run=group, z=z)
                surprise = (run.value - smoothed)[:, None, None] - each(forecast, baseline)
                total += jnp.sum(surprise * group.weights[None], axis=(1, 2))
            return total, {NOT_FINITE: ~jnp.isfinite(run.value).all()}

        def weight(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
            z, discrete = model.split(params, sample)
            return self._run(params, z, discrete, directions[0], z).weight[None], {}

        faults = find_sharp_draws(model, params, pilot, scoring=True) if self.held.scored else {}
        return Estimator(term, faults | moves_impossible(runs.impossible), weight)

    def second_order(self, params: Params, pilot: Sample) -> Estimator:
        """The first order's term is held by the same move."""
        model = self.model
        level = over(first(pilot, _PILOT_RUNS), functools.partial(model.run, params)).mean(axis=0)

        def term(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
            z, discrete = model.split(params, sample)

            def slope(params: Params, z: Point) -> tuple[Array, Faults]:
                run = self._run(params, z, discrete, directions[0], z)
                return run.change + (run.value - level) * run.weight, {}

            def field(params: Params, z: Point, direction: Direction) -> Move:
                shift, run = self._with_shift(params, z, discrete, direction)
                return Move(shift, run.weight, {})

            return transport(slope, [field], directions[1:])(params, z)

        return Estimator(term, {})
