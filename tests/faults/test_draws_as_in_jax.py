"""The draws have the joint law that they have in JAX, or the user is told."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy.stats import norm

import glrjax as glr
from tests.models import KEY, assert_close, slope

slow, SOME = pytest.mark.slow, {"n_samples": 2**12}


def test_finer_modes_have_derivatives():
    def sim(t, key):
        keys, logits = random.split(key, 4), jnp.log(jnp.array([1 - t, t]))
        choose = jax.vmap(lambda key: random.categorical(key, logits, mode="highest"))
        return jnp.array(
            [
                random.bernoulli(keys[0], t, (12,), mode="high").mean(),
                random.categorical(keys[1], logits, mode="high"),
                choose(random.split(keys[2], 3)).mean(),
                random.gumbel(keys[3], mode="highest") > t,
            ]
        )

    assert_close(slope(sim, n_samples=2**13), [1, 1, 1, -np.exp(-0.3 - np.exp(-0.3))], 0.05)


def test_whole_numbers_collide_as_seldom_as_in_jax():
    def equal_pairs(_, key):
        x = jnp.sort(random.randint(key, (1000,), 0, 2**31 - 1))
        return (x[1:] == x[:-1]).sum()

    # One pair is expected among these runs. A float's digits alone would give 45.
    assert glr.expectation(equal_pairs, **SOME)(None, KEY) * 2**12 <= 7


@slow
def test_a_count_in_the_billions():
    stat = glr.expectation(lambda p, key: random.binomial(key, 3e9, p) / 3e9, **SOME)
    assert_close(stat.estimate(0.6, KEY), 0.6, 1e-5, 1e-6)
    assert_close(stat.estimate_grad(0.6, KEY), 1.0, 0.05, 0.01)


@slow
def test_a_count_that_is_invalid_where_it_is_masked():
    def sim(p, key):
        first, second = random.split(key)
        chance = p + random.bernoulli(first)
        return jnp.where(chance < 1, random.binomial(second, 5.0, chance), 0)

    assert_close(slope(sim, **SOME), 2.5, 0.15)


def test_a_uniform_with_its_ends_reversed_rests_on_the_lower():
    stat = glr.expectation(lambda t, key: random.uniform(key, minval=t, maxval=0.0), n_samples=256)
    assert_close(stat.estimate_grad(1.0, KEY), 1.0, 1e-4, 1e-6)
    assert_close(stat.estimate_grad(-1.0, KEY), 0.5, 0.01)


def test_two_gammas_from_one_key_draw_a_warning_unless_they_are_one():
    def sim(t, key, shapes):
        return random.gamma(key, shapes[0] * t) - random.gamma(key, shapes[1] * t)

    with pytest.warns(RuntimeWarning, match="test_draws_as_in_jax.py.*shares its key"):
        glr.expectation(lambda _, key: sim(1.0, key, (2.0, 3.0)), n_samples=16)(None, KEY)
    same = glr.expectation(lambda _, key: sim(1.0, key, (2.0, 2.0)), n_samples=16)
    assert same(None, KEY) == pytest.approx(0, abs=1e-5)


def by_number(t, key, ids, used):
    return jnp.sum(used * jax.vmap(lambda i: random.normal(random.fold_in(key, i)))(ids)) > t


def test_a_key_for_each_customer_number():
    stat, every = glr.expectation(by_number, n_samples=512), np.ones(4)
    assert_close(
        stat.estimate_grad(1.0, KEY, np.array([7, 1, 0, 3]), every), -norm.pdf(1, 0, 2), 0.01
    )
    padded = np.array([7, 1, 0, 0]), np.array([1.0, 1.0, 0.0, 0.0])
    assert_close(stat.estimate_grad(1.0, KEY, *padded), -norm.pdf(1, 0, 2**0.5), 0.01)
    with pytest.raises(glr.ModelError, match=r"test_draws_as_in_jax.py.*\[ids\]"):
        stat.estimate_grad(1.0, KEY, np.array([7, 1, 7, 3]), every)


@slow
def test_the_remedy_for_equal_numbers():
    stat = glr.expectation(lambda t, key, ids: random.normal(key, (8,))[ids].sum() > t, **SOME)
    found = stat.estimate_grad(1.0, KEY, np.array([7, 1, 7, 3]))
    assert_close(found, -norm.pdf(1, 0, 6**0.5), 0.01, 1e-5)


@slow
def test_a_key_for_each_day_from_a_given_one():
    def sim(t, key, start, other):
        def day(k, total):
            return total + random.normal(random.fold_in(key, start + k))

        return lax.fori_loop(0, 3, day, random.normal(random.fold_in(key, other))) > t

    stat = glr.expectation(sim, **SOME)
    assert_close(stat.estimate_grad(1.0, KEY, 1, 0), -norm.pdf(1, 0, 2), 0.01, 1e-5)
    with pytest.raises(glr.ModelError, match="drawn from twice"):
        stat.estimate_grad(1.0, KEY, 1, 3)
