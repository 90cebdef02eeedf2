"""Rare events get importance sampling with no option, and other models do not."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from scipy.stats import binom, gamma, norm

import glrjax as glr
from experiments.models import reliability
from tests.models import KEY, assert_close

slow = pytest.mark.slow
SMALL = {"n_samples": 2**14}


def above(t, z):
    return z.sum() / 2 > t


def scaled_sum(t, z):
    return t * z.sum() / 2


FOUR = glr.Normal(shape=4)


def close(estimate, truth, share):
    assert_close(estimate, np.asarray(truth), share * np.abs(truth), 1e-5 * np.abs(truth))


@pytest.mark.parametrize(
    "name",
    [n if n == "branches" else pytest.param(n, marks=slow) for n in reliability.SIMULATORS],
)
def test_simulators(name):
    sim, theta, _ = reliability.SIMULATORS[name]
    stat, (probability, slope) = glr.expectation(sim, **SMALL), reliability.truth(name)
    close(stat.estimate(theta, KEY), probability, 0.04)
    if name == "ruin":
        close(stat.estimate_grad(theta, KEY), slope, 0.08)


@pytest.mark.parametrize("name", ["RP110", pytest.param("RP28", marks=slow)])
def test_every_way_to_fail_is_found(name):
    problem = reliability.PUBLISHED[name]
    close(glr.expectation(problem.run, **SMALL).estimate(0.0, KEY), problem.probability, 0.04)


@slow
@pytest.mark.parametrize(
    ("fn", "inputs", "theta", "truth"),
    [
        (lambda t, z: jnp.all(z > t), FOUR, 2.0, norm.sf(2) ** 4),
        (lambda t, x: x.sum() > t, glr.Exponential(shape=3), 20.0, gamma.sf(20, 3)),
        (
            lambda _, k: k.sum() >= 2,
            lambda p: glr.Bernoulli(p, shape=3),
            1e-3,
            binom.sf(1, 3, 1e-3),
        ),
    ],
    ids=["all at once", "exponentials", "declared Bernoulli"],
)
def test_other_events(fn, inputs, theta, truth):
    close(glr.expectation(fn, inputs).estimate(theta, KEY), truth, 0.06)


@slow
def test_crossings_of_independent_parts_have_their_own_weights():
    stat = glr.expectation(lambda t, z: (z > t).sum(), glr.Normal(shape=20), **SMALL)
    close(stat.estimate_grad(5.0, KEY), -20 * norm.pdf(5), 0.04)


@slow
def test_a_cdf_in_both_tails_and_a_density():
    found = glr.cdf(scaled_sum, FOUR, at=[-10.0, 8.0], **SMALL).estimate(2.0, KEY)
    assert_close(found, norm.cdf([-5, 4]), 0.05 * norm.sf([5, 4]))
    close(glr.density(scaled_sum, FOUR, at=10.0, **SMALL).estimate(2.0, KEY), norm.pdf(5) / 2, 0.01)


@pytest.mark.parametrize("level", [pytest.param(1e-5, marks=slow), 1 - 1e-7])
def test_a_quantile_beyond_all_plain_runs(level):
    stat = glr.quantile(scaled_sum, FOUR, level=level, **SMALL)
    close(stat.estimate(2.0, KEY), 2 * norm.ppf(level), 0.002)


@slow
def test_the_gradient_of_an_extreme_cvar():
    stat = glr.cvar(scaled_sum, FOUR, level=1 - 1e-6, **SMALL)
    close(stat.estimate_grad(2.0, KEY), 1e6 * norm.pdf(norm.isf(1e-6)), 0.002)


@slow
def test_contributions_to_a_value_at_risk_add_up_to_it():
    exposures = reliability.EXPOSURES[:100]
    stat = glr.quantile(reliability.portfolio_loss, level=0.999, **SMALL)
    losses = jax.jit(jax.vmap(reliability.portfolio_loss, (None, 0)))
    truth = np.quantile(losses(exposures, random.split(KEY, 2**18)), 0.999)  # Good to 1.5%.
    value, found = stat.estimate(exposures, KEY), stat.estimate_grad(exposures, KEY)
    assert value.value == pytest.approx(truth, rel=0.06)
    assert found.value @ exposures == pytest.approx(float(value.value), rel=0.01)
    assert np.linalg.norm(found.stderr) < 0.2 * np.linalg.norm(found.value)


def test_an_answer_does_not_depend_on_earlier_calls():
    stat = glr.expectation(above, FOUR, **SMALL)
    first = stat(5.0, KEY)
    stat(4.0, KEY)
    assert stat(5.0, KEY) == first == pytest.approx(norm.sf(5), rel=0.1)


@slow
def test_a_tuned_statistic_works_under_jit_and_nearby():
    stat = glr.expectation(above, FOUR, **SMALL).tune(5.0, KEY)
    close(eqx.filter_jit(stat.estimate)(jnp.asarray(5.3), KEY), norm.sf(5.3), 0.05)


@slow
def test_check_reports_it():
    report = glr.check(glr.expectation(above, FOUR, **SMALL), 5.0, KEY)
    assert report.ok and any("Importance sampling" in line for line in report.methods)


@pytest.mark.parametrize(
    "fn",
    [lambda t, z: z[0] > t, lambda t, z: z[0] + t * (z[1] > 4), lambda t, z: jnp.clip(z[0], -5, 5)],
    ids=["common", "rare but small", "a far cap"],
)
def test_an_ordinary_model_is_sampled_plainly(fn):
    plain = glr.expectation(fn, FOUR, method=glr.Crossings(), **SMALL)
    assert glr.expectation(fn, FOUR, **SMALL)(1.0, KEY) == plain(1.0, KEY)


def test_a_failed_search_gives_a_bound():
    with pytest.warns(RuntimeWarning, match=r"probability is below about \de-\d\d"):
        found = glr.expectation(lambda t, u: u > t, glr.Uniform(), **SMALL).estimate(2.0, KEY)
    assert found.value == 0 and found.stderr == np.inf


@slow
def test_minimize_follows_a_chance_constraint():
    failure = glr.expectation(reliability.bars_fail, n_samples=2**12)
    safe = failure.map(lambda p: jnp.log(p / 1e-6))
    found = glr.minimize(reliability.bars_cost, jnp.full(2, 4.0), KEY, constraints=safe, steps=300)
    best = reliability.bars_cost(reliability.cheapest_bars(1e-6))
    assert reliability.bars_cost(found.theta) == pytest.approx(best, rel=0.01)
    assert reliability.bars_probability(found.theta) < 1.05e-6
