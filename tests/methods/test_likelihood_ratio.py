"""Theta held where it enters, with and without a smoothed twin."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import glrjax as glr
from glrjax._methods.ratio.likelihood_ratio import likelihood_ratio
from glrjax.extend import AbstractMethod
from tests.models import KEY, assert_close

PDF, STEPS = stats.norm.pdf, np.arange(1, 21)
MIXING = np.array([[1.0, 0.0], [0.6, 0.8]], "f")


class Held(AbstractMethod):
    smoothed: bool = eqx.field(static=True)

    def derivative(self, model, wrt):
        if (attempt := likelihood_ratio(model, wrt, smoothed=self.smoothed)) is None:
            raise glr.ModelError("It does not apply.")
        return [attempt]


def held(sim, smoothed):
    return glr.expectation(sim, method=Held(smoothed), n_samples=2**14)


def walk_from(start, key):
    def step(x, z):
        return x + z, x + z > 1

    return lax.scan(step, start, random.normal(key, (20,)))[1].sum()


def drifting(drift, key):
    return jnp.sum(jnp.cumsum(random.normal(key, (20,))) + drift * STEPS > 1)


def mixed(start, key):
    def step(x, z):
        return (x := x + MIXING @ z), x[1] > 1

    return lax.scan(step, jnp.full(2, start), random.normal(key, (20, 2)))[1].sum()


def arrivals(rate, key):
    return jnp.sum(jnp.cumsum(random.exponential(key, (40,)) / rate) < 20)


def defaults(level, key):
    return jnp.sum(random.normal(key, (20,)) < level) > 12


WALK = PDF(0.7, 0, STEPS**0.5).sum()
CASES = {
    walk_from: (WALK, 0.04),
    drifting: ((STEPS * PDF(1 - 0.3 * STEPS, 0, STEPS**0.5)).sum(), 0.15),
    mixed: (WALK, 0.04),
    arrivals: (20.0, 0.2),
    defaults: (20 * stats.binom.pmf(12, 19, stats.norm.cdf(0.3)) * PDF(0.3), 0.015),
}


@pytest.mark.parametrize(
    ("sim", "smoothed"),
    [(walk_from, True), (arrivals, False)]
    + [pytest.param(sim, True, marks=pytest.mark.slow) for sim in list(CASES)[1:]],
)
def test_the_first_derivative(sim, smoothed):
    truth, most_error = CASES[sim]
    assert_close(
        held(sim, smoothed).estimate_grad(0.3, KEY), truth, most_error * (3 - 2 * smoothed)
    )


@pytest.mark.slow
def test_the_second_derivative():
    truth = (0.7 / STEPS * PDF(0.7, 0, STEPS**0.5)).sum()
    assert_close(held(walk_from, False).estimate_hessian(0.3, KEY), truth, 0.1)


@pytest.mark.slow
def test_an_event_calendar_with_a_discrete_draw():
    def births(theta, key):
        def event(state):
            time, count, key = state
            key, wait, which = random.split(key, 3)
            gap, kept = random.exponential(wait), random.bernoulli(which, theta["kept"])
            time += lax.cond(
                count % 2 == 0, lambda: gap / theta["rate"], lambda: gap / theta["rate"]
            )
            return time, count + (kept & (time < 2)), key

        return lax.while_loop(lambda state: state[0] < 2, event, (0.0, 0, key))[1]

    found = held(births, False).estimate_grad({"kept": 0.4, "rate": 5.0}, KEY)
    assert_close(found, {"kept": 10.0, "rate": 0.8}, {"kept": 0.15, "rate": 0.02})


@pytest.mark.slow
def test_the_twin_takes_most_of_the_noise_out_of_a_long_sum():
    def late(scale, key):
        return jnp.mean(scale * jnp.exp(random.normal(key, (500,))) > 1)

    plain, smoothed = (held(late, flag).estimate_grad(1.0, KEY) for flag in (False, True))
    assert_close(smoothed, PDF(0), plain.stderr / 2)


def used_twice(t, key):
    z = random.normal(key)
    return (z + t > 0) & (z < 1)


@pytest.mark.parametrize(
    "sim",
    [
        lambda t, key: random.exponential(key) + t > 1,
        lambda t, key: random.uniform(key) * t > 0.1,
        lambda t, key: (1 + random.exponential(key)) * t > 1,
        lambda t, key: (1 - jnp.exp(-random.exponential(key))) * t > 0.1,
        lambda t, key: jnp.sum(random.normal(key) + t * jnp.arange(3) > 1),
        lambda t, key: jnp.abs(random.normal(key) * t) > t**2,
        lambda t, key: lax.scan(lambda x, z: (x + z, x + z > t), 0.0, random.normal(key, (9,)))[1],
        used_twice,
    ],
)
def test_it_does_not_apply_where_a_range_or_a_jump_would_move(sim):
    with pytest.raises(glr.ModelError, match="does not apply"):
        jax.eval_shape(held(sim, False).estimate_grad, 0.3, KEY)


@pytest.mark.parametrize(
    "after",
    [
        jnp.floor,
        jnp.argmax,
        jnp.sign,
        lambda x: jnp.interp(x, jnp.array([0.0, 0, 1]), jnp.arange(3.0)),
    ],
)
def test_a_model_with_another_kind_of_jump_has_no_twin(after):
    def sim(t, key):
        x = random.normal(key, (3,)) + t
        return jnp.sum(after(x) + (x > 1))

    jax.eval_shape(held(sim, False).estimate_grad, 0.3, KEY)
    with pytest.raises(glr.ModelError, match="does not apply"):
        jax.eval_shape(held(sim, True).estimate_grad, 0.3, KEY)
