"""The simulators: mean squared error times warm seconds, each rival's over ours.

The error is that of the derivative in a leaf's scale, at the same number of runs for everyone. A
ratio is the geometric mean over the leaves. The rivals are

(a) a jitted 1% central difference on a common key;
(b) for each leaf, the best such difference of 1%, 2%, 5% and 10%;
(c) a hand-written score function with a mean baseline, where there are discrete draws;
(d) for each leaf of an option, the best sigmoid smoothing under `jax.grad`.
"""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import glrjax as glr
from experiments.models import full_size, simulators
from experiments.models.simulators import Simulator, Theta, bump, by_scale

from .reporting import figure, geometric_mean, header, line, summaries
from .rivals import SCORED, SMOOTHED, Scored, Smoothed

SIMULATORS = simulators.SIMULATORS | full_size.SIMULATORS
RUNS, SLOW_RUNS = 2**16, 2**14  # The first is the library's default.
SLOW = ("inventory", "birth_and_death", "epidemic", "pole", "spiking_layer", "particle_filter")
SLOW += tuple(set(full_size.SIMULATORS) - {"bermudan", "range_accrual", "credit_tranche"})
STEPS = (0.01, 0.02, 0.05, 0.1)
WIDTHS = (0.0003, 0.001, 0.003, 0.01, 0.03)
BATCH, LONG_BATCH = 2**12, 2**8  # The runs in one call of a rival, few enough to stay in the cache.
TRUTH_BIAS = 0.01  # The true values come from a bump, and may be off by this share.


class Budget(NamedTuple):
    """Calls go on until `seconds` have passed, within these bounds on their number."""

    seconds: float
    least: int
    most: int


# Our variance comes from the spread of whole calls, so with 16 calls a ratio is good to some 30%.
# A rival's comes from its single runs, and its further calls only pin its bias down.
OUR_BUDGET, RIVAL_BUDGET = Budget(5.0, 16, 64), Budget(3.0, 4, 768)


class Measured(NamedTuple):
    """An estimator at some number of runs. The arrays have one element for each leaf."""

    first_call: float
    seconds: float
    variance: np.ndarray
    squared_bias: np.ndarray

    @property
    def cost(self) -> np.ndarray:
        return (self.variance + self.squared_bias) * self.seconds


def _calls(call: Callable[[Array], Any], budget: Budget) -> tuple[list[Any], list[float]]:
    """The results and seconds of calls on fresh keys. The first compiles, outside the budget."""
    results, times = [], []
    for seed in range(budget.most):
        if seed >= budget.least and sum(times[1:]) > budget.seconds:
            break
        key, start = jax.random.key(seed), time.perf_counter()
        results.append(jax.block_until_ready(call(key)))
        times.append(time.perf_counter() - start)
    return results, times


def _truth(simulator: Simulator) -> np.ndarray:
    """The values in one row and their errors in another, in the order of theta's leaves."""
    return np.transpose([simulator.truth[leaf] for leaf in simulator.theta])


def _squared_bias(
    simulator: Simulator, mean: np.ndarray, variance: np.ndarray, unbiased: bool
) -> np.ndarray:
    """The squared miss of a mean, less the noise in it and in the true value.

    A miss within three standard errors counts as none, since among so many leaves and steps some
    miss by two through chance alone, which would flatter us. An unbiased estimator is not charged
    for the true value's own bias, and gets four.
    """
    truth, error = _truth(simulator)
    miss, noise = np.abs(mean - truth), variance + error**2
    if unbiased:
        miss -= TRUTH_BIAS * np.abs(truth)
    return np.where(miss > (4 if unbiased else 3) * np.sqrt(noise), miss**2 - noise, 0.0)


def ours(simulator: Simulator, runs: int) -> Measured:
    theta = simulator.theta
    grad = glr.glr_grad(simulator.sim, **({} if runs == RUNS else {"n_samples": runs}))
    gradients, times = _calls(functools.partial(grad, theta), OUR_BUDGET)
    slopes = np.array([list(by_scale(theta, each).values()) for each in gradients], float)
    variance = slopes.var(axis=0, ddof=1)
    bias = _squared_bias(simulator, slopes.mean(axis=0), variance / len(slopes), unbiased=True)
    return Measured(times[0], min(times[1:]), variance, bias)


# From theta, a batch of keys and a step or width, to each run's derivative in each leaf's scale.
Rival = Callable[[Theta, Array, Array], Array]


def _scaled(theta: Theta, leaves: list[str], factors: Array) -> Theta:
    return {leaf: theta[leaf] * factor for leaf, factor in zip(leaves, factors, strict=True)}


def bumped(sim: Callable, leaves: list[str]) -> Rival:
    def one(theta: Theta, key: Array, step: Array) -> Array:
        return bump(sim, {leaf: theta[leaf] for leaf in leaves}, key, step)  # jit sorts a dict.

    return jax.vmap(one, (None, 0, None))


def scored(sim: Scored, leaves: list[str]) -> Rival:
    def one(theta: Theta, key: Array) -> tuple[tuple[Array, Array], Array]:
        def run(factors: Array) -> tuple[tuple[Array, Array], Array]:
            result, log_prob = sim(_scaled(theta, leaves, factors), key)
            return (1.0 * result, log_prob), 1.0 * result

        return jax.jacfwd(run, has_aux=True)(jnp.ones(len(leaves)))

    def batch(theta: Theta, keys: Array, unused: Array) -> Array:
        (pathwise, scores), results = jax.vmap(one, (None, 0))(theta, keys)
        return pathwise + (results - results.mean())[:, None] * scores

    return batch


def smoothed(sim: Smoothed, leaves: list[str]) -> Rival:
    def one(theta: Theta, key: Array, width: Array) -> Array:
        grad = jax.grad(lambda factors: sim(_scaled(theta, leaves, factors), key, width))
        return grad(jnp.ones(len(leaves)))

    return jax.vmap(one, (None, 0, None))


def measure(
    simulator: Simulator, rival: Rival, runs: int, settings: tuple[float, ...] | None = None
) -> list[Measured]:
    """A rival at each of its steps or widths. One with no `settings` is unbiased."""
    batch = LONG_BATCH if simulator.sim in full_size.THETAS else BATCH

    @jax.jit
    def moments(theta: Theta, setting: float, key: Array) -> tuple[Array, Array]:
        slopes = rival(theta, jax.random.split(key, batch), setting)
        return slopes.mean(axis=0), slopes.var(axis=0)

    calls = [
        _calls(functools.partial(moments, simulator.theta, setting), RIVAL_BUDGET)
        for setting in settings or (0.0,)
    ]
    compiling_call, batch_seconds = calls[0][1][0], min(min(times) for _, times in calls)
    seconds, found = batch_seconds * runs / batch, []
    for results, _ in calls:
        mean, variance = np.mean(results, axis=0, dtype=float)
        bias = _squared_bias(simulator, mean, variance / (batch * len(results)), not settings)
        first_call = compiling_call - batch_seconds + seconds
        found.append(Measured(first_call, seconds, variance / runs, bias))
    return found


def rivals(name: str, runs: int) -> list[list[Measured]]:
    """(a) to (d), each at all its settings, or at none where it does not apply."""
    simulator = SIMULATORS[name]
    leaves = list(simulator.theta)
    bumps, score, smoothing = measure(simulator, bumped(simulator.sim, leaves), runs, STEPS), [], []
    if name in SCORED:
        score = measure(simulator, scored(SCORED[name], leaves), runs)
    if name in SMOOTHED:
        smoothing = measure(simulator, smoothed(SMOOTHED[name], leaves), runs, WIDTHS)
    return [bumps[:1], bumps, score, smoothing]


def cold_seconds(simulator: Simulator, found: Measured) -> float:
    """To an error of 1% of the true values' norm: the first call, then as many more as it takes."""
    allowed = np.sum((0.01 * _truth(simulator)[0]) ** 2) - found.squared_bias.sum()
    if allowed <= 0:
        return np.inf
    return found.first_call + found.seconds * max(found.variance.sum() / allowed - 1, 0)


def row(name: str, runs: int) -> list[float]:
    """Our first call, also over (a)'s, and warm call; the ratios; the cold seconds of both."""
    simulator = SIMULATORS[name]
    us, others = ours(simulator, runs), rivals(name, runs)
    ratios = [
        geometric_mean(np.min([each.cost for each in rival], axis=0) / us.cost) if rival else np.nan
        for rival in others
    ]
    cold = [cold_seconds(simulator, found) for found in (us, others[0][0])]
    return [us.first_call, us.first_call / others[0][0].first_call, us.seconds, *ratios, *cold]


def table(names: list[str], runs: int | None = None) -> Iterator[str]:
    def cells(numbers: list[float]) -> list[str]:
        first, multiple, seconds, *ratios, our_cold, bump_cold = numbers
        times = f"{first:.1f} s", figure(multiple), f"{figure(1e3 * seconds)} ms"
        return [*times, *map(figure, ratios), f"{figure(our_cold)} s", f"{figure(bump_cold)} s"]

    titles = "(a) 1% bump", "(b) any bump", "(c) score", "(d) sigmoid", "to 1%: ours", "to 1%: (a)"
    for group in (simulators.SIMULATORS, full_size.SIMULATORS):
        if not (chosen := [name for name in group if name in names or not names]):
            continue
        yield from header("simulator", ["runs", "first call", "over (a)'s", "warm call", *titles])
        rows = []
        for name in chosen:
            count = runs or (SLOW_RUNS if name in SLOW else RUNS)
            rows.append(row(name, count))
            yield line(name, [f"{count:,}", *cells(rows[-1])])
        for name, numbers in summaries(rows, [max] * 3 + [min] * 4 + [max] * 2).items():
            yield line(name, ["", *cells(numbers)])
        yield ""
