"""The gamma distribution and its relatives, whose quantile functions are tabulated at each call.

The tables reach tail probabilities of 1e-27. Derivatives in the shape parameters are right up to
the second order; those of higher order are taken as zero.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..base import AbstractTwoTailed
from ..gaussian import normal_cdf, normal_quantile
from ..numerics import aligned, inside_unit, log_power, pinned, smooth
from ..parameters import Parameter, Requirement, Shape, finite, positive
from ..tables.families import BETA, GAMMA, STUDENT
from ..tables.interpolation import quantile, score


class Gamma(AbstractTwoTailed):
    """The gamma distribution.

    Its density is proportional to `x**(concentration - 1) * exp(-rate * x)` for `x >= 0`, and its
    mean is `concentration / rate`.

    Its quantile function is tabulated for each value of `concentration`. Derivatives in
    `concentration` are right up to the second order, and those of higher order are taken as zero.

    Args:
        concentration: The shape parameter.
        rate: The reciprocal of the scale.
        shape: The shape of one draw, broadcast with the parameters. Its elements are independent.

    Raises:
        ValueError: If a parameter is not positive and finite, or the shapes do not broadcast.

    Examples:
        >>> round(float(glr.Gamma(2.0, 1.0).log_prob(1.0)), 3)
        -1.0
    """

    concentration: Array
    rate: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    made_from_normal: ClassVar[bool] = True
    _rules: ClassVar[tuple[Requirement, ...]] = (positive("concentration"), positive("rate"))

    def __init__(self, concentration: Parameter = 1.0, rate: Parameter = 1.0, *, shape: Shape = ()):
        self.concentration, self.rate = self._checked(concentration=concentration, rate=rate)
        self.shape = self._shaped(shape, self.concentration, self.rate)

    @smooth
    def from_normal(self, z: Array) -> Array:
        z, a, rate = aligned(z, self.concentration, self.rate)
        x = a / rate * jnp.exp(quantile(GAMMA, z, a))
        return pinned(x, jnp.maximum(x, float(jnp.finfo(x.dtype).tiny)))

    @smooth
    def from_uniform(self, u: Array, uc: Array) -> Array:
        return _with_ends(self, u, uc, 0.0, jnp.inf)

    @smooth
    def cdf(self, x: ArrayLike) -> Array:
        x, a, rate = aligned(x, self.concentration, self.rate)
        y = jnp.log(jnp.where((x <= 0) | (x == jnp.inf), 1.0, x)) + jnp.log(rate / a)
        return jnp.where(x <= 0, 0.0, jnp.where(x == jnp.inf, 1.0, normal_cdf(score(GAMMA, y, a))))

    def log_prob(self, x: ArrayLike) -> Array:
        x, a, rate = aligned(x, self.concentration, self.rate)
        mean = a / rate
        constant = GAMMA.log_peak(a) - jnp.log(mean)
        value = _log_power_of_ratio(a - 1, x, mean, x - mean) - rate * (x - mean) + constant
        return jnp.where((x < 0) | (x == jnp.inf), -jnp.inf, value)


class Beta(AbstractTwoTailed):
    """The beta distribution.

    Its density is proportional to `x**(a - 1) * (1 - x)**(b - 1)` between 0 and 1, and its mean is
    `a / (a + b)`.

    Its quantile function is tabulated for each value of `a` and `b`. Derivatives in `a` and `b` are
    right up to the second order, and those of higher order are taken as zero.

    Args:
        a: The shape parameter that draws mass towards 1.
        b: The shape parameter that draws mass towards 0.
        shape: The shape of one draw, broadcast with the parameters. Its elements are independent.

    Raises:
        ValueError: If a parameter is not positive and finite, or the shapes do not broadcast.

    Examples:
        >>> glr.Beta([1.0, 2.0, 3.0], 2.0).shape
        (3,)
    """

    a: Array
    b: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    made_from_normal: ClassVar[bool] = True
    _rules: ClassVar[tuple[Requirement, ...]] = (positive("a"), positive("b"))

    def __init__(self, a: Parameter = 1.0, b: Parameter = 1.0, *, shape: Shape = ()):
        self.a, self.b = self._checked(a=a, b=b)
        self.shape = self._shaped(shape, self.a, self.b)

    @smooth
    def from_normal(self, z: Array) -> Array:
        z, a, b = aligned(z, self.a, self.b)
        logit = quantile(BETA, z, a, b) + jnp.log(a / b)
        # Unlike that of jax.nn.sigmoid, the derivative of this form survives as x nears 1.
        odds = jnp.exp(jnp.where(logit < 0, logit, -logit))
        return inside_unit(jnp.where(logit < 0, odds, 1.0) / (1 + odds))

    @smooth
    def from_uniform(self, u: Array, uc: Array) -> Array:
        return _with_ends(self, u, uc, 0.0, 1.0)

    @smooth
    def cdf(self, x: ArrayLike) -> Array:
        x, a, b = aligned(x, self.a, self.b)
        inner = jnp.where((x <= 0) | (x >= 1), 0.5, x)
        z = score(BETA, jnp.log(inner) - jnp.log1p(-inner) - jnp.log(a / b), a, b)
        return jnp.where(x <= 0, 0.0, jnp.where(x >= 1, 1.0, normal_cdf(z)))

    def log_prob(self, x: ArrayLike) -> Array:
        x, a, b = aligned(x, self.a, self.b)
        p, q = a / (a + b), b / (a + b)
        gap = jnp.where(p < q, x - p, q - (1 - x))
        value = _log_power_of_ratio(a - 1, x, p, gap) + _log_power_of_ratio(b - 1, 1 - x, q, -gap)
        return jnp.where((x < 0) | (x > 1), -jnp.inf, value + BETA.log_peak(a, b) - jnp.log(p * q))


class StudentT(AbstractTwoTailed):
    """Student's t distribution, shifted and scaled.

    It is `loc + scale * T`, where T has a density proportional to `(1 + t**2 / df)**(-(df + 1) /
    2)`. Only the moments of order below `df` are finite.

    Its quantile function is tabulated for each value of `df`. Derivatives in `df` are right up to
    the second order, and those of higher order are taken as zero.

    Args:
        df: The degrees of freedom, which need not be a whole number.
        loc: The median.
        scale: The scale. For `df > 2` the standard deviation is `scale * sqrt(df / (df - 2))`.
        shape: The shape of one draw, broadcast with the parameters. Its elements are independent.

    Raises:
        ValueError: If `loc` is not finite, `df` or `scale` is not positive and finite, or the
            shapes do not broadcast.

    Examples:
        >>> glr.StudentT(4.0, scale=0.01, shape=250).shape
        (250,)
    """

    df: Array
    loc: Array
    scale: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    made_from_normal: ClassVar[bool] = True
    _rules: ClassVar[tuple[Requirement, ...]] = (positive("df"), finite("loc"), positive("scale"))

    def __init__(
        self, df: Parameter, loc: Parameter = 0.0, scale: Parameter = 1.0, *, shape: Shape = ()
    ):
        self.df, self.loc, self.scale = self._checked(df=df, loc=loc, scale=scale)
        self.shape = self._shaped(shape, self.df, self.loc, self.scale)

    @smooth
    def from_normal(self, z: Array) -> Array:
        z, df, loc, scale = aligned(z, self.df, self.loc, self.scale)
        return loc + scale * jnp.sqrt(df) * jnp.sinh(quantile(STUDENT, z, df))

    @smooth
    def from_uniform(self, u: Array, uc: Array) -> Array:
        return _with_ends(self, u, uc, -jnp.inf, jnp.inf)

    @smooth
    def cdf(self, x: ArrayLike) -> Array:
        x, df, loc, scale = aligned(x, self.df, self.loc, self.scale)
        t = (jnp.where(jnp.isinf(x), 0.0, x) - loc) / (scale * jnp.sqrt(df))
        value = normal_cdf(score(STUDENT, jnp.arcsinh(t), df))
        return jnp.where(jnp.isinf(x), jnp.where(x < 0, 0.0, 1.0), value)

    def log_prob(self, x: ArrayLike) -> Array:
        x, df, loc, scale = aligned(x, self.df, self.loc, self.scale)
        width = scale * jnp.sqrt(df)
        t = (x - loc) / width
        # log(1 + t^2) = log(1 + 1 / t^2) + 2 log|t|, which is used where t^2 might overflow.
        far = jnp.abs(t) > 100
        size = jnp.log(jnp.where(far, jnp.where(t < 0, -t, t), 1.0))
        log_square = jnp.log1p(jnp.where(far, jnp.exp(-size), t) ** 2) + 2 * size
        return STUDENT.log_peak(df) - jnp.log(width) - (df + 1) / 2 * log_square


def _with_ends(source: AbstractTwoTailed, u: Array, uc: Array, low: float, high: float) -> Array:
    """The quantile by way of the normal score, which is infinite at the ends of the support."""
    end = (u == 0) | (uc == 0)
    x = source.from_normal(normal_quantile(jnp.where(end, 0.5, u), jnp.where(end, 0.5, uc)))
    x, u, uc = aligned(x, u, uc)
    return jnp.where(u == 0, low, jnp.where(uc == 0, high, x))


def _log_power_of_ratio(exponent: Array, x: Array, centre: Array, gap: Array) -> Array:
    """exponent log(x / centre), given gap = x - centre, without magnifying the ratio's rounding."""
    near = jnp.abs(gap) < centre / 2
    far = log_power(exponent, x) - exponent * jnp.log(centre)
    return jnp.where(near, exponent * jnp.log1p(jnp.where(near, gap, 0.0) / centre), far)
