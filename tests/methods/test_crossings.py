import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import integrate, optimize, stats

import glrjax as glr
from experiments.models.networks import network_density
from experiments.models.numerics import gauss_grid
from tests import models
from tests.models import KEY, assert_close, slope

PDF, CROSSINGS = stats.norm.pdf, {"method": glr.Crossings()}
slow = pytest.mark.slow


@pytest.mark.slow
def test_a_table_with_equal_entries():
    """A value then passes two entries at once, and the entries around it both change."""

    def bucket(t, z):
        return jnp.searchsorted(jnp.stack([-1 - t, t, t, 1 + 3 * t]), z)

    found = glr.expectation(bucket, glr.Normal(), method=glr.Crossings()).estimate_grad(0.2, KEY)
    assert_close(found, PDF([-1.2, 0.2, 1.6]) @ [1, -2, -3], 0.02)


@pytest.mark.slow
def test_a_value_that_rests_on_an_entry():
    def bucket(t, z):
        return jnp.searchsorted(jnp.array([0.0, 1.0]), jnp.maximum(z + t, 0))

    found = glr.expectation(bucket, glr.Normal(), method=glr.Crossings()).estimate_grad(0.2, KEY)
    assert_close(found, PDF(0.2) + PDF(0.8), 0.01)


def test_a_ring_and_a_repeated_switch():
    def fn(t, z):
        radius = jnp.sum(z**2)
        return (radius > t) & (2 * radius > 2 * t) & (radius < 2 * t)

    assert_close(
        slope(fn, glr.Normal(shape=2), 1.0, **CROSSINGS), np.exp(-1) - np.exp(-0.5) / 2, 0.005
    )


@slow
def test_a_steep_result_that_does_not_jump_adds_nothing():
    found = slope(lambda t, z: 5 * z + jnp.where(z > t, z - t, 0), glr.Normal(), **CROSSINGS)
    assert_close(found, -stats.norm.sf(0.3), 5e-5)


@slow
def test_a_density_through_kinks():
    stat = glr.density(models.network, models.NETWORK, at=[3.0, 5.0], n_samples=2**17, **CROSSINGS)
    assert_close(stat.estimate(1.0, KEY), [network_density(3.0), network_density(5.0)], 0.002)


def test_every_part_of_a_sum_is_searched_at_once():
    weights = np.linspace(1, 2, 40, dtype=np.float32)

    def fn(t, z):
        return 3 - (z[:, 0] + z[:, 1] > t) @ weights / 2 + jnp.sum(z[:20, 0] > 2 * t)

    # Taken whole, the 60 jumps have a total rate of 21, and so a standard error of over 0.3.
    found = slope(fn, glr.Normal(shape=(40, 2)), n_samples=2**12, sampler=glr.MonteCarlo())
    assert_close(found, 30 * PDF(0.3, 0, 2**0.5) - 40 * PDF(0.6), 0.15)


@slow
def test_parts_that_are_not_added_stay_together():
    found = slope(lambda t, z: jnp.sum(z > t) ** 2, glr.Normal(shape=12), **CROSSINGS)
    assert_close(found, -PDF(0.3) * (12 + 264 * stats.norm.sf(0.3)), 0.3)


@slow
def test_both_halves_of_a_crowded_arc_are_searched():
    """With one search a run, the standard error is 0.58."""
    found = slope(lambda t, z: jnp.sum(z > t) ** 2, glr.Normal(shape=20), **CROSSINGS)
    assert_close(found, -PDF(0.3) * (20 + 760 * stats.norm.sf(0.3)), 0.35)


def test_a_second_derivative_is_refused():
    stat = glr.expectation(lambda t, z: z > t, glr.Normal(), **CROSSINGS)
    with pytest.raises(glr.ModelError, match="first order"):
        stat.estimate_hessian(0.3, KEY)


@slow
def test_a_leak_through_inputs_that_the_field_leaves_alone():
    """Each step's own noise is switched off when an earlier input says so, and the field stalls."""

    def fn(t, z):
        def step(before, z):
            return z[1], jnp.maximum(before, 0) * z[0] + before > t

        return lax.scan(step, 1.0, z)[1].sum()

    found = slope(fn, glr.Normal(shape=(20, 2)), -0.3, n_samples=2**18)
    noisy = integrate.quad(lambda before: PDF(before) * PDF(-0.3, before, before), 0, 10)[0]
    assert_close(found, -PDF(-0.3, 1) - 19 * (PDF(-0.3) + noisy), 0.1)


def looks(t, key):
    """How many of four looks a sequential trial takes, if it stops outside the limits t[1:]."""

    def look(state):
        count, total, _ = state
        total += t[0] + jax.random.normal(jax.random.fold_in(key, count))
        score = total / jnp.sqrt(count + 1.0)
        return count + 1, total, jnp.where(score > t[2], 1, jnp.where(score < t[1], 2, 0))

    return lax.while_loop(lambda state: (state[0] < 4) & (state[2] == 0), look, (0, 0.0, 0))[0]


def mean_looks(drift, low, high):
    """By carrying the density of the trials that go on from one Gauss grid to the next."""
    totals, masses, mean = np.zeros(1), np.ones(1), 1
    for scale in np.sqrt([1, 2, 3]):
        nodes, weights = gauss_grid(low * scale, high * scale, 32)
        totals, masses = nodes, PDF(nodes[:, None], totals + drift) @ masses * weights
        mean += masses.sum()
    return mean


@slow
@pytest.mark.optimized
def test_a_comparison_that_rounds_otherwise_than_its_signal():
    """XLA fuses the score's product into the signal's subtraction, but not into the comparison."""
    theta = np.array([0.6, 0.0, 2.0])
    truth = optimize.approx_fprime(theta, lambda t: mean_looks(*t))
    assert_close(slope(looks, theta=jnp.asarray(theta)), truth, 0.003)


@slow
def test_a_division_by_zero_after_the_crossing():
    """Two cables share a load. Once both have failed, each would have to bear an infinite one."""

    def holding(load, strength):
        def step(holds, _):
            return holds & (strength > 2 * load / holds.sum()), None

        return lax.scan(step, jnp.ones(2, bool), length=3)[0].sum()

    # The mean is 2 exp(-2 load) + 2 (1 - exp(-load)) exp(-2 load).
    found = slope(holding, glr.Exponential(shape=2), **CROSSINGS)
    assert_close(found, 6 * np.exp(-0.9) - 8 * np.exp(-0.6), 0.02)


@slow
def test_a_model_with_no_value_on_its_switch():
    """Jumps that run side by side make the search so fine that it lands exactly on them."""

    def signs(t, z):
        y = z + t
        return y / jnp.abs(y) + (y > 1e-3)

    truth = 2 * PDF(0.2) + PDF(0.2 - 1e-3)
    assert_close(slope(signs, glr.Normal(), 0.2, **CROSSINGS), truth, 0.02)


@slow
def test_a_density_beside_its_own_step():
    """Just past the reset at 1, the threshold's switch is crossed twice in quick succession."""

    def reset(scale, x):
        return jnp.where(scale * x > 1, scale * x - 0.5, scale * x)

    at = np.array([0.5001, 0.7, 0.9999])
    truth = stats.expon.pdf([at, at + 0.5], scale=1.3).sum(axis=0)
    alone, grid = (
        glr.density(reset, glr.Exponential(), at=points, n_samples=2**14).estimate(1.3, KEY)
        for points in (at[0], at)
    )
    assert_close(alone, truth[0], 0.03)
    assert_close(grid, truth, np.array([1.5, 0.01, 1.5]))
