"""Recognizing inputs, NumPyro's among them, while NumPyro stays optional."""

import math
import reprlib
from collections.abc import Callable
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike

from ..base import AbstractDistribution, AbstractInput, AbstractTwoTailed
from ..dependent.multivariate import MultivariateNormal
from ..distributions.continuous import Exponential, LogNormal, Normal, Uniform, Weibull
from ..distributions.discrete import Bernoulli, Categorical, Geometric
from ..distributions.gamma import Beta, Gamma, StudentT
from ..distributions.poisson import Poisson
from ..distributions.truncated import TruncatedNormal
from ..gaussian import normal_quantile
from ..numerics import LOG_SQRT_2PI, aligned, floating, smooth
from ..parameters import Requirement, finite, positive
from .transformed import NormalVectors, Transformed, is_transformed
from .wrapped import is_numpyro, numpyro_name, validated, wrap


def is_input(x: object) -> bool:
    """Whether `x` is one of our distributions or copulas, or a NumPyro distribution."""
    return isinstance(x, AbstractInput) or is_numpyro(x)


def as_input(x: object) -> AbstractInput:
    """`x` as an `AbstractInput`."""
    if isinstance(x, AbstractDistribution) and not isinstance(x.shape, tuple):
        raise TypeError(
            f"{type(x).__name__}: `shape` must be a tuple of integers, but got {x.shape!r}. It is "
            "the shape of one draw; give a shape parameter of the density another name."
        )
    if isinstance(x, AbstractInput):
        return x
    if is_numpyro(x):
        return _from_numpyro(x, cast(Any, x).shape())
    if isinstance(x, type) and issubclass(x, AbstractInput):
        raise TypeError(
            f"`inputs` must hold distributions, but got the class {x.__name__} itself. "
            f"Call it, as in {x.__name__}(...)."
        )
    raise TypeError(
        f"`inputs` must hold distributions, but got {reprlib.repr(x)} of type {type(x).__name__}. "
        "Use one such as glr.Normal(), a NumPyro distribution or a subclass of "
        "glr.AbstractDistribution. Data that is not random goes in `*args`."
    )


class _Failures(Geometric):
    """NumPyro's geometric variable, which counts the failures before the first success."""

    def __init__(self, probs: Array, *, shape: tuple[int, ...]):
        super().__init__(probs, shape=shape)

    def from_uniform(self, u: Array, uc: Array) -> Array:
        return super().from_uniform(u, uc) - 1

    def cdf(self, x: ArrayLike) -> Array:
        return super().cdf(floating(x) + 1)

    def log_prob(self, x: ArrayLike) -> Array:
        return super().log_prob(floating(x) + 1)


class _Levy(AbstractTwoTailed):
    """loc + scale / Z^2 for a standard normal Z. NumPyro's formula loses both tails in float32."""

    loc: Array
    scale: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    fixed_support: ClassVar[bool] = False
    _rules: ClassVar[tuple[Requirement, ...]] = (finite("loc"), positive("scale"))

    def __init__(self, loc: Array, scale: Array, *, shape: tuple[int, ...]):
        self.loc, self.scale = self._checked(loc=loc, scale=scale)
        self.shape = shape

    @smooth
    def from_uniform(self, u: Array, uc: Array) -> Array:
        # P(|Z| > z) = u. Solve it from whichever of u and 1 - u is the smaller.
        u, uc, loc, scale = aligned(u, uc, self.loc, self.scale)
        half = jnp.where((u < uc) & (u > 0), u, 0.5) / 2
        central = math.sqrt(2) * special.erfinv(jnp.where(u < uc, 0.5, uc))
        z = jnp.where(u < uc, normal_quantile(half, 1 - half), central)
        return loc + jnp.where(u == 0, 0.0, scale / z**2)

    def log_prob(self, x: ArrayLike) -> Array:
        x, loc, scale = aligned(x, self.loc, self.scale)
        gap = jnp.where(x > loc, x - loc, 1.0)
        value = (jnp.log(scale) - scale / gap - 3 * jnp.log(gap)) / 2 - LOG_SQRT_2PI
        return jnp.where(x > loc, value, -jnp.inf)


def _normal_vectors(d: Any, shape: tuple[int, ...]) -> AbstractInput:
    with jax.default_matmul_precision("highest"):  # NumPyro may multiply out a factor here.
        covariance = d.covariance_matrix
    if len(shape) == 1:
        return MultivariateNormal(d.loc, covariance)
    return validated(NormalVectors(floating(d.loc), floating(covariance), shape))


def _truncated(d: Any, shape: tuple[int, ...]) -> AbstractInput:
    if numpyro_name(type(d.base_dist)) != "Normal":
        return wrap(d, shape)
    low, high = getattr(d, "low", -math.inf), getattr(d, "high", math.inf)
    return TruncatedNormal(d.base_dist.loc, d.base_dist.scale, low, high, shape=shape)


# Our own classes have quantile functions, both tails, and the density at the boundary.
_EQUIVALENTS: dict[str | None, Callable[[Any, tuple[int, ...]], AbstractInput]] = {
    "BernoulliLogits": lambda d, s: Bernoulli(jax.nn.sigmoid(floating(d.logits)), shape=s),
    "BernoulliProbs": lambda d, s: Bernoulli(d.probs, shape=s),
    "Beta": lambda d, s: Beta(d.concentration1, d.concentration0, shape=s),
    "BetaProportion": lambda d, s: Beta(d.concentration1, d.concentration0, shape=s),
    "CategoricalLogits": lambda d, s: Categorical(jax.nn.softmax(floating(d.logits)), shape=s),
    "CategoricalProbs": lambda d, s: Categorical(d.probs, shape=s),
    "Chi2": lambda d, s: Gamma(d.concentration, d.rate, shape=s),
    "Exponential": lambda d, s: Exponential(d.rate, shape=s),
    "Gamma": lambda d, s: Gamma(d.concentration, d.rate, shape=s),
    "GeometricLogits": lambda d, s: _Failures(jax.nn.sigmoid(floating(d.logits)), shape=s),
    "GeometricProbs": lambda d, s: _Failures(d.probs, shape=s),
    "HalfNormal": lambda d, s: TruncatedNormal(0.0, d.scale, 0.0, shape=s),
    "LeftTruncatedDistribution": _truncated,
    "Levy": lambda d, s: _Levy(d.loc, d.scale, shape=s),
    "LogNormal": lambda d, s: LogNormal(d.loc, d.scale, shape=s),
    "LowRankMultivariateNormal": _normal_vectors,
    "MultivariateNormal": _normal_vectors,
    "Normal": lambda d, s: Normal(d.loc, d.scale, shape=s),
    "Poisson": lambda d, s: Poisson(d.rate, shape=s),
    "RightTruncatedDistribution": _truncated,
    "StudentT": lambda d, s: StudentT(d.df, d.loc, d.scale, shape=s),
    "TwoSidedTruncatedDistribution": _truncated,
    "Uniform": lambda d, s: Uniform(d.low, d.high, shape=s),
    "Weibull": lambda d, s: Weibull(d.scale, d.concentration, shape=s),
}


def _from_numpyro(d: Any, shape: tuple[int, ...]) -> AbstractInput:
    """Independent copies of `d`, as many as fill `shape`."""
    while numpyro_name(type(d)) in ("ExpandedDistribution", "Independent"):
        d = d.base_dist
    if equivalent := _EQUIVALENTS.get(numpyro_name(type(d))):
        return equivalent(d, shape)
    if is_transformed(d):
        # A transform may change the shape of an event, but leaves the batch axes as they are.
        batch = shape[: len(shape) - len(d.event_shape)]
        base = _from_numpyro(d.base_dist, batch + d.base_dist.shape()[len(d.batch_shape) :])
        return validated(Transformed(d, base))
    if d.event_shape:
        raise ValueError(
            f"`inputs` holds NumPyro's {type(d).__name__}, with events of shape {d.event_shape}, "
            "but only scalar NumPyro distributions, multivariate normals and their transforms can "
            "be used. Draw independent variables and combine them in the model, or use a copula."
        )
    return wrap(d, shape)
