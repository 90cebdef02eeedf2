"""Distortion risk measures: the integral of D(S(y)) over y, for the survival function S.

A change dS in the survival function changes the measure by the integral of D'(S) dS. That is the
change in E[psi(Y)] for a fixed psi with slope D'(S(y)), which any method can differentiate. Here
psi is piecewise linear between sample quantiles, which crowd towards both tails.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from ..._average import Noisy
from ..._errors import Fault, ModelError
from ..._inputs import smooth
from ..._methods import AbstractMethod, Wrt
from ..._samplers import AbstractSampler
from ..kernel.binding import Binding, sealed
from ..kernel.moments import Moments
from ..options import DEFAULT_SAMPLES, Options, or_key
from .distribution import SCALAR, below
from .risk import blur, ties
from .statistic import Statistic

_KNOTS = 4096
_ENDS = Fault(
    "distortion must map survival probability 0 to 0 and 1 to 1, and be finite between, but it "
    "does not. For the CVaR at 95%, it is `lambda s: jnp.minimum(s / 0.05, 1.0)`."
)


class _Psi(NamedTuple):
    """One or more functions: at each knot the value, the slope on it, and the slope after it."""

    values: Float[Array, "knots copies"]
    on: Float[Array, "knots copies"]
    after: Float[Array, "knots copies"]

    @smooth
    def __call__(self, knots: Float[Array, " knots"], y: Array) -> Float[Array, " copies"]:
        index = jnp.maximum(jnp.searchsorted(knots, y + blur(y), side="right") - 1, 0)
        slope = jnp.where(ties(y, knots[index]) | (y < knots[0]), self.on[index], self.after[index])
        return self.values[index] + slope * (y - knots[index])


class DistortionRisk(Statistic):
    distortion: Callable[[Array], Array]

    _most_groups: ClassVar[int] = 32

    def _definition(self, result: PyTree) -> PyTree:
        return jnp.asarray(self.distortion(jnp.asarray(jax.tree.leaves(result)[0], float).sum()))

    def _shapes(self, binding: Binding) -> PyTree:
        return SCALAR

    def _distort(self, survival: Array) -> Array:
        values = jax.vmap(self.distortion)(jnp.clip(survival, 0, 1).ravel())
        return sealed([jnp.asarray(values, float).reshape(survival.shape)])[0]

    def _psi(self, knots: Array, at_least: Array, above: Array) -> _Psi:
        def secant(low: Array, high: Array) -> Array:
            least = jnp.maximum(1 / self.options.n_samples, 8 * jnp.finfo(low.dtype).eps * high)
            pad = jnp.maximum(least - (high - low), 0) / 2
            low, high = jnp.clip(low - pad, 0, 1 - least), jnp.clip(high + pad, least, 1)
            return (self._distort(high) - self._distort(low)) / (high - low)

        after = secant(jnp.minimum(jnp.pad(at_least[1:], ((0, 1), (0, 0))), above), above)
        rises = jnp.cumsum(after[:-1] * jnp.diff(knots)[:, None], axis=0)
        return _Psi(jnp.pad(rises, ((1, 0), (0, 0))), secant(above, at_least), after)

    def _derivative(self, binding: Binding, moments: Moments, wrt: Wrt, errors: bool) -> Noisy:
        if len(wrt) > 1:
            raise ModelError(
                "distortion_risk has a derivative of first order only, but one of second order was "
                "asked for. Use glr.cvar, or take a finite difference of the gradient."
            )
        y, n = binding.scalar("fn", self.fn), self.options.n_samples
        ranked = moments.rank(below(binding, y, 1))
        ranks = np.unique(np.round(1 + (n - 1) * np.sin(np.linspace(0, np.pi / 2, _KNOTS)) ** 2))
        knots = ranked.select(jnp.asarray(ranks, int))
        bounds = (knots - blur(knots), False), (knots + blur(knots), True)
        survivals = [(n - ranked.count(b, inclusive=side))[:, None] / n for b, side in bounds]
        ends = self._distort(jnp.linspace(0, 1, 65))
        moments.flag(_ENDS, ~(jnp.abs(ends[0]) + jnp.abs(ends[-1] - 1) + 0 * ends.sum() < 1e-4))

        groups = moments.stream.groups
        if errors and wrt:
            # The noise of S reaches the gradient through psi. Each group's share of it is found
            # from a psi of its own, for an S moved towards that group's by that share.
            sizes = jnp.asarray(moments.stream.sizes, float)[None]
            for index, (b, side) in enumerate(bounds):
                counts = sizes - ranked.count_by_group(b, inclusive=side).T
                noise = (counts - sizes * survivals[index]) / n * groups**0.5
                survivals[index] = survivals[index] + jnp.pad(noise, ((0, 0), (1, 0)))
        psi = self._psi(knots, *survivals)
        mean = moments.mean(binding.model(lambda params, x: psi(knots, y(params, x))), wrt)
        if not wrt:
            # Between knots D is taken as its chord. E[psi] is the part of that which varies with S.
            floor = survivals[0][1:, 0]
            rest = jnp.diff(knots) * (self._distort(floor) - psi.after[:-1, 0] * floor)
            return Noisy(knots[0] + rest.sum() + mean.value, mean.deviations)
        value, deviations = mean.value[:, :1], mean.deviations[:, :, :1]
        if errors:
            deviations += (mean.value[0, 1:] - value[0])[:, None, None] / groups**0.5
        return Noisy(value, deviations)


def distortion_risk(
    fn: Callable[..., Array],
    inputs: Any = None,
    *,
    distortion: Callable[[Array], Array],
    method: AbstractMethod | None = None,
    sampler: AbstractSampler | None = None,
    n_samples: float = DEFAULT_SAMPLES,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    max_steps: int | None = None,
) -> Statistic:
    """The mean of fn once its survival probability s is replaced by `distortion(s)`.

    For a positive output that is the integral of distortion(P(fn > y)) over y. The identity gives
    the mean, `jnp.sqrt` the proportional hazard measure, and `min(s / 0.05, 1)` the CVaR at 95%.
    The output may be discrete.

    Args:
        fn: One run of the simulation, which returns one number.
        inputs: As for `expectation`, and so are the options.
        distortion: A function of one probability, which rises from 0 at 0 to 1 at 1.

    Returns:
        A scalar `Statistic`, which is consistent and has a first derivative only.

    Raises:
        ModelError: When it is called, if `distortion` has other values at the ends.

    Examples:
        >>> stat = glr.distortion_risk(lambda high, u: high * u, glr.Uniform(), distortion=jnp.sqrt)
        >>> round(float(stat(3.0, jax.random.key(0))), 2)
        2.0
    """
    if not callable(distortion):
        raise TypeError(f"distortion must be a function such as jnp.sqrt, but is {distortion!r}.")
    options = Options.checked(method, sampler, n_samples, batch_size, mesh, progress, max_steps)
    return DistortionRisk(fn, or_key(inputs), options, None, distortion)
