"""Conditional Monte Carlo: one input, or one direction among them, is integrated out."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, PyTree

from .._errors import Fault, Faults, ModelError, merge
from .._inputs import smooth
from .._switches import Params, Point, Program, Switches
from .base import AbstractMethod, Attempt, Direction, Estimator, Wrt, along, first, over, typical
from .line import Line, choose_axis, flows, integrate, jumps, midpoints
from .localized import Localized
from .model import Model, Sample
from .roots import Roots, Scalar, find_roots

_MOST_ROOTS = 64
_UNSUITED = Fault("No direction crosses the jumps squarely.", "retry")


class Conditional(AbstractMethod):
    """Integrates one input out, between the roots of the switches, which it finds itself.

    Alone, this is smoothed perturbation analysis and the conditional density estimator. Their
    derivatives are right at first order only, so higher orders are `Localized`.

    Args:
        on: The input, as a function of x such as `lambda x: x[0]`. By default an input or a
            direction among the normal scores, chosen on pilot draws.
        method: Integrate this method's estimator instead: with `GLR`, conditional GLR.
        resolution: The longest step of the search for roots, in standard deviations.
    """

    on: Callable[[PyTree], PyTree] | None = eqx.field(static=True, default=None)
    method: AbstractMethod | None = None
    resolution: float = eqx.field(static=True, default=1.0, kw_only=True)

    smooths_values: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.on is not None and not callable(self.on):
            raise TypeError(
                f"on must be a function of x, but is {self.on!r}. Write `lambda x: x[0]`."
            )
        if self.method is not None and not isinstance(self.method, AbstractMethod):
            raise TypeError(f"method must be like glr.GLR() or None, but is {self.method!r}.")
        if not (isinstance(self.resolution, numbers.Real) and 1e-3 <= self.resolution <= 4):
            raise ValueError(f"resolution must be from 0.001 to 4, but is {self.resolution!r}.")

    @property
    def biased(self) -> bool:
        return self.method is not None and self.method.biased

    def value(self, model: Model) -> list[Attempt]:
        return self._search(model, ()).attempts()

    def derivative(self, model: Model, wrt: Wrt) -> list[Attempt]:
        search = self._search(model, wrt)
        if self.method is not None:
            return [
                attempt
                for inner in self.method.derivative(model, wrt)
                for attempt in search.attempts(inner)
            ]
        return search.attempts() if len(wrt) == 1 else Localized().derivative(model, wrt)

    def _search(self, model: Model, wrt: Wrt) -> "Search":
        places = model.layout.select("on", self.on) if self.on else None
        if places is not None and len(places) > 1:
            raise ValueError(
                f"on must pick one input, but it picks {len(places)}. Write it like `lambda x: x[0]`."
            )
        if not model.layout.size or (places is not None and places[0] >= model.layout.size):
            raise ModelError(
                "Conditional cannot integrate out a discrete input. Let `on` pick a continuous "
                "one, or leave out `method=`."
            )
        return Search(model, wrt, None if places is None else int(places[0]), self.resolution)


@dataclasses.dataclass(frozen=True)
class Search:
    """Conditioning for one derivative of one model, on input number `place` or a chosen line."""

    model: Model
    wrt: Wrt
    place: int | None = None
    resolution: float = 1.0

    @functools.cached_property
    def switches(self) -> Switches:
        smooth_part = not self.model.program.piecewise_constant and self.wrt != ("at",)
        return self.model.program.switches(
            kinks="bending" if smooth_part else "none", form="folded"
        )

    @functools.cached_property
    def moving(self) -> np.ndarray:
        """The jumps that must be smoothed."""
        return self.switches.rows(lambda site: site.jumps and site.moved_by & {*self.wrt})

    def attempts(self, inner: Attempt | None = None) -> list[Attempt]:
        few = 6 if inner else int(np.clip(self.switches.size, 1, 12))
        return [self.attempt(slots, inner=inner) for slots in (few, _MOST_ROOTS)]

    def attempt(self, slots: int, *, inner: Attempt | None = None, picky: bool = False) -> Attempt:
        """With room for `slots` roots. If `picky`, it gives way unless the pilot favours it."""
        line = "a chosen direction" if self.place is None else f"input {self.place}"
        description = f"Conditional on {line}, with room for {slots} root{'s' * (slots > 1)}"

        def prepare(params: Params, pilot: Sample) -> Estimator:
            axis, suits = self._axis(params, pilot)
            if inner is None:
                return Estimator(
                    self._alone(params, pilot, axis, slots), {_UNSUITED: picky & ~suits}
                )
            estimator = inner.prepare(params, pilot)
            return estimator._replace(term=self._around(estimator, params, axis, slots))

        return Attempt(description + (f", of {inner.description}" if inner else ""), prepare)

    def _axis(self, params: Params, pilot: Sample) -> tuple[Point, Array]:
        chosen = np.flatnonzero(self.moving if self.moving.any() else np.ones_like(self.moving))
        if self.place is not None or not len(chosen):
            axis = jnp.zeros(self.model.layout.size).at[self.place or 0].set(1)
            return axis, jnp.asarray(True)
        chosen = chosen[:: -(-len(chosen) // 32)]

        def slopes(sample: Sample) -> tuple[Array, Array]:
            z, discrete = self.model.split(params, sample)
            rows = lambda z: (self.switches(params, z, discrete)[chosen],) * 2  # noqa: E731
            return jax.jacrev(rows, has_aux=True)(z)[::-1]

        return choose_axis(*over(first(pilot, 512), slopes))

    def _roots(self, switches: Switches, rows: Callable, slots: int) -> tuple[Roots, Faults]:
        periodic = switches.rows(lambda site: site.periodic)
        if not switches.size:
            rows, periodic = lambda t: jnp.ones(1), np.zeros(1, bool)
        roots = find_roots(rows, periodic, slots, self.resolution)
        remedy = "Condition on another input with `on=`, or use glr.Localized()."
        crowded = f"In {{count}} samples there are more than {slots} roots along the line. {remedy}"
        failed = (
            f"The search for roots failed in {{count}} samples, among the switches at "
            f"{switches.jump_lines}. {remedy}"
        )
        return roots, {
            Fault(crowded, "retry"): roots.count > slots,
            Fault(failed, "retry"): roots.failed,
        }

    def _alone(self, params: Params, pilot: Sample, axis: Point, slots: int) -> Callable:
        model, switches, constant = self.model, self.switches, self.model.program.piecewise_constant
        scored = model.scored and self.wrt == ("theta",)
        b = over(pilot, functools.partial(model.run, params)).mean(axis=0) if scored else 0
        unsmoothed = Fault(
            f"In {{count}} samples the input that Conditional integrates out does not move a jump "
            f"that others do, at {switches.jump_lines}, so the estimate would be biased. Condition "
            "on an input that every such jump depends on, or leave out `on=`, or add "
            "`method=glr.GLR()`.",
            "retry",
        )

        def term(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
            z, discrete = model.split(params, sample)
            line = Line(z, axis)

            def h(t: Scalar, params: Params = params) -> Array:
                return model.program(params, line(t), discrete)

            def rows(t: Scalar, params: Params = params) -> Array:
                return switches(params, line(t), discrete)

            def slopes_and_rates(t: Scalar) -> tuple[Array, Array]:
                slopes = jax.jvp(rows, (t,), (jnp.ones_like(t),))[1]
                return slopes, along(functools.partial(rows, t), params, directions[0])[1]

            def inside(t: Scalar) -> Array:
                value, change = along(functools.partial(h, t), params, directions[0])
                score = along(lambda p: model.draws(p).log_mass(discrete), params, directions[0])
                return change + (value - b) * score[1] if scored else change

            roots, faults = self._roots(switches, rows, slots)
            if not directions:
                return integrate(h, roots, constant), faults
            result = integrate(inside, roots, constant) if self.wrt != ("at",) else 0
            if self.moving.any():
                swept = flows(slopes_and_rates, roots, midpoints(roots)[0])[:, None]
                result += jnp.sum(
                    jnp.where(roots.row[:, None] >= 0, jumps(h, roots, constant), 0) * swept, 0
                )
                faults[unsmoothed] = self._stalls(params, z, discrete, axis)
            return result + jnp.zeros(model.program.size), faults

        return term

    def _stalls(self, params: Params, z: Point, discrete: PyTree, axis: Point) -> Array:
        """Whether, at the run's own point, a moving jump depends on other inputs but not the line."""
        others = np.random.default_rng(0).uniform(1, 2, len(z)).astype(z.dtype)
        slopes, exposure = (
            jax.jvp(lambda z: self.switches(params, z, discrete), (z,), (tangent,))[1]
            for tangent in (axis, others)
        )
        direction = typical(params, self.wrt[0])
        values, rates = along(lambda p: self.switches(p, z, discrete), params, direction)
        flat = jnp.abs(slopes) <= 1e-9 * jnp.abs(exposure)
        stalled = self.moving & flat & (exposure != 0) & (rates != 0) & jnp.isfinite(values)
        return jnp.any(stalled | jnp.isnan(values))

    def _around(self, estimator: Estimator, params: Params, axis: Point, slots: int) -> Callable:
        def moved(sample: Sample, axis: Point, t: Scalar) -> Sample:
            z = Line(sample.z[: len(axis)], axis)(t)
            tails = smooth(lambda z: (ndtr(z), ndtr(-z), z))(z)
            parts = (
                old.at[: len(z)].set(jnp.where(axis == 0, old[: len(z)], new))
                for old, new in zip(sample, tails, strict=False)
            )
            return Sample(*parts, noise=sample.noise)

        generic = [typical(params, name) for name in self.wrt]
        switches = Program(
            lambda _, t, sample: estimator.term(moved(sample, axis, t[0]), generic)[0],
            {},
            jnp.zeros(1),
            self.model.example,
        ).switches(kinks="all", form="folded")

        def term(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
            roots, faults = self._roots(switches, lambda t: switches({}, t[None], sample), slots)
            value = integrate(
                lambda t: estimator.term(moved(sample, axis, t), directions)[0], roots, False
            )
            return value, merge(estimator.term(sample, generic)[1], faults)

        return term
