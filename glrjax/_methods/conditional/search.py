"""The estimators that integrate along a line, between the roots of the switches.

If the outcome h jumps at roots t_k, which move at speeds v_k, then along the line

    d E[h] = E[dh] + sum_k (h(t_k-) - h(t_k+)) phi(t_k) v_k.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ..._errors import NOT_FINITE, Fault, Faults, merge
from ..._switches import Params, Point, Program, Switches
from ..base import Attempt, Direction, Estimator, Term, Wrt, along, first, generic, over, typical
from ..model import Model, Sample
from .line import (
    Line,
    by_cdf,
    by_quadrature,
    by_strata,
    choose_axis,
    flows,
    integrate,
    jumps,
    side_step,
)
from .roots import Roots, Scalar, find_roots, tolerance

_MOST_ROOTS = 64

# In choosing a direction each row takes a reverse pass on the pilot, so only so many are used.
_MOST_CONSULTED, _MOST_SAMPLED = 4, 32
_LEAST_SLOPING = 8  # Pilot runs, below which the moving rows alone say too little.
_UNSUITED = Fault("No direction crosses the jumps squarely.", "retry")


@dataclasses.dataclass(frozen=True)
class Search:
    """Conditioning for one derivative of one model, on input number `place` or a chosen line."""

    model: Model
    wrt: Wrt
    place: int | None = None
    resolution: float = 1.0
    quick: bool = False  # Sample between the roots, and give way unless the pilot is in favour.

    @functools.cached_property
    def switches(self) -> Switches:
        """The jumps and, where they matter to an integral between the roots, the kinks."""
        program = self.model.program
        if not program.piecewise_constant and self.wrt != ("at",):
            bent = program.switches(kinks="bending", form="folded")
            if not self.quick or bent.rows(lambda site: not site.jumps).sum() <= 2:
                return bent
        return program.switches(kinks="none", form="folded")

    @functools.cached_property
    def moving(self) -> Bool[np.ndarray, " rows"]:
        """The jumps that must be smoothed."""
        return self.switches.rows(lambda site: site.jumps and site.moved_by & {*self.wrt})

    def attempts(self, inner: Attempt | None = None) -> list[Attempt]:
        few = 6 if inner else int(np.clip(self.switches.size + 2, 3, 12))
        finer = dataclasses.replace(self, resolution=self.resolution / 8)
        return [self.attempt(few, inner=inner), finer.attempt(_MOST_ROOTS, inner=inner)]

    def attempt(self, slots: int, *, inner: Attempt | None = None) -> Attempt:
        """With room for `slots` roots."""

        def prepare(params: Params, pilot: Sample) -> Estimator:
            axis, suits = self._axis(params, pilot)
            if inner is None:
                term = self._of_model(params, pilot, axis, slots)
                blur = math.inf if self.model.program.piecewise_constant else side_step() / 100
                faults = {_UNSUITED: self.quick & ~suits}
                return Estimator(
                    term, faults, resolution=tolerance(), most_blur=blur, integrated=axis
                )
            estimator = inner.prepare(params, pilot)
            return estimator._replace(term=self._of_term(estimator.term, params, axis, slots))

        line = "a chosen direction" if self.place is None else f"input {self.place}"
        return Attempt(
            f"Conditional on {line}" + (f", of {inner.description}" if inner else ""),
            prepare,
            inverts_jacobian=inner is not None and inner.inverts_jacobian,
            integrates=True,
        )

    def _axis(self, params: Params, pilot: Sample) -> tuple[Point, Array]:
        chosen = np.flatnonzero(self.moving if self.moving.any() else np.ones_like(self.moving))
        discrete = self.model.program.discrete(scoring=False)[0]
        if self.place is not None or not len(chosen):
            place = np.argmin(discrete) if self.place is None else self.place
            axis = np.arange(self.model.layout.size) == place
            return jnp.asarray(axis, float), jnp.asarray(True)

        # A few switches that do not move are looked at too. In a rare event the moving ones may be
        # flat in nearly every pilot run, and the others then say how the event is reached.
        if self.switches.size <= _MOST_CONSULTED:
            moving, chosen = (
                np.isin(np.arange(self.switches.size), chosen),
                np.arange(self.switches.size),
            )
        else:
            chosen = chosen[:: -(-len(chosen) // _MOST_SAMPLED)]
            moving = np.ones(len(chosen), bool)

        def slopes(sample: Sample) -> tuple[Array, Array]:
            z, discrete = self.model.split(params, sample)

            def rows(z: Point) -> Array:
                return self.switches(params, z, discrete)[chosen]

            return rows(z), jax.jacrev(rows)(z)

        values, gradients = over(first(pilot, 512), slopes)
        sloping = jnp.sum(jnp.any(gradients != 0, axis=2) & moving[None])
        counted = moving | (sloping < _LEAST_SLOPING)
        return choose_axis(values, jnp.where(counted[None, :, None], gradients, 0), discrete)

    def _roots(
        self, switches: Switches, params: Params, line: Line, rest: PyTree, slots: int
    ) -> tuple[Roots, Faults]:
        def rows(t: Scalar) -> Array:
            return switches(params, line(t), rest) if switches.size else jnp.ones(1)

        periodic = switches.rows(lambda site: site.periodic) if switches.size else np.zeros(1, bool)
        jumping = switches.rows(lambda site: site.jumps) if switches.size else np.ones(1, bool)
        roots = find_roots(rows, periodic, jumping, line.own, slots, self.resolution)
        remedy = "Condition on another input with `on=`, or leave out `method=`."
        crowded = f"In {{count}} samples there are more than {slots} roots along the line. {remedy}"
        failed = (
            f"In {{count}} samples the search for roots failed, among the switches at "
            f"{switches.jump_lines}. Lower `resolution=`. {remedy}"
        )
        return roots, {
            Fault(crowded, "retry"): roots.found > slots,
            Fault(failed, "retry"): roots.failed,
        }

    def _of_model(self, params: Params, pilot: Sample, axis: Point, slots: int) -> Term:
        model, switches, constant = self.model, self.switches, self.model.program.piecewise_constant
        scored = model.has_scores and self.wrt == ("theta",)
        b = (
            over(first(pilot, 1024), functools.partial(model.run, params)).mean(axis=0)
            if scored
            else 0
        )

        def term(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
            z, discrete = model.split(params, sample)
            line = Line(z, axis)

            def h(t: Scalar, params: Params = params) -> Array:
                return model.program(params, line(t), discrete)

            def slopes_and_rates(t: Scalar) -> tuple[Array, Array]:
                slopes = jax.jvp(lambda z: switches(params, z, discrete), (line(t),), (axis,))[1]
                return slopes, along(
                    lambda p: switches(p, line(t), discrete), params, directions[0]
                )[1]

            def inside(t: Scalar) -> Array:
                value, change = along(functools.partial(h, t), params, directions[0])
                score = along(lambda p: model.log_mass(p, line(t), discrete), params, directions[0])
                return change + (value - b) * score[1] if scored else change

            roots, faults = self._roots(switches, params, line, discrete, slots)
            rule = (by_cdf if constant else by_strata if self.quick else by_quadrature)(
                roots, line.own
            )
            if not directions:
                return integrate(h, rule, line.own), faults
            result = jnp.zeros(model.program.size)
            if self.wrt != ("at",):
                result += integrate(inside, rule, line.own)
            if self.moving.any():
                swept = flows(slopes_and_rates, roots)[:, None]
                result += jnp.sum(jumps(h, roots, constant) * swept, axis=0)
                faults |= self._stalls(params, line, discrete)
            return result, faults

        return term

    def _stalls(self, params: Params, line: Line, discrete: PyTree) -> Faults:
        """Whether, at the run's own point, a moving jump depends on other inputs only."""
        z = line.z
        slopes, exposure = (
            jax.jvp(lambda z: self.switches(params, z, discrete), (z,), (tangent,))[1]
            for tangent in (line.axis, generic(z))
        )
        direction = typical(params, self.wrt[0])
        values, rates = along(lambda p: self.switches(p, z, discrete), params, direction)
        flat = jnp.abs(slopes) <= 1e-9 * jnp.abs(exposure)
        stalled = self.moving & flat & (exposure != 0) & (rates != 0) & jnp.isfinite(values)
        unsmoothed = (
            f"In {{count}} samples the input that Conditional integrates out does not move a jump "
            f"that others do, at {self.switches.jump_lines}, so the estimate would be biased. "
            "Let `on=` pick an input that every such jump depends on. If there is none, as in a "
            "series system, leave out `method=`."
        )
        return {NOT_FINITE: jnp.isnan(values).any(), Fault(unsmoothed, "retry"): jnp.any(stalled)}

    def _of_term(self, inner: Term, params: Params, axis: Point, slots: int) -> Term:
        """The inner estimator is itself read as a program, to find where it jumps or bends."""
        fixed = [typical(params, name) for name in self.wrt]
        closed = jax.make_jaxpr(lambda z, sample: inner(sample.moved(z, axis != 0), fixed)[0])
        switches = Program(closed(axis, self.model.example), {}).switches(
            kinks="all", form="folded"
        )

        def term(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
            line = Line(sample.z[: len(axis)], axis)
            roots, faults = self._roots(switches, {}, line, sample, slots)

            def integrand(t: Scalar) -> Array:
                return inner(sample.moved(line(t), axis != 0), directions)[0]

            return integrate(integrand, by_quadrature(roots, line.own), line.own), merge(
                inner(sample, fixed)[1], faults
            )

        return term
