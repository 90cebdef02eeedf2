import jax
import jax.numpy as jnp
import pytest
from scipy import stats

import glrjax as glr
from tests.models import KEY, assert_close

CORNER = [0.4, 0.5, 0.7]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("copula", "thetas"),
    [
        (glr.ClaytonCopula, (0.1, 8.0)),
        (glr.GumbelCopula, (1.1, 5.0)),
    ],
)
def test_gradient_of_the_cdf(copula, thetas):
    stat = glr.expectation(
        lambda _, v: jnp.all(v <= jnp.array(CORNER)), lambda theta: copula(theta, 3)
    )
    for theta in thetas:
        with jax.enable_x64(True):
            truth = float(jax.jit(jax.grad(lambda t: copula(t, 3).cdf(jnp.array(CORNER))))(theta))
        assert_close(stat.estimate_grad(theta, KEY), truth, 0.03 * truth + 2e-4)


@pytest.mark.slow
def test_gaussian_copula():
    def inputs(rho):
        return glr.GaussianCopula(jnp.array([[1, rho], [rho, 1]]))

    stat = glr.expectation(lambda _, v: jnp.all(v <= 0.4), inputs)
    for rho in (0.05, 0.95):
        truth = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).pdf([stats.norm.ppf(0.4)] * 2)
        assert_close(stat.estimate_grad(rho, KEY), truth, 0.01 * truth)


@pytest.mark.slow
def test_numpyro_input():
    dist = pytest.importorskip("numpyro.distributions")
    stat = glr.expectation(lambda _, x: x < 1, lambda scale: dist.Laplace(0.0, scale))
    assert_close(stat.estimate_grad(2.0, KEY), -0.125 * jnp.exp(-0.5), 1e-3)
