"""Loops that run until something happens."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import glrjax as glr
from tests.models import KEY, assert_close, slope


def arrivals(rate, key):
    """One more than a Poisson count with this mean."""

    def wait(state):
        time, count, key = state
        key, own = random.split(key)
        return time + random.exponential(own) / rate, count + 1, key

    return lax.while_loop(lambda state: state[0] < 1, wait, (0.0, 0, key))[1]


def test_the_cap_is_found_and_raised():
    stat = glr.expectation(arrivals, n_samples=2**12)
    assert_close(stat.estimate(2.0, KEY), 3.0, 0.03)
    assert_close(stat.estimate(60.0, KEY), 61.0, 0.15)


@pytest.mark.slow
def test_the_gradient_outside_and_inside_jit():
    assert_close(slope(arrivals, theta=2.0, n_samples=2**13), 1.0, 0.02)
    stat = glr.expectation(arrivals, n_samples=2**13, max_steps=24)
    compiled = jax.jit(stat.estimate_grad)
    assert_close(compiled(2.0, KEY), 1.0, 0.02)
    with pytest.raises(Exception, match="max_steps"):
        jax.block_until_ready(compiled(30.0, KEY))


def test_a_cap_that_is_too_low_is_an_error():
    with pytest.raises(glr.ModelError, match=r"test_loops.py.*max_steps=3"):
        glr.expectation(arrivals, n_samples=256, max_steps=3)(2.0, KEY)


def test_an_endless_loop_is_an_error():
    def sim(t, key):
        return lax.while_loop(lambda y: y < t, lambda y: y - 1, random.normal(key))

    with pytest.raises(glr.ModelError, match=r"test_loops.py.*has not ended"):
        glr.expectation(sim)(1.0, KEY)


@pytest.mark.slow
def test_a_random_number_of_steps():
    def claims(theta, key):
        first, key = random.split(key)

        def add(k, total):
            return total + random.normal(random.fold_in(key, k))

        return lax.fori_loop(0, random.poisson(first, theta[0]), add, 0.0) > theta[1]

    k = np.arange(1, 40)
    mass, sums = stats.poisson(2.0).pmf, stats.norm(0, k**0.5)
    truth = [(mass(k - 1) - mass(k)) @ sums.sf(1), -mass(k) @ sums.pdf(1)]
    assert_close(slope(claims, theta=np.array([2.0, 1.0]), n_samples=2**14), truth, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("by_logits", [False, True])
def test_a_process_that_dies_out(by_logits):
    """Three items leave in one of two ways. After the last, the chances are 0 / 0."""

    def sim(rate, key):
        def event(state):
            time, left, first_way, key = state
            key, wait, which = random.split(key, 3)
            rates = left * jnp.array([rate, 1.0])
            time += jnp.where(left > 0, random.exponential(wait) / rates.sum(), 1e30)
            if by_logits:
                way = random.categorical(which, jnp.log(rates))
            else:
                way = random.choice(which, 2, p=rates / rates.sum())
            return time, left - 1, first_way + ((time < 1) & (way == 0)), key

        return lax.while_loop(lambda state: state[0] < 1, event, (0.0, 3, 0, key))[2]

    truth = jax.grad(lambda rate: 3 * rate / (rate + 1) * -jnp.expm1(-rate - 1))(0.5)
    assert_close(slope(sim, theta=0.5, n_samples=2**12), truth, 0.05)


@pytest.mark.slow
def test_a_loop_on_declared_inputs():
    def steps(t, z):
        return lax.while_loop(lambda y: y < t, lambda y: y + 1, z) - z

    assert_close(slope(steps, glr.Normal(), n_samples=2**12), PASSES, 0.03)


PASSES = stats.norm.pdf(0.3 - np.arange(10)).sum()
