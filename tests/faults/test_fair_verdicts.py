"""Ordinary code is accepted, and a verdict does not depend on the units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from scipy.stats import norm

import glrjax as glr
from tests.models import KEY, assert_close, slope

slow = pytest.mark.slow


def test_a_root_is_judged_alike_in_all_units():
    stat = glr.expectation(lambda t, z, unit: unit * jnp.sqrt(t) + z, glr.Normal(), n_samples=64)
    for unit in (1e-12, 1.0, 1e14):
        assert stat.estimate_grad(4.0, KEY, unit).value == pytest.approx(unit / 4, 1e-5)
        with pytest.raises(glr.ModelError, match="derivative is infinite"):
            stat.estimate_grad(0.0, KEY, unit)


def test_a_variance_of_zero_is_refused():
    with pytest.raises(glr.ModelError, match="derivative is infinite"):
        slope(lambda t, z: (jnp.sqrt(t) * z) ** 2, glr.Normal(), 0.0, n_samples=64)


def test_a_half_precision_coin():
    def sim(t, key):
        first, second = random.split(key)
        return random.bernoulli(first, jnp.float16(0.25)) * (random.normal(second) < t)

    assert_close(slope(sim, n_samples=512), norm.pdf(0.3) / 4, 0.02)


@slow
def test_a_random_rotation():
    """Each entry is uniform on (-1, 1). Those of the last column jump with the determinant."""
    found = slope(lambda t, key: random.orthogonal(key, 3)[0, 1:] > t, n_samples=2**12)
    assert_close(found, -0.5, 0.05)


@slow
def test_a_mean_that_jumps_in_theta_draws_a_warning():
    """From (6, 6) and (5, 5), the distances along a grid tie on two whole corners."""

    def sim(depot, key):
        call = 20 * random.uniform(key, (2,))
        return jnp.abs(call - depot).sum() < jnp.abs(call - 5).sum()

    stat = glr.expectation(sim, method=glr.Crossings(), n_samples=2**13)
    with pytest.warns(RuntimeWarning) as caught:  # Its error bar draws one too.
        stat.estimate_grad(jnp.array([6.0, 6.0]), KEY)
    assert any("mean jumps" in str(warning.message) for warning in caught)
    # From (x, y) = (6.5, 6) the border is upright above y and below 5, and slants between them.
    area = jax.grad(
        lambda x, y: (20 - y) * (x - y + 10) / 2 + (y - 5) * (x + 5) / 2 + 5 * (x + y) / 2, (0, 1)
    )
    truth = -np.array(area(6.5, 6.0)) / 400
    assert_close(stat.estimate_grad(jnp.array([6.5, 6.0]), KEY), truth, 0.002)


def test_an_atom_on_a_threshold_draws_a_warning_only_if_the_result_jumps():
    def fn(t, z, height):
        wait = jnp.maximum(z, 0)
        return jnp.where(wait > t, wait - t + height, 0)

    stat = glr.expectation(fn, glr.Normal(), method=glr.Crossings(), n_samples=2**10)
    with pytest.warns(RuntimeWarning, match="mean jumps"):
        stat.estimate_grad(0.0, KEY, 1.0)
    assert_close(stat.estimate_grad(0.0, KEY, 0.0), -0.5, 0.01, 1e-3)
    assert_close(stat.estimate_grad(0.01, KEY, 1.0), -norm.sf(0.01) - norm.pdf(0.01), 0.05)
