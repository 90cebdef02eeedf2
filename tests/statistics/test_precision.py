"""When float32 runs out, the answer is right, or has a wider error bar, or is refused."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import glrjax as glr
from glrjax._methods.crossings.spacing import closest_pair
from tests.models import KEY, assert_close, slope

pytestmark = pytest.mark.optimized

METHODS = [
    pytest.param(None, id="default"),
    pytest.param(glr.Crossings(), id="Crossings", marks=pytest.mark.slow),
    pytest.param(glr.Conditional(), id="Conditional", marks=pytest.mark.slow),
    pytest.param(glr.GLR(), id="GLR", marks=pytest.mark.slow),
]


def coverage(stat, theta, truth, *args, keys=60):
    """The share of the 95% intervals that cover, or None if the model is refused."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            found = [stat.estimate_grad(theta, key, *args) for key in jax.random.split(KEY, keys)]
        except glr.ModelError:
            return None
    low, high = np.array([each.interval() for each in found]).T
    return np.mean((low <= truth) & (truth <= high))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_two_close_thresholds(method):
    stat = glr.expectation(
        lambda t, u: (u < t) != (u < 0.5), glr.Uniform(), method=method, n_samples=2**14
    )
    for gap in (0.4, 0.1, 1e-2, 1e-3, 1e-4, 1e-5):
        covered = coverage(stat, 0.5 - gap, -1.0)
        # Under 80% of 60 is over five standard errors from 95%. The default may not refuse.
        assert (covered is None and method is not None) or covered >= 0.8, (gap, covered)


@pytest.mark.parametrize("runs_as_one", [0, 4, 12, 40, 100])
@pytest.mark.parametrize("gap", [0.5, 1e-4])
def test_runs_in_which_two_rows_are_one_jump_do_not_bring_them_closer(runs_as_one, gap):
    first = np.linspace(-0.1, 0.1, 128)
    second = first + np.where(np.arange(128) < runs_as_one, 0, gap)
    closest = closest_pair(jnp.stack([first, second], axis=1), 0.0)
    mostly_one_and_else_far = runs_as_one > 64 and gap > 0.01
    np.testing.assert_allclose(closest, np.inf if mostly_one_and_else_far else gap, rtol=1e-3)


@pytest.mark.slow
def test_the_leak_between_close_thresholds_has_no_bias():
    """The error bars are as small as 1e-5 here, so the least bias shows."""
    stat = glr.expectation(lambda t, u: (u < t) != (u < 0.5), glr.Uniform())
    for gap in (0.1, 0.01, 0.001):
        assert coverage(stat, 0.5 - gap, -1.0) >= 0.8, gap


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 20])
def test_thresholds_that_coincide(steps):
    def fees(limits, z):
        def step(y, z):
            y = 0.6 * y + 0.8 * z
            return y, (y > limits[0]) + 2.0 * (y > limits[1])

        return jax.lax.scan(step, z[0], z[1:])[1].mean()

    stat = glr.expectation(fees, glr.Normal(shape=steps + 1), n_samples=2**14)
    truth = -stats.norm.pdf(0.3) * np.array([1, 2])
    assert_close(stat.estimate_grad(jnp.full(2, 0.3), KEY), truth, 0.05)


@pytest.mark.slow
def test_many_pairs_of_close_thresholds():
    stat = glr.expectation(lambda t, z: jnp.mean((z < t) != (z < 0)), glr.Normal(shape=40))
    for gap in (1e-1, 1e-3, 1e-5):
        assert_close(stat.estimate_grad(-gap, KEY), -stats.norm.pdf(gap), 0.01)


@pytest.mark.parametrize("method", METHODS)
def test_a_large_common_level(method):
    stat = glr.expectation(
        lambda t, z, level: level + z > level + t, glr.Normal(), method=method, n_samples=2**14
    )
    for level in (1.0, 1e2, 1e4, 1e5, 1e6):
        covered = coverage(stat, 0.3, -stats.norm.pdf(0.3), level)
        assert (covered is None and level > 1e4) or covered >= 0.8, (level, covered)


@pytest.mark.slow
def test_close_to_a_barrier():
    """A down-and-out call, watched all the time by Brownian bridges, has a closed form."""

    def bridged(spot, x):
        step = 0.01 + 0.2 * 0.125**0.5 * x["z"]
        end = jnp.log(spot) + jnp.cumsum(step)
        low = end - (step + jnp.sqrt(step**2 - 0.01 * jnp.log(x["u"]))) / 2
        return np.exp(-0.05) * jnp.maximum(jnp.exp(end[-1]) - 100, 0) * (low.min() > np.log(95.0))

    inputs = {"z": glr.Normal(shape=4), "u": glr.Uniform(shape=4)}
    assert_close(slope(bridged, inputs, 95.1), 1.2655, 0.1)
