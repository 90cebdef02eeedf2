"""Recognizing inputs, NumPyro's among them, without importing NumPyro."""

import math
import reprlib
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, ArrayLike

from .base import AbstractDistribution, AbstractInput
from .continuous import Exponential, LogNormal, Normal, Uniform, Weibull
from .discrete import Bernoulli, Categorical, Geometric
from .gamma import Beta, Gamma, StudentT
from .multivariate import MultivariateNormal
from .numerics import floating
from .poisson import Poisson
from .truncated import TruncatedNormal
from .wrapped import is_numpyro, numpyro_name, wrap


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
        return _from_numpyro(x)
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
    "LogNormal": lambda d, s: LogNormal(d.loc, d.scale, shape=s),
    "Normal": lambda d, s: Normal(d.loc, d.scale, shape=s),
    "Poisson": lambda d, s: Poisson(d.rate, shape=s),
    "RightTruncatedDistribution": _truncated,
    "StudentT": lambda d, s: StudentT(d.df, d.loc, d.scale, shape=s),
    "TwoSidedTruncatedDistribution": _truncated,
    "Uniform": lambda d, s: Uniform(d.low, d.high, shape=s),
    "Weibull": lambda d, s: Weibull(d.scale, d.concentration, shape=s),
}


def _from_numpyro(d: Any) -> AbstractInput:
    shape = (*d.batch_shape, *d.event_shape)
    while numpyro_name(type(d)) in ("ExpandedDistribution", "Independent"):
        d = d.base_dist
    name = numpyro_name(type(d))
    if name == "MultivariateNormal" and len(shape) == 1:
        return MultivariateNormal(d.loc, d.covariance_matrix)
    if d.event_shape:
        raise ValueError(
            f"`inputs` holds NumPyro's {type(d).__name__}, with events of shape {d.event_shape}, "
            "but only scalar NumPyro distributions can be used. Draw independent variables and "
            "combine them in the model, or use glr.MultivariateNormal or a copula."
        )
    return _EQUIVALENTS.get(name, wrap)(d, shape)
