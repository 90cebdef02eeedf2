"""Puts the differences that a model compares on one scale, whatever their units and skewness.

Otherwise, of two ways to fail, the one in smaller units would always seem the nearer. Each
difference is taken for a shifted lognormal with its first three moments, and is measured by the
normal score behind that.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# For each comparison, three numbers for each of its elements.
Scales = dict[int, Float[Array, "3 *elements"]]

_LEAST_SPREAD = 0.01  # As a share of the mean. Below it, rounding spoils the moments.
_NOISE = 0.2  # The skewness that a thousand normal draws can show.


def powers(x: Array) -> Float[Array, "3 *elements"]:
    x = jnp.where(jnp.isfinite(x), x, 0)
    return jnp.stack([x, x**2, x**3])


def fitted(means: Float[np.ndarray, "3 *elements"]) -> Float[np.ndarray, "3 *elements"]:
    """From the means of `powers`: the mean, the standard deviation, and the coefficient of
    variation of the lognormal, which is negative for a long lower tail."""
    mean, square, cube = np.nan_to_num(means.astype(float), posinf=0, neginf=0)
    variance, least = square - mean**2, (_LEAST_SPREAD * mean) ** 2
    spread = np.sqrt(np.maximum(variance, least) + (square == 0))
    skew = np.where(variance > least, (cube - 3 * mean * variance - mean**3) / spread**3, 0)
    skew = np.sign(skew) * np.maximum(np.abs(skew) - _NOISE, 1e-2)
    variation = 2 * np.sinh(np.arcsinh(np.where(skew == 0, 1e-2, skew) / 2) / 3)
    return np.stack([mean, spread, variation]).astype(means.dtype)


def standardized(x: Array, scale: Float[Array, "3 *elements"] | None) -> Array:
    """An increasing function of x that is zero at zero, in standard deviations."""
    if scale is None:
        return x
    mean, spread, variation = scale

    def score(x: Array | float) -> Array:
        # The short tail of a lognormal ends, so on that side the scale stays linear.
        y = variation * (x - mean) / spread
        return (jnp.log1p(jnp.maximum(y, 0)) + jnp.minimum(y, 0)) / jnp.sqrt(
            jnp.log1p(variation**2)
        )

    return jnp.sign(variation) * (score(x) - score(0.0))
