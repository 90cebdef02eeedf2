"""What is estimated is the user's function, as it is today."""

import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import glrjax as glr
from glrjax._batching import batch_last
from tests.models import KEY, assert_close, slope

PDF, THREE = stats.norm.pdf, glr.Normal(jnp.array([1.0, 2.0, 3.0]))
FEW = {"n_samples": 512}


def test_fill_values_and_dropped_indices():
    def fn(t, x):
        filled = (t * x).at[np.array([1, 2, 3])].get(mode="fill", fill_value=0.0)
        return filled, jnp.sum(jax.ops.segment_sum(t * x, np.array([0, 1, -1]), 2) ** 2)

    value, grad = glr.glr_value_and_grad(fn, THREE)(jnp.ones(3), KEY)
    np.testing.assert_allclose(value[0], [2, 3, 0], atol=1e-3)
    np.testing.assert_allclose(grad[1], [4, 10, 0], atol=2e-3)


def test_an_assertion_fires_only_if_it_fails():
    stat = glr.expectation(lambda t, z: z > eqx.error_if(t, t < 0, "negative"), glr.Normal())
    assert_close(stat.estimate_grad(0.3, KEY), -PDF(0.3), 1e-3)
    with pytest.raises(Exception, match="negative"):
        jax.block_until_ready(stat.estimate_grad(-0.3, KEY))


@pytest.mark.slow
def test_an_assertion_inside_phi():
    def phi(y):
        return eqx.error_if(y, y > 100, "too large") > 0

    assert_close(slope(lambda t, z: z - t, glr.Normal(), phi=phi), -PDF(0.3), 1e-3)


def test_a_mutable_array_is_refused():
    def fn(t, z):
        total = jax.new_ref(jnp.zeros(()))
        total[...] += t + z
        return total[...]

    with pytest.raises(glr.ModelError, match="test_faithfulness.py"):
        glr.expectation(fn, glr.Normal())(0.3, KEY)


@pytest.mark.slow
def test_a_loop_that_carries_a_clock():
    def discounted(drift, z):
        def step(state, z):
            x, clock = state[0] + drift + z, state[1] + 0.1
            return (x, clock), (x > 1, clock)

        paid, clock = lax.scan(step, (0.0, 0.0), z)[1]
        return jnp.sum(paid * jnp.exp(-clock))

    k = np.arange(1, 13)
    truth = np.sum(np.exp(-0.1 * k) * k**0.5 * PDF((1 - 0.2 * k) / k**0.5))
    assert_close(slope(discounted, glr.Normal(shape=12), 0.2), truth, 0.03)


def test_a_fault_in_our_batching_is_not_silent(monkeypatch):
    monkeypatch.setattr(batch_last, "_reduce_by_product", lambda node, x: x[0])
    with pytest.warns(RuntimeWarning, match="plain runs of your own function"):
        glr.expectation(lambda t, z: 1.234 * (z**2).sum(), glr.Normal(shape=77))(0.3, KEY)


STRIKE = 0.0


def test_a_new_statistic_sees_a_changed_global(monkeypatch):
    def digital(t, z):
        return z > t + STRIKE

    for strike in (0.0, 1.0):
        monkeypatch.setitem(globals(), "STRIKE", strike)
        found = glr.expectation(digital, glr.Normal(), **FEW).estimate(0.3, KEY)
        assert_close(found, stats.norm.sf(0.3 + strike), 0.01)


def test_each_call_sees_a_changed_object():
    stat = glr.expectation(lambda t, z, s: z > t + s.strike, glr.Normal(), **FEW)
    settings = types.SimpleNamespace()
    for settings.strike in (0.0, 1.0):
        assert_close(stat.estimate(0.3, KEY, settings), stats.norm.sf(0.3 + settings.strike), 0.01)


def test_one_key_for_every_run_draws_a_warning():
    stat = glr.expectation(lambda t, z, key: (t + jax.random.normal(key)) ** 2, glr.Normal(), **FEW)
    with pytest.warns(RuntimeWarning, match="same in every run") as warned:
        found = stat.estimate_grad(1.0, KEY, jax.random.key(1))
    assert warned[0].filename == __file__
    assert found.value == pytest.approx(2 + 2 * float(jax.random.normal(jax.random.key(1))), 1e-4)


@pytest.mark.slow
def test_strict_promotion_and_key_reuse_checks():
    def sim(t, key):
        first, second = jax.random.split(key)
        return jax.random.normal(first) + jax.random.normal(second) > t

    with jax.numpy_dtype_promotion("strict"), jax.debug_key_reuse(True):
        found = glr.expectation(sim).estimate_grad(0.0, jax.random.key(0))
    assert_close(found, -PDF(0) / 2**0.5, 1e-3, 1e-5)


def test_a_probability_of_one_half_has_a_finite_error():
    assert_close(glr.expectation(lambda t, z: z > t, glr.Normal()).estimate(0.0, KEY), 0.5, 1e-4)
