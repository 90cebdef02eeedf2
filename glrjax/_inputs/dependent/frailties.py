"""The mixing variables of Archimedean copulas, held as logarithms since they span many decades."""

import functools
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..base import AbstractTwoTailed
from ..gaussian import normal_cdf, normal_quantile
from ..numerics import LOG_NEGLIGIBLE, aligned, log1mexp, log_exprel, polynomial, promoting, smooth
from ..tables.families import GAMMA
from ..tables.interpolation import quantile, score
from ..tables.searching import lookup, search

_TABULATED = 128  # Counts below this are found from their masses, and larger ones by a formula.
_LOG_LARGEST_COUNT = -LOG_NEGLIGIBLE  # Above this, rounding a count up no longer changes it.

# The inverse of E1 is tabulated for log(s) from _FIRST to _LAST, with _PER_UNIT cells to the unit.
_FIRST, _LAST, _PER_UNIT = -48, 4, 32


class LogGamma(AbstractTwoTailed):
    """The logarithm of a gamma variable with rate 1."""

    concentration: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    made_from_normal: ClassVar[bool] = True

    def __init__(self, concentration: Array):
        self.concentration, self.shape = concentration, concentration.shape

    @smooth
    def from_normal(self, z: Array) -> Array:
        z, a = aligned(z, self.concentration)
        return jnp.log(a) + quantile(GAMMA, z, a)

    @smooth
    def from_uniform(self, u: Array, uc: Array) -> Array:
        z = normal_quantile(u, uc)
        x, z = aligned(self.from_normal(jnp.where(jnp.isinf(z), 0.0, z)), z)
        return jnp.where(jnp.isinf(z), z, x)

    @smooth
    def cdf(self, x: ArrayLike) -> Array:
        x, a = aligned(x, self.concentration)
        return normal_cdf(score(GAMMA, x - jnp.log(a), a))

    def log_prob(self, x: ArrayLike) -> Array:
        x, a = aligned(x, self.concentration)
        value = GAMMA.log_peak(a) - GAMMA.deviance(jnp.where(jnp.isinf(x), 0.0, x) - jnp.log(a), a)
        return jnp.where(jnp.isinf(x), -jnp.inf, value)


class LogLogarithmic(AbstractTwoTailed):
    """log K, where P(K = k) = p^k / (k theta) for k >= 1, and p = 1 - exp(-theta)."""

    theta: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    discrete: ClassVar[bool] = True

    def __init__(self, theta: Array):
        self.theta, self.shape = theta, ()

    @promoting
    def from_uniform(self, u: Array, uc: Array) -> Array:
        # With p = exp(-decay), the midpoint rule turns P(K > k) into E1(decay m) / theta, where
        # m = k + 1/2 + (decay + 1 / k) / 24. This is inverted for the counts beyond the table.
        theta, log_decay = self.theta, self._log_decay()
        log_m = _log_inverse_e1(theta * uc) - log_decay
        m = jnp.exp(jnp.clip(log_m, 0, _LOG_LARGEST_COUNT))
        count = jnp.maximum(jnp.ceil(m - 0.5 - (jnp.exp(log_decay) + 1 / m) / 24), _TABULATED)
        beyond = jnp.where(log_m < _LOG_LARGEST_COUNT, jnp.log(count), log_m)

        log_counts = jnp.log(jnp.arange(1.0, _TABULATED))
        masses = jnp.exp(self.log_prob(log_counts))
        rest = _tail(theta, log_decay, _TABULATED - 1)
        k = search(jnp.append(masses, rest), u, uc) + 1
        return jnp.where(k < _TABULATED, jnp.log(k.astype(beyond.dtype)), beyond)

    @promoting
    def log_prob(self, x: ArrayLike) -> Array:
        # (k - 1) log(p) + log(p / theta) - log(k), where k - 1 = exp(x) (1 - exp(-x)).
        (x,) = aligned(x)
        value = jnp.exp(x + self._log_decay()) * jnp.expm1(-x) + log_exprel(self.theta) - x
        return jnp.where(x < 0, -jnp.inf, value)

    def _log_decay(self) -> Array:
        """log(-log p). For large theta, -log p = exp(-theta) (1 + exp(-theta) / 2 + ...)."""
        large = 2 * self.theta > -LOG_NEGLIGIBLE  # The next term, in exp(-2 theta), is then lost.
        direct = jnp.log(-log1mexp(jnp.where(large, 1.0, self.theta)))
        return jnp.where(large, jnp.exp(-self.theta) / 2 - self.theta, direct)


def _tail(theta: Array, log_decay: Array, k: int) -> Array:
    """P(K > k) for large k, by the midpoint rule."""
    log_t = log_decay + jnp.log(k + 0.5 + (jnp.exp(log_decay) + 1 / k) / 24)
    # E1(t) is the integral of exp(-exp(s)) from log(t) up. Below s = -36 the integrand is 1, and
    # above exp(s) = t + 36 it is negligible.
    low, high = jnp.maximum(log_t, LOG_NEGLIGIBLE), jnp.log(jnp.exp(log_t) - LOG_NEGLIGIBLE)
    points, weights = np.polynomial.legendre.leggauss(128)
    s = high - (high - low) * (1 - jnp.asarray(points)) / 2
    integral = (high - low) / 2 * jnp.sum(jnp.asarray(weights) * jnp.exp(-jnp.exp(s)))
    return (integral + (low - log_t)) / theta


def _log_inverse_e1(s: Array) -> Array:
    """log(t), where the exponential integral E1(t) equals s."""
    position = jnp.clip(jnp.log(s), _FIRST, _LAST) * _PER_UNIT
    cell = jnp.minimum(jnp.floor(position), _LAST * _PER_UNIT - 1)
    index = cell.astype(jnp.int32) - _FIRST * _PER_UNIT
    cubic = [lookup(jnp.asarray(row), index) for row in _inverse_e1_table()]
    return polynomial(cubic, position - cell) - s


@functools.cache
def _inverse_e1_table() -> np.ndarray:
    """Cubics for log(t) + s against log(s). It tends to minus Euler's constant as s grows."""
    from scipy.special import exp1  # Here, so that only users of the Frank copula wait for it.

    s = np.exp(np.arange(_FIRST * _PER_UNIT, _LAST * _PER_UNIT + 1) / _PER_UNIT)
    log_t = np.log(np.log1p(1 / np.expm1(s)))
    for _ in range(12):  # Newton's method on log E1, which is concave in log(t).
        t = np.exp(log_t)
        log_t = log_t + np.log(exp1(t) / s) * exp1(t) * np.exp(t)
    y, slope = log_t + s, -s * np.expm1(np.exp(log_t)) / _PER_UNIT
    rise, start, end = np.diff(y), slope[:-1], slope[1:]
    return np.stack([y[:-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise])
