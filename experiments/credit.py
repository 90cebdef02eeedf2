"""Credit derivatives under two copulas

Peng, Fu, Hu, L'Ecuyer and Tuffin, "Generalized Likelihood Ratio Method for Stochastic Models with
Uniform Random Numbers As Inputs", sections 4.2 and 5.2: Table 1. The paper drew its rates and
losses at random and does not give them, so these are ours, as are the terms of the swap.
"""

import itertools
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

import glrjax as glr

from . import support
from .support import Found, Job, Report, Size, fdc, plain, titled, under

THETA, INTEREST, TRANCHE_TOP = 0.5, 0.1, 1.65
RATES, LOSSES = np.arange(1, 11) / 10, np.arange(10, 0, -1) / 10
DATES = np.linspace(0, 1, 5)  # A premium of 1 a year, paid quarterly.
COPULAS = {"Clayton": glr.ClaytonCopula, "Ali–Mikhail–Haq": glr.AMHCopula}
CASH_FLOWS = ("tranche", "protection leg", "premium leg")


def default_times(theta: Array, v: Array) -> Array:
    return -jnp.log(v) / RATES


def cash_flows(times: Array) -> Array:
    """The first 30% of the losses, and the two legs of a third-to-default swap."""
    tranche = jnp.minimum(jnp.sum(LOSSES * (times < 1)), TRANCHE_TOP)
    third = jnp.sort(times)[2]
    protection = jnp.where(third < 1, jnp.exp(-INTEREST * third), 0.0)
    paid_until = jnp.clip(third, DATES[:-1], DATES[1:])
    premium = jnp.sum((paid_until - DATES[:-1]) * jnp.exp(-INTEREST * paid_until))
    return jnp.stack([tranche, protection, premium])


def jobs(size: Size) -> dict[str, Job]:
    many, found = size(10**6), {}
    for family, copula in COPULAS.items():
        inputs = partial(copula, dim=10)
        with_phi = partial(glr.expectation, default_times, inputs, phi=cash_flows)
        whole = partial(
            glr.expectation, lambda theta, v: cash_flows(default_times(theta, v)), inputs
        )
        statistics = {
            "GLR": with_phi(**plain(glr.GLR(baseline=False), many)),
            "FDC(0.1)": whole(**plain(fdc(0.1), many)),
            "FDC(0.01)": whole(**plain(fdc(0.01), many)),
            "default with phi": with_phi(),
            "default": whole(),
        }
        found |= titled(
            family, {name: Job(partial(s.estimate_grad, THETA)) for name, s in statistics.items()}
        )
    return found


def exact(family: str, theta: float) -> np.ndarray:
    """The mean cash flows by quadrature: given the frailty, the firms are independent."""
    if family == "Clayton":
        logs = np.linspace(-14, 4, 240)
        frailty = np.exp(logs)
        mass = np.exp(logs / theta - frailty - special.gammaln(1 / theta)) * (logs[1] - logs[0])
    else:
        frailty = np.arange(1, 61)
        mass = (1 - theta) * theta ** (frailty - 1)
    states = np.array(list(itertools.product([False, True], repeat=len(RATES))))

    def mean(t: float, outcome: np.ndarray) -> float:
        """Of a function of which firms have defaulted by time t."""
        v = np.exp(-RATES * t)
        inverse = v**-theta - 1 if family == "Clayton" else np.log((1 - theta) / v + theta)
        alive = np.exp(-frailty[:, None, None] * inverse)
        used = outcome != 0
        return mass @ np.where(states[used], 1 - alive, alive).prod(axis=2) @ outcome[used]

    # Each leg is an integral of the third default's survival function, by parts.
    running = states.sum(axis=1) < 3
    nodes, weights = np.polynomial.legendre.leggauss(8)
    since, weights = (nodes + 1) * DATES[1] / 2, weights * DATES[1] / 2
    t = DATES[:-1, None] + since
    discounted = np.vectorize(lambda t: mean(t, running))(t) * np.exp(-INTEREST * t) * weights
    protection = 1 - np.exp(-INTEREST) * mean(1, running) - INTEREST * discounted.sum()
    premium = np.sum(discounted * (1 - INTEREST * since))
    return np.array([mean(1, np.minimum(states @ LOSSES, TRANCHE_TOP)), protection, premium])


def report(found: Found) -> Report:
    tables, (figure, axes) = [], support.panels(2, 3)
    figure.set_size_inches(10.4, 4.6)
    for row, family in enumerate(COPULAS):
        results = under(family, found)
        truth = (exact(family, THETA + 1e-4) - exact(family, THETA - 1e-4)) / 2e-4
        rows = [["true", *(f"{value:.6f}" for value in truth), "", ""]]
        for name, result in results.items():
            costs = f"{result.estimate.n_samples:,}", f"{result.variance[0]:.3g}"
            rows.append([name, *map(result.cell, range(3)), *costs])
        header = ["", *CASH_FLOWS, "samples", "variance, tranche"]
        tables.append(support.table(f"{family}: d/dθ at θ = {THETA}", header, rows))
        for column, ax in enumerate(axes[3 * row : 3 * row + 3]):
            ends = np.array([result.estimate.interval() for result in results.values()])[
                ..., column
            ]
            ax.errorbar(ends.mean(axis=1), list(results), xerr=np.ptp(ends, axis=1) / 2, fmt=".")
            ax.axvline(truth[column], color="k", linewidth=0.8)
            ax.set_title(f"{family}: {CASH_FLOWS[column]}", fontsize=10)
            ax.tick_params(labelleft=not column)
            ax.locator_params(axis="x", nbins=4)
            ax.invert_yaxis()
    figure.supxlabel("d/dθ with its 95% interval; the line is the true value", fontsize=10)
    return tables, figure
