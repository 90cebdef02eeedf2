"""Variates whose parameters differ from element to element, as functions of a normal score.

`Gamma` and `Poisson` build a table for each parameter value, which pays when many draws share
it. Inside a simulation the parameters often depend on the state, so the functions here use no
tables. Their operands have one shape, and `z` is a standard normal score.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike

from ..gaussian import log_normal_cdf, normal_tails
from ..numerics import common_floats, polynomial, smooth
from ..tables.families import GAMMA
from .counts import count_excess, count_log_mass, expanded_count

# Scores are clipped to this size, a tail probability of 1e-19. The expansions are monotone within.
_MAX_SCORE = 9.0

# From this shape on, the gamma quantile is taken from Temme's expansion.
_LARGE_SHAPE = 12.0

# With eta = z / sqrt(a), log(x / a) is the sum of _TEMME[k][n] eta^n / a^k. The coefficients come
# from matching powers in exp(y) - 1 - y = eta^2 / 2 + (log(dy/deta) - stirling_error(a)) / a, which
# says that y = log(x / a) and z carry the same probability. They converge for |eta| < 2 sqrt(pi).
# fmt: off
_TEMME = (
    (0.0, 1.0, -0.1666666667, 0.02777777778,
     -0.003703703704, 0.0002314814815, 5.878894768e-05, -2.553644915e-05,
     4.899078973e-06, -2.428276123e-07, -1.854062211e-07, 7.542464855e-08,
     -1.472162728e-08, 5.159887341e-10, 7.329864132e-10, -2.921357346e-10,
     5.717312239e-11, -1.500834941e-12, -3.239317851e-12, 1.282207791e-12),
    (-0.3333333333, 0.1388888889, -0.03641975309, 0.005967078189,
     -0.0001102292769, -0.0003051922072, 0.0001124610795, -1.970178218e-05,
     -6.157343168e-07, 1.626245548e-06, -5.63637717e-07, 9.357733837e-08,
     6.129947426e-09, -9.313998331e-09, 3.113240849e-09, -4.966674218e-10),
    (-0.03580246914, 0.0154063786, -0.002001273761, -0.001018484497,
     0.0007011398524, -0.0002084430523, 2.144372045e-05, 1.094295821e-05,
     -6.728450506e-06, 1.84329663e-06, -1.610688388e-07, -9.984764366e-08),
    (0.001450127376, -0.002848154408, 0.002058874228, -0.0008043372877,
     0.000130989528, 4.7234009e-05, -4.247862523e-05, 1.541435191e-05),
    (0.001969720063, -0.001135918132, 0.0001089579023, 0.0002478643486),
)
# fmt: on

# Counts with a mean below this are found by summing masses, and the others by an expansion.
_LARGE_MEAN = 32.0

# The tail beyond this score, 3e-5, is too small to be found as 1 minus a sum in float32.
_TAIL_SCORE = 4.0


@smooth
def log_gamma_variate(z: ArrayLike, a: ArrayLike) -> Array:
    """The log of the Gamma(a, 1) quantile at Phi(z), for `a` from 0.02 to 1e5.

    It can be differentiated to any order in both arguments.
    """
    z, a = common_floats(z, a)
    return jnp.log(a) + _gamma_quantile(z, a)


@jax.jit
def poisson_variate(z: ArrayLike, rate: ArrayLike) -> Array:
    """The Poisson quantile at Phi(z), as integers.

    As in JAX, a negative or NaN rate gives -1, and a count stops at the largest integer.
    """
    z, rate = common_floats(*jax.lax.stop_gradient((z, rate)))
    z, large = jnp.clip(z, -_MAX_SCORE, _MAX_SCORE), rate >= _LARGE_MEAN
    small_rate = jnp.where(large | ~(rate >= 0), 0.0, rate)
    summed = _summed_count(z, -small_rate, lambda k: small_rate / (k + 1))
    mean, most = jnp.maximum(rate, _LARGE_MEAN), jnp.iinfo(jnp.result_type(int)).max
    fits = mean + count_excess(z, mean) < float(most)
    expanded = jnp.where(fits, jnp.maximum(expanded_count(z, mean), 0), most)
    return jnp.where(rate >= 0, jnp.where(large, expanded, summed.astype(int)), -1)


@jax.jit
def binomial_variate(z: ArrayLike, n: ArrayLike, p: ArrayLike, unit: ArrayLike = 1.0) -> Array:
    """The binomial quantile at Phi(z), as a whole number of `unit`s. Invalid parameters give 0."""
    z, n, p, unit = common_floats(*jax.lax.stop_gradient((z, n, p, unit)))
    valid = (n >= 0) & (n < jnp.inf) & (p >= 0) & (p <= 1)
    n, p = jnp.where(valid, n, 0), jnp.where(valid, p, 0)
    # Count the rarer outcome. If that is failure, the count falls as z rises.
    failures = p > 0.5
    z = jnp.clip(jnp.where(failures, -z, z), -_MAX_SCORE, _MAX_SCORE)
    p = jnp.minimum(p, 1 - p)
    large = n * p >= _LARGE_MEAN
    small_p = jnp.where(large, 0.0, p)
    odds = small_p / (1 - small_p)
    summed = _summed_count(z, n * jnp.log1p(-small_p), lambda k: odds * (n - k) / (k + 1))
    # The whole part of a large mean is added last, or rounding would decide the floor.
    mean = jnp.maximum(n * p, _LARGE_MEAN)
    expanded = jnp.floor(mean) + jnp.floor(mean - jnp.floor(mean) + count_excess(z, mean, p))
    count = jnp.clip(jnp.where(large, expanded, summed), 0, n)
    return (jnp.where(failures, n - count, count) / unit).astype(int)


@smooth
def poisson_log_mass(k: ArrayLike, rate: ArrayLike) -> Array:
    """log P(K = k) for a Poisson count K and a whole number k. The rate may be 0."""
    return count_log_mass(*common_floats(k, rate))


@smooth
def binomial_log_mass(k: ArrayLike, n: ArrayLike, p: ArrayLike) -> Array:
    """log P(K = k) for a binomial count K and a whole number k. `p` may be 0 or 1, and `n` 0."""
    # Two independent Poisson counts with rates n p and n (1 - p) are binomial given that they add
    # up to n. Unlike the log factorials of the usual formula, these three terms are all small.
    k, n, p = common_floats(k, n, p)
    return count_log_mass(k, n * p) + count_log_mass(n - k, n * (1 - p)) - count_log_mass(n, n)


def _summed_count(z: Array, log_first: Array, ratio: Callable[[Array], Array]) -> Array:
    """The quantile at Phi(z) of a count with log P(0) = log_first and P(k + 1) / P(k) = ratio(k).

    Each loop runs until its last element is done, so the cost follows the largest count.
    """
    # Subtract masses from u until none of it is left. Above the median u is rounded, so the first
    # difference is formed from 1 - u, which keeps the chance of a rare event precise.
    u, uc = normal_tails(jnp.minimum(z, _TAIL_SCORE))
    first = jnp.exp(log_first)
    left = jnp.where(z < 0, u - first, -jnp.expm1(log_first) - uc)

    def subtract(k: Array, mass: Array, left: Array) -> tuple[Array, ...]:
        return k + 1, mass * ratio(k), left - mass * ratio(k)

    near, mass, _ = _each_while(
        lambda k, mass, left: (left > 0) & (mass * ratio(k) > 0),
        subtract,
        (jnp.zeros_like(z), first, left),
    )

    # For the rare scores beyond _TAIL_SCORE, go on up to where the masses are negligible beside
    # 1 - u, and come back down for as long as their sum is within it.
    uc = normal_tails(z)[1]
    negligible = uc * float(jnp.finfo(z.dtype).eps)
    top, mass = _each_while(
        lambda k, mass: (z > _TAIL_SCORE) & (mass * ratio(k) > negligible),
        lambda k, mass: (k + 1, mass * ratio(k)),
        (near, mass),
    )
    count, _, _ = _each_while(
        lambda k, mass, above: (k > near) & (above + mass <= uc),
        lambda k, mass, above: (k - 1, mass / ratio(k - 1), above + mass),
        (top, mass, jnp.zeros_like(z)),
    )
    return count


def _each_while(
    condition: Callable[..., Array],
    step: Callable[..., tuple[Array, ...]],
    state: tuple[Array, ...],
) -> tuple[Array, ...]:
    """A while loop for each element of the arrays in `state`."""

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        return jax.tree.map(functools.partial(jnp.where, condition(*state)), step(*state), state)

    return jax.lax.while_loop(lambda state: jnp.any(condition(*state)), advance, state)


@jax.custom_jvp
def _gamma_quantile(z: Array, a: Array) -> Array:
    """y = log(x / a) for the quantile x. In y the density is log-concave, with its mode at 0."""
    z = jnp.clip(z, -_MAX_SCORE, _MAX_SCORE)
    iterated = _iterated_quantile(z, jnp.minimum(a, _LARGE_SHAPE))
    return jnp.where(a < _LARGE_SHAPE, iterated, _temme_quantile(z, jnp.maximum(a, _LARGE_SHAPE)))


def _gamma_quantile_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    # Both slopes are differentiable functions of (z, y, a), so higher derivatives follow from them.
    (z, a), (dz, da) = primals, tangents
    y = _gamma_quantile(z, a)
    z = jnp.where(jnp.abs(z) <= _MAX_SCORE, z, jnp.where(z < 0, -_MAX_SCORE, _MAX_SCORE))
    dy = jnp.zeros_like(y)
    if not isinstance(dz, SymbolicZero):
        dy += GAMMA.quantile_slope(z, y, a) * dz
    if not isinstance(da, SymbolicZero):
        dy += _shape_slope(z, y, a) * da
    return y, dy


_gamma_quantile.defjvp(smooth(_gamma_quantile_jvp), symbolic_zeros=True)


def _shape_slope(z: Array, y: Array, a: Array) -> Array:
    """dy/da at a fixed probability."""
    small, ones = a < _LARGE_SHAPE, jnp.ones_like(a)
    small_a, large_a = jnp.where(small, a, _LARGE_SHAPE), jnp.where(small, _LARGE_SHAPE, a)
    y = jnp.where(small, y, 0.0)
    # The tail T(y, a) stays fixed, so dy/da = -(d log T / da) / (d log T / dy).
    (_, along_y, _), (along_a, _, _) = jax.jvp(
        lambda a: _gamma_tail(y, a, GAMMA.log_peak(a)), (small_a,), (ones,)
    )
    expanded = jax.jvp(lambda a: _temme_quantile(z, a), (large_a,), (ones,))[1]
    return jnp.where(small, -along_a / along_y, expanded)


def _temme_quantile(z: Array, a: Array) -> Array:
    eta = z * jax.lax.rsqrt(a)
    return polynomial([polynomial(row, eta) for row in _TEMME], 1 / a)


def _iterated_quantile(z: Array, a: Array) -> Array:
    """Solve log T(y) = log Phi(-|z|) by Halley's method, where T is the tail on the side of z."""
    log_peak, target = GAMMA.log_peak(a), log_normal_cdf(-jnp.abs(z))

    # P(X <= x) < x^a / Gamma(a + 1) bounds the root from below, closely when x is small. Elsewhere
    # Wilson and Hilferty's guess, that the cube root of X is normal, is the larger and the better.
    bound = (log_normal_cdf(z) - log_peak + jnp.log(a)) / a - 1
    cube_root = 1 - 1 / (9 * a) + z / (3 * jnp.sqrt(a))
    start = jnp.where(cube_root > 0, jnp.maximum(bound, 3 * jnp.log(cube_root)), bound)

    def improve(_: int, y: Array) -> Array:
        log_tail, slope, lower = _gamma_tail(y, a, log_peak)
        same_side = lower == (z < 0)
        log_wanted = jnp.where(same_side, log_tail, jnp.log(-jnp.expm1(log_tail)))
        slope = jnp.where(same_side, slope, -slope * jnp.exp(log_tail - log_wanted))
        newton = (target - log_wanted) / slope
        curvature = -a * jnp.expm1(y) - slope  # (log T)'' / (log T)'
        # Far from the root, Halley's correction is held to a factor of two, so it keeps its sign.
        return y + newton / jnp.clip(1 + newton * curvature / 2, 0.5, 2.0)

    # Each step cubes the error. These many reach the rounding error over the range of z and a.
    return jax.lax.fori_loop(0, 3 if z.dtype == jnp.float32 else 4, improve, start)


def _gamma_tail(y: Array, a: Array, log_peak: Array) -> tuple[Array, Array, Array]:
    """The log of one tail at x = a exp(y), its slope in y, and whether it is the lower tail.

    Over the density of y, the lower tail is the series (1 + x / (a + 1) (1 + x / (a + 2) (...)))
    / a, and the upper is Legendre's fraction 1 / (x + 1 - a + 1 (a - 1) / (x + 3 - a + ...)).
    Each converges quickly on its own side of x = a + 1.
    """
    x = a * jnp.exp(y)
    lower = x < a + 1
    below, above = jnp.where(lower, x, 0.0), jnp.where(lower, a + 1, x)

    def prepend(rest: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], None]:
        series, fraction = rest
        return (
            1 + below / (a + n) * series,
            above + (2 * n - 1) - a + n * (a - n) / fraction,
        ), None

    # Convergence is slowest at x = a + 1, where these lengths leave errors of about 1e-7 and 1e-11.
    length = 24 if y.dtype == jnp.float32 else 48
    terms = jnp.arange(length, 0, -1, dtype=y.dtype)
    (series, fraction), _ = jax.lax.scan(prepend, (jnp.ones_like(x), above + length), terms)
    hazard = jnp.where(lower, a / series, fraction)
    log_tail = log_peak - GAMMA.deviance(y, a) - jnp.log(hazard)
    return log_tail, jnp.where(lower, hazard, -hazard), lower
