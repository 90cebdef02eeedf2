"""The tenth customer's wait

Peng, Fu, Hu, L'Ecuyer and Tuffin, "Variance Reduction for Generalized Likelihood Ratio Method By
Conditional Monte Carlo and Randomized Quasi-Monte Carlo", section 5.2: Figures 8 to 10.
"""

from functools import partial

import numpy as np

import glrjax as glr

from . import support
from .models.operations import QUEUE, queue, queue_truth
from .support import Found, Job, Report, Size, fdc, grad_on, plain, sobol, titled, under, value_on

FINE, COARSE = np.arange(1, 61) / 2, np.array([1, 3, 10, 20])

# The paper's GLR holds each θ + X fixed, which is to put θ in the law of the service times.
IN_LAW = (
    lambda theta, x: queue(0.0, x),
    lambda theta: QUEUE | {"service": glr.Normal(theta, shape=9)},
)


def jobs(size: Size) -> dict[str, Job]:
    bare = glr.GLR(lambda x: x["service"][-1], baseline=False)
    spa = glr.Conditional(lambda x: x["gap"][-1])
    conditional = glr.Conditional(lambda x: x["gap"][-1], bare)
    density, cdf = partial(glr.density, queue, QUEUE), partial(glr.cdf, queue, QUEUE)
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
    mixed = {
        "GLR": grad_on(law_density, 0.0, FINE, plain(bare, many)),
        "CGLR": grad_on(law_density, 0.0, COARSE, plain(conditional, few)),
        "CGLRQ": grad_on(law_density, 0.0, COARSE, sobol(conditional, size, replicates=4)),
        "default": grad_on(density, 0.0, COARSE, {"n_samples": few}),
        "FDC(0.1)": grad_on(density, 0.0, FINE, plain(fdc(0.1), many)),
        "FDC(0.01)": grad_on(density, 0.0, FINE, plain(fdc(0.01), many)),
    }
    return titled("f", densities) | titled("dF/dθ", slopes) | titled("df/dθ", mixed)


def report(found: Found) -> Report:
    tables, (figure, axes) = [], support.panels(3, 2)
    for row, title in enumerate(("f", "dF/dθ", "df/dθ")):
        truth = {z: queue_truth(z)[title] for z in (1, 3, 10)}
        results = under(title, found)
        tables.append(support.comparison(title, results, truth))
        points = list(truth), list(truth.values())
        support.draw_curve(axes[2 * row], title, {"GLR": results["GLR"]}, points)
        support.draw_variances(axes[2 * row + 1], f"Estimators of {title}", results)
    return tables, figure
