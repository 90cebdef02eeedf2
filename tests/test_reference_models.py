"""The computed true values, against figures published or worked out apart from this code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.models import credit, networks, operations, options, portfolio, simulators, small
from experiments.models.random_models import plain_draw, random_model
from tests.models import KEY


def assert_rounds_to(found, figures, digit):
    """Within one unit of the figures' last digit."""
    np.testing.assert_allclose(found, figures, rtol=0, atol=digit)


def test_linear():
    assert_rounds_to(small.linear_quantile(0.95), [4.743865, 2.371932], 1e-6)
    assert_rounds_to(small.linear_cvar(0.95), [5.917963, 2.958982], 1e-6)
    tail_mean = small.linear_distortion_risk(lambda s: min(s / 0.05, 1))
    assert_rounds_to(tail_mean, [5.917963, 2.958982], 1e-6)


def test_cubic():
    assert_rounds_to(small.cubic_density_at_zero(), 0.640913, 1e-6)


def test_conditional_means():
    found = [model.truth() for model in small.CONDITIONAL_MEANS.values()]
    assert_rounds_to(found, [2.498858, 0.998664, 2], 1e-6)
    puts = [options.merton_value(t) for t in (0.1, 0.5, 0.9)]
    assert_rounds_to(puts, [31.8939, 33.2377, 34.6414], 1e-4)


@pytest.mark.parametrize(
    "family, means, slopes",
    [
        ("Clayton", [1.213612, 0.684508], [-0.210531, -0.140978]),
        ("Ali–Mikhail–Haq", [1.244165, 0.700570], [-0.230092, -0.209113]),
    ],
)
def test_credit(family, means, slopes):
    assert_rounds_to(credit.mean_cash_flows(family, credit.THETA)[:2], means, 1e-6)
    assert_rounds_to(credit.cash_flow_slopes(family)[:2], slopes, 1e-6)


@pytest.mark.parametrize(
    "z, cdf, density", [(3, 0.12622, 0.14076), (5, 0.46199, 0.16317), (10, 0.89774, 0.03237)]
)
def test_network(z, cdf, density):
    assert_rounds_to([networks.network_cdf(z), networks.network_density(z)], [cdf, density], 2e-5)
    assert_rounds_to(networks.network_quantile(cdf)[0], z, 2e-5 / density)


@pytest.mark.parametrize(
    "z, figures",
    [
        (1, [0.3081, 0.1126, -0.5912, -0.1534]),
        (3, [0.5027, 0.0842, -0.7552, -0.0271]),
        (10, [0.8605, 0.0261, -0.4622, 0.0583]),
    ],
)
def test_queue(z, figures):
    assert_rounds_to(list(operations.queue_truth(z).values()), figures, 1e-4)


@pytest.mark.parametrize("shape, ends", networks.ELEVEN_LINK_INTERVALS.items())
def test_eleven_links(shape, ends):
    assert_rounds_to(networks.eleven_link_cdf(shape, ends), [0.025, 0.975], 0.0014)


def test_portfolio():
    least = [portfolio.least(factor) for _, factor in portfolio.RISKS.values()]
    assert_rounds_to(least, [0.037656, 0.058810], 1e-6)


def test_slopes_in_a_shape():
    found = small.gamma_cdf_slope(2.5, 2.0), small.beta_cdf_slope(2.0, 3.0, 0.4)
    assert_rounds_to(found, [-0.274551, -0.240869], 1e-6)


def test_control_chart():
    assert_rounds_to(operations.mean_run_length(0.8), 20.3851, 1e-4)
    assert_rounds_to(operations.run_length_slope(0.8), 68.623, 1e-3)


def test_orders():
    assert_rounds_to(operations.mean_orders(1.0), [6.96875, 1.859375], 1e-6)


@pytest.mark.parametrize(
    "dates, figures, vega",
    [
        (12, [1.849354, -0.010058, -0.007936, 0.214780, -0.229185], -15.0120),
        (252, [1.326770, -0.022029, -0.006154, 0.182596, -0.183818], -13.8124),
    ],
)
def test_barrier(dates, figures, vega):
    price, greeks = options.barrier_price(options.BARRIER, dates), options.barrier_greeks(dates)
    found = price, greeks["spot"], options.barrier_gamma(dates), greeks["barrier"], greeks["strike"]
    assert_rounds_to(found, figures, 1e-6)
    assert_rounds_to(greeks["vol"], vega, 1e-4)


@pytest.mark.parametrize(
    "z, cdf, density, slope",
    [(5, 0.9994274, 4.535e-5, 1.993e-6), (15, 0.9998339, 3.638e-5, 5.778e-7)],
)
def test_jump_diffusion(z, cdf, density, slope):
    found = options.jump_diffusion_truth(z)
    assert_rounds_to(found["F"], cdf, 1e-7)
    np.testing.assert_allclose([found["f"], found["dF/dθ"]], [density, slope], rtol=3e-4)


def test_birth_and_death():
    truth = simulators.SIMULATORS["birth_and_death"].truth
    assert_rounds_to([truth["birth"][0], truth["death"][0]], [5.056964, -2.113929], 1e-6)


@pytest.mark.parametrize(
    "name, key_for_each_step",
    [("worst_of_autocall", False), ("three_servers", True), ("heston_floored", True)],
)
def test_declared_noise_gives_the_same_runs(name, key_for_each_step):
    fn, inputs, theta, _ = simulators.DECLARED[name]
    sim = (simulators.SIMULATORS | simulators.STALLING)[name].sim

    def both(key):
        if key_for_each_step:
            keys = jax.random.split(key, inputs.shape[0])
            z = jax.vmap(lambda key: jax.random.normal(key, inputs.shape[1:]))(keys)
        else:
            z = jax.random.normal(key, inputs.shape)
        return fn(theta, z), sim(theta, key)

    declared, keyed = jax.jit(jax.vmap(both))(jax.random.split(KEY, 16))
    assert np.ptp(keyed) > 0
    np.testing.assert_allclose(declared, keyed, atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_random_model_is_bounded_and_depends_on_its_seed_alone(seed):
    fn, inputs, (low, _) = random_model(seed)

    def twice(key):
        x = plain_draw(inputs, key)
        return fn(low, x), random_model(seed).fn(low, x)

    first, second = jax.jit(jax.vmap(twice))(jax.random.split(KEY, 64))
    assert jnp.all(jnp.abs(first) < 20) and np.ptp(first) > 0
    np.testing.assert_allclose(first, second, atol=1e-5)
