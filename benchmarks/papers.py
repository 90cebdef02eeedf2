"""The papers' cases: mean squared error times warm seconds, against three rivals."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import glrjax as glr

from .cases import CASES, Case
from .reporting import figure, geometric_mean, header, line, summaries
from .timing import once, warm

RUNS = 2**16
KEYS = 16
STEPS = (0.003, 0.01, 0.03, 0.1)


def _errors(estimate: Callable[[int], Any], truth: list[float]) -> np.ndarray:
    return np.mean([(np.ravel(estimate(seed)) - truth) ** 2 for seed in range(KEYS)], axis=0)


def _bumps(theta: jax.Array, share: Any) -> tuple[jax.Array, jax.Array]:
    steps = share * jnp.where(theta == 0, 1, jnp.abs(theta))
    return theta + jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)]), steps


def _slopes(values: jax.Array, steps: jax.Array) -> jax.Array:
    return (values[: len(steps)] - values[len(steps) :]) / (2 * steps)


def plain_bump(case: Case) -> float:
    """(a), with the runs on whichever axis is faster."""

    @functools.partial(jax.jit, static_argnums=2)
    def estimate(theta: jax.Array, key: jax.Array, axis: int) -> jax.Array:
        def mean(theta: jax.Array) -> jax.Array:
            x = jax.tree.map(
                lambda leaf: jnp.moveaxis(leaf, -1, axis), case.plain(key, theta, RUNS)
            )
            return jax.vmap(case.fn, (None, axis))(theta, x).mean()

        thetas, steps = _bumps(theta, 0.01)
        return _slopes(jax.vmap(mean)(thetas), steps)

    theta, key = jnp.array(case.theta), jax.random.key(0)
    seconds, axis = min(
        (warm(functools.partial(estimate, theta, key, axis)), axis) for axis in (0, -1)
    )
    return seconds * geometric_mean(
        _errors(lambda k: estimate(theta, jax.random.key(k), axis), case.truth)
    )


def sobol_bump(case: Case) -> float:
    """(b), on this library's own points and batching, with each parameter's best step."""
    options = {"sampler": glr.Sobol(replicates=2), "n_samples": RUNS}
    if callable(case.inputs):
        stat = glr.expectation(case.fn, case.inputs, **options)

        def means(thetas: jax.Array, key: jax.Array) -> jax.Array:
            return jnp.stack([stat(theta, key) for theta in thetas])
    else:
        means = glr.expectation(jax.vmap(case.fn, (0, None)), case.inputs, **options)

    def errors(share: float) -> np.ndarray:
        thetas, steps = _bumps(theta, share)
        return _errors(lambda k: _slopes(means(thetas, jax.random.key(k)), steps), case.truth)

    # Outside `jit`, so that it has all the cores, as our gradient does.
    theta, key = jnp.array(case.theta), jax.random.key(0)
    seconds = warm(functools.partial(means, _bumps(theta, 0.01)[0], key))
    return seconds * geometric_mean(np.min([errors(share) for share in STEPS], axis=0))


def row(case: Case) -> tuple[float, ...]:
    """Our first and warm seconds, and how many times costlier each rival's accuracy is."""
    grad, theta, key = glr.glr_grad(case.fn, case.inputs), jnp.array(case.theta), jax.random.key(0)
    first, seconds = once(lambda: grad(theta, key)), warm(lambda: grad(theta, key))
    errors = _errors(lambda seed: grad(theta, jax.random.key(seed)), case.truth)
    ours, by_hand = seconds * geometric_mean(errors), np.nan
    if estimate := case.by_hand:
        error = _errors(lambda seed: estimate(np.random.default_rng(seed), RUNS), case.truth[:1])
        by_hand = (
            warm(lambda: estimate(np.random.default_rng(0), RUNS))
            * error[0]
            / (seconds * errors[0])
        )
    case = case._replace(fn=case.fastest or case.fn)
    return first, seconds, plain_bump(case) / ours, sobol_bump(case) / ours, by_hand


def table(names: list[str]) -> Iterator[str]:
    titles = "first call", "warm call", "(a) bump", "(b) Sobol", "(c) by hand"
    yield from header("case", titles)

    def cells(numbers: Sequence[float]) -> list[str]:
        first, seconds, *ratios = numbers
        return [f"{first:.1f} s", f"{1e3 * seconds:.1f} ms", *map(figure, ratios)]

    rows = []
    for name in names or CASES:
        rows.append(row(CASES[name]))
        yield line(name, cells(rows[-1]))
    for name, numbers in summaries(rows, [max] * 2 + [min] * 3).items():
        yield line(name, cells(numbers))
