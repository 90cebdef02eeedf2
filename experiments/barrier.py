"""The payoff of a barrier option on a jump diffusion

Peng, Fu, Hu, L'Ecuyer and Tuffin, "Variance Reduction for Generalized Likelihood Ratio Method By
Conditional Monte Carlo and Randomized Quasi-Monte Carlo", section 5.3: Figures 11 to 14.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

import glrjax as glr

from . import support
from .models import options as model
from .models.options import Draw
from .support import Found, Job, Options, Report, Size, fdc, grad_on, plain, sobol, value_on

SPOT, STRIKE, BARRIER = model.JUMP_SPOT, model.JUMP_STRIKE, model.JUMP_BARRIER
DISCOUNT, INPUTS = model.JUMP_DISCOUNT, model.JUMP_DIFFUSION
GRID = np.array([1, 5, 10, 15])  # The payoff is at most 19.8.
PAIR = np.array([5, 15])  # For the slowest estimators.
UNITS = {"f": 1e-5, "dF/dθ": 1e-6}


def log_path(spot: Array | float, x: Draw) -> Array:
    return jnp.log(spot) + model.jump_diffusion_returns(x)


# The paper differentiates, for each parameter, only the part of F that depends on it.
def part_with_z(z: Array, x: Draw) -> Array:
    path = log_path(SPOT, x)
    return jnp.all(path[:-1] < np.log(BARRIER)) & (path[-1] <= jnp.log(STRIKE + z / DISCOUNT))


def part_with_spot(spot: Array, x: Draw, z: Array) -> Array:
    path = log_path(spot, x)
    return -1.0 * (jnp.all(path < np.log(BARRIER)) & (path[-1] > jnp.log(STRIKE + z / DISCOUNT)))


def in_z(options: Options, at: np.ndarray = GRID) -> Job:
    return support.sweep(glr.expectation(part_with_z, INPUTS, **options).estimate_grad, at)


def in_spot(options: Options, at: np.ndarray = GRID) -> Job:
    stat = glr.expectation(part_with_spot, INPUTS, **options)
    return support.sweep(lambda z, key: stat.estimate_grad(SPOT, key, jnp.asarray(z)), at)


def jobs(size: Size) -> dict[str, Job]:
    by_first, by_last = (glr.GLR(lambda x, i=i: x["z"][i], baseline=False) for i in (0, -1))
    spa = glr.Conditional(lambda x: x["z"][0])
    last_given_rest = glr.Conditional(lambda x: x["z"][0], by_last)
    first_given_rest = glr.Conditional(lambda x: x["z"][1], by_first)
    payoff = model.jump_diffusion_payoff
    density, cdf = partial(glr.density, payoff, INPUTS), partial(glr.cdf, payoff, INPUTS)
    # Under one run in a thousand pays anything, so finite differences need many.
    most, many, few = size(2**21), size(2**18), size(2**14)
    densities = {
        "GLR": in_z(plain(by_last, many)),
        "CGLR": in_z(plain(last_given_rest, few)),
        "CGLRQ": in_z(sobol(last_given_rest, size, replicates=4), PAIR),
        "SPA": value_on(density, SPOT, GRID, plain(spa, few)),
        "default": value_on(density, SPOT, GRID, {"n_samples": few}),
        "FDC(0.1)": value_on(density, SPOT, GRID, plain(fdc(0.1), most)),
        "FDC(0.01)": value_on(density, SPOT, GRID, plain(fdc(0.01), most)),
    }
    slopes = {
        "GLR": in_spot(plain(by_first, many)),
        "CGLR": in_spot(plain(first_given_rest, few), PAIR),
        "CGLRQ": in_spot(sobol(first_given_rest, size, replicates=4), PAIR),
        "SPA": grad_on(cdf, SPOT, GRID, plain(spa, few)),
        "SPAQ": grad_on(cdf, SPOT, GRID, sobol(spa, size)),
        "default": grad_on(cdf, SPOT, GRID, {"n_samples": few}),
        "FDC(0.1)": grad_on(cdf, SPOT, GRID, plain(fdc(0.1), most)),
        "FDC(0.01)": grad_on(cdf, SPOT, GRID, plain(fdc(0.01), most)),
    }
    return support.titled("f", densities) | support.titled("dF/dθ", slopes)


def report(found: Found) -> Report:
    tables, (figure, axes) = [], support.panels(2, 2)
    for row, (title, unit) in enumerate(UNITS.items()):
        results = support.under(title, found)
        truth = {z: model.jump_diffusion_truth(z)[title] for z in PAIR.tolist()}
        tables.append(support.comparison(f"{title}, in units of {unit:g}", results, truth, unit))
        curves = {name: results[name] for name in ("GLR", "SPA")}
        support.draw_curve(axes[2 * row], title, curves, (list(truth), list(truth.values())))
        support.draw_variances(axes[2 * row + 1], f"Estimators of {title}", results)
    return tables, figure
