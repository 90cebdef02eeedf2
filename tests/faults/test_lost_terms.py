"""The jumps' term survives tiny noise, infinite slopes and rounding at a large scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy.stats import norm

import glrjax as glr
from tests.models import KEY, assert_close, slope

slow, SOME = pytest.mark.slow, {"n_samples": 2**13}
LEAD = norm.cdf(0.3 / 2**0.5) + norm.pdf(0.3 / 2**0.5) / 2**0.5


def jittered(t, key, size=1e-6):
    first, second = random.split(key)
    x = random.normal(first, (12,)) + t
    return jnp.where(x + size * random.uniform(second, (12,)) > 1, x, 0).mean()


def greedy(t, key, temperature=1e-6):
    first, second = random.split(key)
    worth = random.normal(first, (2,)) + jnp.array([t, 0.0])
    action = random.categorical(second, worth / temperature)
    return worth[action] + (action == 0)


def cooling(t, key):
    """The first steps are a toss-up, and the last all but certain."""

    def step(_, item):
        (first, second), temperature = random.split(item[0]), item[1]
        logits = jnp.array([random.normal(first) + t, 0.0]) / temperature
        return None, random.categorical(second, logits) == 0

    temperatures = jnp.array([1e6, 1e6, 1e-6])
    return lax.scan(step, None, (random.split(key, 3), temperatures))[1].sum()


def measured(t, key):
    """One level, read by many gauges that are nearly exact."""
    first, second = random.split(key)
    return jnp.mean(random.normal(first) + 1e-6 * random.normal(second, (40,)) > t)


def watched(t, key):
    def step(x, z):
        x = 0.6 * x + 0.8 * z[0]
        return x, x + 1e-4 * z[1] > t

    z = random.normal(key, (31, 2))
    return lax.scan(step, z[0, 0], z[1:])[1].mean()


@pytest.mark.parametrize(
    ("sim", "truth"),
    [
        (jittered, norm.sf(0.7) + norm.pdf(0.7)),
        pytest.param(greedy, LEAD, marks=slow),
        pytest.param(cooling, norm.pdf(0.3), marks=slow),
        pytest.param(measured, -norm.pdf(0.3), marks=slow),
        pytest.param(watched, -norm.pdf(0.3), marks=slow),
    ],
)
def test_a_draw_that_other_draws_all_but_decide(sim, truth):
    assert_close(slope(sim, **SOME), truth, 0.03)


@slow
def test_such_a_draw_is_refused_under_jit_and_the_remedy_works():
    with pytest.raises(Exception, match=r"all but decided.*Crossings"):
        jax.block_until_ready(jax.jit(glr.glr_grad(greedy, n_samples=64))(0.3, KEY, 1e-6))
    stat = glr.expectation(greedy, method=glr.Crossings(), **SOME)
    assert_close(jax.jit(stat.estimate_grad)(0.3, KEY, 1e-6), LEAD, 0.03)


@slow
def test_a_chance_that_is_a_steep_step_is_refused():
    def sim(t, key):
        first, second = random.split(key)
        chances = jax.nn.sigmoid(1e7 * (random.normal(first, (12,)) + t))
        return random.bernoulli(second, chances).mean()

    with pytest.raises(glr.ModelError, match="very steep"):
        slope(sim, **SOME)


def test_the_root_of_a_time_to_maturity():
    def sim(end, key):
        left = end - jnp.linspace(0, end, 3)
        return jnp.exp(-0.05 * end) * (jnp.sqrt(left) @ random.normal(key, (3,)) > 1)

    truth = jax.grad(lambda t: jnp.exp(-0.05 * t) * jax.scipy.stats.norm.sf((1.5 * t) ** -0.5))(1.0)
    assert_close(slope(sim, theta=1.0, n_samples=2**9), truth, 0.005)


@slow
@pytest.mark.optimized
def test_a_time_to_maturity_in_equal_steps():
    def fn(end, z):
        return z + jnp.sqrt(jnp.maximum(end - jnp.arange(8) * (end / 7), 0)).sum()

    stat = glr.expectation(fn, glr.Normal(), n_samples=16)
    for end in (0.25, 0.3, 0.7, 1.0, 1.75, 2.0, 3.0, 5.0):
        truth = np.sqrt(np.arange(8) / 7 / end).sum() / 2
        assert stat.estimate_grad(end, KEY).value == pytest.approx(truth, 1e-3)


@slow
def test_other_infinite_slopes_that_are_masked():
    def fn(t, z):
        left = t - jnp.linspace(0, t, 2)
        unused = jnp.array([1.0, 0.0]) @ jnp.sqrt(jnp.array([t, t - 1]))
        angle = jnp.arccos(jnp.clip(t * z, -1, 1)) + jnp.arccos(jnp.clip(-t * z, -1, 1))
        return jnp.array([t + (left**0.25).sum(), t + jnp.cbrt(left).sum(), unused, angle + t])

    assert_close(slope(fn, glr.Normal(), 1.0, **SOME), [1.25, 4 / 3, 0.5, 1.0], 1e-3, 1e-3)


@pytest.mark.optimized
def test_a_price_in_cents_at_any_size():
    def sim(t, key):
        return jnp.round(100 * t * jnp.exp(0.3 * random.normal(key))) / 100

    stat = glr.expectation(sim, **SOME)
    for size in (1.0, 1e3, 1e5, 1e8):
        assert_close(stat.estimate_grad(size, KEY), np.exp(0.045), 0.01)


@slow
@pytest.mark.optimized
def test_a_sum_of_many_prices_in_cents():
    def fn(t, z):
        return jnp.floor(100 * t * jnp.exp(0.3 * z)).astype(int).mean() / 100

    stat = glr.expectation(fn, glr.Normal(shape=12), **SOME)
    for size in (10.0, 1e3, 1e5):
        assert_close(stat.estimate_grad(size, KEY), np.exp(0.045), 0.01)


@slow
@pytest.mark.optimized
def test_a_balance_that_is_rounded_in_every_month():
    def fn(t, z, start):
        def month(balance, z):
            return jnp.round(100 * balance * jnp.exp(t[1] + 0.05 * z)) / 100, None

        return lax.scan(month, t[0] * start, z)[0] / start

    for months in (3, 24):
        stat = glr.expectation(fn, glr.Normal(shape=months), **SOME)
        truth = np.exp(months * 0.05**2 / 2) * np.array([1, months])
        for start in (1e2, 1e5):
            assert_close(stat.estimate_grad(jnp.array([1.0, 0.0]), KEY, start), truth, 0.1 * truth)


@slow
@pytest.mark.optimized
def test_steps_too_fine_for_crossings_are_said_and_the_remedy_works():
    def priced(rounded):
        def fn(t, z):
            price = t * jnp.exp(0.3 * z)
            return jnp.mean(rounded(100 * price) / 100 + price)

        return glr.expectation(fn, glr.Normal(shape=12), **SOME).estimate_grad(1e3, KEY)

    with (
        pytest.warns(RuntimeWarning, match="plain runs of your own function"),
        pytest.warns(RuntimeWarning, match="steps too fine"),
    ):
        priced(jnp.round)
    remedy = glr.smooth(lambda y: y + jax.lax.stop_gradient(jnp.round(y) - y))
    assert_close(priced(remedy), 2 * np.exp(0.045), 0.01)


@slow
def test_kinks_behind_a_root():
    def fn(t, z):
        y = z - t
        return jnp.array(
            [jnp.hypot(y[0], 0.0), jnp.linalg.norm(y[1:2]), jnp.sqrt(y[2] ** 2 + 1e-20)]
        )

    found = glr.expectation(fn, glr.Normal(shape=3), **SOME).estimate_hessian(0.0, KEY)
    assert_close(found, 2 * norm.pdf(0), 0.05)
