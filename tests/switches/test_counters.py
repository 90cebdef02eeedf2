"""A `fori_loop` that indexes arrays by its counter is read as the `scan` that it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import glrjax as glr
from glrjax._methods.model import read_program
from tests.methods.test_policy import Spy, chosen

STEPS = 20


def reads_its_noise(t, z):
    def step(i, state):
        x = 0.9 * state[0] + z[i, 0]
        return x, state[1] + (x > t)

    return lax.fori_loop(0, STEPS, step, (0.0, 0))[1]


def records_its_path(t, z):
    def step(i, state):
        x = 0.9 * state[0] + z[i, 0]
        return x, state[1].at[i].set(x)

    return jnp.sum(lax.fori_loop(0, STEPS, step, (0.0, jnp.zeros(STEPS)))[1] > t)


def reads_its_path_back(t, z):
    def step(i, path):
        return path.at[i].set(0.9 * path[i - 1] + z[i - 1, 0])

    return jnp.sum(lax.fori_loop(1, STEPS + 1, step, jnp.full(STEPS + 1, 0.5))[1:] > t)


def by_columns(t, z):
    def step(i, paths):
        return paths.at[:, i + 1].set(0.9 * paths[:, i] + z.T[:, i])

    return jnp.sum(jnp.sin(lax.fori_loop(0, STEPS, step, jnp.ones((2, STEPS + 1)))) * t)


def reads_two_rows_back(t, z):
    def step(i, path):
        return path.at[i].set(path[i - 1] - 0.5 * path[i - 2] + z[i, 0])

    return jnp.sum(jnp.sin(lax.fori_loop(1, STEPS, step, z[:, 1])) * t)


def writes_past_the_end(t, z):
    def step(i, path):
        return path.at[i + 3].set(path[i + 2] + z[i, 0])

    return jnp.sum(jnp.sin(lax.fori_loop(0, STEPS, step, z[:, 1])) * t)


def fills_a_part_backwards(t, z):
    def step(i, path):
        return path.at[15 - i].set(path[16 - i] * 0.9 + z[i, 0])

    return jnp.sum(jnp.sin(lax.fori_loop(0, 10, step, z[:, 1])) * t * np.arange(STEPS))


STAGED = [reads_its_noise, records_its_path, reads_its_path_back]
OTHERS = [by_columns, reads_two_rows_back, writes_past_the_end, fills_a_part_backwards]


@pytest.mark.parametrize("fn", STAGED + OTHERS)
def test_the_rewritten_loop_computes_the_same(fn):
    def plain(params, z, _):
        return jnp.ravel(1.0 * fn(params["theta"], z.reshape(STEPS, 2)))

    params, points = {"theta": jnp.asarray(0.3)}, np.random.default_rng(0).normal(size=(8, 40))
    program = read_program(plain, params, jnp.zeros(2 * STEPS), [])
    ours, theirs = (jax.vmap(f, (None, 0, None))(params, points, []) for f in (program, plain))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("fn", STAGED)
def test_each_step_is_a_stage(fn):
    stat = glr.expectation(fn, glr.Normal(shape=(STEPS, 2)), method=Spy())
    assert chosen(stat, 0.3).startswith(f"Localized in {STEPS} stages")
