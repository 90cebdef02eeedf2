"""Conditioning each comparison on all inputs but one of its own."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import glrjax as glr
from experiments.models.paths import path_model
from experiments.random_models import Z_LIMIT, compare
from glrjax._methods.conditional.own_inputs import on_own_inputs
from glrjax.extend import AbstractMethod
from tests.models import KEY, assert_close, slope

N, THETA = 40, 0.3
BELOW, DENSITY = stats.norm.cdf(THETA), stats.norm.pdf(THETA)


class OwnInputs(AbstractMethod):
    def derivative(self, model, wrt):
        if (attempt := on_own_inputs(model, wrt)) is None:
            raise glr.ModelError("It does not apply.")
        return [attempt]


def conditioned(fn, inputs=None, theta=THETA):
    return slope(fn, inputs, theta, method=OwnInputs(), n_samples=2048)


def normals(key):
    return random.normal(key, (N,))


def path(move, key):
    return lax.scan(lambda x, z: (move(x, z),) * 2, 0.0, random.normal(key, (N, 2)))[1]


def counted_in_the_loop(theta, key):
    def step(state, key):
        x = state[0] + random.normal(key)
        return (x, state[1] + (x > theta)), None

    return lax.scan(step, (0.0, 0), random.split(key, N))[0][1] / N


@pytest.mark.parametrize(
    "fn",
    [
        counted_in_the_loop,
        lambda theta, key: jnp.mean(path(lambda x, z: x - z[1], key) > theta),
        lambda theta, key: jnp.mean(jnp.exp(-theta) >= jnp.exp(normals(key).cumsum())),
        lambda theta, key: jnp.mean(np.tri(N, dtype="f") @ normals(key) > theta),
    ],
    ids=["in the loop", "after it", "cumsum", "matrix"],
)
def test_the_time_that_a_walk_spends_above_a_level(fn):
    truth = -stats.norm.pdf(THETA, scale=np.arange(1, N + 1) ** 0.5).mean()
    assert_close(conditioned(fn), truth, 0.002)


def test_flags_in_a_product_of_matrices():
    weights = np.linspace(1, 2, 40, dtype="f")
    stat = glr.expectation(
        lambda t, z: (z.sum(axis=1) > t) @ weights, glr.Normal(shape=(40, 2)), method=OwnInputs()
    )
    assert_close(stat.estimate_grad(0.3, KEY), -60 * stats.norm.pdf(0.3, 0, 2**0.5), 0.01)


def test_one_surface_in_two_comparisons_counts_once():
    def upcrossings(theta, key):
        z = normals(key)
        return jnp.mean((z[:-1] <= theta) & (z[1:] > theta) & ~(2 * z[1:] <= 2 * theta))

    assert_close(conditioned(upcrossings), DENSITY * (1 - 2 * BELOW), 0.01)


def test_a_floor_is_left_by_a_strict_comparison_only():
    def off_the_floor(theta, key):
        level = jnp.maximum(normals(key) + theta, 0)[::2]
        return jnp.stack([level > 0, level >= 0, level <= 0, level > -1]).mean(axis=1)

    assert_close(conditioned(off_the_floor), [DENSITY, 0, -DENSITY, 0], 1e-5, 1e-5)


def test_a_barrier_on_the_largest_absolute_value():
    found = conditioned(lambda theta, key: jnp.abs(normals(key)).max() < theta, theta=2.5)
    truth = N * (2 * stats.norm.cdf(2.5) - 1) ** (N - 1) * 2 * stats.norm.pdf(2.5)
    assert_close(found, truth, 0.02)


@pytest.mark.parametrize(
    "payoff", [lambda n: jnp.clip(n - 22.5, 0, 4), lambda n: 0.5 * n > 12], ids=["tranche", "quota"]
)
def test_a_function_of_a_count(payoff):
    rises = np.diff(np.asarray(payoff(np.arange(N + 1)), float))
    truth = N * DENSITY * stats.binom.pmf(np.arange(N), N - 1, BELOW) @ rises
    found = conditioned(lambda theta, key: payoff(jnp.sum(normals(key) < theta)))
    assert_close(found, truth, 0.04 * truth)


@pytest.mark.slow
def test_a_flip_that_changes_later_comparisons():
    def never_twice_running(theta, key):
        def step(before, z):
            return (z - 2.0 * before > theta,) * 2

        return lax.scan(step, False, normals(key))[1].mean()

    def mean(theta):
        chance, total = 0.0, 0.0
        for _ in range(N):
            chance = chance * stats.norm.sf(theta + 2) + (1 - chance) * stats.norm.sf(theta)
            total += chance / N
        return total

    truth = (mean(THETA + 1e-4) - mean(THETA - 1e-4)) / 2e-4
    assert_close(conditioned(never_twice_running), truth, 0.005)


def test_declared_inputs_whose_laws_move():
    def inputs(theta):
        return glr.Exponential(theta, shape=N), glr.Uniform(-1.0, theta, shape=N)

    found = conditioned(lambda _, x: jnp.mean(x[0] > 2) + jnp.mean(x[1] < 0), inputs)
    assert_close(found, -2 * np.exp(-2 * THETA) - (1 + THETA) ** -2, 1e-5, 1e-5)


def swapped(theta, key):
    a, b = random.normal(key, (2, N))
    return jnp.mean((jnp.exp(a) + b > theta) & (a > jnp.log(jnp.maximum(theta - b, 1e-9))))


def ahead(theta, key):
    z = normals(key)
    return lax.scan(lambda x, z: (z[1], x + z[0] > theta), 0.0, (z[:-1], z[1:]))[1].mean()


@pytest.mark.parametrize(
    "fn",
    [
        swapped,
        ahead,
        lambda theta, key: jnp.mean(normals(key) + jnp.sin(3 * normals(key)) > theta),
        lambda theta, key: jnp.mean(jnp.floor(normals(key) + theta)),
        lambda theta, key: jnp.mean(
            path(lambda x, z: jnp.where(z[0] > 0, x + z[1], x), key) > theta
        ),
        lambda theta, key: (
            jnp.mean(normals(key) > theta) + random.poisson(random.fold_in(key, 1), theta)
        ),
    ],
    ids=["two inputs for a surface", "read early", "two roots", "floor", "idle steps", "a count"],
)
def test_the_graph_rules_out(fn):
    with pytest.raises(glr.ModelError, match="does not apply"):
        conditioned(fn)


@pytest.mark.parametrize(
    "move",
    [lambda x, z: x + (z[0] > 0) * z[1], lambda x, z: jnp.cos(x + z[0]) + 1e-5 * z[1]],
    ids=["no effect at times", "a tiny effect"],
)
def test_an_input_that_hardly_moves_its_comparison_is_refused(move):
    with pytest.raises(glr.ModelError, match="hardly moves"):
        conditioned(lambda theta, key: jnp.mean(path(move, key) > theta))


@pytest.mark.slow
def test_the_default_gives_way_on_a_long_path_with_idle_steps():
    steps, busy = 600, np.arange(601)

    def share(theta, key):
        gate, z = random.normal(key, (2, steps))
        return lax.scan(lambda x, z: (x + z, x + z > theta), 0.0, (gate > 0) * z)[1].mean()

    chances = stats.binom.pmf(busy[1:, None], busy[None, 1:], 0.5).mean(axis=1)
    truth = -chances @ stats.norm.pdf(THETA, scale=busy[1:] ** 0.5)
    assert_close(slope(share, n_samples=4096), truth, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4, 6, 15])
def test_random_paths(seed):
    found = compare(seed, 2**12, (8, 40), path_model, method=OwnInputs())
    assert abs(found.z) < Z_LIMIT
    assert found.our_error < 0.03 * abs(found.truth)
