"""Continuous distributions whose quantile function has a closed form."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..base import AbstractTwoTailed
from ..gaussian import log_normal_cdf, normal_cdf, normal_quantile
from ..marks import standard_uniform
from ..numerics import LOG_SQRT_2PI, aligned, log, log_power, log_tail, smooth
from ..parameters import Parameter, Requirement, Shape, finite, positive

ORDERED = Requirement(
    ("low", "high"),
    lambda xp, low, high: low < high,
    "satisfy low < high",
    "Swap them, or write `high` as `low` plus a positive width.",
)


@smooth
def _from_the_finer_end(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Whether the upper end is the nearer to zero; that end; and the signed way to the other."""
    down = low + high < 0
    return down, jnp.where(down, high, low), jnp.where(down, low - high, high - low)


class Uniform(AbstractTwoTailed):
    """The uniform distribution on an interval.

    Its density is `1 / (high - low)` between `low` and `high`. Both ends may depend on theta.

    Args:
        low: The lower end.
        high: The upper end.
        shape: The shape of one draw, broadcast with the parameters. Its elements are independent.

    Raises:
        ValueError: If the ends are not finite with `low < high`, or the shapes do not broadcast.

    Examples:
        >>> round(float(glr.Uniform(2.0, 6.0).icdf(0.25)), 3)
        3.0
    """

    low: Array
    high: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    fixed_support: ClassVar[bool] = False
    _rules: ClassVar[tuple[Requirement, ...]] = (finite("low"), finite("high"), ORDERED)

    def __init__(self, low: Parameter = 0.0, high: Parameter = 1.0, *, shape: Shape = ()):
        self.low, self.high = self._checked(low=low, high=high)
        self.shape = self._shaped(shape, self.low, self.high)

    def from_normal(self, z: Array) -> Array:
        # In plain arithmetic, so that a test such as `x < p` can be solved for the uniform.
        z, low, high = aligned(z, self.low, self.high)
        down, start, width = _from_the_finer_end(low, high)
        return start + width * standard_uniform(z, down)

    @smooth
    def from_uniform(self, u: Array, uc: Array) -> Array:
        u, uc, low, high = aligned(u, uc, self.low, self.high)
        down, start, width = _from_the_finer_end(low, high)
        return start + width * jnp.where(down, uc, u)

    @smooth
    def cdf(self, x: ArrayLike) -> Array:
        x, low, high = aligned(x, self.low, self.high)
        return jnp.where(x < low, 0.0, jnp.where(x > high, 1.0, (x - low) / (high - low)))

    def log_prob(self, x: ArrayLike) -> Array:
        x, low, high = aligned(x, self.low, self.high)
        # low + (high - low) can round to just beyond high, and must still count as inside.
        slack = jnp.finfo(x.dtype).eps * jnp.maximum(jnp.abs(low), jnp.abs(high))
        below = x < jnp.where(low + high < 0, low - slack, low)
        above = x > jnp.where(low + high < 0, high, high + slack)
        return jnp.where(below | above, -jnp.inf, -jnp.log(high - low))


class Normal(AbstractTwoTailed):
    """The normal distribution.

    It is `loc + scale * Z`, where Z has the density `exp(-z**2 / 2) / sqrt(2 * pi)`.

    Args:
        loc: The mean.
        scale: The standard deviation.
        shape: The shape of one draw, broadcast with the parameters. Its elements are independent.

    Raises:
        ValueError: If `loc` is not finite, `scale` is not positive, or the shapes do not broadcast.

    Examples:
        >>> round(float(glr.Normal(1.0, 2.0).cdf(3.0)), 3)
        0.841
        >>> glr.Normal([0.0, 1.0], shape=(5, 2)).shape
        (5, 2)
    """

    loc: Array
    scale: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    made_from_normal: ClassVar[bool] = True
    _rules: ClassVar[tuple[Requirement, ...]] = (finite("loc"), positive("scale"))

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0, *, shape: Shape = ()):
        self.loc, self.scale = self._checked(loc=loc, scale=scale)
        self.shape = self._shaped(shape, self.loc, self.scale)

    @smooth
    def from_normal(self, z: Array) -> Array:
        z, loc, scale = aligned(z, self.loc, self.scale)
        return loc + scale * z

    @smooth
    def from_uniform(self, u: Array, uc: Array) -> Array:
        return self.from_normal(normal_quantile(u, uc))

    @smooth
    def cdf(self, x: ArrayLike) -> Array:
        x, loc, scale = aligned(x, self.loc, self.scale)
        return normal_cdf((x - loc) / scale)

    def log_prob(self, x: ArrayLike) -> Array:
        x, loc, scale = aligned(x, self.loc, self.scale)
        return -0.5 * ((x - loc) / scale) ** 2 - (jnp.log(scale) + LOG_SQRT_2PI)


class LogNormal(AbstractTwoTailed):
    """The distribution of a variable whose logarithm is normal.

    It is `exp(loc + scale * Z)` for a standard normal Z, and its mean is `exp(loc + scale**2 / 2)`.

    Args:
        loc: The mean of the logarithm.
        scale: The standard deviation of the logarithm.
        shape: The shape of one draw, broadcast with the parameters. Its elements are independent.

    Raises:
        ValueError: If `loc` is not finite, `scale` is not positive, or the shapes do not broadcast.

    Examples:
        >>> round(float(glr.LogNormal(0.0, 0.2).cdf(1.0)), 3)
        0.5
    """

    loc: Array
    scale: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    made_from_normal: ClassVar[bool] = True
    _rules: ClassVar[tuple[Requirement, ...]] = (finite("loc"), positive("scale"))

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0, *, shape: Shape = ()):
        self.loc, self.scale = self._checked(loc=loc, scale=scale)
        self.shape = self._shaped(shape, self.loc, self.scale)

    @smooth
    def from_normal(self, z: Array) -> Array:
        z, loc, scale = aligned(z, self.loc, self.scale)
        return jnp.exp(loc + scale * z)

    @smooth
    def from_uniform(self, u: Array, uc: Array) -> Array:
        z = normal_quantile(jnp.where(u == 0, 0.5, u), jnp.where(u == 0, 0.5, uc))
        x, u = aligned(self.from_normal(z), u)
        return jnp.where(u == 0, 0.0, x)

    @smooth
    def cdf(self, x: ArrayLike) -> Array:
        x, loc, scale = aligned(x, self.loc, self.scale)
        z = (jnp.log(jnp.where(x <= 0, 1.0, x)) - loc) / scale
        return jnp.where(x <= 0, 0.0, normal_cdf(z))

    def log_prob(self, x: ArrayLike) -> Array:
        x, loc, scale = aligned(x, self.loc, self.scale)
        y = jnp.log(jnp.where(x <= 0, 1.0, x))
        value = -0.5 * ((y - loc) / scale) ** 2 - y - (jnp.log(scale) + LOG_SQRT_2PI)
        return jnp.where(x <= 0, -jnp.inf, value)


class Exponential(AbstractTwoTailed):
    """The exponential distribution.

    Its density is `rate * exp(-rate * x)` for `x >= 0`.

    Args:
        rate: The reciprocal of the mean.
        shape: The shape of one draw, broadcast with the parameters. Its elements are independent.

    Raises:
        ValueError: If `rate` is not positive and finite, or the shapes do not broadcast.

    Examples:
        >>> round(float(glr.Exponential(2.0).cdf(0.5)), 3)
        0.632
    """

    rate: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    _rules: ClassVar[tuple[Requirement, ...]] = (positive("rate"),)

    def __init__(self, rate: Parameter = 1.0, *, shape: Shape = ()):
        (self.rate,) = self._checked(rate=rate)
        self.shape = self._shaped(shape, self.rate)

    @smooth
    def from_normal(self, z: Array) -> Array:
        z, rate = aligned(z, self.rate)
        return log_normal_cdf(-z) * (-1 / rate)

    @smooth
    def from_uniform(self, u: Array, uc: Array) -> Array:
        u, uc, rate = aligned(u, uc, self.rate)
        return log_tail(uc, u) * (-1 / rate)

    @smooth
    def cdf(self, x: ArrayLike) -> Array:
        x, rate = aligned(x, self.rate)
        return -jnp.expm1(-rate * jnp.where(x < 0, 0.0, x))

    def log_prob(self, x: ArrayLike) -> Array:
        x, rate = aligned(x, self.rate)
        return jnp.where(x < 0, -jnp.inf, jnp.log(rate) - rate * x)


class Weibull(AbstractTwoTailed):
    """The Weibull distribution.

    For `x >= 0`, `P(X > x) = exp(-(x / scale)**concentration)`.

    Args:
        scale: The value that is exceeded with probability `1 / e`.
        concentration: The shape parameter. At 1 the distribution is exponential, and above 1 its
            hazard rate rises.
        shape: The shape of one draw, broadcast with the parameters. Its elements are independent.

    Raises:
        ValueError: If a parameter is not positive and finite, or the shapes do not broadcast.

    Examples:
        >>> round(float(glr.Weibull(2.0, 3.0).cdf(2.0)), 3)
        0.632
    """

    scale: Array
    concentration: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    _rules: ClassVar[tuple[Requirement, ...]] = (positive("scale"), positive("concentration"))

    def __init__(
        self, scale: Parameter = 1.0, concentration: Parameter = 1.0, *, shape: Shape = ()
    ):
        self.scale, self.concentration = self._checked(scale=scale, concentration=concentration)
        self.shape = self._shaped(shape, self.scale, self.concentration)

    @smooth
    def from_normal(self, z: Array) -> Array:
        z, scale, k = aligned(z, self.scale, self.concentration)
        return scale * _power(-log_normal_cdf(-z), 1 / k)

    @smooth
    def from_uniform(self, u: Array, uc: Array) -> Array:
        u, uc, scale, k = aligned(u, uc, self.scale, self.concentration)
        return scale * _power(-log_tail(uc, u), 1 / k)

    @smooth
    def cdf(self, x: ArrayLike) -> Array:
        x, scale, k = aligned(x, self.scale, self.concentration)
        return -jnp.expm1(-_power(x / scale, k))

    def log_prob(self, x: ArrayLike) -> Array:
        x, scale, k = aligned(x, self.scale, self.concentration)
        value = jnp.log(k / scale) + log_power(k - 1, x / scale) - _power(x / scale, k)
        return jnp.where((x < 0) | (x == jnp.inf), -jnp.inf, value)


def _power(x: Array, exponent: Array) -> Array:
    """max(x, 0) ^ exponent, for a positive exponent, with finite derivatives at 0."""
    at_zero = jnp.where((x == 0) & (exponent == 1), x, 0.0)
    return jnp.where(x <= 0, at_zero, jnp.exp(exponent * log(jnp.where(x <= 0, 1.0, x))))
