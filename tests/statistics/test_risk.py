import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import glrjax as glr
from experiments.models import small
from tests import models
from tests.models import KEY, assert_close, slow

PAIR = glr.Uniform(shape=2)
Z = stats.norm.ppf(0.9)


def tail_mean(s):
    return jnp.minimum(s / 0.05, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x64", "stat", "value", "slope"),
    [
        (False, glr.quantile(models.linear, PAIR, level=0.95), *small.linear_quantile(0.95)),
        (True, glr.cvar(models.linear, PAIR, level=0.95), *small.linear_cvar(0.95)),
        (
            False,
            glr.distortion_risk(models.linear, PAIR, distortion=tail_mean),
            *small.linear_cvar(0.95),
        ),
    ],
)
def test_linear(x64, stat, value, slope):
    with jax.enable_x64(x64):
        assert_close(stat.estimate(1.0, KEY), value, 0.008)
        assert_close(stat.estimate_grad(1.0, KEY), slope, 0.008)


def test_wang_transform_shifts_a_normal():
    def wang(s):
        return jax.scipy.special.ndtr(jax.scipy.special.ndtri(s) + 0.5)

    stat = glr.distortion_risk(lambda t, z: t[0] + t[1] * z, glr.Normal(), distortion=wang)
    assert_close(stat.estimate(jnp.array([1.0, 2.0]), KEY), 2.0, 1e-3, 3e-4)
    assert_close(stat.estimate_grad(jnp.array([1.0, 2.0]), KEY), [1.0, 0.5], 1e-3, 3e-4)


@pytest.mark.slow
def test_theta_moves_a_jump_inside_the_output():
    def quantile(t):
        def miss(q):
            return (
                stats.norm.cdf(t) * stats.norm.cdf(q)
                + stats.norm.sf(t) * stats.norm.cdf(q - 2)
                - 0.7
            )

        return optimize.brentq(miss, -5, 5)

    stat = glr.quantile(lambda t, z: z[0] + 2.0 * (z[1] > t), glr.Normal(shape=2), level=0.7)
    assert_close(stat.estimate_grad(0.3, KEY), (quantile(0.301) - quantile(0.299)) / 0.002, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cvar", slow("distortion")])
def test_discrete_loss(kind):
    def exact(theta):
        p, k = jax.scipy.stats.norm.cdf(theta["cut"]), jnp.arange(6)
        mass = jnp.array([1, 5, 10, 10, 5, 1]) * p**k * (1 - p) ** (5 - k)
        return theta["size"] * tail_mean(1 - jnp.cumsum(mass)[:-1]).sum()

    def loss(theta, z):
        return theta["size"] * jnp.sum(z < theta["cut"])

    inputs, theta = glr.Normal(shape=5), {"cut": -1.0, "size": 0.7}
    stat = glr.cvar(loss, inputs, level=0.95)
    if kind == "distortion":
        stat = glr.distortion_risk(loss, inputs, distortion=tail_mean)
    assert_close(stat.estimate(theta, KEY), exact(theta), 0.01)
    assert_close(stat.estimate_grad(theta, KEY), jax.grad(exact)(theta), 0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "factor", "in_level"),
    [
        slow(glr.quantile, Z, 1 / stats.norm.pdf(Z)),
        (glr.cvar, stats.norm.pdf(Z) / 0.1, (stats.norm.pdf(Z) / 0.1 - Z) / 0.1),
    ],
)
def test_hessian_and_derivative_in_the_level(make, factor, in_level):
    def fn(t, z):
        return t * z[0] + z[1]

    assert_close(
        make(fn, glr.Normal(shape=2), level=0.9).estimate_hessian(1.0, KEY), factor / 2**1.5, 0.03
    )
    slope = jax.grad(lambda level: make(fn, glr.Normal(shape=2), level=level)(1.0, KEY))(0.9)
    assert slope == pytest.approx(2**0.5 * in_level, rel=0.015)


def test_the_quantile_of_a_discrete_output_has_a_value_but_no_gradient():
    stat = glr.quantile(lambda _, n: n, glr.Poisson, level=[0.5, 0.9], n_samples=4096)
    np.testing.assert_array_equal(stat.estimate(3.0, KEY).value, stats.poisson(3).ppf([0.5, 0.9]))
    with pytest.raises(glr.ModelError, match="atom"):
        stat.estimate_grad(3.0, KEY)


@pytest.mark.slow
def test_refusals():
    def clipped(t, z):
        return jnp.maximum(z + t, 0)

    with pytest.raises(ValueError, match="between 0 and 1, but is 95"):
        glr.quantile(clipped, glr.Normal(), level=95)
    with pytest.raises(glr.ModelError, match="too extreme"):
        glr.cvar(clipped, glr.Normal(), level=0.9999, n_samples=1000)(0.0, KEY)
    with pytest.raises(glr.ModelError, match="atom"):
        jax.grad(glr.quantile(clipped, glr.Normal(), level=0.3, n_samples=1000))(0.0, KEY)
    with pytest.raises(glr.ModelError, match="0 to 0 and 1 to 1"):
        glr.distortion_risk(clipped, glr.Normal(), distortion=jnp.exp, n_samples=1000)(0.0, KEY)
