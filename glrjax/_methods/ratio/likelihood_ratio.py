"""The likelihood ratio method, found in the graph, with a smoothed twin as a control variate.

With theta held where it enters (`_switches/ratio/holding.py`), the derivative is E[dh + h w]. There
is no solve and no leak, but each of a long path's many weights multiplies the noise of the whole
run. For any continuous function g of the inputs, though, Stein's identity says that E[g w + dg] =
0, where dg is its derivative along the move. So for any beta the derivative is also

    E[ dh + (h - beta g - baseline) w - beta dg ].

With a twin of the model for g (`_switches/ratio/smoothing.py`), the last term is the usual
smoothing with adjoints, and the one before it, now small, takes away its bias.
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
from ..fields.regression import Baseline, Layout, Weights, fit, weights_of
from ..fields.transport import Move, transport
from ..fields.tuning import least_variance
from ..model import Model, Sample
from .by_part import moves_impossible

# The half-widths of the twin's ramps to choose among, as shares of a comparison's usual gap.
_WIDTHS = (0.4, 0.13, 0.04, 0.013)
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


class _Control(NamedTuple):
    widths: Float[Array, " ramps"]
    beta: Float[Array, ""]


def likelihood_ratio(model: Model, wrt: Wrt, *, smoothed: bool) -> Attempt | None:
    """None unless theta can be held wherever it would move a jump, and any twin can be made."""
    if set(wrt) != {"theta"} or model.scored or model.grid * model.program.size > _MOST_OUTPUTS:
        return None
    if (held := model.program.held("theta", len(wrt))) is None:
        return None
    suits = len(wrt) == model.program.size == 1 and not held.scored
    twin = model.program.twin(held) if suits else None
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
            point, direction = model.split(params, sample), typical(params, "theta", sample)
            if twin:
                return self._with_shift(params, *point, direction)
            return None, self._run(params, *point, direction, point[0])

        shifts, runs = over(pilot, observe)
        control, unexplained = self._control(params, pilot, shifts, runs)
        z, baselines = pilot.z[:, : model.layout.size], []
        layouts = [Layout(own, np.zeros(own.shape[1], int)) for own in self.held.inputs]
        for layout, group in zip(layouts, runs.groups, strict=True):
            # A forecast matters only where there is a weight.
            group = group._replace(relevance=(group.weights[..., 0] != 0).astype(float))
            baselines.append(each(functools.partial(fit, layout, group, z), unexplained.T))

        def term(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
            z, discrete = model.split(params, sample)
            smoothed, slope = jnp.zeros(()), z
            if twin and control:
                widths = control.widths
                both = jax.value_and_grad(twin, 1, has_aux=True)(params, z, discrete, widths)
                both = both[0][0], both[1]
                smoothed, slope = (jnp.where(control.beta == 0, 0, control.beta * x) for x in both)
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

    def _control(
        self, params: Params, pilot: Sample, shifts: Array | None, runs: _Run
    ) -> tuple[_Control | None, Float[Array, "runs outputs"]]:
        """The twin's best widths and beta on the pilot, and what it leaves of each result."""
        if (twin := self.twin) is None:
            return None, runs.value

        def trial(gaps: Array, share: Array) -> tuple[Array, tuple]:
            widths = jnp.maximum(share * gaps, jnp.finfo(gaps.dtype).tiny ** 0.5)

            def one(pair: tuple[Sample, Point]) -> tuple:
                z, discrete = self.model.split(params, pair[0])
                return jax.jvp(lambda z: twin(params, z, discrete, widths), (z,), (pair[1],))

            (values, seen), (changes, _) = over((pilot, shifts), one)
            return jnp.where(share == 0, seen.mean(axis=0), gaps), (widths, values, changes)

        # The first trial, which has no width, measures the gaps.
        shares = jnp.array([0, *_WIDTHS], float)
        found = jax.lax.scan(trial, jnp.zeros(twin.ramps), shares)[1]
        (widths, values, changes), value = (x[1:] for x in found), runs.value[:, 0]
        terms = runs.change[:, 0] + (value - value.mean()) * runs.weight
        controls = (values - values.mean(axis=1, keepdims=True)) * runs.weight[None] + changes
        usable = jnp.isfinite(jnp.sum(controls**2, axis=1, keepdims=True))
        controls = jnp.where(usable, controls, 0)
        beta = jnp.sum(terms[None] * controls, axis=1) / jnp.sum(controls**2, axis=1)
        # Where a decision feeds back, the twin can be chaotic in a few runs. It then gains little
        # in the others, and only a beta of zero is safe.
        left = jnp.sum((terms[None] - beta[:, None] * controls) ** 2, axis=1)
        beta = jnp.where(left < jnp.sum(terms**2) / 2, beta, 0)
        best = least_variance((terms[None] - beta[:, None] * controls)[..., None], shares[1:])
        explained = jnp.where(beta[best] == 0, 0, beta[best] * values[best])
        return _Control(widths[best], beta[best]), runs.value - explained[:, None]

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
