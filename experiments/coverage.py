"""Do the error bars cover? python -m experiments.coverage [name ...] [--runs N] [--out DIR]

Each reference model is estimated many times, with default options, under each sampler and in each
precision. The same is done at 16 samples, to look for bias.
"""

import argparse
import functools
import json
import pathlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import glrjax as glr
from benchmarks import cases

SAMPLES = 2**10
SAMPLERS = {"MonteCarlo": glr.MonteCarlo(), "Sobol": glr.Sobol(), "Lattice": glr.Lattice()}


class Study(NamedTuple):
    """`truth` is the gradient of `make(**options)` at theta or, with no theta, its value."""

    make: Callable[..., glr.Statistic]
    theta: list[float] | None
    truth: list[float]
    unbiased: bool = True


def gradient(name: str) -> Study:
    case = cases.CASES[name]
    return Study(functools.partial(glr.expectation, case.fn, case.inputs), case.theta, case.truth)


def orders(reorder_point: jax.Array, demand: jax.Array) -> jax.Array:
    def period(level: jax.Array, demand: jax.Array) -> tuple:
        low = level < reorder_point[0]
        return jnp.where(low, 4.0, level) - demand, low

    return jax.lax.scan(period, 4.0, demand)[1].sum()


def linear(theta: jax.Array, x: jax.Array) -> jax.Array:
    return theta[0] * x[0] + x[1]


def cubic(theta: None, z: jax.Array) -> jax.Array:
    return (z + 1) * z * (z - 1)


PAIR = glr.Exponential(shape=2)
STUDIES = {
    "digital": gradient("digital"),
    "barrier, 12 dates": gradient("barrier 12, scan"),
    "barrier, 252 dates": gradient("barrier 252, scan"),
    "tranche": gradient("tranche"),
    "network density": gradient("network density"),
    "queue": gradient("queue"),
    "control chart": gradient("control chart"),
    "inventory": Study(
        functools.partial(glr.expectation, orders, glr.Exponential(shape=30)), [1.0], [1.859375]
    ),
    "cubic density": Study(
        functools.partial(glr.density, cubic, glr.Normal(), at=0), None, [0.640913]
    ),
    "linear CVaR": Study(
        functools.partial(glr.cvar, linear, PAIR, level=0.95), [1.0], [2.958982], False
    ),
}


def repeated(study: Study, runs: int, **options: Any) -> list[glr.Estimate]:
    stat = study.make(**options)
    estimate = stat.estimate if study.theta is None else stat.estimate_grad
    theta = None if study.theta is None else jnp.array(study.theta)
    return [
        jax.device_get(estimate(theta, key)) for key in jax.random.split(jax.random.key(0), runs)
    ]


def covered(estimates: list[glr.Estimate], truth: Any, level: float) -> list[float]:
    low, high = np.array([estimate.interval(level) for estimate in estimates]).swapaxes(0, 1)
    return np.atleast_1d(np.mean((low <= truth) & (truth <= high), axis=0)).tolist()


def model_row(study: Study, runs: int) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for bits in (32, 64):
        for name, sampler in SAMPLERS.items():
            with jax.enable_x64(bits == 64):
                found = repeated(study, runs, sampler=sampler, n_samples=SAMPLES)
            row[f"{name}, float{bits}"] = covered(found, study.truth, 0.95)
    if study.unbiased:
        grad = study.make(n_samples=16)
        grad = (
            grad
            if study.theta is None
            else functools.partial(jax.grad(grad), jnp.array(study.theta))
        )
        grad = functools.partial(grad, None) if study.theta is None else grad
        values = np.array([grad(key) for key in jax.random.split(jax.random.key(1), runs)])
        scores = (values.mean(axis=0) - study.truth) / stats.sem(values, axis=0)
        row["bias at 16 samples, in standard errors"] = np.atleast_1d(scores).tolist()
    return row


def quantile_row(runs: int) -> dict[str, Any]:
    """90% intervals at levels 0.1 to 0.9, and for the gradients in the last activity's scale."""

    def time(theta: jax.Array, x: tuple) -> jax.Array:
        return cases.longest_path([*x[0], x[1][0], x[1][1], theta[0] * x[1][2]])

    levels = np.arange(1, 10) / 10
    make = functools.partial(glr.quantile, time, cases.ACTIVITIES, level=levels)
    quantiles, slopes = _network_truth(levels)
    row = {}
    for name in ("MonteCarlo", "Sobol"):
        stat, theta = make(sampler=SAMPLERS[name], n_samples=2**12), jnp.ones(1)
        keys = jax.random.split(jax.random.key(0), runs)
        for what, call, truth in (
            ("quantiles", stat.estimate, quantiles),
            ("gradients", stat.estimate_grad, slopes[:, None]),
        ):
            row[f"{name}, {what}"] = np.ravel(
                covered([jax.device_get(call(theta, k)) for k in keys], truth, 0.9)
            ).tolist()
    return row


def _network_truth(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the last activity integrated out in closed form, on 2^20 of SciPy's Sobol points."""
    u = stats.qmc.Sobol(5, seed=0, bits=52).random_base2(20).T
    before = cases.longest_path([*-np.log(u[:3]), *np.exp(stats.norm.ppf(u[3:])), 0], np)
    last, quantiles, slopes = stats.lognorm(1), [], []
    for level in levels:
        q = np.quantile(before + np.exp(0.5), level)
        for _ in range(6):
            density = last.pdf(q - before)
            q -= (last.cdf(q - before).mean() - level) / density.mean()
        quantiles.append(q)
        slopes.append(np.mean(density * (q - before)) / density.mean())
    return np.array(quantiles), np.array(slopes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m experiments.coverage")
    parser.add_argument("names", nargs="*", default=[*STUDIES, "network quantiles"])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--out", type=pathlib.Path, default=pathlib.Path("results"))
    arguments, results = parser.parse_args(), {}
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.names:
        study = STUDIES.get(name)
        results[name] = model_row(study, arguments.runs) if study else quantile_row(arguments.runs)
        print(name, *(f"\n  {k}: {np.round(v, 3)}" for k, v in results[name].items()), flush=True)
        (arguments.out / "coverage.json").write_text(json.dumps(results, indent=1))
