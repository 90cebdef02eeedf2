"""Three assets with normal returns, and the least 95% VaR and CVaR of a long-only portfolio."""

import numpy as np
from jax import Array
from scipy import optimize, stats

import glrjax as glr

LEVEL = 0.95
MEANS, DEVIATIONS = np.array([0.04, 0.08, 0.12]), np.array([0.05, 0.12, 0.25])
COVARIANCE = np.outer(DEVIATIONS, DEVIATIONS) * (0.3 + 0.7 * np.eye(3))
Z = float(stats.norm.ppf(LEVEL))
RISKS = {"VaR": (glr.quantile, Z), "CVaR": (glr.cvar, float(stats.norm.pdf(Z)) / (1 - LEVEL))}


def loss(weights: Array, returns: Array) -> Array:
    return -weights @ returns


def exact(weights: np.ndarray, factor: float) -> np.ndarray:
    """Either risk of a normal loss is its mean plus a multiple of its deviation."""
    return factor * np.sqrt(np.sum(weights @ COVARIANCE * weights, axis=-1)) - weights @ MEANS


def least(factor: float) -> float:
    whole = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    return optimize.minimize(
        exact, np.full(3, 1 / 3), (factor,), bounds=[(0, 1)] * 3, constraints=whole, tol=1e-14
    ).fun
