"""In a sum over a batch, a draw's score multiplies its own example's term only."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random

import glrjax as glr
from tests.models import KEY, assert_close, slope

BATCH, THETA = 200, 0.3
SIZES = np.linspace(1, 3, BATCH, dtype="f")

# With the whole batch's noise in each term, every error below would be about 14 times as large.
OPTIONS = {"n_samples": 1024, "sampler": glr.MonteCarlo()}


def two_layers(theta, key, sizes=SIZES):
    """Its mean is 2 theta (1 + theta) / 2 + theta."""
    first, second = random.split(key)
    hidden = random.bernoulli(first, theta, (BATCH,))
    return jnp.mean(sizes * random.bernoulli(second, theta * (1 + hidden) / 2)) + theta


def test_two_layers_of_bernoulli_units():
    assert_close(slope(two_layers, **OPTIONS), 2 + 2 * THETA, 0.008)


def test_categorical_choices_and_two_results():
    def choices(theta, key):
        picks = random.categorical(key, jnp.array([0, theta, 2 * theta]), shape=(BATCH,))
        return jnp.stack([jnp.mean(picks == 0), jnp.mean(picks == 2)])

    chances = np.exp(THETA * np.arange(3)) / np.exp(THETA * np.arange(3)).sum()
    truth = chances * (np.arange(3) - chances @ np.arange(3))
    assert_close(slope(choices, **OPTIONS), truth[::2], 0.002)


def test_episodes_that_share_a_continuous_draw():
    def episodes(theta, key):
        def step(alive, key):
            return alive & (random.uniform(key, (BATCH,)) > theta), None

        common, key = random.split(key)
        alive = lax.scan(step, jnp.ones(BATCH, bool), random.split(key, 3))[0]
        return jnp.mean(alive * (1 + 0.05 * random.normal(common)))

    assert_close(slope(episodes, **OPTIONS), -3 * (1 - THETA) ** 2, 0.006)


def test_sixteen_samples_under_jit():
    grad = glr.glr_grad(two_layers, n_samples=16)
    steps = jax.jit(lambda keys, sizes: lax.map(lambda key: grad(THETA, key, sizes), keys))
    found = np.asarray(steps(random.split(KEY, 400), SIZES))
    assert abs(found.mean() - (2 + 2 * THETA)) < 4.5 * found.std() / 20
    assert found.std() < 0.07
