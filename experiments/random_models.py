"""Search random models for faults: python -m experiments.random_models --seeds A B

The oracle needs no step. The derivative of the mean, averaged over a uniform theta in an interval,
is the difference of the means at the ends over the length. Plain JAX gives those means.
"""

import argparse
import functools
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import glrjax as glr

from .models.paths import feedback_model, path_model
from .models.random_models import STEPS, RandomModel, plain_draw, random_model

STRATA = 16
PLAIN_RUNS = 2**14  # In one call of the plain simulation. The ends get `STRATA` such calls.
Z_LIMIT = 4.5  # A right estimator exceeds it somewhere in one study of 500 models in 300.


class Comparison(NamedTuple):
    """Two estimates of the derivative averaged over the interval, and two variances per sample."""

    ours: float
    our_error: float
    truth: float
    truth_error: float
    our_variance: float
    bump_variance: float

    @property
    def z(self) -> float:
        rounding = 1e-6  # Of float32, for a model that theta does not move.
        error = np.linalg.norm([self.our_error, self.truth_error, rounding])
        return float((self.ours - self.truth) / error)

    @property
    def has_gradient(self) -> bool:
        return abs(self.truth) > Z_LIMIT * self.truth_error

    @property
    def variance_ratio(self) -> float:
        """Ours over that of a 1% central difference on common random numbers."""
        return self.our_variance / self.bump_variance if self.bump_variance else np.nan


def _secant(model: RandomModel) -> Callable[[float, float, Array], Array]:
    """From two thetas and a key to the mean and variance of one run's slope between them."""

    def one(ends: Array, key: Array) -> Array:
        values = jax.vmap(model.fn, (0, None))(ends, plain_draw(model.inputs, key))
        return (values[1] - values[0]) / (ends[1] - ends[0])

    @jax.jit
    def secant(low: float, high: float, key: Array) -> Array:
        keys = jax.random.split(key, PLAIN_RUNS)
        slopes = jax.vmap(functools.partial(one, jnp.array([low, high])))(keys)
        return jnp.array([slopes.mean(), slopes.var()])

    return secant


def compare(
    seed: int,
    n_samples: int = 2**12,
    steps: tuple[int, int] = STEPS,
    generate: Callable[..., RandomModel] = random_model,
    **options: Any,
) -> Comparison:
    """One model's gradient against the oracle, with `n_samples` at each of 16 thetas.

    `options`, such as `method`, go to `glr.expectation`. A refusal or a crash is raised.
    """
    model = generate(seed, steps)
    low, high = model.interval
    our_keys, end_keys, bump_keys = jax.random.split(jax.random.key(seed), (3, STRATA))
    shares = (np.arange(STRATA) + np.random.default_rng([seed, 1]).random(STRATA)) / STRATA
    thetas = (low + (high - low) * shares).tolist()

    stat = glr.expectation(
        model.fn, model.inputs, sampler=glr.MonteCarlo(), n_samples=n_samples, **options
    )
    with warnings.catch_warnings():  # The error bars are pooled, so no one of them need be sound.
        warnings.filterwarnings("ignore", "Fewer than 10 runs")
        found = [stat.estimate_grad(*pair) for pair in zip(thetas, our_keys, strict=True)]
    values, errors = np.array([(each.value, each.stderr) for each in found], float).T
    # Where theta falls in its stratum adds the variance of a uniform whose range is the
    # derivative's change across the stratum.
    variances = errors**2 + np.gradient(values) ** 2 / 12

    secant = _secant(model)
    truth, variance = np.mean([secant(low, high, key) for key in end_keys], axis=0, dtype=float)
    bumps = [secant(0.99 * t, 1.01 * t, key) for t, key in zip(thetas, bump_keys, strict=True)]
    return Comparison(
        ours=float(values.mean()),
        our_error=float(np.sqrt(variances.mean() / STRATA)),
        truth=float(truth),
        truth_error=float(np.sqrt(variance / (STRATA * PLAIN_RUNS))),
        our_variance=float(np.mean(errors**2) * n_samples),
        bump_variance=float(np.mean(bumps, axis=0)[1]),
    )


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.random_models")
    add = parser.add_argument
    add("--seeds", type=int, nargs=2, default=(0, 500), metavar=("A", "B"), help="A up to B - 1")
    add("--samples", type=int, default=2**12, help="at each of 16 thetas; default: 4096")
    add("--steps", type=int, nargs=2, default=STEPS, metavar=("A", "B"), help="default: 4 to 16")
    add("--paths", action="store_true", help="the long paths and wide sums of models/paths.py")
    add("--feedback", action="store_true", help="its paths whose events change what follows")
    options = parser.parse_args(argv)
    generate = feedback_model if options.feedback else path_model if options.paths else random_model
    seeds, sloping = range(*options.seeds), []
    faults: dict[str, list[int]] = {"crashed": [], "refused": [], "biased or without an error": []}
    for seed in seeds:
        start = time.perf_counter()
        try:
            found = compare(seed, options.samples, options.steps, generate)
        except Exception as error:  # Finding these is the purpose, so the study goes on.
            fault = "refused" if isinstance(error, glr.ModelError) else "crashed"
            faults[fault].append(seed)
            result = f"{fault.upper()} {type(error).__name__}: {' '.join(str(error).split()):.200}"
        else:
            if not (abs(found.z) <= Z_LIMIT and np.isfinite(found.our_error)):
                faults["biased or without an error"].append(seed)
            if found.has_gradient:
                sloping.append(found)
            result = (
                f"z {found.z:+5.1f}  ours {found.ours:+.4f} ± {found.our_error:.4f}  "
                f"true {found.truth:+.4f} ± {found.truth_error:.4f}  "
                f"variance / bump's {found.variance_ratio:<8.2g}"
            )
        seconds, parts = time.perf_counter() - start, generate(seed, options.steps).fn.__doc__
        print(f"{seed:>4}  {result} {seconds:3.0f} s  {parts}", flush=True)
        jax.clear_caches()

    print(f"\nOf {len(seeds)} models:")
    for fault, which in faults.items():
        print(f"  {len(which)} {fault}", *([which] if which else []))
    if sloping:
        ratios = [found.variance_ratio for found in sloping]
        errors = np.array([found.ours / found.truth - 1 for found in sloping])
        weights = np.array([f.truth**2 / (f.our_error**2 + f.truth_error**2) for f in sloping])
        print(
            f"  errors of {np.std([found.z for found in sloping]):.2f} standard errors; pooled, "
            f"{np.average(errors, weights=weights):.2%} ± {weights.sum() ** -0.5:.2%}"
        )
        print(
            f"  {np.sum(np.less(ratios, 1))} of the {len(ratios)} with a gradient have less "
            f"variance than a 1% bump; the median ratio is {np.nanmedian(ratios):.2g}"
        )
    return int(any(faults.values()))


if __name__ == "__main__":
    sys.exit(main())
