"""Rare events, with no options

Published reliability problems, simulators with known probabilities, and a portfolio's tail. If
OpenTURNS is installed, as by `pip install ".[bench]"`, its subset simulation is run on the
published problems too.
"""

import importlib.util
from functools import partial

import jax
import numpy as np

import glrjax as glr

from . import support
from .models import reliability
from .support import Found, Job, Report, Size, titled, under

_SUBSET_RUNS, _SUBSET_REPEATS = 10_000, 20  # In a level; and to measure the error from.


def subset_simulation(problem: reliability.Problem, runs: int, key: jax.Array) -> glr.Estimate:
    """The mean of some of OpenTURNS's estimates, with the error and the runs of one of them."""
    import openturns as ot

    ot.RandomGenerator.SetSeed(int(jax.random.randint(key, (), 0, 2**30)))
    sizes, found = [], []

    def g(z: ot.Sample) -> np.ndarray:
        sizes.append(len(z))
        return problem.g(np, np.asarray(z).T)[:, None]

    function = ot.PythonFunction(problem.dim, 1, func_sample=g)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(problem.dim)))
    for _ in range(_SUBSET_REPEATS):
        search = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Less(), 0.0))
        search.setMaximumOuterSampling(runs // 1000)
        search.setBlockSize(1000)
        search.run()
        found.append(search.getResult().getProbabilityEstimate())
    return glr.Estimate(
        np.mean(found), np.std(found, ddof=1), sum(sizes) // len(found), len(found) - 1
    )


def jobs(size: Size) -> dict[str, Job]:
    options, found = {"n_samples": size(2**16)}, {}
    for name, problem in reliability.PUBLISHED.items():
        found[f"published: {name}"] = Job(
            partial(glr.expectation(problem.run, **options).estimate, 0.0)
        )
        if importlib.util.find_spec("openturns"):
            found[f"subset: {name}"] = Job(partial(subset_simulation, problem, size(_SUBSET_RUNS)))
    for name, (sim, theta, _) in reliability.SIMULATORS.items():
        stat = glr.expectation(sim, **options)
        found[f"value: {name}"] = Job(partial(stat.estimate, theta))
        found[f"slope: {name}"] = Job(partial(stat.estimate_grad, theta))
    for name, make in (("CVaR", glr.cvar), ("VaR", glr.quantile)):
        stat = make(reliability.portfolio_loss, level=0.999, **options)
        calls = {"value": stat.estimate, "contributions": stat.estimate_grad}
        found |= titled(name, {k: Job(partial(f, reliability.EXPOSURES)) for k, f in calls.items()})
    return found


def _cells(result: support.Result) -> list[str]:
    value, stderr = result.estimate.value, result.estimate.stderr
    return [f"{value:.3e}", f"{abs(stderr / value):.1%}"]


def report(found: Found) -> Report:
    rows, rivals, (figure, (ax,)) = [], under("subset", found), support.panels(1, 1)
    for name, result in under("published", found).items():
        true, rival = reliability.PUBLISHED[name].probability, rivals.get(name)
        theirs = [*_cells(rival), f"{rival.estimate.n_samples:,}"] if rival else [""] * 3
        rows.append([name, f"{true:.3e}", *_cells(result), *theirs])
        low, high = np.array(result.estimate.interval()) / true
        ax.errorbar((low + high) / 2, name, xerr=(high - low) / 2, fmt="k.")
    ax.axvline(1, color="k", linewidth=0.8)
    ax.set(xlabel="estimate over published probability, with its 95% interval")
    header = ["", "published", "glrjax", "error", "subset simulation", "error of one", "its runs"]
    tables = [support.table("Published problems", header, rows)]

    rows = []
    for name in reliability.SIMULATORS:
        pairs = zip(reliability.truth(name), ("value", "slope"), strict=True)
        rows.append(
            [name, *(c for t, k in pairs for c in (f"{t:.3e}", *_cells(found[f"{k}: {name}"])))]
        )
    header = ["", "probability", "estimate", "error", "derivative", "estimate", "error"]
    tables.append(support.table("Simulators", header, rows))

    rows = []
    for name in ("CVaR", "VaR"):
        parts = found[f"{name}: contributions"].estimate
        total, error = (
            parts.value @ reliability.EXPOSURES,
            np.mean((parts.stderr / parts.value) ** 2),
        )
        rows.append([name, found[f"{name}: value"].cell(), f"{total:.2f}", f"{error**0.5:.1%}"])
    header = ["", "value", "sum of contributions", "their rms error"]
    return [*tables, support.table("1,000 obligors at 99.9%", header, rows)], figure
