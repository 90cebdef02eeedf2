import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import glrjax as glr
from experiments.models import credit, operations, small
from tests import models
from tests.models import KEY, assert_close, slope, variance

PLAIN = {"method": glr.Localized(), "sampler": glr.MonteCarlo()}
PDF = stats.norm.pdf


def test_digital(precision):
    found = glr.expectation(models.digital, glr.Normal()).estimate_grad(models.DIGITAL, KEY)
    truth = jax.grad(models.digital_price)(models.DIGITAL)
    assert_close(found, truth, jax.tree.map(lambda x: 1e-3 * abs(x), truth))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "inputs", "theta", "truth", "most_error"),
    [
        (lambda t, u: u.max() <= t, glr.Uniform(shape=2), 0.6, 1.2, 1e-3),
        (lambda p, u: u < p, glr.Uniform(), 0.3, 1.0, 1e-3),
        (lambda t, x: x < 1, lambda t: glr.Uniform(0.0, t), 2.0, -0.25, 1e-3),
        (lambda t, z: jnp.maximum(0, z + t) == 0, glr.Normal(), 0.4, -PDF(0.4), 1e-3),
        (lambda a, x: x <= 2, glr.Gamma, 2.5, small.gamma_cdf_slope(2.5, 2.0), 1e-3),
        (lambda t, x: x < t, glr.Exponential, 0.6, small.below_its_rate_slope(0.6), 1e-3),
        (lambda t, z: jnp.floor(t + 3 * z), glr.Normal(), 0.3, 1.0, 0.02),
        (
            lambda t, z: (z > t) & (2 * z > 2 * t) & (z < t + 1),
            glr.Normal(),
            0.0,
            PDF(1) - PDF(0),
            1e-3,
        ),
        (lambda r, n: n >= 2, glr.Poisson, 1.5, stats.poisson.pmf(1, 1.5), 1e-3),
        (models.run_length, glr.Normal(shape=100), 0.8, operations.run_length_slope(0.8), 0.7),
        (models.orders, glr.Exponential(shape=30), 1.0, operations.mean_orders(1.0)[1], 0.015),
        (
            lambda t, v: models.tranche(models.default_times(t, v)),
            models.clayton,
            0.5,
            credit.cash_flow_slopes("Clayton")[0],
            0.004,
        ),
    ],
)
def test_known_gradients_with_no_options(fn, inputs, theta, truth, most_error):
    assert_close(glr.expectation(fn, inputs).estimate_grad(theta, KEY), truth, most_error, 3e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "dates"),
    [
        (models.barrier_with_flag, 12),
        (models.barrier_with_cumsum, 252),
    ],
)
def test_barrier_greeks(fn, dates):
    def of_spot(spot, z):
        return fn(models.BARRIER | {"spot": spot}, z)

    inputs = glr.Normal(shape=dates)
    found = glr.expectation(fn, inputs).estimate_grad(models.BARRIER, KEY)
    bounds = {"barrier": 0.0025, "spot": 0.0015, "strike": 0.0025, "vol": 0.35}
    assert_close(found, models.BARRIER_GREEKS[dates], bounds)
    gamma = glr.expectation(of_spot, inputs).estimate_hessian(100.0, KEY)
    assert_close(gamma, models.BARRIER_GAMMA[dates], {12: 5e-4, 252: 2e-3}[dates])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "inputs", "at", "truth", "target"),
    [
        (models.linear, glr.Uniform(shape=2), 1.0, small.linear_density(1.0), 0.033),
        (models.cubic, glr.Normal(), 0.0, small.cubic_density_at_zero(), 0.23),
    ],
)
def test_variance_of_densities(fn, inputs, at, truth, target):
    found = glr.density(fn, inputs, at=at, **PLAIN).estimate(1.0, KEY)
    assert_close(found, truth, (1.5 * target / found.n_samples) ** 0.5)


@pytest.mark.slow
def test_variance_of_the_queue():
    found = glr.cdf(models.queue, models.QUEUE, at=3.0, n_samples=2**13, **PLAIN).estimate_grad(
        0.0, KEY
    )
    assert_close(found, operations.queue_truth(3)["dF/dθ"], (1.5 * 0.53 / found.n_samples) ** 0.5)


@pytest.mark.slow
def test_variance_of_the_barrier_delta():
    stat = glr.expectation(models.barrier_with_flag, glr.Normal(shape=252), **PLAIN)
    found = stat.estimate_grad(models.BARRIER, KEY)
    assert_close(found, models.BARRIER_GREEKS[252], 0.5)
    assert variance(found)["spot"] < 1.5 * 0.065


@pytest.mark.slow
def test_second_derivative_and_no_third():
    def fn(t, z):
        return (t * z[1] ** 2 + 1) * (jnp.exp(t * z[0]) + z[1] <= 1.5)

    stat = glr.expectation(fn, glr.Normal(shape=2))
    found = stat.estimate_hessian(0.5, KEY)
    assert_close(found, -0.2074, 0.003, 1e-4)
    assert jax.hessian(stat)(0.5, KEY) == pytest.approx(float(found.value), rel=1e-4)
    with pytest.raises(glr.ModelError, match="third order"):
        jax.eval_shape(jax.grad(jax.hessian(stat)), 0.5, KEY)


def test_a_kink_has_a_second_derivative():
    stat = glr.expectation(lambda k, z: jax.nn.relu(z - k), glr.Normal())
    assert_close(stat.estimate_hessian(0.5, KEY), PDF(0.5), 1e-3)


@pytest.mark.slow
def test_parameters_of_very_different_sizes():
    stat = glr.expectation(
        lambda t, z: (z[0] * 1e6 < t[0]) & (z[1] * 1e-6 < t[1]), glr.Normal(shape=2), **PLAIN
    )
    truth = PDF(0.5) * stats.norm.cdf(0.5) * jnp.array([1e-6, 1e6])
    assert_close(stat.estimate_grad(jnp.array([5e5, 5e-7]), KEY), truth, 0.01 * truth)


@pytest.mark.slow
def test_a_path_that_stalls_in_some_steps():
    """Half the steps leave the state alone, so stages cannot hold the test on it."""

    def fn(level, x):
        def step(state, x):
            y = state[0] + x[0] * x[1]
            return (y, state[1] + (y > level)), None

        return jax.lax.scan(step, (0.0, 0), x)[0][1]

    counts = jnp.arange(1, 41)
    weights = sum(stats.binom.pmf(counts, steps, 0.9) for steps in range(1, 41))
    truth = -jnp.sum(weights * PDF(1.0, 0, counts**0.5))
    inputs = glr.Bernoulli(0.9, shape=40), glr.Normal(shape=40)
    found = glr.expectation(fn, inputs, n_samples=2**14).estimate_grad(1.0, KEY)
    assert_close(found, truth, 0.8)


@pytest.mark.slow
def test_a_path_that_sorts_its_state_has_stages():
    def two_servers(mean, x):
        def arrive(work, draws):
            work = jnp.sort(jnp.maximum(work - draws["gap"], 0))
            return work.at[0].add(mean * draws["service"]), work[0] > 1

        return jax.lax.scan(arrive, jnp.zeros(2), x)[1].sum()

    def long_waits(mean):
        """From the Markov chain of the number of customers that an arrival finds."""
        present = np.arange(16)
        ends = np.minimum(present, 2) / mean
        leaves = ends / (ends + 1.8)
        finds = np.linalg.solve(np.eye(16) - np.diag(leaves[1:], -1), np.diag(1 - leaves))
        step = np.eye(16, k=1) @ finds
        found = sum(np.linalg.matrix_power(step, k)[0] for k in range(15))
        return found @ stats.poisson.cdf(present - 2, 2 / mean)

    inputs = {"gap": glr.Exponential(1.8, shape=15), "service": glr.Exponential(1.0, shape=15)}
    estimate = glr.expectation(two_servers, inputs).estimate_grad(1.0, KEY)
    assert_close(estimate, (long_waits(1.001) - long_waits(0.999)) / 0.002, 0.15)


@pytest.mark.slow
def test_many_inputs_and_one_switch():
    stat = glr.expectation(lambda t, z: jnp.sum(z**2) < t, glr.Normal(shape=50))
    assert_close(stat.estimate_grad(45.0, KEY), stats.chi2(50).pdf(45), 3e-4)


def test_with_no_jump_it_is_the_pathwise_gradient():
    def fn(t, z):
        return jax.nn.softplus(t * z) + jnp.abs(z - t) + jax.scipy.special.ndtr(z * t)

    found = glr.glr_grad(fn, glr.Normal())(0.7, KEY)
    pathwise = glr.glr_grad(fn, glr.Normal(), method=glr.Pathwise())(0.7, KEY)
    assert found == pytest.approx(float(pathwise), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [glr.Localized(), glr.GLR(), None])
def test_no_bias_at_two_samples(method):
    stat = glr.expectation(
        lambda t, z: 3.0 + (z.sum() > t), glr.Normal(shape=2), method=method, n_samples=2
    )
    found = jax.vmap(jax.grad(stat), (None, 0))(1.0, jax.random.split(KEY, 2048))
    error = found.std() / 2048**0.5
    assert abs(found.mean() + PDF(1, 0, 2**0.5)) < 4.5 * error + 1e-5
    assert error < 0.005


@pytest.mark.slow
def test_a_kink_that_feeds_only_a_decision_inside_a_stage_is_held():
    """The cap bends the first test, which the second depends on. If the field ignores it, the
    weights have a mean other than zero, and a large constant in the result shows that."""

    def dam(level, z):
        def day(x, z):
            x = jnp.minimum(x + jnp.exp(z), 3.0)
            release = jnp.where(x > level, 2.2, 1.0)
            return jnp.maximum(x - release, 0), x < release

        return 20 + 1e-4 * jax.lax.scan(day, 1.0, z)[1].mean()

    method = glr.Localized(width=1.4, baseline=False)
    assert_close(slope(dam, glr.Normal(shape=20), 2.5, method=method), 0, 0.3, 1e-3)
