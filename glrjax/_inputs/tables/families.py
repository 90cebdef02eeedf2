"""The gamma, beta and Student distributions, each in a variable that makes it log-concave."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import LOG_NEGLIGIBLE, LOG_SQRT_2PI, exp_excess, stirling_error
from .tabulation import Family


def _gamma_deviance(y: Array, a: Array) -> Array:
    return a * exp_excess(y)


def _gamma_log_peak(a: Array) -> Array:
    return 0.5 * jnp.log(a) - LOG_SQRT_2PI - stirling_error(a)


# y = log(x / a), for x gamma with concentration a and rate 1.
GAMMA = Family(_gamma_deviance, _gamma_log_peak)


def _beta_deviance(y: Array, a: Array, b: Array) -> Array:
    # With p = a / (a + b) and q = 1 - p, the deviance is (a + b) log(q exp(-p y) + p exp(q y)).
    # The linear terms inside the log cancel, so near the mode they are left out.
    p, q = a / (a + b), b / (a + b)
    left, right = -p * y, q * y
    # Past exp(12) nothing cancels, and the direct form cannot overflow.
    far = (left > 12) | (right > 12)
    excess = q * exp_excess(jnp.where(far, 0.0, left)) + p * exp_excess(jnp.where(far, 0.0, right))
    direct = jnp.logaddexp(jnp.log(q) + left, jnp.log(p) + right)
    return (a + b) * jnp.where(far, direct, jnp.log1p(excess))


def _beta_log_peak(a: Array, b: Array) -> Array:
    peaks = _gamma_log_peak(jnp.stack(jnp.broadcast_arrays(a, b, a + b)))
    return peaks[0] + peaks[1] - peaks[2]


# y = logit(x) - log(a / b), for x beta.
BETA = Family(_beta_deviance, _beta_log_peak)


def _student_deviance(y: Array, df: Array) -> Array:
    # df log cosh(y), where cosh(y) = 1 + 2 sinh(y / 2)^2 and, far out, exp(|y|) / 2.
    far = 2 * jnp.abs(y) > -LOG_NEGLIGIBLE
    near = jnp.log1p(2 * jnp.sinh(jnp.where(far, 0.0, y) / 2) ** 2)
    return df * jnp.where(far, jnp.where(y < 0, -y, y) - math.log(2), near)


def _student_log_peak(df: Array) -> Array:
    return _beta_log_peak(df / 2, df / 2) + math.log(2)


# y = asinh(t / sqrt(df)), for t from Student's distribution.
STUDENT = Family(_student_deviance, _student_log_peak)
