"""Models of one to three inputs, whose true values have closed forms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import integrate, optimize, special, stats

import glrjax as glr

from .numerics import normal_pdf, slope

PAIR = glr.Uniform(shape=2)


def linear(theta: Array, u: Array) -> Array:
    """A sum of two exponentials. The true values are at theta = 1, where it is Gamma(2)."""
    return -theta * jnp.log(u[0]) - jnp.log(u[1])


def linear_density(z: Any) -> Any:
    return z * np.exp(-z)


def linear_cdf_slope(z: Any) -> Any:
    return -(z**2) * np.exp(-z) / 2


# A risk measure of the sum is homogeneous in the two terms' scales and symmetric in them, so its
# derivative in one scale is half its value.
def linear_quantile(level: float) -> tuple[float, float]:
    """The value and its derivative in theta."""
    value = float(special.gammaincinv(2, level))
    return value, value / 2


def linear_cvar(level: float) -> tuple[float, float]:
    """The value and its derivative in theta."""
    value = float(2 * special.gammaincc(3, linear_quantile(level)[0]) / (1 - level))
    return value, value / 2


def linear_distortion_risk(distortion: Callable[[float], float]) -> tuple[float, float]:
    """The value and its derivative in theta."""
    value = integrate.quad(lambda z: distortion((1 + z) * np.exp(-z)), 0, np.inf)[0]
    return value, value / 2


def cubic(theta: Any, z: Array) -> Array:
    """Of a standard normal. It has two stationary points, where GLR's weight is not integrable."""
    return (z + 1) * z * (z - 1)


def cubic_density_at_zero() -> float:
    roots = np.array([-1.0, 0.0, 1.0])
    return float(np.sum(normal_pdf(roots) / np.abs(3 * roots**2 - 1)))


def below_its_rate(theta: Array, x: Array) -> Array:
    """Ren and Fu's example, for `x` drawn from `Exponential(theta)`."""
    return x < theta


def below_its_rate_slope(theta: Any) -> Any:
    return 2 * theta * np.exp(-(theta**2))


def gamma_cdf_slope(a: float, x: float) -> float:
    """The derivative of the gamma distribution function in its shape."""
    return slope(lambda a: special.gammainc(a, x), a)


def beta_cdf_slope(a: float, b: float, x: float) -> float:
    """The derivative of the beta distribution function in its first shape."""
    return slope(lambda a: special.betainc(a, b, x), a)


class ConditionalMean(NamedTuple):
    """E[outer(U + Z) | given(x) = at], for a standard normal Z."""

    outer: Callable[[Array], Array]
    given: Callable[[dict[str, Array]], Array]
    inputs: dict[str, Any]
    at: float
    truth: Callable[[], float]

    def statistic(self, **options: Any) -> glr.Statistic:
        return glr.conditional_expectation(
            lambda _, x: self.outer(x["u"] + x["z"]),
            self.inputs,
            given=lambda _, x: self.given(x),
            at=self.at,
            **options,
        )


# Given the condition, U is one of its roots, with odds of U's density over the condition's slope.
def _exponential_truth() -> float:
    def root(rate: float) -> float:
        return optimize.brentq(lambda u: np.exp(rate * u) + u - 2, 0, 1)

    rates, chances = np.array([1.0, 2.0]), np.array([0.75, 0.25])
    roots = np.array([root(rate) for rate in rates])
    odds = chances * stats.t.pdf(roots, 4) / (rates * np.exp(rates * roots) + 1)
    return float(np.average(np.exp(roots + 0.5), weights=odds))


def _parabola_truth() -> float:
    roots = np.array([-1.0, 1.0])
    means = np.exp(0.5 - roots) * ((roots - 1) ** 2 + 1)
    return float(np.average(means, weights=normal_pdf(roots, 2) / 2))


def _cubic_truth() -> float:
    roots = np.array([1.0, 2.0, 3.0])
    return float(np.average(roots, weights=normal_pdf(roots, 2) / np.array([2, 1, 2])))


_HEAVY = {"u": glr.StudentT(4), "z": glr.Normal(), "v": glr.Bernoulli(0.25)}
_NORMAL = {"u": glr.Normal(2.0), "z": glr.Normal()}


def exponential_condition(exp: Callable[[Array], Array] = jnp.exp) -> ConditionalMean:
    """Zhou, Fu and Ryzhov's experiment 2. `exp` may be a stand-in that does not overflow."""
    return ConditionalMean(
        exp, lambda x: exp(x["u"] * (1 + x["v"])) + x["u"], _HEAVY, 2.0, _exponential_truth
    )


# Named as the experiments of Zhou, Fu and Ryzhov are.
CONDITIONAL_MEANS = {
    "2": exponential_condition(),
    "3 (i)": ConditionalMean(
        lambda y: y**2 * jnp.exp(-y), lambda x: 1 - x["u"] ** 2, _NORMAL, 0.0, _parabola_truth
    ),
    "3 (ii)": ConditionalMean(
        lambda y: y,
        lambda x: (x["u"] - 1) * (x["u"] - 2) * (x["u"] - 3),
        _NORMAL,
        0.0,
        _cubic_truth,
    ),
}
