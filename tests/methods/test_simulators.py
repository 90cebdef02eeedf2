"""The reference simulators, as they stand and with no options but fewer runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import glrjax as glr
from experiments import random_models
from experiments.models import full_size
from experiments.models.simulators import SIMULATORS, STALLING, by_scale
from tests.models import KEY, assert_close

pytestmark = pytest.mark.optimized

KNOWN = SIMULATORS | STALLING
KEYS = 16

# The most standard error of 16 estimates of 4,096 runs, as a share of the largest true value.
MOST_ERROR = 0.02


def assert_true(grad, theta, truth):
    """The true values come from a bump, and are allowed 1% for its bias."""
    with jax.numpy_rank_promotion("allow"):
        found = [by_scale(theta, grad(theta, key)) for key in jax.random.split(KEY, KEYS)]
    largest = max(abs(value) for value, _ in truth.values())
    for leaf, (value, error) in truth.items():
        estimates = np.array([each[leaf] for each in found])
        mean, ours = estimates.mean(), estimates.std(ddof=1) / KEYS**0.5
        assert abs(mean - value) <= 4.5 * np.hypot(ours, error) + 0.01 * abs(value), (leaf, mean)
        assert ours <= MOST_ERROR * largest, (leaf, ours)


@pytest.mark.parametrize(
    "name",
    [
        *(
            pytest.param(name, marks=[pytest.mark.slow] * (name != "metropolis"))
            for name in SIMULATORS
        ),
        pytest.param("sticky_stock", marks=pytest.mark.slow),
    ],
)
def test_with_a_key(name):
    sim, theta, truth, _ = KNOWN[name]
    assert_true(glr.glr_grad(sim, n_samples=2**12), theta, truth)


@pytest.mark.slow
@pytest.mark.parametrize("name", full_size.SIMULATORS)
def test_at_full_size(name):
    sim, theta, truth, _ = full_size.SIMULATORS[name]

    def scaled(factors, key):
        return sim({leaf: theta[leaf] * factors[leaf] for leaf in theta}, key)

    with jax.numpy_rank_promotion("allow"):
        stat = glr.expectation(scaled, n_samples=2**12)
        found = stat.estimate_grad(dict.fromkeys(theta, 1.0), KEY)
    largest = max(abs(value) for value, _ in truth.values())
    for leaf, (value, error) in truth.items():
        allowed = 4.5 * np.hypot(found.stderr[leaf], error) + 0.01 * abs(value)
        assert abs(found.value[leaf] - value) <= allowed, found
        assert found.stderr[leaf] <= 0.12 * largest, found


@pytest.mark.slow
def test_the_gamma_of_a_bermudan_put():
    stat = glr.expectation(lambda spot, key: full_size.bermudan({"spot": spot, "vol": 0.2}, key))
    assert_close(stat.estimate_hessian(36.0, KEY), 0.0865, 0.02)


@pytest.mark.slow
def test_a_random_model():
    found = random_models.compare(0)
    assert abs(found.z) < 4.5
    assert found.our_error < 0.05


def first_passage(step, key):
    """With probability 0.6 in each round it goes on, and it ends with one exponential more."""

    def more(state):
        total, _, key = state
        key, size, stop = jax.random.split(key, 3)
        return total + step * jax.random.exponential(size), jax.random.bernoulli(stop, 0.6), key

    return jax.lax.while_loop(lambda state: state[1], more, (0.0, True, key))[0]


@pytest.mark.slow
@pytest.mark.parametrize(("make", "extra"), [(glr.quantile, 0), (glr.cvar, 1)])
def test_the_tail_of_a_simulator(make, extra):
    # The total is exponential, with mean step / 0.4.
    stat = make(first_passage, level=0.9, n_samples=2**14)
    assert_close(stat.estimate_grad(2.0, KEY), (np.log(10) + extra) / 0.4, 0.2)


@pytest.mark.slow
def test_minimize_a_simulator():
    def cost(stock, key):
        return stock + 10.0 * (first_passage(0.4, key) > stock)

    found = glr.minimize(glr.expectation(cost, n_samples=256), jnp.asarray(1.0), KEY, steps=300)
    assert found.theta == pytest.approx(np.log(10), abs=0.1)
