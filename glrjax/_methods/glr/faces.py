"""The estimator of an exact field: interior term, face terms and baseline."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._errors import Fault, Faults, merge
from ..._switches import Params, Point
from ..base import Attempt, Direction, Estimator, Wrt, first, over, refuse_order, total, typical
from ..fields.transport import transport
from ..fields.tuning import BothParts, Mixture, Tuned, WeightOnly, fit_baseline
from ..model import Sample
from ..tails import tail_index
from .chart import Anchor, Landmarks
from .exact import ExactField

Outcome = Callable[[Params, Point, Anchor], Float[Array, " outputs"]]

_INFINITE = Fault(
    "A face term is infinite: where the support of a moved input ends, the move times the density "
    "grows without bound, as for a Weibull or gamma input of shape below 1. Choose other "
    "`pivots=`, or a change of variable that vanishes there such as `x / at`, or use "
    "glr.Localized()."
)
_PRESENT = Fault("The face terms do not vanish.", "retry")
_WILD = Fault(
    "The GLR weights seem to have no finite mean, so this estimate and its error bar may be wrong. "
    "The Jacobian in the pivots probably passes through zero, as at a stationary point. Choose "
    "other `pivots=`, or use glr.Localized().",
    "warning",
)


@dataclasses.dataclass(frozen=True)
class Exact:
    """One field for each order, the outcome, and a control whose derivative has mean zero."""

    name: str
    wrt: Wrt
    fields: Sequence[ExactField]
    outcome: Outcome
    control: Outcome | None
    baseline: bool
    analytic: bool  # Whether a face that is idle on some runs must be idle on all.

    def attempts(self) -> list[Attempt]:
        pivots = len(self.fields[-1].pivots)
        description = f"{self.name} on {pivots} pivot{'s' * (pivots != 1)}"
        bare, full = (
            Attempt(
                f"{description}, with {'' if faces else 'no '}face terms",
                functools.partial(self._prepare, faces),
                inverts_jacobian=True,
            )
            for faces in (False, True)
        )
        # Each face costs a further run. With many, first try whether they all vanish.
        return [bare] if not pivots else [bare, full] if pivots > 2 else [full]

    def _derive(
        self,
        with_faces: bool,
        params: Params,
        marks: Landmarks,
        sample: Sample,
        directions: Sequence[Direction],
        mixture: Mixture,
    ) -> tuple[Array, Faults]:
        field, chart = self.fields[-1], self.fields[-1].chart
        anchor, count = chart.anchor(params, sample), 2 * len(field.pivots)

        def integrand(anchor: Anchor, orders: int) -> tuple[Array, Faults]:
            def h(params: Params, offset: Point) -> tuple[Array, Faults]:
                value = self.outcome(params, offset, anchor)
                control = (
                    self.control(params, offset, anchor) if self.control else jnp.ones_like(value)
                )
                return mixture.mix(value, control), {}

            fields = [
                functools.partial(
                    field, anchor, marks.spread, functools.partial(sample.signs, stream=k)
                )
                for k, field in enumerate(self.fields[:orders])
            ]
            return transport(h, fields, directions[:orders])(params, jnp.zeros(chart.size))

        def through(face: ArrayLike) -> Array:
            flow, moved = field.flux(params, anchor, directions[-1], marks, jnp.asarray(face))
            return flow * integrand(moved, len(directions) - 1)[0]

        value, faults = integrand(anchor, len(directions))
        if with_faces:
            value += jax.vmap(through)(np.arange(count)).sum(axis=0)
        elif count and not self.analytic:
            # The pilot may have missed a rare regime. One face at random keeps this unbiased.
            value += count * through((sample.noise % jnp.uint32(count)).astype(int))
        return value, faults

    def _prepare(self, with_faces: bool, params: Params, pilot: Sample) -> Estimator:
        chart, width, pilot = self.fields[0].chart, jnp.ones(()), first(pilot, 1024)
        marks = chart.landmarks(params)
        derive = functools.partial(self._derive, with_faces, params, marks)

        def trial(sample: Sample) -> tuple:
            directions = [typical(params, name, sample) for name in self.wrt]
            value = self.outcome(params, jnp.zeros(chart.size), chart.anchor(params, sample))
            parts = self._derive(
                with_faces and self.baseline, params, marks, sample, directions, BothParts(width)
            )
            return value, *parts

        values, terms, faults = over(pilot, trial)
        faults = merge(self._inspect(with_faces, params, first(pilot, 64), marks), total(faults))
        if len(self.wrt) == 1:
            faults[_WILD] = _has_no_mean(terms[:, 1, -1])
        b = self._baseline(values, terms[:, 0], terms[:, 1]) if self.baseline else jnp.zeros(())
        term, weight = (
            functools.partial(derive, mixture=m) for m in (Tuned(width, b), WeightOnly(width))
        )
        return Estimator(term, faults, weight)

    def _baseline(self, values: Array, terms: Array, controls: Array) -> Array:
        if not self.fields[0].chart.model.level:
            return fit_baseline(values, terms, controls)
        b = fit_baseline(values[:, -1:], terms[:, -1:], controls[:, -1:])[0]
        # In a ratio take one side of the event whole: a little of a heavy-tailed other is too much.
        return jnp.round(b) if values.shape[1] > 1 else b

    def _inspect(self, with_faces: bool, params: Params, pilot: Sample, marks: Landmarks) -> Faults:
        faults: Faults = {}
        for order, field in enumerate(self.fields):
            if not len(field.pivots):
                continue
            near, far = _flows(field, marks, self.wrt[order], params, pilot)
            present = jnp.any(~(near <= 0.05 * far))
            faults = merge(faults, {_INFINITE: jnp.any(near > 1.3 * far)})
            if order < len(self.wrt) - 1:
                reason = (
                    "the face terms of a lower order do not vanish, and have jumps of their own. "
                    "Use glr.Localized(), which has no faces."
                )
                faults = merge(
                    faults, {Fault(str(refuse_order(self.name, self.wrt, reason))): present}
                )
            elif not with_faces:
                faults[_PRESENT] = present
        return faults


def _flows(
    field: ExactField, marks: Landmarks, name: str, params: Params, pilot: Sample
) -> Float[Array, "2 faces"]:
    """The size of the flow through each face, and a little way in from it."""

    def size(run: tuple[Sample, Array]) -> Array:
        anchor, direction = field.chart.anchor(params, run[0]), typical(params, name, run[0])
        return jnp.abs(field.flux(params, anchor, direction, marks, run[1])[0])

    count = 4 * len(field.pivots)
    runs = jax.tree.map(lambda leaf: jnp.repeat(leaf, count, axis=0), pilot)
    return (
        over((runs, jnp.arange(len(runs.noise)) % count), size)
        .reshape(-1, 2, count // 2)
        .sum(axis=0)
    )


def _has_no_mean(weights: Float[Array, " runs"]) -> Bool[Array, ""]:
    """Whether the tail index is well below 1, by a margin for the noise in its estimate."""
    largest = jax.lax.top_k(jnp.abs(weights), max(len(weights) // 16, 25))[0]
    widespread = jnp.mean(jnp.abs(weights) > 1e-3 * largest[-1]) > 0.5  # Else it is a rare event.
    return (tail_index(largest) < (0.7 if len(weights) >= 1024 else 0.5)) & widespread
