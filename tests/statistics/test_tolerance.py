"""Sampling until an error bar is small enough."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import glrjax as glr
from tests.models import KEY, assert_close


def both_above(t, z):
    return jnp.all(jnp.cumsum(z) > t)


def stat(**options):
    options = {"sampler": glr.MonteCarlo(), "n_samples": 512} | options
    return glr.expectation(both_above, glr.Normal(shape=2), **options)


def test_it_stops_at_the_tolerance_with_all_its_runs_and_compiles_once(caplog):
    stat().estimate(0.0, KEY, max_samples=512)
    with jax.log_compiles():
        found = stat().estimate(0.0, KEY, rtol=0.005)
    assert "Compiling" not in caplog.text
    assert_close(found, 3 / 8, 0.005 * 0.38 / 1.96)
    assert 2**17 < found.n_samples <= 2**20
    assert found.value == pytest.approx(float(stat(n_samples=found.n_samples)(0.0, KEY)), rel=1e-6)


@pytest.mark.parametrize("limit", [{"max_samples": 3000}, {"max_seconds": 0}])
def test_at_a_limit_it_warns_and_returns_what_it_has(limit):
    with pytest.warns(RuntimeWarning, match=f"not met.*Raise {next(iter(limit))}"):
        found = stat().estimate(0.0, KEY, atol=1e-6, **limit)
    assert found.n_samples == limit.get("max_samples", 512)
    assert_close(found, 3 / 8, 0.03)


def test_a_true_zero_ends_at_the_default_limit():
    zero = glr.expectation(lambda _, z: z, glr.Normal(), sampler=glr.MonteCarlo(), n_samples=64)
    with pytest.warns(RuntimeWarning, match="never `rtol`"):
        assert zero.estimate(0.0, KEY, rtol=0.01).n_samples == 64 * 1024


@pytest.mark.slow
def test_intervals_cover_at_the_stop():
    sobol = glr.expectation(lambda t, z: z.sum() > t, glr.Normal(shape=8), n_samples=256)
    ends = [sobol.estimate(1.0, key, rtol=0.01).interval() for key in jax.random.split(KEY, 400)]
    low, high = np.array(ends).T
    truth = stats.norm.sf(1 / 8**0.5)
    assert np.mean((low <= truth) & (truth <= high)) >= 0.92


@pytest.mark.slow
def test_a_quantile_and_a_gradient_take_one_too():
    quantile = glr.quantile(
        lambda t, z: t * z.sum(), glr.Normal(shape=4), level=0.9, n_samples=1024
    )
    assert_close(quantile.estimate(1.0, KEY, rtol=0.02), 2 * stats.norm.ppf(0.9), 0.026)
    slope = -stats.norm.pdf(0) * (1 + 0.5**0.5) / 2
    assert_close(stat().estimate_grad(0.0, KEY, atol=0.002), slope, 0.00103)


def test_bad_tolerances():
    with pytest.raises(ValueError, match="rtol must be None or a number"):
        stat().estimate(0.0, KEY, rtol=-1)
    with pytest.raises(TypeError, match="A tolerance needs concrete values"):
        jax.jit(lambda t: stat().estimate(t, KEY, rtol=0.1))(0.0)
