"""Rare events: published reliability problems, simulators, and a design problem.

The published problems are those of the otbenchmark package of Baudin, Jebroun, Fekhari and
Chabridon, version 0.2.1, under its names and with its probabilities. Each fails if g < 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from scipy import integrate, optimize, stats


class Problem(NamedTuple):
    """`g` takes NumPy or JAX's copy of it, and `dim` standard normal scores on the first axis."""

    g: Callable[[Any, Any], Any]
    dim: int
    probability: float

    def run(self, theta: Any, key: jax.Array) -> jax.Array:
        return self.g(jnp, random.normal(key, (self.dim,))) < theta


def _four_branch(xp, z):
    along, across = (z[0] + z[1]) / 2**0.5, z[0] - z[1]
    bowl = 3 + 0.1 * across**2
    ways = [bowl - along, bowl + along, across + 7 / 2**0.5, 7 / 2**0.5 - across]
    return xp.min(xp.stack(ways), axis=0)


def _rp8(xp, z):
    def lognormal(k, mean, deviation):
        variance = np.log1p((deviation / mean) ** 2)
        return mean * xp.exp(variance**0.5 * z[k] - variance / 2)

    x = [lognormal(k, 120, 12) for k in range(4)]
    return x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * lognormal(4, 50, 10) - 5 * lognormal(5, 40, 8)


def _rp25(xp, z):
    return xp.maximum(z[0] ** 2 - 8 * z[1] + 16, -16 * z[0] + z[1] + 32)


def _rp28(xp, z):
    return (78064 + 11710 * z[0]) * (0.0104 + 0.00156 * z[1]) - 146.14


def _rp54(xp, z):
    log_cdf = jax.scipy.special.log_ndtr if xp is jnp else stats.norm.logcdf
    return -log_cdf(z).sum(axis=0) - 8.951


def _rp77(xp, z):
    x = 10 + 0.5 * z[0], z[1], 4 + z[2]
    return xp.where(x[2] <= 5, x[0] - x[1] - x[2], x[2] - x[1])


def _rp91(xp, z):
    laws = (0.07433, 0.005), (0.1, 0.01), (13, 60), (4751, 48), (-684, 11)
    a, b, c, d, e = (mean + deviation * z[k] for k, (mean, deviation) in enumerate(laws))
    first = 0.847 + 0.96 * b + 0.986 * c - 0.216 * d + 0.077 * b**2 + 0.11 * c**2 + 7 / 378 * d**2
    first = first - c * b - 0.106 * b * d - 0.11 * c * d
    second = 84000 * a / xp.sqrt(c**2 + d**2 - c * d + 3 * e**2) - 1
    return xp.minimum(xp.minimum(first, second), 84000 * a / xp.abs(d) - 1)


def _rp110(xp, z):
    first = xp.where(z[0] <= 3.5, 0.85 - 0.1 * z[0], 4 - z[0])
    return xp.minimum(first, xp.where(z[1] <= 2, 2.3 - z[1], 0.5 - 0.1 * z[1]))


PUBLISHED = {
    "four-branch": Problem(_four_branch, 2, 2.2228e-3),
    "RP8": Problem(_rp8, 6, 7.8979e-04),
    "RP25": Problem(_rp25, 2, 4.1486e-5),
    "RP28": Problem(_rp28, 2, 1.4533e-07),
    "RP54": Problem(_rp54, 20, 9.98e-4),
    "RP63": Problem(lambda xp, z: 0.1 * (z[1:] ** 2).sum(axis=0) - 4.5 - z[0], 100, 0.000379),
    "RP77": Problem(_rp77, 3, 2.87e-7),
    "RP91": Problem(_rp91, 5, 6.97e-4),
    "RP107": Problem(lambda xp, z: 5 * 10**0.5 - z.sum(axis=0), 10, 2.92e-7),
    "RP110": Problem(_rp110, 2, 3.19e-5),
    "RP111": Problem(lambda xp, z: 12.5 - xp.abs(z[0] * z[1]), 2, 7.65e-7),
}


def plane(t, key):
    """A plane in 100 dimensions."""
    return random.normal(key, (100,)).sum() / 10 > t


def branches(t, key):
    """A series system with four separate ways to fail, one of them in other units."""
    a, b = random.normal(key, (2,))
    return (jnp.abs(a) - 0.2 * b**2 > t) | (b - 0.5 > t) | (-1e6 * (b + 0.5) > 1e6 * t)


def ruin(t, key):
    """A walk with a downward drift passes t within 100 steps."""

    def step(state, key):
        x = state[0] + random.normal(key) - 0.5
        return (x, state[1] | (x > t)), None

    return jax.lax.scan(step, (0.0, False), random.split(key, 100))[0][1]


def lognormals(t, key):
    """A sum of 20, which one large term takes past t."""
    return random.lognormal(key, shape=(20,)).sum() > t


def defaults(t, key):
    """Over 120 of 500 obligors default."""
    common, own = random.split(key)
    return (0.4 * random.normal(common) + 0.84**0.5 * random.normal(own, (500,)) > t).sum() > 120


def _branches(t):
    def inner(b):
        return 2 * stats.norm.pdf(b) * stats.norm.sf(t + 0.2 * b * b)

    return 2 * stats.norm.sf(t + 0.5) + integrate.quad(inner, -t - 0.5, t + 0.5, epsabs=0)[0]


def _ruin(t):
    """Back through the steps, by Gauss-Legendre quadrature over the distance below t."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    gaps, weights = np.append(40 * (nodes + 1), t), np.append(40 * weights, 0)
    kernel, chance = stats.norm.pdf(gaps[None] - gaps[:, None] - 0.5) * weights, 0 * gaps
    for _ in range(100):
        chance = stats.norm.sf(gaps + 0.5) + kernel @ chance
    return chance[-1]


def _lognormals(t):
    """The last term is the largest, and is integrated out given the others."""
    others = np.exp(np.random.default_rng(0).standard_normal((400_000, 19)))
    return 20 * stats.norm.sf(np.log(np.maximum(t - others.sum(1), others.max(1)))).mean()


def _defaults(t):
    def inner(y):
        return stats.norm.pdf(y) * stats.binom.sf(
            120, 500, stats.norm.sf((t - 0.4 * y) / 0.84**0.5)
        )

    return integrate.quad(inner, 0, 9, epsabs=0)[0]


# Each with its theta, and its probability as a function of that.
SIMULATORS = {
    "plane": (plane, 5.0, stats.norm.sf),
    "branches": (branches, 4.6, _branches),
    "ruin": (ruin, 13.0, _ruin),
    "lognormals": (lognormals, 200.0, _lognormals),
    "defaults": (defaults, 2.33, _defaults),
}


def truth(name: str) -> tuple[float, float]:
    """A simulator's probability, and its derivative."""
    _, t, probability = SIMULATORS[name]
    return probability(t), (probability(t + 1e-3) - probability(t - 1e-3)) / 2e-3


_DRAWS = np.random.default_rng(0).standard_normal((2, 1000)).astype(np.float32)
THRESHOLDS, EXPOSURES = -2.3 + 0.3 * _DRAWS[0], np.exp(0.8 * _DRAWS[1])


def portfolio_loss(exposures, key):
    """Of obligors with one common factor."""
    common, own = random.split(key)
    worth = 0.2**0.5 * random.normal(common) + 0.8**0.5 * random.normal(own, exposures.shape)
    return jnp.sum(exposures * (worth < THRESHOLDS[: len(exposures)]))


def bars_fail(areas, key):
    """Two bars in series carry one load."""
    z = random.normal(key, (3,))
    return jnp.any(areas * jnp.exp(0.1 * z[1:]) < jnp.exp(0.2 * z[0]))


def bars_cost(areas, key=None):
    return areas[0] + 2 * areas[1]


def bars_probability(areas) -> float:
    z = np.linspace(-2, 10, 4001)
    a, b = (stats.norm.cdf((0.2 * z - np.log(area)) / 0.1) for area in np.asarray(areas, float))
    return float(np.trapezoid(stats.norm.pdf(z) * (a + b - a * b), z))


def cheapest_bars(limit: float) -> np.ndarray:
    safe = {"type": "ineq", "fun": lambda areas: np.log(limit / bars_probability(areas))}
    return optimize.minimize(bars_cost, np.array([3.0, 3.0]), constraints=safe).x
