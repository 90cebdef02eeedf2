"""The Poisson distribution, drawn in a time that does not depend on its rate."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike

from ..base import AbstractTwoTailed
from ..gaussian import normal_cdf, normal_quantile
from ..numerics import aligned
from ..parameters import Parameter, Requirement, Shape
from ..tables.searching import lookup, search
from .counts import count_excess, count_log_mass, expanded_count
from .discrete import is_count

# Up to this rate, this many masses hold all but 1e-22 of the probability.
_TABULATED_RATE, _TABULATED = 320.0, 512

# Normal scores are held within this, where the expansion for larger rates still increases.
_MAX_SCORE = 15


class Poisson(AbstractTwoTailed):
    """The Poisson distribution.

    `P(k) = rate**k * exp(-rate) / k!` for `k >= 0`. The time for a draw does not depend on the
    rate. Draws are integers, and derivatives in `rate` come from the score function.

    Args:
        rate: The mean.
        shape: The shape of one draw, broadcast with the parameters. Its elements are independent.

    Raises:
        ValueError: If `rate` is outside (0, 1e9], or the shapes do not broadcast.

    Examples:
        >>> glr.Poisson([2.0, 5.0], shape=(7, 2)).shape
        (7, 2)
    """

    rate: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    discrete: ClassVar[bool] = True
    _rules: ClassVar[tuple[Requirement, ...]] = (
        Requirement(
            ("rate",),
            lambda xp, rate: (rate > 0) & (rate <= 1e9),
            "be positive and at most 1e9",
            "If it is being optimized, project it or write it as the exp of a free parameter.",
        ),
    )

    def __init__(self, rate: Parameter = 1.0, *, shape: Shape = ()):
        (self.rate,) = self._checked(rate=rate)
        self.shape = self._shaped(shape, self.rate)

    def from_uniform(self, u: Array, uc: Array) -> Array:
        z, rate = aligned(jnp.clip(normal_quantile(u, uc), -_MAX_SCORE, _MAX_SCORE), self.rate)
        expanded = expanded_count(z, rate)
        return jnp.where(rate <= _TABULATED_RATE, search(self._masses(), u, uc), expanded)

    def cdf(self, x: ArrayLike) -> Array:
        x, rate = aligned(x, self.rate)
        count = jnp.floor(jnp.clip(x, 0, 2e9))  # Far above any count, and within an int32.
        if jnp.result_type(x, rate) == jnp.float64:
            return jnp.where(x < 0, 0.0, special.gammaincc(count + 1, rate))
        # In float32 JAX's incomplete gamma function fails at large rates, so invert `from_uniform`.
        index = jnp.minimum(count, _TABULATED - 1).astype(int)
        tabulated = jnp.minimum(lookup(jnp.cumsum(self._masses(), axis=-1), index), 1)
        large = jnp.where(rate <= _TABULATED_RATE, _TABULATED_RATE, rate)
        root = jnp.sqrt(large)
        # Twelve deviations out, the cdf is 0 or 1 to within 1e-26.
        target = jnp.clip(count + 1 - large, -12 * root, 12 * root)
        z = target / root
        for _ in range(4):  # Newton's method, with the slope of the first two terms.
            z = z - (count_excess(z, large) - target) / (root + z / 3)
        return jnp.where(x < 0, 0.0, jnp.where(rate <= _TABULATED_RATE, tabulated, normal_cdf(z)))

    def log_prob(self, x: ArrayLike) -> Array:
        x, rate = aligned(x, self.rate)
        return jnp.where(is_count(x), count_log_mass(x, rate), -jnp.inf)

    def _masses(self) -> Array:
        return jnp.exp(count_log_mass(*aligned(jnp.arange(_TABULATED), self.rate[..., None])))
