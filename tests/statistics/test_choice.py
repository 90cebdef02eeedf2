"""The measured choice of an estimator, on models that are long enough to have one."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import glrjax as glr
from glrjax._methods import GENERAL, YARDSTICK, policy
from glrjax._statistics.driver import measuring
from tests.models import KEY, assert_close

STEPS = np.arange(1, 301)


def days_above(drift, key):
    def day(x, z):
        x = x + (drift + z) / 300**0.5
        return x, x > 0.5

    return lax.scan(day, 0.0, random.normal(key, (300,)))[1].mean()


def truth(drift):
    return np.mean(STEPS**0.5 * stats.norm.pdf((0.5 * 300**0.5 - drift * STEPS) / STEPS**0.5))


@pytest.mark.slow
def test_a_call_measures_and_its_answer_does_not_depend_on_earlier_ones():
    fresh, used = (glr.expectation(days_above, n_samples=2**14) for _ in range(2))
    assert_close(used.estimate_grad(0.05, KEY), truth(0.05), 0.03)
    first, second = (stat.estimate_grad(0.0, KEY) for stat in (fresh, used))
    assert_close(first, truth(0.0), 0.03)
    assert first.value == second.value


@pytest.mark.slow
def test_a_tuned_statistic_keeps_its_choice_under_jit_and_check_prints_it():
    stat = glr.expectation(days_above, n_samples=2**12)
    tuned = stat.tune(0.0, KEY)
    assert tuned.options.method.choice not in (None, GENERAL)
    assert_close(jax.jit(tuned.estimate_grad)(0.05, KEY), truth(0.05), 0.06)
    best, *others, bump = glr.check(stat, 0.0, KEY).candidates
    assert best.lower().startswith(tuned.options.method.choice) and best.endswith("chosen.")
    assert all(float(re.findall(r"([\d.e+]+) times", line)[0]) >= 1 for line in others)
    assert len(others) == 3 and "biased" in bump


def test_tune_needs_concrete_values():
    with pytest.raises(TypeError, match="tune needs concrete values"):
        jax.jit(lambda t: glr.expectation(days_above).tune(t, KEY)(t, KEY))(0.0)


@pytest.mark.parametrize(
    ("variances", "tried", "ranking"),
    [
        ({"a": 1, "b": 0.1, GENERAL: 0.01}, ["a"], ("a", GENERAL)),
        ({"a": 9, "b": 3, GENERAL: 0.01}, ["a", "b"], ("b", "a", GENERAL)),
        ({"a": None, "b": 9, GENERAL: 5}, ["a", "b", GENERAL], (GENERAL, "b")),
    ],
)
def test_trials_end_once_a_candidate_is_good_enough(variances, tried, ranking):
    seen = []

    def trial(name, runs, alone):
        seen.append(name)
        if (variance := variances.get(name, 1)) is None:
            raise glr.ModelError
        return lambda: measuring.Figure(name, np.array([variance, 0.0]), 100.0)

    assert measuring._measured(list(variances), trial, 1024, False).ranking == ranking
    assert seen == [YARDSTICK, *tried]


@pytest.mark.slow
def test_it_says_once_when_a_bump_would_be_far_sooner(monkeypatch):
    monkeypatch.setattr(measuring, "_VERY_LONG", 0)

    def score_only(chance, key):
        """Nearby paths stay together, but each flip's score multiplies the noise of the end."""
        flips, end = random.split(key)
        count = random.bernoulli(flips, chance, (1000,)).sum()
        return jnp.tanh((count - 500) / 100 + 3 * jnp.sin(9 * random.normal(end)))

    stat = glr.expectation(score_only, n_samples=2**14)
    with pytest.warns(glr.PerformanceWarning, match=r"times sooner.*glr.FiniteDifference"):
        stat.estimate_grad(0.5, KEY)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        stat.estimate_grad(0.501, KEY)


@pytest.mark.slow
def test_crossings_rival_the_stages_where_a_step_may_have_little_noise():
    def ruined(reserve, key):
        def week(state, z):
            # A large claim is seldom, and the interest hardly varies.
            left = state[0] + 0.2 + 0.01 * z[0] - 5 * jnp.maximum(z[1] - 1.3, 0)
            return (left, state[1] | (left < 0)), None

        return lax.scan(week, (reserve, False), random.normal(key, (200, 2)))[0][1]

    stat = glr.expectation(ruined, n_samples=2**13).tune(8.0, KEY)
    assert stat.options.method.choice == "crossings alone"
    keys = random.split(KEY, 2**17)
    slopes = jax.jit(jax.vmap(lambda key: 1.0 * ruined(8.5, key) - ruined(7.5, key)))(keys)
    assert_close(stat.estimate_grad(8.0, KEY), slopes.mean(), 0.005, 0.002)


def rival_clocks(draws):
    """Of the events of two clocks up to time 100, the first one's, per unit of time."""

    def sim(rates, key):
        def event(state):
            clocks, count, key = state
            key, sub = random.split(key)
            which = jnp.arange(2) == jnp.argmin(clocks)
            return clocks + which * (random.exponential(sub, draws) / rates), count + which[0], key

        key, sub = random.split(key)
        start = random.exponential(sub, (2,)) / rates, 0, key
        return lax.while_loop(lambda state: state[0].min() < 100, event, start)[1] / 100

    return glr.expectation(sim, n_samples=4096)


@pytest.mark.slow
@pytest.mark.optimized
def test_a_long_loop_of_short_steps_gets_the_likelihood_ratio_under_jit_too(monkeypatch):
    stat, rates = rival_clocks(draws=(2,)), jnp.array([1.0, 2.0])
    monkeypatch.delattr(policy, "general")
    assert_close(stat.estimate_grad(rates, KEY), [1, 0], 0.05)
    assert jax.eval_shape(jax.jit(stat.estimate_grad), rates, KEY).value.shape == (2,)


@pytest.mark.slow
@pytest.mark.optimized
def test_clocks_that_round_to_the_same_time_are_not_taken_for_a_jump_in_the_mean():
    assert_close(rival_clocks(draws=()).estimate_grad(jnp.array([1.0, 2.0]), KEY), [1, 0], 0.05)
