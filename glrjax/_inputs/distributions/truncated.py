"""The normal distribution, restricted to an interval."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..base import AbstractTwoTailed
from ..gaussian import FAR_SCORE, normal_cdf, normal_quantile
from ..numerics import LOG_SQRT_2PI, aligned, log, pinned, smooth
from ..parameters import Parameter, Requirement, Shape, finite, positive
from .continuous import ORDERED


def _within_reach(xp, loc, scale, low, high):
    # Further out, the mass of the interval times that of a tail underflows.
    reach = 9 if jnp.result_type(float) == jnp.float32 else 35
    return xp.maximum(low - loc, loc - high) <= reach * scale


_WITHIN_REACH = Requirement(
    ("loc", "scale", "low", "high"),
    _within_reach,
    "put the interval within 9 scales of `loc` (35 in float64)",
    "So far out, `low` plus an Exponential of rate (low - loc) / scale**2 is nearly the same.",
)


class TruncatedNormal(AbstractTwoTailed):
    """The normal distribution, restricted to an interval.

    It is `Normal(loc, scale)`, given that it lies between `low` and `high`. The ends are values of
    the variable itself, not numbers of standard deviations as in SciPy.

    Args:
        loc: The mean before truncation.
        scale: The standard deviation before truncation.
        low: The lower end, which may be `-inf`.
        high: The upper end, which may be `inf`.
        shape: The shape of one draw, broadcast with the parameters. Its elements are independent.

    Raises:
        ValueError: If `scale` is not positive, `low >= high`, the interval is more than 9 scales
            from `loc` (35 in float64), or the shapes do not broadcast.

    Examples:
        >>> round(float(glr.TruncatedNormal(low=0.0).cdf(1.0)), 3)
        0.683
    """

    loc: Array
    scale: Array
    low: Array
    high: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    fixed_support: ClassVar[bool] = False
    _rules: ClassVar[tuple[Requirement, ...]] = (
        finite("loc"),
        positive("scale"),
        ORDERED,
        _WITHIN_REACH,
    )

    def __init__(
        self,
        loc: Parameter = 0.0,
        scale: Parameter = 1.0,
        low: Parameter = -math.inf,
        high: Parameter = math.inf,
        *,
        shape: Shape = (),
    ):
        parameters = self._checked(loc=loc, scale=scale, low=low, high=high)
        self.loc, self.scale, self.low, self.high = parameters
        self.shape = self._shaped(shape, *parameters)

    @smooth
    def from_uniform(self, u: Array, uc: Array) -> Array:
        u, uc, loc, scale, low, high = aligned(u, uc, self.loc, self.scale, self.low, self.high)
        a, b = _score(low, loc, scale), _score(high, loc, scale)
        # Phi(z) = Phi(a) + u (Phi(b) - Phi(a)). Written with uc, neither tail has a difference.
        below = uc * normal_cdf(a) + u * normal_cdf(b)
        above = uc * normal_cdf(-a) + u * normal_cdf(-b)
        x = loc + scale * normal_quantile(below, above)
        return pinned(x, jnp.where(u == 0, low, jnp.where(uc == 0, high, jnp.clip(x, low, high))))

    @smooth
    def cdf(self, x: ArrayLike) -> Array:
        x, loc, scale, low, high = aligned(x, self.loc, self.scale, self.low, self.high)
        a, z, b = (_score(end, loc, scale) for end in (low, x, high))
        share = _mass(a, z) * jnp.exp(-log(_mass(a, b)))
        return jnp.where(x < low, 0.0, jnp.where(x >= high, 1.0, share))

    def log_prob(self, x: ArrayLike) -> Array:
        x, loc, scale, low, high = aligned(x, self.loc, self.scale, self.low, self.high)
        a, b = _score(low, loc, scale), _score(high, loc, scale)
        constant = log(_mass(a, b)) + jnp.log(scale) + LOG_SQRT_2PI
        value = -0.5 * ((x - loc) / scale) ** 2 - constant
        return jnp.where((x < low) | (x > high), -jnp.inf, value)


def _score(x: Array, loc: Array, scale: Array) -> Array:
    """(x - loc) / scale. An infinite x gives a constant at which the normal tail is 0."""
    infinite = jnp.isinf(x)
    far = jnp.where(x < 0, -FAR_SCORE, FAR_SCORE)
    return jnp.where(infinite, far, (jnp.where(infinite, 0.0, x) - loc) / scale)


def _mass(a: Array, b: Array) -> Array:
    """Phi(b) - Phi(a), from the nearer tail."""
    sign = jnp.where(a > 0, -1.0, 1.0)
    return sign * (normal_cdf(sign * b) - normal_cdf(sign * a))
