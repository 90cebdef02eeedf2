"""A chance constraint: the cheapest capacities that cover four demands with probability 0.95."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, stats

import glrjax as glr

from .reporting import table

PRICES = np.array([1.0, 2.0, 3.0, 4.0])
MEANS, DEVIATIONS = np.array([3.0, 2.0, 4.0, 1.0]), np.array([1.0, 0.5, 0.8, 0.3])
REQUIRED = 0.95


def cost(capacity: Array, key: Array) -> Array:
    return PRICES @ capacity


def shortage(capacity: Array, demand: Array) -> Array:
    """Its mean is at most zero if the demands are covered often enough."""
    return REQUIRED - jnp.all(demand <= capacity)


def coverage(capacity: np.ndarray) -> np.ndarray:
    return stats.norm.cdf(capacity, MEANS, DEVIATIONS).prod(axis=-1)


def optimum() -> np.ndarray:
    return optimize.minimize(
        lambda capacity: PRICES @ capacity,
        MEANS + 2 * DEVIATIONS,
        method="SLSQP",
        constraints={"type": "eq", "fun": lambda capacity: np.log(coverage(capacity) / REQUIRED)},
        tol=1e-10,
    ).x


def run(quick: bool, out: pathlib.Path) -> str:
    keys = jax.random.split(jax.random.key(0), 1 if quick else 3)
    constraint = glr.expectation(shortage, glr.Normal(MEANS, DEVIATIONS), n_samples=256)
    least, rows = PRICES @ optimum(), []
    for name, start in {"mean demand": MEANS, "twice mean demand": 2 * MEANS}.items():
        ends = [glr.minimize(cost, jnp.asarray(start), k, constraints=[constraint]) for k in keys]
        capacities = np.array([end.theta for end in ends], float)
        gaps, covered = capacities @ PRICES / least - 1, coverage(capacities)
        rows.append(
            [
                name,
                f"{gaps.min():+.2%} to {gaps.max():+.2%}",
                f"{covered.min():.4f} to {covered.max():.4f}",
                f"{sum(bool(end.unmet) for end in ends)} of {len(keys)}",
            ]
        )
    return table(
        f"Capacities after 1,000 steps of 256 runs. The least cost is {least:.4f}.",
        ["start", "cost over the least", "exact probability", "reported unmet"],
        rows,
    )
