"""Three assets with normal returns: the long-only weights of least 95% VaR, and of least CVaR."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import optax

import glrjax as glr

from ..models.portfolio import COVARIANCE, LEVEL, MEANS, RISKS, exact, least, loss
from .reporting import table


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
