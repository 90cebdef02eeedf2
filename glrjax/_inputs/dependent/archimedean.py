"""Archimedean copulas, drawn by Marshall and Olkin's construction.

If psi is the Laplace transform of a positive frailty Y, and the U_i are independent uniforms, then
V_i = psi(-log(U_i) / Y) are uniforms with joint cdf C(v) = psi(sum_i psi^-1(v_i)).
"""

import abc
import math
import numbers
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, ArrayLike, Float

from ..base import AbstractDistribution, AbstractInput
from ..distributions.continuous import Exponential, Uniform
from ..distributions.discrete import Geometric
from ..numerics import (
    LOG_NEGLIGIBLE,
    floating,
    inside_unit,
    log,
    log_exprel,
    pinned,
    polynomial,
    promoting,
    smooth,
    softplus,
)
from ..parameters import Parameter, Requirement
from .frailties import LogGamma, LogLogarithmic

_LOG_TINY_FRAILTY = -15  # Below this, powers of 1 / Y in the derivatives would overflow float32.
_LEAST_EXPONENTIAL = 1e-30  # Keeps a logarithm finite at the end of the exponential's support.


def _theta_between(low: float, high: float) -> tuple[Requirement, ...]:
    remedy = (
        "For independence use Uniform(shape=dim), and for negative dependence GaussianCopula. "
        "If it is being optimized, project it into this range."
    )
    requirement = f"lie strictly between {low:g} and {high:g}"
    return (Requirement(("theta",), lambda xp, x: (x > low) & (x < high), requirement, remedy),)


class AbstractArchimedean(AbstractInput):
    """A vector of `dim` exchangeable uniforms, whose dependence grows with `theta`."""

    theta: Float[Array, ""]
    dim: int = eqx.field(static=True)

    def __init__(self, theta: Parameter, dim: int = 2):
        owner = type(self).__name__
        (self.theta,) = self._checked(theta=theta)
        if self.theta.ndim:
            raise ValueError(
                f"{owner}: `theta` must be a scalar, but got shape {self.theta.shape}. "
                "For several copulas, put them in a list."
            )
        if not isinstance(dim, numbers.Integral) or dim < 1:
            raise ValueError(
                f"{owner}: `dim` must be a positive integer, but got {dim!r}. "
                "Pass the number of uniforms to draw, as a Python integer."
            )
        self.dim = int(dim)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.dim,)

    @property
    def parts(self) -> tuple[AbstractDistribution, ...]:
        return (*self._frailty(), Uniform(shape=self.dim))

    @smooth
    @promoting
    def assemble(self, *values: Array) -> Array:
        *frailty, u = (floating(value) for value in values)
        v = self._transform(-log(inside_unit(u)), *frailty)
        # The ends of u map to the ends of v, with the derivatives from just inside.
        return inside_unit(pinned(v, jnp.where(u <= 0, 0.0, jnp.where(u >= 1, 1.0, v))))

    @smooth
    @promoting
    def cdf(self, v: ArrayLike) -> Array:
        """C(v) = P(V_1 <= v_1, ..., V_dim <= v_dim), over the last axis of `v`."""
        v = floating(v)
        if v.shape[-1:] != self.shape:
            raise ValueError(
                f"{type(self).__name__}.cdf: `v` has shape {v.shape}. Give it a last axis of "
                f"length dim = {self.dim}."
            )
        value = self._joint(inside_unit(jnp.where(v <= 0, 0.5, jnp.where(v > 1, 1.0, v))))
        return jnp.where(jnp.any(v <= 0, axis=-1), 0.0, value)

    @abc.abstractmethod
    def _frailty(self) -> tuple[AbstractDistribution, ...]:
        """The variables that Y is made from."""

    @abc.abstractmethod
    def _transform(self, e: Array, *frailty: Array) -> Array:
        """psi(e / Y)."""

    @abc.abstractmethod
    def _joint(self, v: Array) -> Array:
        """C(v), for v strictly inside the unit cube."""


class ClaytonCopula(AbstractArchimedean):
    """A vector of uniforms whose small values tend to come together.

    Their joint cdf is `C(v) = (1 + sum(v**-theta - 1))**(-1 / theta)`, and Kendall's tau is `theta
    / (theta + 2)`.

    It is drawn by Marshall and Olkin's construction. Pass a draw through any distribution's `icdf`
    to give it those margins.

    Args:
        theta: The strength of the dependence: one number, above 0.
        dim: How many uniforms one draw has.

    Raises:
        ValueError: If `theta` is not a scalar in its range, or `dim` is not a positive integer.

    Examples:
        >>> glr.ClaytonCopula(0.5, dim=10).shape
        (10,)
    """

    _rules: ClassVar[tuple[Requirement, ...]] = _theta_between(0, math.inf)

    def _frailty(self) -> tuple[AbstractDistribution, ...]:
        return (LogGamma(1 / self.theta),)

    def _transform(self, e: Array, *frailty: Array) -> Array:
        # log(1 + e / Y), with the part of a tiny Y that would overflow the ratio taken out first.
        taken = jnp.where(frailty[0] < _LOG_TINY_FRAILTY, frailty[0] - _LOG_TINY_FRAILTY, 0.0)
        ratio = e * jnp.exp(taken - frailty[0]) + jnp.expm1(taken)
        return jnp.exp((jnp.log1p(ratio) - taken) * (-1 / self.theta))

    def _joint(self, v: Array) -> Array:
        # t = sum_i expm1(x_i), summed as logarithms since v^-theta may overflow.
        x = -self.theta * jnp.log(v)
        log_t = logsumexp(x + jnp.log(x) + log_exprel(x), -1)
        return jnp.exp(-softplus(log_t) / self.theta)


class AMHCopula(AbstractArchimedean):
    """A vector of weakly dependent uniforms, from Ali, Mikhail and Haq's copula.

    Its generator is `psi(t) = (1 - theta) / (exp(t) - theta)`. In two dimensions the joint cdf is
    `C(u, v) = u * v / (1 - theta * (1 - u) * (1 - v))`. Kendall's tau is below 1/3.

    It is drawn by Marshall and Olkin's construction. Pass a draw through any distribution's `icdf`
    to give it those margins.

    Args:
        theta: The strength of the dependence: one number, strictly between 0 and 1.
        dim: How many uniforms one draw has.

    Raises:
        ValueError: If `theta` is not a scalar in its range, or `dim` is not a positive integer.

    Examples:
        >>> glr.AMHCopula(0.5, dim=3).shape
        (3,)
    """

    _rules: ClassVar[tuple[Requirement, ...]] = _theta_between(0, 1)

    def _frailty(self) -> tuple[AbstractDistribution, ...]:
        return (Geometric(1 - self.theta),)

    def _transform(self, e: Array, *frailty: Array) -> Array:
        return self._psi(e / frailty[0])

    def _joint(self, v: Array) -> Array:
        return self._psi(jnp.sum(jnp.log1p((1 - self.theta) * (1 - v) / v), axis=-1))

    def _psi(self, t: Array) -> Array:
        # psi = a / (a + b). The derivative of the smaller share has no cancellation.
        a, b = (1 - self.theta) * jnp.exp(-t), -jnp.expm1(-t)
        share = jnp.where(a < b, a, b) / (a + b)
        return jnp.where(a < b, share, 1 - share)


class GumbelCopula(AbstractArchimedean):
    """A vector of uniforms whose large values tend to come together.

    Their joint cdf is `C(v) = exp(-sum((-log(v))**theta)**(1 / theta))`, and Kendall's tau is `1 -
    1 / theta`.

    It is drawn by Marshall and Olkin's construction. Pass a draw through any distribution's `icdf`
    to give it those margins.

    Args:
        theta: The strength of the dependence: one number, above 1.
        dim: How many uniforms one draw has.

    Raises:
        ValueError: If `theta` is not a scalar in its range, or `dim` is not a positive integer.

    Examples:
        >>> glr.GumbelCopula(2.0, dim=5).shape
        (5,)
    """

    _rules: ClassVar[tuple[Requirement, ...]] = _theta_between(1, math.inf)

    def _frailty(self) -> tuple[AbstractDistribution, ...]:
        return Uniform(), Exponential()

    def _transform(self, e: Array, *frailty: Array) -> Array:
        # psi(t) = exp(-t^a) with a = 1 / theta, so Y is positive stable. By Kanter's formula, with
        # b = 1 - a, Y^a = sin(pi a W)^a (sin(pi b W) / E)^b / sin(pi W).
        w = inside_unit(frailty[0])
        exponential = pinned(frailty[1], jnp.maximum(frailty[1], _LEAST_EXPONENTIAL))
        a, b = 1 / self.theta, (self.theta - 1) / self.theta
        log_power = (
            a * _log_sine_ratio(a, b, w)
            + b * (_log_sine_ratio(b, a, w) - log(exponential))
            - _log_sine_ratio(1.0, 0.0, w)
        )
        return jnp.exp(-jnp.exp(a * log(e) - log_power))

    def _joint(self, v: Array) -> Array:
        return jnp.exp(-jnp.exp(logsumexp(self.theta * jnp.log(-jnp.log(v)), -1) / self.theta))


class FrankCopula(AbstractArchimedean):
    """A vector of uniforms that are dependent in the middle, but not in the tails.

    Its generator is `psi(t) = -log(1 - (1 - exp(-theta)) * exp(-t)) / theta`, and the joint cdf is
    `C(v) = psi(sum(psi_inverse(v)))`.

    It is drawn by Marshall and Olkin's construction. Pass a draw through any distribution's `icdf`
    to give it those margins.

    Args:
        theta: The strength of the dependence: one number, above 0.
        dim: How many uniforms one draw has.

    Raises:
        ValueError: If `theta` is not a scalar in its range, or `dim` is not a positive integer.

    Examples:
        >>> glr.FrankCopula(4.0).shape
        (2,)
    """

    _rules: ClassVar[tuple[Requirement, ...]] = _theta_between(0, math.inf)

    def _frailty(self) -> tuple[AbstractDistribution, ...]:
        return (LogLogarithmic(self.theta),)

    def _transform(self, e: Array, *frailty: Array) -> Array:
        return self._psi(log(e) - frailty[0])

    def _joint(self, v: Array) -> Array:
        # psi^-1(v) = log(1 + r), where r = (1 - exp(-theta (1 - v))) / (exp(theta v) - 1).
        theta = self.theta
        log_r = log_exprel(theta * (1 - v)) - log_exprel(theta * v) - theta * v
        log_r = log_r + jnp.log1p(-v) - jnp.log(v)
        tiny = log_r < LOG_NEGLIGIBLE  # There log(1 + r) = r.
        log_t = jnp.where(tiny, log_r, log(softplus(jnp.where(tiny, 0.0, log_r))))
        return self._psi(logsumexp(log_t, -1))

    def _psi(self, log_t: Array) -> Array:
        # psi = -log(1 - x) / theta, with x = p exp(-t) and p = 1 - exp(-theta).
        theta, t = self.theta, jnp.exp(log_t)
        ratio = jnp.exp(log_exprel(theta) - t)
        x = theta * ratio
        # For small x, theta is cancelled by hand: -log(1 - x) = 2 atanh(s), s = x / (2 - x).
        series = polynomial([2 / k for k in range(1, 19, 2)], (x / (2 - x)) ** 2)
        # Otherwise 1 - x = exp(-theta) + p (1 - exp(-t)), whose terms are added as logarithms.
        other = jnp.log(theta) + log_exprel(theta) + log_t + log_exprel(t)
        log_rest = jnp.where(other < -theta, -theta, other)
        log_rest = log_rest + softplus(jnp.where(other < -theta, other + theta, -other - theta))
        return jnp.where(x < 0.25, ratio / (2 - x) * series, -log_rest / theta)


def _log_sine_ratio(a: Array | float, complement: Array | float, w: Array) -> Array:
    """log(sin(pi a w) / w), given complement = 1 - a. It is smooth at w = 0."""
    # Reflect the angle to at most a right angle, without subtracting nearly equal numbers.
    small, reflected = a * w < 0.1, a * w > 0.5
    angle = math.pi * jnp.where(reflected, complement + a * (1 - w), a * w)
    series = polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(7)], angle**2)
    return log(jnp.where(small, math.pi * a * series, jnp.sin(angle) / jnp.where(small, 1.0, w)))
