"""Formulas for Poisson and binomial counts that keep their precision when the mean is large."""

import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import LOG_SQRT_2PI, exp_excess, polynomial, stirling_error


def count_excess(z: Array, mean: Array, p: Array | float = 0.0) -> Array:
    """How far the quantile at the normal score z lies above the mean, before it is floored.

    The count is binomial with success probability `p`; the limit p = 0 is Poisson.
    """
    # The expansion of the inverse incomplete beta function in 1 / deviation, which for p = 0 is
    # Giles's. With a variance of 320 it is off by about 1e-6 of a count, and by 1e-3 at z = 6.
    q, zz = 1 - p, z * z
    deviation, skew, pq = jnp.sqrt(mean * q), q - p, p * q
    terms = [
        (2 + 2 * p + skew * zz) / 6,
        -z * (2 - 14 * pq + (1 + 2 * pq) * zz) / 72,
        skew * (2 + pq) * polynomial([-16, 7, 3], zz) / 1620,
    ]
    return deviation * z + polynomial(terms, 1 / deviation)


def expanded_count(z: Array, mean: Array, p: Array | float = 0.0) -> Array:
    """floor(mean + count_excess), added as integers since float32 cannot count past 2^24."""
    whole = jnp.floor(mean)
    return whole.astype(int) + jnp.floor(mean - whole + count_excess(z, mean, p)).astype(int)


def count_log_mass(k: Array, rate: Array) -> Array:
    """log(rate^k exp(-rate) / k!), in Loader's saddle point form, where no large terms cancel."""
    # Where k = 0 the general formula is not used, and is kept away from its pole at rate 0.
    n, mean = jnp.where(k > 0, k, 1.0), jnp.where(k > 0, rate, 1.0)
    near = jnp.abs(mean - n) < n / 2
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, mean - n, 0.0) / n), jnp.log(mean / n))
    constant = 0.5 * jnp.log(n) + LOG_SQRT_2PI + stirling_error(n)
    at_zero = jnp.where(k == 0, -rate, -jnp.inf)
    return jnp.where(k > 0, -n * exp_excess(log_ratio) - constant, at_zero)
