"""Three assets with normal returns: the long-only weights of least 95% VaR, and of least CVaR."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy import optimize, stats

import glrjax as glr

from .reporting import table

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


def run(quick: bool, out: pathlib.Path) -> str:
    keys = jax.random.split(jax.random.key(0), 2 if quick else 20)
    returns, start = glr.MultivariateNormal(MEANS, COVARIANCE), jnp.full(3, 1 / 3)
    simplex, rows = optax.projections.projection_simplex, []
    for name, (risk, factor) in RISKS.items():
        for batch in (32,) if quick else (32, 1024):
            objective = risk(loss, returns, level=LEVEL, n_samples=batch)
            ends = [glr.minimize(objective, start, key, project=simplex).theta for key in keys]
            gaps = exact(np.array(ends, float), factor) / least(factor) - 1
            within = f"{np.sum(gaps < 0.01)} of {len(keys)}"
            rows.append([name, f"{batch:,}", within, f"{np.median(gaps):.2%}", f"{gaps.max():.2%}"])
    return table(
        "Portfolios after 1,000 steps from equal weights. A gap is the exact risk over the least.",
        ["risk", "runs a step", "keys within 1%", "median gap", "worst gap"],
        rows,
    )
