"""Switches that lie on each other, and values that rest on a switch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import glrjax as glr
from tests.models import KEY, assert_close

CDF, PDF = stats.norm.cdf, stats.norm.pdf
EQUAL, LEVELS = np.array([0.3, 0.3]), np.array([1.0, 2.0])


def strike_on_a_trigger(t, z):
    y = z.sum() / 2**0.5
    return jnp.maximum(y - t[0], 0) + (y > t[1])


def beside_other_parameters(t, z):
    """Parting the two jumps must move neither the smooth term nor the count."""
    fees = (z > t["limits"][0]) + 2.0 * (z > t["limits"][1])
    return fees * jnp.sum(jnp.arange(10) < t["count"]) - (t["limits"][2] - 100) ** 2


# Each is a model, the shape of its normal inputs, theta, and the gradient.
MODELS = {
    "a strike on a trigger": (strike_on_a_trigger, 2, EQUAL, -np.array([CDF(-0.3), PDF(0.3)])),
    "beside other parameters": (
        beside_other_parameters,
        (),
        {"count": 5.0, "limits": np.append(EQUAL, 100)},
        {"count": 0.0, "limits": -5 * PDF(0.3) * np.array([1, 2, 0])},
    ),
    "equal entries": (
        lambda t, z: jnp.array([0.0, 1.0, 5.0])[jnp.searchsorted(t, z)],
        (),
        EQUAL,
        -PDF(0.3) * np.array([1, 4]),
    ),
    "one level in two scales": (
        lambda t, z: (jnp.exp(z) > t[0]) + 2.0 * (z > jnp.log(t[1])),
        (),
        np.ones(2),
        -PDF(0) * LEVELS,
    ),
    "clamped twice": (lambda t, z: lax.clamp(0.0, lax.clamp(0.0, z, t), t), (), 0.5, CDF(-0.5)),
    "a floored root": (lambda t, z: jnp.sqrt(jnp.maximum(z, 0)) > t, (), 0.8, -1.6 * PDF(0.64)),
    "a maximum and two levels": (
        lambda t, z: z.max() + t > LEVELS,
        3,
        0.0,
        3 * CDF(LEVELS) ** 2 * PDF(LEVELS),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_gradient(name):
    fn, shape, theta, truth = MODELS[name]
    stat = glr.expectation(fn, glr.Normal(shape=shape), n_samples=2**14)
    assert_close(stat.estimate_grad(jax.tree.map(jnp.asarray, theta), KEY), truth, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"n_samples": 512}, {"method": glr.Combined(glr.Localized(), glr.Crossings())}],
    ids=["few samples", "combined"],
)
def test_equal_thresholds_are_parted_under_other_options(options):
    stat = glr.expectation(lambda t, z: (z > t[0]) + 2.0 * (z > t[1]), glr.Normal(), **options)
    assert_close(stat.estimate_grad(jnp.asarray(EQUAL), KEY), -PDF(0.3) * LEVELS, 0.15)


def with_an_empty_middle(t, key):
    chances = jnp.array([0.5, t[0] - 0.3, 0.8 - t[0]])
    return jnp.array([0.0, 10.0, 1.0])[random.choice(key, 3, p=chances)]


def two_tests_of_one_uniform(t, key):
    u = random.uniform(key, (12,))
    return jnp.mean((u < t[0]) + 2.0 * (u < t[1]))


def one_test_of_two_thresholds(t, key):
    return jnp.mean((random.uniform(key, (12, 1)) < t[None]) @ LEVELS)


@pytest.mark.parametrize("sim", [with_an_empty_middle, two_tests_of_one_uniform])
def test_an_empty_interval_that_theta_opens_is_refused(sim):
    stat = glr.expectation(sim, n_samples=2**10)
    with pytest.raises(glr.ModelError, match="exactly 0 or 1"):
        stat.estimate_grad(jnp.asarray(EQUAL), KEY)
    apart = jnp.array([0.4, 0.5])
    truth = np.array([9.0, 0.0]) if sim is with_an_empty_middle else np.array([1.0, 2.0])
    assert_close(stat.estimate_grad(apart, KEY), truth, 1.5)


def test_a_count_may_not_share_its_key_with_a_fixed_one():
    stat = glr.expectation(lambda t, key: random.poisson(key, t) - random.poisson(key, 3.0))
    with pytest.raises(glr.ModelError, match="shares its key"):
        stat.estimate_grad(3.5, KEY)


@pytest.mark.slow
def test_counts_in_two_branches_may_share_a_key():
    def sim(t, key):
        coin, key = random.split(key)
        branches = lambda: random.poisson(key, t), lambda: random.poisson(key, 3.0)
        return lax.cond(random.bernoulli(coin, 0.4), *branches)

    assert_close(glr.expectation(sim, n_samples=2**14).estimate_grad(3.5, KEY), 0.4, 0.02)
