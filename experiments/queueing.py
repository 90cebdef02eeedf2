"""The tenth customer's wait

Peng, Fu, Hu, L'Ecuyer and Tuffin, "Variance Reduction for Generalized Likelihood Ratio Method By
Conditional Monte Carlo and Randomized Quasi-Monte Carlo", section 5.2: Figures 8 to 10.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import glrjax as glr

from . import support
from .support import Found, Job, Report, Size, fdc, grad_on, plain, sobol, titled, under, value_on

INPUTS = {"service": glr.Normal(shape=9), "gap": glr.Normal(shape=9)}
FINE, COARSE = np.arange(1, 61) / 2, np.array([1, 3, 10, 20])
TRUE = {
    "f": {1: 0.1126, 3: 0.0842, 10: 0.0261},
    "dF/dθ": {1: -0.5912, 3: -0.7552, 10: -0.4622},
    "df/dθ": {1: -0.1534, 3: -0.0271, 10: 0.0583},
}


def wait(theta: Array, x: dict[str, Array]) -> Array:
    def serve(wait: Array, step: Array) -> tuple[Array, None]:
        return jnp.maximum(0.0, wait + step), None

    return jax.lax.scan(serve, 0.0, jnp.exp(theta + x["service"]) - jnp.exp(x["gap"]))[0]


# The paper's GLR holds each θ + X fixed, which is to put θ in the law of the service times.
IN_LAW = (
    lambda theta, x: wait(0.0, x),
    lambda theta: INPUTS | {"service": glr.Normal(theta, shape=9)},
)


def jobs(size: Size) -> dict[str, Job]:
    bare = glr.GLR(lambda x: x["service"][-1], baseline=False)
    spa = glr.Conditional(lambda x: x["gap"][-1])
    conditional = glr.Conditional(lambda x: x["gap"][-1], bare)
    density, cdf = partial(glr.density, wait, INPUTS), partial(glr.cdf, wait, INPUTS)
    law_density, law_cdf = partial(glr.density, *IN_LAW), partial(glr.cdf, *IN_LAW)
    many, few = size(2**18), size(2**13)
    densities = {
        "GLR": value_on(density, 0.0, FINE, plain(bare, many)),
        "SPA": value_on(density, 0.0, COARSE, plain(spa, few)),
        "default": value_on(density, 0.0, COARSE, {"n_samples": few}),
    }
    slopes = {
        "GLR": grad_on(law_cdf, 0.0, FINE, plain(bare, many)),
        "CGLR": grad_on(law_cdf, 0.0, COARSE, plain(conditional, few)),
        "CGLRQ": grad_on(law_cdf, 0.0, COARSE, sobol(conditional, size, replicates=4)),
        "SPA": grad_on(cdf, 0.0, COARSE, plain(spa, few)),
        "SPAQ": grad_on(cdf, 0.0, COARSE, sobol(spa, size)),
        "default": grad_on(cdf, 0.0, COARSE, {"n_samples": few}),
    }
    # Conditional GLR is left out at second order: it is very slow to compile.
    mixed = {
        "GLR": grad_on(law_density, 0.0, FINE, plain(bare, many)),
        "default": grad_on(density, 0.0, COARSE, {"n_samples": few}),
        "FDC(0.1)": grad_on(density, 0.0, FINE, plain(fdc(0.1), many)),
        "FDC(0.01)": grad_on(density, 0.0, FINE, plain(fdc(0.01), many)),
    }
    return titled("f", densities) | titled("dF/dθ", slopes) | titled("df/dθ", mixed)


def report(found: Found) -> Report:
    tables, (figure, axes) = [], support.panels(3, 2)
    for row, (title, truth) in enumerate(TRUE.items()):
        results = under(title, found)
        tables.append(support.comparison(title, results, truth))
        points = list(truth), list(truth.values())
        support.draw_curve(axes[2 * row], title, {"GLR": results["GLR"]}, points)
        support.draw_variances(axes[2 * row + 1], f"Estimators of {title}", results)
    return tables, figure
