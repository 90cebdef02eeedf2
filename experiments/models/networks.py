"""Networks of random activities, in which the longest path is the time to finish."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize
from scipy.special import ndtr

import glrjax as glr

from .numerics import gauss_grid, normal_pdf, slope

# Three exponential and three lognormal activities: as Peng et al. draw them, and directly.
NETWORK = {"u": glr.Uniform(shape=3), "z": glr.Normal(shape=3)}
DURATIONS = glr.Exponential(shape=3), glr.LogNormal(shape=3)


def longest_path(y: Any, xp: Any = jnp) -> Any:
    """Of six durations. `xp` is `jax.numpy` or `numpy`."""
    return xp.maximum(xp.maximum(y[0] + y[3], y[1] + y[4]), y[0] + y[2] + y[4]) + y[5]


def activities(x: dict[str, Array]) -> Array:
    return jnp.concatenate([-jnp.log(x["u"]), jnp.exp(x["z"])])


def network(theta: Any, x: dict[str, Array]) -> Array:
    """On `NETWORK`, with every duration scaled by theta. The true values are at 1."""
    return theta * longest_path(activities(x))


def network_time(theta: Any, x: tuple[Array, Array]) -> Array:
    """On `DURATIONS`, with no parameter."""
    return longest_path([*x[0], *x[1]])


def network_with_last_scaled(theta: Any, x: tuple[Array, Array]) -> Array:
    """On `DURATIONS`, with the last activity scaled by theta."""
    return longest_path([*x[0], x[1][0], x[1][1], theta * x[1][2]])


def _lognormal_below(limit: Any) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and probabilities for a standard lognormal below `limit`, on a new last axis."""
    top = np.log(limit)
    logs, weights = gauss_grid(np.minimum(top - 1, -6.0), top, 32)
    return np.exp(logs), normal_pdf(logs) * weights


def network_cdf(z: float, last_scale: float = 1.0) -> float:
    """By quadrature over activities 5, 4 and 0, given which the three paths are independent."""
    y5, mass5 = _lognormal_below(z / last_scale)
    left = z - last_scale * y5
    y4, mass4 = _lognormal_below(left)
    before4 = left[:, None] - y4
    y0, weights = gauss_grid(0.0, before4, 32)
    through3 = ndtr(np.log(left[:, None, None] - y0))
    through2 = 1 - np.exp(y0 - before4[..., None])
    through0 = np.sum(weights * np.exp(-y0) * through3 * through2, axis=-1)
    through1 = 1 - np.exp(-before4)
    return float(mass5 @ np.sum(mass4 * through0 * through1, axis=-1))


@functools.cache
def network_density(z: float) -> float:
    return slope(network_cdf, z)


@functools.cache
def network_quantile(level: float) -> tuple[float, float]:
    """The quantile, and its derivative in the last activity's scale."""
    z = optimize.brentq(lambda z: network_cdf(z) - level, 0.1, 100, xtol=1e-9)
    return z, -slope(functools.partial(network_cdf, z), 1.0) / network_density(z)


PATHS = [(1, 4, 10), (1, 4, 8, 11), (2, 5, 10), (2, 5, 8, 11), (2, 6, 9, 11), (3, 7, 9, 11)]

# For each shape of the links' law, the points at which `eleven_link_cdf` is 0.025 and 0.975.
ELEVEN_LINK_INTERVALS = {
    0.5: (2.66, 46.1),
    1: (2.64, 10.53),
    1.5: (2.77, 7.15),
    2: (2.89, 6.04),
    3: (3.09, 5.2),
}


def weibull_links(shape: Any) -> glr.Weibull:
    return glr.Weibull(1.0, shape, shape=11)


def eleven_links(theta: Any, y: Any, xp: Any = jnp) -> Any:
    """Puchhammer and L'Ecuyer's network. `xp` is `jax.numpy` or `numpy`."""
    return xp.max(xp.stack([sum(y[link - 1] for link in path) for path in PATHS]), axis=0)


def eleven_link_cdf(shape: float, points: Any) -> np.ndarray:
    """By plain simulation in NumPy, with a standard error of at most 0.001."""
    links = np.random.default_rng(0).weibull(shape, (11, 2**18))
    return np.mean(eleven_links(None, links, np)[:, None] <= np.asarray(points), axis=0)
