"""Conditional expectations

Zhou, Fu and Ryzhov, "Estimating a Conditional Expectation with the Generalized Likelihood Ratio
Method", section 4: Tables 1 to 3. Their weights move U with X held fixed, which is `PushOut` with
the change of variable (g2 - at, X).
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import glrjax as glr

from . import support
from .support import Found, Job, Options, Report, Size, fdc, plain, sweep, titled, under

Draw = dict[str, Array]

# Experiment 1: a put under Merton's model, given that the price at time θ = t is 10.
TIMES, LOG_PRICE = np.arange(1, 10) / 10, np.log(10 / 40)


def periods(t: Array) -> dict[str, Any]:
    spans = jnp.stack([t, 1 - t])
    noise = glr.Normal(0.0, jnp.sqrt(0.05 * spans))
    return {"w": noise, "n": glr.Poisson(5 * spans), "j": glr.Normal(shape=2)}


def log_returns(t: Array, x: Draw) -> Array:
    """From the start, to t and to maturity."""
    jumps = -0.025 * x["n"] + jnp.sqrt(0.05 * x["n"]) * x["j"]
    return 0.055 * jnp.stack([t, 1.0]) + jnp.cumsum(x["w"] + jumps)


def put(t: Array, x: Draw) -> Array:
    return jnp.exp(-0.08 * (1 - t)) * jnp.maximum(45 - 40 * jnp.exp(log_returns(t, x)[1]), 0)


def merton(options: Options, side: int = 1) -> Job:
    """With `side=-1`, the indicator is that of a price above 10."""
    stat = glr.conditional_expectation(
        put, periods, given=lambda t, x: side * log_returns(t, x)[0], at=side * LOG_PRICE, **options
    )
    return sweep(stat.estimate, TIMES)


def bridge(side: int) -> glr.PushOut:
    return glr.PushOut(lambda at, x: x["w"] - side * at * jnp.array([1, -1]), baseline=False)


def merton_series(t: float) -> float:
    n = np.arange(60)
    mean, sd = np.log(10) + 0.055 * (1 - t) - 0.025 * n, np.sqrt(0.05 * (1 - t + n))
    d = (np.log(45) - mean) / sd
    puts = 45 * stats.norm.cdf(d) - np.exp(mean + sd**2 / 2) * stats.norm.cdf(d - sd)
    return np.exp(-0.08 * (1 - t)) * stats.poisson(5 * (1 - t)).pmf(n) @ puts


# Experiments 2 and 3: E[g1(X) | g2 = at], where X is U plus a standard normal.
def levelled_exp(y: Array) -> Array:
    """Levels off at e**15, far from the condition, as the true one overflows in Student's tail."""
    return np.exp(15) * jax.nn.sigmoid(y - 15)


HEAVY = {"u": glr.StudentT(4), "z": glr.Normal(), "v": glr.Bernoulli(0.25)}
NORMAL = {"u": glr.Normal(2.0), "z": glr.Normal()}
TOYS = {
    "2, levelled": (
        levelled_exp,
        lambda x: levelled_exp(x["u"] * (1 + x["v"])) + x["u"],
        HEAVY,
        2.0,
    ),
    "2": (jnp.exp, lambda x: jnp.exp(x["u"] * (1 + x["v"])) + x["u"], HEAVY, 2.0),
    "3 (i)": (lambda x: x**2 * jnp.exp(-x), lambda x: 1 - x["u"] ** 2, NORMAL, 0.0),
    "3 (ii)": (lambda x: x, lambda x: (x["u"] - 1) * (x["u"] - 2) * (x["u"] - 3), NORMAL, 0.0),
}
TRUE = {"2": 2.498858, "3 (i)": 0.998664, "3 (ii)": 2.0}


def toy(name: str, options: Options) -> Job:
    g1, g2, inputs, at = TOYS[name]
    stat = glr.conditional_expectation(
        lambda _, x: g1(x["u"] + x["z"]), inputs, given=lambda _, x: g2(x), at=at, **options
    )
    return Job(partial(stat.estimate, None))


def holding_x(name: str) -> glr.PushOut:
    g2 = TOYS[name][1]
    return glr.PushOut(lambda at, x: (g2(x) - at, x["u"] + x["z"]), baseline=False)


def jobs(size: Size) -> dict[str, Job]:
    most, many = size(5 * 10**6), size(10**6)
    first = {
        "GLR, S ≤ 10": merton(plain(bridge(1), most)),
        "GLR, S ≥ 10": merton(plain(bridge(-1), most), side=-1),
        "FD(0.05)": merton(plain(fdc(0.05), most)),
        "default": merton({}),
    }
    others = {
        "2: GLR, small": toy("2, levelled", plain(holding_x("2, levelled"), 1000)),
        "2: FD(0.1), small": toy("2", plain(fdc(0.1), 1000)),
        "2: GLR": toy("2, levelled", plain(holding_x("2, levelled"), many)),
        "3 (i): GLR": toy("3 (i)", plain(holding_x("3 (i)"), many)),
        # The paper cuts out the stationary points by hand. Localized stays clear of them itself.
        "3 (ii): GLR": toy("3 (ii)", plain(glr.Localized(), many)),
    }
    for name in TRUE:
        others[f"{name}: FD(0.01)"] = toy(name, plain(fdc(0.01), many))
        others[f"{name}: default"] = toy(name, {})
    return titled("1", first) | others


PUBLISHED_PUTS = {
    "GLR": (
        [32.14, 32.13, 32.84, 32.86, 33.44, 33.65, 33.96, 34.31, 34.66],
        [0.98, 0.39, 0.19, 0.13, 0.08, 0.07, 0.05, 0.05, 0.05],
    ),
    "FD": (
        [27.92, 31.47, 33.06, 32.66, 33.04, 33.49, 33.91, 34.20, 34.68],
        [1.49, 1.30, 0.53, 0.43, 0.26, 0.19, 0.14, 0.09, 0.05],
    ),
}
PUBLISHED = {
    "2: GLR, small": "2.45 ± 0.42",
    "2: FD(0.1), small": "2.91 ± 0.72",
    "2: GLR": "2.48 ± 0.01",
    "2: FD(0.01)": "2.55 ± 0.03",
    "3 (i): GLR": "1.02 ± 0.02",
    "3 (i): FD(0.01)": "0.82 ± 0.12",
    "3 (ii): GLR": "2.00 ± 0.004",
    "3 (ii): FD(0.01)": "1.98 ± 0.01",
}


def report(found: Found) -> Report:
    puts, truth = under("1", found), np.array([merton_series(t) for t in TIMES])
    columns = {"t": TIMES, "true": [f"{value:.4f}" for value in truth]}
    for name, published in PUBLISHED_PUTS.items():
        columns[f"published {name}"] = [f"{v:.2f} ± {e:.2f}" for v, e in np.transpose(published)]
    columns |= {name: list(map(result.cell, range(len(TIMES)))) for name, result in puts.items()}
    first = support.table("Table 1", list(columns), zip(*columns.values(), strict=True))

    rows = []
    for toy_name, true in TRUE.items():
        for name, result in under(toy_name, found).items():
            published = PUBLISHED.get(f"{toy_name}: {name}", "")
            method, count = name.removesuffix(", small"), f"{result.estimate.n_samples:,}"
            rows.append([toy_name, method, count, true, published, result.cell()])
    header = ["experiment", "method", "samples", "true", "published", "ours"]

    figure, (values, errors) = support.panels(1, 2)
    values.plot(TIMES, truth, "k", linewidth=0.8, label="true")
    errors.plot(TIMES, PUBLISHED_PUTS["GLR"][1], "k--", label="published GLR")
    for index, (name, result) in enumerate(puts.items()):
        value, error = result.estimate.value, result.estimate.stderr
        value, error = np.where(np.isfinite(error), [value, error], np.nan)
        style = {"label": name, "color": f"C{index}"}
        if np.isfinite(error).any():
            values.errorbar(TIMES + 0.008 * (index - 1.5), value, 1.96 * error, fmt=".", **style)
            errors.plot(TIMES, error, ".-", **style)
    values.set(title="The put given S = 10, with 95% intervals", xlabel="t", ylim=(29, 36))
    errors.set(title="Standard error", xlabel="t", yscale="log")
    values.legend(fontsize=8, loc=(0.3, 0.02))
    errors.legend(fontsize=8)
    return [first, support.table("Tables 2 and 3", header, rows)], figure
