"""Four estimates of a quantile's gradient, and the one descent that they all drive.

All use plain Monte Carlo draws, and both sides of a difference share theirs. Each point of a curve
is the mean of the last half of the steps so far.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import glrjax as glr

from .contests import Contest

PILOT = 256  # The runs on which each gradient of glrjax tunes its estimator, beside its batch.
LENGTHS = (0.01, 0.03, 0.1, 0.3, 1.0)  # Of the first step, over the length of the start.
WIDTHS = (0.03, 0.1, 0.3)  # Of a difference, over the size of one element of the start.


class Rival(NamedTuple):
    batch: int
    runs_a_step: int
    gradient: Callable[[Array, Array, Array], Array]  # Of theta, a key and a width.
    widths: tuple[float, ...] = (0.0,)


class Curve(NamedTuple):
    """The median gap over the keys, after each number of runs."""

    setting: str
    runs: np.ndarray
    gaps: np.ndarray


def _outputs(contest: Contest, batch: int, theta: Array, key: Array) -> Array:
    z = jax.random.normal(key, (batch, contest.inputs))
    return jax.vmap(contest.fn, (None, 0))(theta, z)


def _slope(contest: Contest, batch: int, theta: Array, key: Array, move: Array) -> Array:
    """Half the change in the sample quantile from `theta - move` to `theta + move`."""
    rank, share = divmod((1 - contest.level) * (batch - 1), 1)

    def quantile(theta: Array) -> Array:  # As jnp.quantile, without sorting the whole batch.
        top = jax.lax.top_k(_outputs(contest, batch, theta, key), int(rank) + 2)[0]
        return top @ np.append(np.zeros(int(rank)), [1 - share, share])

    return (quantile(theta + move) - quantile(theta - move)) / 2


def spsa(contest: Contest, batch: int) -> Rival:
    def gradient(theta: Array, key: Array, width: Array) -> Array:
        sign_key, key = jax.random.split(key)
        signs = jax.random.rademacher(sign_key, theta.shape, theta.dtype)
        return signs * _slope(contest, batch, theta, key, width * signs) / width

    return Rival(batch, 2 * batch, gradient, WIDTHS)


def differences(contest: Contest, batch: int) -> Rival:
    def gradient(theta: Array, key: Array, width: Array) -> Array:
        moves = width * jnp.eye(len(theta))
        return jax.vmap(lambda m: _slope(contest, batch, theta, key, m))(moves) / width

    return Rival(batch, 2 * batch * len(contest.start), gradient, WIDTHS)


def sample_quantile(contest: Contest, batch: int) -> Rival:
    def quantile(theta: Array, key: Array) -> Array:
        return jnp.quantile(_outputs(contest, batch, theta, key), contest.level)

    return Rival(batch, batch, lambda theta, key, width: jax.grad(quantile)(theta, key))


def _start_descent(theta: Array) -> tuple[Array, Array]:
    return jnp.zeros(()), jnp.zeros(())


def _descend(length: Array, grad: Array, state: tuple, theta: Array) -> tuple[Array, tuple]:
    """The gradient is divided by its running root mean square, so one set of lengths suits all."""
    k, mean_square = state
    mean_square += (grad @ grad - mean_square) * jnp.maximum(0.02, 1 / (k + 1))
    return -length / jnp.sqrt((1 + k / 10) * (mean_square + 1e-30)) * grad, (k + 1, mean_square)


def _ends(most_runs: int, runs_a_step: int) -> np.ndarray:
    return 2 ** np.arange(int(np.log2(most_runs / runs_a_step)) + 1)


def sweep_glrjax(contest: Contest, batch: int, keys: Array, most_runs: int) -> list[Curve]:
    """One curve of `glr.minimize` for each length."""
    inputs, start = glr.Normal(shape=contest.inputs), jnp.asarray(contest.start)
    objective = glr.quantile(
        contest.fn, inputs, level=contest.level, n_samples=batch, sampler=glr.MonteCarlo()
    )
    ends = _ends(most_runs, batch + PILOT)
    first = max(batch, round(20 / (1 - contest.level)))  # The batch that starts the tracker.

    def means(length: float, key: Array) -> list[np.ndarray]:
        # With its length in a pytree, a new optimizer compiles nothing.
        update = jax.tree_util.Partial(_descend, length * jnp.linalg.norm(start))
        found = glr.minimize(
            objective,
            start,
            key,
            optimizer=optax.GradientTransformation(_start_descent, update),
            steps=ends[-1] + 1,  # The history has theta before each step.
            project=contest.project,
        )
        return [found.history.theta[end // 2 + 1 : end + 1].mean(axis=0) for end in ends]

    return [
        Curve(
            f"batch {batch}, step {length:g}",
            first + (batch + PILOT) * ends,
            np.median(contest.gaps(np.array([means(length, key) for key in keys])), axis=0),
        )
        for length in LENGTHS
    ]


def sweep(contest: Contest, rival: Rival, keys: Array, most_runs: int) -> list[Curve]:
    """One curve for each length and width."""
    start, size = jnp.asarray(contest.start), np.linalg.norm(contest.start)
    settings = np.array(list(itertools.product(LENGTHS, rival.widths)))

    def advance(now: tuple, setting: Array, key: Array, first: int, last: int) -> tuple:
        length, width = setting * size / np.array([1, len(start) ** 0.5])

        def step(k: Array, carry: tuple) -> tuple:
            (theta, state), total = carry
            grad = rival.gradient(theta, jax.random.fold_in(key, k), width)
            move, state = _descend(length, grad, state, theta)
            theta = contest.project(theta + move)
            return (theta, state), total + theta

        now, total = jax.lax.fori_loop(first, last, step, (now, jnp.zeros_like(start)))
        return now, total / (last - first)

    every_setting = jax.jit(jax.vmap(advance, (0, 0, None, None, None)))
    ends = _ends(most_runs, rival.runs_a_step)
    means = np.empty((len(keys), len(ends), len(settings), len(start)))
    for row, key in zip(means, keys, strict=True):
        now = jax.tree.map(lambda x: jnp.stack([x] * len(settings)), (start, _start_descent(start)))
        for index, last in enumerate(ends):
            now, row[index] = every_setting(now, settings, key, last // 2, last)
    runs, gaps = rival.runs_a_step * ends, np.median(contest.gaps(means), 0)
    return [
        Curve(f"batch {rival.batch}, step {length:g}" + f", width {width:g}" * bool(width), runs, g)
        for (length, width), g in zip(settings, gaps.T, strict=True)
    ]
