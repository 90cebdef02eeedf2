"""An error bar that would be too small is mended, or else the estimate warns."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from scipy import integrate
from scipy.stats import norm, poisson

import glrjax as glr
from tests.models import KEY, assert_close

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("sim", "theta", "truth"),
    [
        (lambda t, key: t + 1e5 * (random.normal(key) > t), 4.5, 1 - 1e5 * norm.pdf(4.5)),
        (lambda t, key: jnp.maximum(random.normal(key) - t, 0), 5.0, -norm.sf(5)),
        pytest.param(lambda t, key: t + 100 * random.poisson(key, t), 1e-6, 101.0, marks=slow),
        pytest.param(lambda t, key: random.binomial(key, 10, t), 1e-7, 10.0, marks=slow),
    ],
    ids=["jump beside a cost", "kink", "Poisson", "binomial"],
)
def test_what_no_plain_run_would_show_is_counted(sim, theta, truth):
    found = glr.expectation(sim, n_samples=2**14).estimate_grad(theta, KEY)
    assert_close(found, truth, 0.05 * abs(truth))


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_tail_with_no_variance_warns_in_any_units(unit):
    stat = glr.expectation(lambda t, key, unit: unit * random.pareto(key, t), n_samples=2**14)
    with pytest.warns(RuntimeWarning, match="Fewer than 10 runs"):
        stat.estimate_grad(1.2, KEY, unit)


def test_a_jump_that_few_runs_cross_warns_under_any_method():
    stat = glr.expectation(lambda t, z: z > t, glr.Normal(), method=glr.GLR(), n_samples=2**12)
    with pytest.warns(RuntimeWarning, match="Fewer than 10 runs"):
        stat.estimate(3.1, KEY)


def quiet_intervals(estimate, theta, keys=200):
    """The ends of the intervals of those estimates that do not warn."""
    ends = []
    for key in random.split(KEY, keys):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = estimate(theta, key)
        ends += [] if caught else [found.interval()]
    return np.array(ends, float).reshape(-1, 2).T


def density_of_a_product():
    def joint(x):
        return norm.pdf(x, 1, 0.15) * norm.pdf(0.1 / x, 1, 0.15) / x

    return integrate.quad(joint, 0.01, 3, points=[0.2, 0.4, 0.9], epsabs=0)[0]


@slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    ("sim", "theta", "truth"),
    [
        (
            lambda t, key: jnp.prod(1 + 0.15 * random.normal(key, (2,))) < t,
            0.1,
            density_of_a_product(),
        ),
        (lambda t, key: random.poisson(key, t) > 8, 3.0, poisson.pmf(8, 3)),
        (lambda t, key: t * random.lognormal(key), 1.0, np.exp(0.5)),
    ],
    ids=["rare product", "Poisson tail", "lognormal"],
)
def test_intervals_cover_and_seldom_warn(sim, theta, truth):
    low, high = quiet_intervals(glr.expectation(sim, n_samples=2**14).estimate_grad, theta)
    assert len(low) >= 196
    assert np.mean((low <= truth) & (truth <= high)) >= 0.9


def test_intervals_cover_when_replicates_have_equally_many_runs_past_a_jump():
    chance = 20.06 / 1024  # Of the 1,024 runs of a replicate, nearly always 20.
    stat = glr.expectation(lambda t, u: u < t, glr.Uniform(), n_samples=2**14)
    low, high = quiet_intervals(stat.estimate, chance, keys=100)
    assert len(low) == 100
    assert np.mean((low <= chance) & (chance <= high)) >= 0.9
