"""The limit of an EWMA control chart: the soonest alarm after a shift, with few false alarms."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, stats

import glrjax as glr

from .reporting import table

HORIZON, SHIFT = 100, 0.5
LEAST_QUIET = 80.0  # The mean run length required with no shift.


def run_length(limit: Array, observations: Array) -> Array:
    """The first step at which the chart is beyond its limit, or the horizon."""

    def step(state: tuple, observation: Array) -> tuple[tuple, None]:
        y, done, length = state
        y = 0.8 * y + 0.2 * observation
        return (y, done | (jnp.abs(y) >= limit), length + ~done), None

    return jax.lax.scan(step, (0.0, False, 0), observations)[0][2]


def too_soon(limit: Array, observations: Array) -> Array:
    return LEAST_QUIET - run_length(limit, observations)


def exact(limit: float, shift: float) -> float:
    """The mean run length, by carrying the density of the charts yet to signal on a Gauss grid."""
    nodes, weights = (limit * part for part in np.polynomial.legendre.leggauss(64))
    kernel = stats.norm.pdf(nodes, 0.8 * nodes[:, None] + 0.2 * shift, 0.2) * weights
    alive, total = stats.norm.pdf(nodes, 0.2 * shift, 0.2) * weights, 1.0
    for _ in range(HORIZON - 1):
        alive, total = alive @ kernel, total + alive.sum()
    return float(total)


def run(quick: bool, out: pathlib.Path) -> str:
    keys, steps = jax.random.split(jax.random.key(0), 1 if quick else 3), 150 if quick else 300
    delay = glr.expectation(run_length, glr.Normal(SHIFT, shape=HORIZON), n_samples=256)
    quiet = glr.expectation(too_soon, glr.Normal(shape=HORIZON), n_samples=256)
    limits = {"exact": optimize.brentq(lambda limit: exact(limit, 0) - LEAST_QUIET, 0.5, 1.5)}
    for index, key in enumerate(keys):
        end = glr.minimize(delay, 0.6, key, steps=steps, constraints=[quiet])
        limits[f"minimize, key {index}" + ", unmet" * bool(end.unmet)] = float(end.theta)
    return table(
        f"The control limit after {steps} steps of 256 runs of each kind, from 0.6.",
        ["", "limit", "exact run length, shifted", "exact run length, in control"],
        [
            [name, f"{limit:.4f}", f"{exact(limit, SHIFT):.2f}", f"{exact(limit, 0):.2f}"]
            for name, limit in limits.items()
        ],
    )
