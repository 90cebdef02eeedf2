"""Do the error bars cover? python -m experiments.coverage [name ...] [options]

Each reference model is estimated many times, with default options, under each sampler and in each
precision. The same is done at 16 samples, to look for bias. For a short study, name a few models
and add `--estimates 200 --samplers Sobol --bits 32`.
"""

import argparse
import itertools
import json
import pathlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import glrjax as glr

from .models import credit, networks, operations, options, simulators, small

SAMPLERS = {"MonteCarlo": glr.MonteCarlo(), "Sobol": glr.Sobol(), "Lattice": glr.Lattice()}


class Study(NamedTuple):
    """`truth` is the gradient of `make(**options)` at theta, or its value, as a flat array."""

    make: Callable[..., glr.Statistic]
    theta: Any
    truth: Callable[[], Any]
    of_gradient: bool = True
    unbiased: bool = True
    truth_error: Any = 0.0
    samples: int = 2**10
    level: float = 0.95


def mean_study(fn: Callable, inputs: Any, theta: Any, truth: Callable[[], Any]) -> Study:
    return Study(partial(glr.expectation, fn, inputs), theta, truth)


def barrier_study(dates: int) -> Study:
    inputs, truth = glr.Normal(shape=dates), partial(options.barrier_greeks, dates)
    return mean_study(options.barrier_with_flag, inputs, options.BARRIER, truth)


def simulator_study(simulator: simulators.Simulator) -> Study:
    """In one factor for each leaf, since an error bar is for one element of the gradient."""

    def scaled(factors: dict[str, jax.Array], key: jax.Array) -> jax.Array:
        theta = {leaf: factors[leaf] * simulator.theta[leaf] for leaf in factors}
        return simulator.sim(theta, key)

    values, errors = np.transpose([simulator.truth[leaf] for leaf in sorted(simulator.theta)])
    ones = dict.fromkeys(simulator.theta, 1.0)
    return Study(partial(glr.expectation, scaled), ones, lambda: values, truth_error=errors)


def conditional_study(make: Callable[..., glr.Statistic], theta: Any, truth: Callable) -> Study:
    return Study(make, theta, truth, of_gradient=False, unbiased=False)


def network_quantile_study(of_gradient: bool) -> Study:
    """90% intervals at levels 0.1 to 0.9. The gradient is in the last activity's scale."""
    levels = np.arange(1, 10) / 10
    return Study(
        partial(glr.quantile, networks.network_with_last_scaled, networks.DURATIONS, level=levels),
        1.0,
        lambda: [networks.network_quantile(level)[of_gradient] for level in levels],
        of_gradient,
        unbiased=False,
        samples=2**12,
        level=0.9,
    )


def payoff_study(statistic: Callable[..., glr.Statistic], quantity: str) -> Study:
    """Of the barrier option on a jump diffusion, which pays in under one run in a thousand."""
    return Study(
        partial(statistic, options.jump_diffusion_payoff, options.JUMP_DIFFUSION, at=[5.0, 15.0]),
        options.JUMP_SPOT,
        lambda: [options.jump_diffusion_truth(z)[quantity] for z in (5.0, 15.0)],
        of_gradient=quantity != "f",
        samples=2**14,
    )


def worse_of_two(survival: Any) -> Any:
    """The distortion that gives the mean of the larger of two independent copies."""
    return 1 - (1 - survival) ** 2


STUDIES = {
    "digital": mean_study(options.digital, glr.Normal(), options.DIGITAL, options.digital_greeks),
    "barrier_12": barrier_study(12),
    "barrier_252": barrier_study(252),
    "tranche": mean_study(
        credit.tranche_loss,
        credit.clayton,
        credit.THETA,
        lambda: credit.cash_flow_slopes("Clayton")[0],
    ),
    "network_density": Study(
        partial(glr.density, networks.network_time, networks.DURATIONS, at=5.0),
        None,
        partial(networks.network_density, 5.0),
        of_gradient=False,
    ),
    "queue": Study(
        partial(glr.cdf, operations.queue, operations.QUEUE, at=3.0),
        0.0,
        lambda: operations.queue_truth(3.0)["dF/dθ"],
    ),
    "control_chart": mean_study(
        operations.run_length,
        glr.Normal(shape=operations.HORIZON),
        0.8,
        partial(operations.run_length_slope, 0.8),
    ),
    "orders": mean_study(
        operations.orders,
        glr.Exponential(shape=operations.PERIODS),
        1.0,
        lambda: operations.mean_orders(1.0)[1],
    ),
    "cubic_density": Study(
        partial(glr.density, small.cubic, glr.Normal(), at=0),
        None,
        small.cubic_density_at_zero,
        of_gradient=False,
    ),
    "linear_cvar": Study(
        partial(glr.cvar, small.linear, small.PAIR, level=0.95),
        1.0,
        lambda: small.linear_cvar(0.95)[1],
        unbiased=False,
    ),
    "linear_distortion": Study(
        partial(glr.distortion_risk, small.linear, small.PAIR, distortion=worse_of_two),
        1.0,
        lambda: small.linear_distortion_risk(worse_of_two)[1],
        unbiased=False,
    ),
    "network_quantiles": network_quantile_study(of_gradient=False),
    "network_quantile_slopes": network_quantile_study(of_gradient=True),
    "payoff_density": payoff_study(glr.density, "f"),
    "payoff_cdf_slope": payoff_study(glr.cdf, "dF/dθ"),
    "conditional_parabola": conditional_study(
        small.CONDITIONAL_MEANS["3 (i)"].statistic, None, small.CONDITIONAL_MEANS["3 (i)"].truth
    ),
    "conditional_put": conditional_study(
        partial(
            glr.conditional_expectation,
            options.merton_put,
            options.merton_periods,
            given=lambda t, x: options.merton_returns(t, x)[0],
            at=np.log(options.MERTON_GIVEN / options.MERTON_SPOT),
        ),
        0.5,
        partial(options.merton_value, 0.5),
    )._replace(samples=2**14),  # The condition is rare.
    **{
        name: simulator_study(simulator)
        for name, simulator in (simulators.SIMULATORS | simulators.STALLING).items()
    },
}


def flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def repeated(study: Study, count: int, **settings: Any) -> list[glr.Estimate]:
    stat = study.make(**settings)
    estimate = stat.estimate_grad if study.of_gradient else stat.estimate
    theta = jax.tree.map(partial(jnp.asarray, dtype=float), study.theta)
    keys = jax.random.split(jax.random.key(0), count)
    return [jax.device_get(estimate(theta, key)) for key in keys]


def coverage(study: Study, count: int, sampler: str, bits: int) -> list[float]:
    """For each element, the share of the intervals that hold the true value."""
    truth = flat(study.truth())
    with jax.enable_x64(bits == 64):
        found = repeated(study, count, sampler=SAMPLERS[sampler], n_samples=study.samples)
        ends = [[flat(end) for end in estimate.interval(study.level)] for estimate in found]
    low, high = np.swapaxes(ends, 0, 1)
    return np.mean((low <= truth) & (truth <= high), axis=0).tolist()


def bias(study: Study, count: int) -> list[float]:
    """For each element, the mean error of estimates from 16 samples, in standard errors."""
    stat = study.make(n_samples=16)
    call = jax.jacobian(stat) if study.of_gradient else stat
    keys = jax.random.split(jax.random.key(1), count)
    values = np.array([flat(call(study.theta, key)) for key in keys])
    error = np.hypot(stats.sem(values, axis=0), study.truth_error)
    return ((values.mean(axis=0) - flat(study.truth())) / error).tolist()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.coverage")
    add = parser.add_argument
    add("names", nargs="*", metavar="name", help=f"any of {', '.join(STUDIES)} (default: all)")
    add("--estimates", "--runs", type=int, default=1000, help="for each figure; default: 1000")
    add("--samples", type=int, help="in each estimate; default: 1024, more for rare events")
    add("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS), help="default: all")
    add("--bits", nargs="+", type=int, choices=(32, 64), default=(32, 64), help="default: both")
    add("--no-bias", action="store_true", help="leave out the estimates from 16 samples")
    add("--out", type=pathlib.Path, default="results", metavar="DIR", help="default: results")
    chosen, results = parser.parse_args(argv), {}
    if unknown := set(chosen.names) - set(STUDIES):
        parser.error(f"there is no study {min(unknown)!r}. Choose from {', '.join(STUDIES)}.")
    chosen.out.mkdir(parents=True, exist_ok=True)
    for name in chosen.names or STUDIES:
        study = STUDIES[name]._replace(samples=chosen.samples or STUDIES[name].samples)
        row = results[name] = {
            f"{sampler}, float{bits}": coverage(study, chosen.estimates, sampler, bits)
            for bits, sampler in itertools.product(chosen.bits, chosen.samplers)
        }
        if study.unbiased and not chosen.no_bias:
            row["bias at 16 samples, in standard errors"] = bias(study, chosen.estimates)
        lines = (f"\n  {what}: {np.round(figures, 3)}" for what, figures in row.items())
        print(f"{name}, {study.level:.0%} intervals", *lines, flush=True)
        (chosen.out / "coverage.json").write_text(json.dumps(results, indent=1))
        jax.clear_caches()


if __name__ == "__main__":
    main()
