import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import glrjax as glr
from experiments.models import networks, operations, small
from experiments.models.options import jump_diffusion_truth, merton_value
from tests import models
from tests.models import KEY, assert_close

PAIR = glr.Uniform(shape=2)


@pytest.mark.slow
def test_linear_on_a_grid_and_derivatives_in_at(precision):
    z = np.linspace(0.2, 5, 12).reshape(3, 4)
    assert_close(
        glr.density(models.linear, PAIR, at=z).estimate(1.0, KEY), small.linear_density(z), 1e-3
    )
    assert_close(
        glr.cdf(models.linear, PAIR, at=z).estimate_grad(1.0, KEY), small.linear_cdf_slope(z), 1e-3
    )
    slope = jax.grad(lambda at: glr.density(models.linear, PAIR, at=at)(1.0, KEY).sum())(
        jnp.asarray(z)
    )
    np.testing.assert_allclose(slope, (1 - z) * np.exp(-z), atol=0.01)


def test_network():
    at = [3, 5, 10]
    cdf, density = (stat(models.network, models.NETWORK, at=at) for stat in (glr.cdf, glr.density))
    assert_close(cdf.estimate(1.0, KEY), [networks.network_cdf(z) for z in at], 1e-3, 2e-5)
    assert_close(density.estimate(1.0, KEY), [networks.network_density(z) for z in at], 1e-4, 2e-5)


@pytest.mark.slow
def test_queue():
    def truth(name):
        return [operations.queue_truth(z)[name] for z in (1, 3, 10)]

    cdf, density = (
        stat(models.queue, models.QUEUE, at=[1, 3, 10]) for stat in (glr.cdf, glr.density)
    )
    assert_close(cdf.estimate_grad(0.0, KEY), truth("dF/dθ"), 1e-3, 1e-4)
    assert_close(density.estimate(0.0, KEY), truth("f"), 5e-4, 1e-4)
    mixed = glr.density(models.queue, models.QUEUE, at=[1, 3, 10])
    assert_close(mixed.estimate_grad(0.0, KEY), truth("df/dθ"), 0.02, 1e-4)
    grid = glr.density(models.queue, models.QUEUE, at=[[1, 3, 10]] * 3).estimate(0.0, KEY)
    assert_close(grid, [truth("f")], 0.003, 1e-4)


@pytest.mark.slow
def test_barrier_payoff():
    def truth(name):
        return [jump_diffusion_truth(z)[name] for z in (5, 15)]

    model = models.jump_diffusion_payoff, models.JUMP_DIFFUSION
    assert_close(glr.density(*model, at=[5, 15]).estimate(100.0, KEY), truth("f"), 5e-6)
    assert_close(glr.cdf(*model, at=[5, 15]).estimate_grad(100.0, KEY), truth("dF/dθ"), 1e-6)


@pytest.mark.slow
def test_scaling_on_the_eleven_link_network():
    """The truth is the integrated variance in Puchhammer and L'Ecuyer's Table 1, to 1%."""
    shape, truth = 0.5, 2.29e-7
    ends = networks.ELEVEN_LINK_INTERVALS[shape]
    edges = np.linspace(*ends, 41)
    method = glr.PushOut(lambda at, y: y / at, baseline=False)
    options = {"at": (edges[1:] + edges[:-1]) / 2, "sampler": glr.MonteCarlo(), "n_samples": 2**18}
    found = glr.density(
        models.eleven_links, glr.Weibull(1.0, shape, shape=11), method=method, **options
    )
    found = found.estimate(1.0, KEY)
    variance = found.stderr**2 * 2**18 / 1e6
    assert found.value.mean() * (ends[1] - ends[0]) == pytest.approx(0.95, abs=0.02)
    assert variance.mean() * (ends[1] - ends[0]) == pytest.approx(truth, rel=0.03)


@pytest.mark.slow
def test_pushout_along_a_cut_and_on_a_bounded_support():
    cut = glr.PushOut(lambda at, x: x - at * jnp.array([1.0, 0.0]))
    stat = glr.density(lambda _, x: x.sum(), glr.Exponential(shape=2), at=1.0, method=cut)
    assert_close(stat.estimate(1.0, KEY), np.exp(-1), 1e-3)
    scaling = glr.PushOut(lambda at, u: u / at)
    assert_close(
        glr.density(lambda _, u: u.max(), PAIR, at=0.6, method=scaling).estimate(1.0, KEY),
        1.2,
        2e-3,
    )


def test_a_change_that_leaves_at_in_the_event_is_refused():
    method = glr.PushOut(lambda at, x: x / at)
    with pytest.raises(glr.ModelError, match="does not take `at` out"):
        glr.density(lambda _, x: x.sum() + 1, glr.Exponential(shape=2), at=2.0, method=method)(
            1.0, KEY
        )


@pytest.mark.slow
def test_merton():
    t = 0.5
    put, price, inputs = models.merton(t)
    assert_close(
        glr.conditional_expectation(put, inputs, given=price, at=10.0).estimate(1.0, KEY),
        merton_value(t),
        0.2,
    )


@pytest.mark.slow
def test_glr_takes_the_rarer_side():
    put, price, inputs = models.merton(0.9)
    for sign in (1, -1):
        options = {
            "at": sign * np.log(10),
            "method": glr.GLR(lambda x: x["w"][0]),
            "n_samples": 2**19,
        }
        stat = glr.conditional_expectation(
            put, inputs, given=lambda t, x, s=sign: s * jnp.log(price(t, x)), **options
        )
        assert_close(stat.estimate(1.0, KEY), merton_value(0.9), 0.15)


@pytest.mark.slow
def test_no_explicit_inverse_and_heavy_tails():
    model = small.CONDITIONAL_MEANS["2"]
    assert_close(model.statistic().estimate(1.0, KEY), model.truth(), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "given", "truth"),
    [
        (
            lambda x: x**2 * jnp.exp(-x),
            lambda u: 1 - u**2,
            small.CONDITIONAL_MEANS["3 (i)"].truth(),
        ),
        (lambda x: x, lambda u: (u - 1) * (u - 2) * (u - 3), 2.0),
    ],
)
def test_stationary_points(fn, given, truth):
    stat = glr.conditional_expectation(
        lambda _, z: fn(2 + z.sum()), glr.Normal(shape=2), given=lambda _, z: given(2 + z[0]), at=0
    )
    assert_close(stat.estimate(1.0, KEY), truth, 0.05)


@pytest.mark.slow
def test_derivatives_of_a_conditional_expectation():
    def make(at):
        return glr.conditional_expectation(
            lambda _, z: {"mean": z[0]},
            glr.Normal(shape=2),
            given=lambda t, z: t * z[0] + z[1],
            at=at,
        )

    at = np.array([0.5, 1.0])
    assert_close(make(at).estimate_grad(0.5, KEY), {"mean": at * 0.75 / 1.25**2}, 0.01)
    assert jax.grad(lambda at: make(at)(0.5, KEY)["mean"])(1.0) == pytest.approx(0.4, abs=0.01)


def test_refusals_and_warnings():
    small = {"n_samples": 1024}
    with pytest.raises(glr.ModelError, match="one scalar"):
        glr.cdf(lambda _, u: u, PAIR, at=0.5)(1.0, KEY)
    with pytest.raises(glr.ModelError, match="discrete"):
        glr.density(lambda t, u: t * jnp.round(5 * u[0]), PAIR, at=2)(1.0, KEY)
    with pytest.warns(RuntimeWarning, match="atom"):
        glr.density(lambda _, z: jnp.maximum(z, 0), glr.Normal(), at=0, **small)(1.0, KEY)
    with pytest.warns(RuntimeWarning, match="Almost no sample"):
        far = glr.conditional_expectation(
            lambda _, z: z, glr.Normal(), given=lambda _, z: z, at=7, **small
        )
        assert far.estimate(1.0, KEY).stderr == np.inf


def test_a_cdf_at_an_atom_has_a_gradient():
    stat = glr.cdf(lambda t, z: jnp.maximum(z.sum() + t, 0), glr.Normal(shape=2), at=0)
    assert_close(stat.estimate_grad(0.4, KEY), -stats.norm.pdf(0.4, 0, 2**0.5), 1e-3, 1e-5)
