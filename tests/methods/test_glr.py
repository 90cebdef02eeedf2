import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import glrjax as glr
from experiments.models import credit, networks
from tests import models
from tests.models import KEY, assert_close, draws, one_run, run_by_run

BARE = glr.GLR(baseline=False)


def below_zero(y):
    return jnp.all(y <= 0)


def test_toy_weights_run_by_run(precision):
    def rate(theta):
        return glr.Exponential(theta)

    theta, x = 0.6, draws(rate, 0.6)
    shift = glr.expectation(lambda t, x: x - t, rate, phi=below_zero, method=BARE, **one_run)
    scale = glr.expectation(lambda t, x: x / t - 1, rate, phi=below_zero, method=BARE, **one_run)
    hit = x <= theta
    np.testing.assert_allclose(
        run_by_run(shift, theta), hit * (1 / theta - x - theta) + theta, 1e-4
    )
    np.testing.assert_allclose(run_by_run(scale, theta), hit * (2 / theta - 2 * x), 1e-4, 1e-4)


@pytest.mark.slow
def test_linear_weights_run_by_run(precision):
    inputs, z, theta = glr.Uniform(shape=2), 1.5, 2.0
    e = -np.log(draws(inputs, theta))
    hit = theta * e[:, 0] + e[:, 1] <= z
    for pivot, weight in enumerate(
        [((e[:, 1] <= z) * 1 - hit) / theta, (theta * e[:, 0] <= z) * 1 - hit]
    ):
        method = glr.GLR(lambda u, pivot=pivot: u[pivot], baseline=False)
        stat = glr.density(models.linear, inputs, at=z, method=method, **one_run)
        np.testing.assert_allclose(run_by_run(stat, theta, grad=False), weight, 1e-4, 1e-4)


@pytest.mark.slow
def test_network_weights_run_by_run(float64):
    x = draws(models.NETWORK, 1.0)
    y = np.concatenate([-np.log(x["u"]), np.exp(x["z"])], axis=1).T

    def done(without=None):
        return np.asarray(models.longest_path(y * (np.arange(6) != without)[:, None]) <= 5) * 1.0

    uniform = done(0) + done(1) - 2 * done()
    normal = -done() * ((1 + x["z"][:, 0]) / y[3] + (1 + x["z"][:, 1]) / y[4])
    for pivots, weight in [(lambda x: x["u"][:2], uniform), (lambda x: x["z"][:2], normal)]:
        method = glr.GLR(pivots, baseline=False)
        stat = glr.density(models.network, models.NETWORK, at=5.0, method=method, **one_run)
        np.testing.assert_allclose(run_by_run(stat, 1.0, grad=False), weight, 1e-7, 1e-7)


@pytest.mark.slow
def test_clayton_weights_run_by_run(float64):
    theta = 0.5
    v = draws(models.clayton, theta)
    log_y, _ = draws(lambda theta: models.clayton(theta).parts, theta)
    y, t = np.exp(log_y)[:, None], v**-theta - 1
    # Holding V fixed, U = exp(-y t) moves by -y U (1 + t) log(1 + t) / theta.
    divergence = (np.log1p(t) + 1 - y * (1 + t) * np.log1p(t)).sum(axis=1) / theta
    score = -(log_y - special.digamma(1 / theta)) / theta**2
    loss = jax.vmap(models.tranche)(-np.log(v) / models.RATES[None])
    stat = glr.expectation(
        models.default_times, models.clayton, phi=models.tranche, method=BARE, **one_run
    )
    np.testing.assert_allclose(run_by_run(stat, theta), loss * (score + divergence), 1e-6, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", credit.COPULAS)
def test_credit(precision, family):
    copula, truth = credit.COPULAS[family], credit.cash_flow_slopes(family)[:2]

    def phi(times):
        return jnp.stack([models.tranche(times), models.third_to_default(times)])

    stat = glr.expectation(models.default_times, lambda theta: copula(theta, 10), phi=phi)
    assert_close(stat.estimate_grad(0.5, KEY), truth, 0.025)


@pytest.mark.slow
def test_parameters_in_g_in_a_law_and_in_a_support_with_riders():
    def inputs(theta):
        return glr.Uniform(0.0, theta["top"]), glr.Bernoulli(theta["p"]), glr.Normal(shape=2)

    def g(theta, x):
        return {"gap": x[0] - theta["cut"], "coin": x[1], "rider": x[2][0]}

    def phi(y):
        return (y["gap"] < 0) * (1 + y["coin"]) * (y["rider"] > 0)

    theta = {"cut": 1.0, "p": 0.3, "top": 2.0}
    truth = jax.grad(lambda t: t["cut"] / t["top"] * (1 + t["p"]) / 2)(theta)
    assert_close(glr.expectation(g, inputs, phi=phi).estimate_grad(theta, KEY), truth, 0.003, 1e-5)


def test_more_inputs_than_outputs():
    stat = glr.expectation(lambda t, x: x.sum() - t, glr.Exponential(shape=3), phi=below_zero)
    assert_close(stat.estimate_grad(2.0, KEY), stats.gamma(3).pdf(2), 1e-3)


def test_face_at_infinity():
    stat = glr.expectation(
        lambda p, z: jax.scipy.stats.norm.cdf(z) - p, glr.Normal(), phi=below_zero
    )
    assert_close(stat.estimate_grad(0.3, KEY), 1.0, 1e-4, 1e-4)


@pytest.mark.slow
def test_a_kink_inside_g_is_held():
    def g(z, x):
        return models.network(1.0, x) - z

    assert_close(
        glr.expectation(g, models.NETWORK, phi=below_zero).estimate_grad(5.0, KEY),
        networks.network_density(5.0),
        3e-3,
    )


@pytest.mark.slow
def test_second_derivative_with_phi():
    def g(theta, z):
        return theta["strike"] - theta["spot"] * jnp.exp(theta["vol"] * z - theta["vol"] ** 2 / 2)

    found = glr.expectation(g, glr.Normal(), phi=below_zero).estimate_hessian(models.DIGITAL, KEY)
    truth = jax.hessian(models.digital_price)(models.DIGITAL)
    assert_close(found, truth, jax.tree.map(lambda x: 0.02 * abs(x), truth), 1e-7)


def test_phi_may_be_a_callback():
    def phi(y):
        return jax.pure_callback(lambda y: np.float32(y <= 0), y, y, vmap_method="expand_dims")

    stat = glr.expectation(lambda theta, z: z - theta, glr.Normal(), phi=phi, n_samples=4096)
    assert_close(stat.estimate_grad(0.0, KEY), stats.norm.pdf(0), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("g", "inputs", "pivots", "message"),
    [
        (lambda t, x: x[0] - t, glr.Normal(shape=2), lambda x: x[1], "singular"),
        (lambda t, x: jnp.stack([x.sum() - t, x.sum() + t]), glr.Normal(shape=2), None, "singular"),
        (lambda t, x: jnp.stack([x - t, x + t]), glr.Normal(), None, "more outputs than inputs"),
        (lambda t, x: x - t, glr.Weibull(1.0, 0.5), None, "face term is infinite"),
        (lambda t, x: x + jnp.abs(x) / 2 - t, glr.Normal(), None, r"singular|test_glr.py:\d+"),
        (lambda t, x: jnp.log(x - t), glr.Normal(), None, r"test_glr.py:\d+ .* gives NaN"),
    ],
)
def test_refusals(g, inputs, pivots, message):
    with pytest.raises(glr.ModelError, match=message):
        glr.glr_grad(g, inputs, phi=below_zero, method=glr.GLR(pivots), n_samples=256)(1.0, KEY)


@pytest.mark.slow
def test_second_order_is_refused_across_a_face():
    stat = glr.expectation(lambda t, x: x - t, glr.Exponential(), phi=below_zero, n_samples=256)
    with pytest.raises(glr.ModelError, match="order 2"):
        stat.estimate_hessian(1.0, KEY)


def test_a_stationary_point_draws_a_warning():
    with pytest.warns(RuntimeWarning, match="no finite mean"):
        glr.density(models.cubic, glr.Normal(), at=0.0, method=glr.GLR())(1.0, KEY)


def test_pivots_must_be_inputs():
    with pytest.raises(ValueError, match="pivots must return some elements"):
        glr.glr_grad(models.linear, glr.Uniform(shape=2), phi=below_zero, method=glr.GLR(sum))(
            1.0, KEY
        )
