"""The bias from falling back on the main draws: python -m experiments.fallback [ESTIMATES]

The default gives conditioning up if its search fails in any run. That choice can bring a bias only
if some estimates have a failure and others none. So here one run in about `RUNS` is rippled, with
more roots than the search has room for, and pays far more than the others.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import glrjax as glr

RUNS, RARE, PRIZE, RIPPLE, THETA = 1024, 3.1, 30.0, 6.0, 0.3


def rarely_rippled(theta: Array, z: Array) -> Array:
    rare = z[1] > RARE
    return jnp.where(rare, PRIZE, 1.0) * (jnp.where(rare, jnp.sin(RIPPLE * z[0]), z[0]) > theta)


def true_slope() -> float:
    angles = np.add.outer(
        2 * np.pi * np.arange(-9, 10), [np.arcsin(THETA), np.pi - np.arcsin(THETA)]
    )
    rippled = stats.norm.pdf(angles / RIPPLE).sum() / (RIPPLE * np.sqrt(1 - THETA**2))
    return -(stats.norm.cdf(RARE) * stats.norm.pdf(THETA) + stats.norm.sf(RARE) * PRIZE * rippled)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    grad = glr.glr_grad(rarely_rippled, glr.Normal(shape=2), n_samples=RUNS)
    keys = jax.random.split(jax.random.key(0), count)
    errors = np.array([grad(THETA, key) for key in keys], float) - true_slope()
    print(
        f"The slope is {true_slope():.4f}. The bias is {errors.mean():.5f} ± "
        f"{stats.sem(errors):.5f}, and one estimate's standard deviation is {errors.std():.5f}."
    )
