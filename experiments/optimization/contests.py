"""Three quantiles to minimize, each with an exact formula by which to judge the result."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy import optimize
from scipy.special import ndtr

from ..models import portfolio


class Contest(NamedTuple):
    title: str
    fn: Callable[[Array, Array], Array]  # Of theta and standard normals.
    inputs: int
    level: float
    start: np.ndarray
    project: Callable[[Array], Array]
    exact: Callable[[np.ndarray], float]
    least: float

    def gaps(self, thetas: np.ndarray) -> np.ndarray:
        """The share of the start's excess over the least value that is left."""
        values = np.apply_along_axis(self.exact, -1, np.asarray(thetas, float))
        return (values - self.least) / (self.exact(self.start) - self.least)


def smooth() -> Contest:
    root = np.linalg.cholesky(portfolio.COVARIANCE)
    return Contest(
        "Smooth: VaR of 3 assets",
        lambda weights, z: -weights @ portfolio.MEANS - (weights @ root) @ z,
        3,
        portfolio.LEVEL,
        np.full(3, 1 / 3),
        optax.projections.projection_simplex,
        lambda weights: float(portfolio.exact(weights, portfolio.Z)),
        portfolio.least(portfolio.Z),
    )


def jumping() -> Contest:
    """Four sites pay for capacity, and a fixed fine if their normal demand exceeds it."""
    prices, fines = np.array([0.5, 0.7, 0.9, 1.1]), np.array([9.0, 6.0, 10.0, 8.0])
    demand, noise, level = 2.0, 2.0, 0.9
    fined = np.array(list(itertools.product([False, True], repeat=4)))

    def cost(capacity: Array, z: Array) -> Array:
        return prices @ capacity + jnp.sum(fines * (demand + z[:4] > capacity)) + noise * z[4]

    def exact(capacity: np.ndarray) -> float:
        chances = ndtr(np.where(fined, 1, -1) * (demand - capacity)).prod(axis=1)
        rest = optimize.brentq(
            lambda q: chances @ ndtr((q - fined @ fines) / noise) - level, -50, 50
        )
        return float(prices @ capacity + rest)

    start = np.full(4, demand + 0.5)
    least = optimize.minimize(exact, start, bounds=[(0, None)] * 4, tol=1e-12).fun
    project = optax.projections.projection_non_negative
    return Contest("Jumps: fines at 4 sites", cost, 5, level, start, project, exact, least)


def wide() -> Contest:
    """100 assets that share one factor. The weights sum to one, and may be negative."""
    generator = np.random.default_rng(0)
    means, betas, own = generator.uniform([0.02, 0.0, 0.1], [0.1, 0.2, 0.3], (100, 3)).T

    def loss(weights: Array, z: Array) -> Array:
        return -weights @ means - jnp.append(weights * own, weights @ betas) @ z

    def project(weights: Array) -> Array:
        return weights + (1 - weights.sum()) / 100

    def exact(weights: np.ndarray) -> float:
        deviation = np.hypot(np.linalg.norm(weights * own), weights @ betas)
        return float(portfolio.Z * deviation - weights @ means)

    start, whole = np.full(100, 0.01), {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    least = optimize.minimize(
        exact, start, method="SLSQP", constraints=whole, tol=1e-12, options={"maxiter": 1000}
    ).fun
    title = "100 parameters: VaR of 100 assets"
    return Contest(title, loss, 101, portfolio.LEVEL, start, project, exact, least)
