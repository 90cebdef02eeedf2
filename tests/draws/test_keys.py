"""Simulators that take a key: how keys are split and reused, and the scores of discrete draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import glrjax as glr
from experiments.models import small
from tests.models import KEY, assert_close, slope

PDF = stats.norm.pdf
slow = pytest.mark.slow


def test_keys_give_equal_numbers_exactly_when_they_do_in_jax():
    def products(_, key):
        first, second = random.split(key)
        z = random.normal(first)
        carried = lax.scan(lambda k, _: (random.split(k)[1], random.normal(k)), first, length=2)[1]
        folded = jax.vmap(lambda k: random.normal(random.fold_in(second, k)))(jnp.arange(2))
        branch = lax.cond(z > 0, random.normal, lambda k: -random.normal(k), first)
        again = random.normal(random.fold_in(second, 1))
        return jnp.array(
            [*z * carried, z * folded[0], folded.prod(), again * folded[1], z * branch]
        )

    for key in (KEY, random.PRNGKey(0)):
        found = glr.expectation(products, n_samples=2**12).estimate(None, key)
        assert_close(found, [1, 0, 0, 0, 1, 0], 0.03)


def test_a_key_beside_declared_inputs():
    def fn(t, x):
        return x["level"] + random.normal(x["key"]) > 2 * t

    found = slope(fn, lambda t: {"level": glr.Normal(t), "key": glr.Key()}, n_samples=512)
    assert_close(found, -PDF(0.3, 0, 2**0.5), 0.01)


def state_dependent(reused):
    def sim(t, key):
        def step(key, _):
            z = random.normal(key)
            other = key if reused else random.fold_in(key, 1)
            return lax.cond(z > 0, lambda: random.fold_in(key, 0), lambda: other), z

        return lax.scan(step, key, length=3)[1].sum() > t

    return sim


@slow
def test_a_key_that_depends_on_the_state():
    assert_close(slope(state_dependent(False), n_samples=2**12), -PDF(0.3, 0, 3**0.5), 0.01, 1e-5)
    with pytest.raises(glr.ModelError, match="test_keys.py.*one key twice"):
        slope(state_dependent(True))


def chances(t):
    return jnp.array([t, 0.5, 0.5 - t])


def on_uniforms(t, key):
    """Each of these has mean t, or 1 - 2 t less a constant."""
    keys = iter(random.split(key, 6))
    u = random.uniform(next(keys), (10,))
    gumbel = random.gumbel(next(keys), (3,))
    return jnp.array(
        [
            random.bernoulli(next(keys), t, (10,)).mean(),
            random.categorical(next(keys), jnp.log(chances(t))),
            random.choice(next(keys), 3, p=chances(t)),
            jnp.searchsorted(jnp.cumsum(chances(t)), random.uniform(next(keys))),
            jnp.argmax(jnp.log(chances(t)) + gumbel),
            jnp.mean(jnp.log(u) < jnp.log(t)),
        ]
    )


def test_decisions_on_uniforms():
    assert_close(slope(on_uniforms, n_samples=2**13), [1, -2, -2, -2, -2, 1], 0.1)


@slow
def test_counts():
    def counts(t, key):
        keys = random.split(key, 4)
        return jnp.array(
            [
                random.poisson(keys[0], 4 * t),
                jax.vmap(random.poisson, (0, None))(random.split(keys[1]), 400 * t).mean() / 100,
                random.binomial(keys[2], 7, t),
                random.multinomial(keys[3], 5.0, chances(t))[2],
            ]
        )

    with jax.numpy_rank_promotion("allow"):
        assert_close(slope(counts, n_samples=2**14), [4, 4, 7, -5], 0.4)


@slow
def test_a_count_whose_rate_follows_a_jump():
    def sim(t, key):
        first, second = random.split(key)
        z = random.normal(first)
        return random.poisson(second, jnp.exp(t * z) + 2.0 * (z > t))

    assert_close(slope(sim, n_samples=2**14), 0.3 * np.exp(0.045) - 2 * PDF(0.3), 0.03)


@pytest.mark.slow
def test_parameters_of_continuous_draws():
    def sim(a, key):
        first, second = random.split(key)
        return jnp.array([random.gamma(first, a) <= 2, random.beta(second, a - 0.5, 3.0) <= 0.4])

    assert_close(
        slope(sim, theta=2.5, n_samples=2**13),
        [small.gamma_cdf_slope(2.5, 2.0), small.beta_cdf_slope(2.0, 3.0, 0.4)],
        0.01,
    )


def test_a_certain_draw_is_refused_unless_it_is_rare():
    def sim(p, key, share):
        first, second = random.split(key)
        certain = random.normal(first) < jax.scipy.special.ndtri(share)
        return random.bernoulli(second, p + jnp.where(certain, 0.5, 0), (9,)).mean()

    stat = glr.expectation(sim, n_samples=512)
    with pytest.raises(glr.ModelError, match="exactly 0 or 1"):
        stat.estimate_grad(0.5, KEY, 0.5)
    assert_close(stat.estimate_grad(0.5, KEY, 1e-3), 1.0, 0.15)


def test_a_draw_that_has_no_say_gets_no_score():
    def sim(p, key):
        return jnp.sum((jnp.arange(200) < 10) & random.bernoulli(key, p, (200,))) ** 2

    # Scoring all 200 draws would give a standard error of 3.
    found = slope(sim, n_samples=2**12, sampler=glr.MonteCarlo())
    assert_close(found, 10 + 180 * 0.3, 2.0)
