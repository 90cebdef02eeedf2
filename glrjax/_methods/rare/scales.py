"""Puts the sums whose signs a model tests on one scale, whatever their units and skewness.

Otherwise, of two ways to fail, the one in smaller units would always seem the nearer. Each sum
`a + b` is taken for a shifted lognormal with its first three moments, and is measured by the normal
score behind that. Where a positive quantity must come close to zero, as a uniform must to be below
a small probability, the log of the ratio of a to -b stands in for the sum.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# For each comparison, some numbers for each of its elements.
Scales = dict[int, Float[Array, "7 *elements"]]

_LEAST_SPREAD = 0.01  # As a share of the mean. Below it, rounding spoils the moments.
_NOISE = 0.2  # The skewness that a thousand normal draws can show.


def _log_ratio(a: Any, b: Any) -> Array:
    """It has the sign of `a + b`, if they have opposite signs."""
    high, low = jnp.maximum(a, b), jnp.minimum(a, b)
    return jnp.log(jnp.maximum(high, 1e-30)) - jnp.log(jnp.maximum(-low, 1e-30))


def powers(a: Any, b: Any) -> Float[Array, "7 *elements"]:
    """Three of the sum, three of the log ratio, and whether that is undefined."""
    forms = (jnp.where(jnp.isfinite(x), x, 0) for x in (a + b, _log_ratio(a, b)))
    undefined = jnp.sign(a) * jnp.sign(b) >= 0
    return jnp.stack([*(x**k for x in forms for k in (1, 2, 3)), undefined])


def _lognormal(mean: np.ndarray, square: np.ndarray, cube: np.ndarray) -> np.ndarray:
    """The mean, the standard deviation, and the coefficient of variation of the lognormal, which
    is negative for a long lower tail."""
    variance, least = square - mean**2, (_LEAST_SPREAD * mean) ** 2
    spread = np.sqrt(np.maximum(variance, least) + (square == 0))
    skew = np.where(variance > least, (cube - 3 * mean * variance - mean**3) / spread**3, 0)
    skew = np.where(np.abs(skew) > _NOISE + 0.01, skew - np.sign(skew) * _NOISE, 0.01)
    return np.stack([mean, spread, 2 * np.sinh(np.arcsinh(skew / 2) / 3)])


def fitted(means: Float[np.ndarray, "7 *elements"]) -> Float[np.ndarray, "7 *elements"]:
    """From the means of `powers`: a lognormal for each form, and whether to take the log ratio."""
    finite = np.nan_to_num(means.astype(float), posinf=0, neginf=0)
    plain, logs = _lognormal(*finite[:3]), _lognormal(*finite[3:6])
    # It is taken if zero is in its long tail, and not in that of the sum.
    long = [
        (mean * variation < 0) & (np.abs(variation) > 0.05) for mean, _, variation in (plain, logs)
    ]
    chosen = (finite[6] == 0) & long[1] & ~long[0]
    return np.concatenate([plain, logs, chosen[None]]).astype(means.dtype)


def standardized(a: Any, b: Any, scale: Float[Array, "7 *elements"] | None) -> Array:
    """An increasing function of `a + b` that is zero at zero, in standard deviations."""
    if scale is None:
        return a + b
    logs = scale[6] > 0
    mean, spread, variation = (jnp.where(logs, scale[3 + k], scale[k]) for k in range(3))

    def score(x: Array | float) -> Array:
        # The short tail of a lognormal ends, so on that side the scale stays linear.
        y = variation * (x - mean) / spread
        return jnp.log1p(jnp.maximum(y, 0)) + jnp.minimum(y, 0)

    x = jnp.where(logs, _log_ratio(a, b), a + b)
    return jnp.sign(variation) * (score(x) - score(0.0)) / jnp.sqrt(jnp.log1p(variation**2))
