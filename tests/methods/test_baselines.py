"""What a step's baseline takes off on a long path: the inputs' main effects, and the shadows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import glrjax as glr
from glrjax._methods import GENERAL, LIKELIHOOD_RATIOS, Automatic
from glrjax._methods.fields.main_effects import main_effects, polynomials
from glrjax._switches import Program
from tests.models import KEY, assert_close, slope


@pytest.mark.parametrize("columns", [2, 20])
def test_main_effects_forecast_new_runs_from_fewer_runs_than_inputs(columns):
    pilot, new = np.random.default_rng(0).standard_normal((2, 256, 300, columns), np.float32)

    def result(z):
        return np.sum(np.exp(0.7 * z) * np.linspace(1, 2, 300)[None, :, None], axis=(1, 2))

    effects, left_out = jax.jit(main_effects)(pilot, result(pilot))
    forecast = np.sum(effects[None] * jax.vmap(polynomials)(new), axis=(1, 2, 3))
    left = np.var(result(new) - forecast) / np.var(result(new))
    assert left < 0.15
    seeming = np.var(result(pilot) - left_out.sum(axis=(1, 2))) / np.var(result(pilot))
    assert seeming == pytest.approx(float(left), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kept_as", ["outputs", "total"])
def test_shadows_take_off_the_noise_of_the_far_future(kept_as):
    steps, theta = 900, 0.3

    def alarms(theta, key):
        """An alarm makes the next less likely. No polynomial forecasts the rewards' other part."""

        def step(state, z):
            alarm = z[0] - 2.0 * state[0] > theta
            reward = alarm + 3 * jnp.sin(9 * z[1])
            return (alarm, state[1] + reward), reward

        (_, total), rewards = lax.scan(step, (False, 0.0), random.normal(key, (steps, 2)))
        return total / steps if kept_as == "total" else rewards.mean()

    def mean(theta):
        chance, total = 0.0, 0.0
        for _ in range(steps):
            chance = chance * stats.norm.sf(theta + 2) + (1 - chance) * stats.norm.sf(theta)
            total += chance / steps
        return total

    found = glr.expectation(alarms, method=glr.Localized(), n_samples=2048).estimate_grad(
        theta, KEY
    )
    # Without shadows the error is 0.03.
    assert_close(found, (mean(theta + 1e-4) - mean(theta - 1e-4)) / 2e-4, 0.012)


@pytest.mark.slow
def test_a_twin_takes_the_noise_off_the_stages_of_a_long_path():
    def protein(level, key):
        """A gene that is on while its protein is below a level."""

        def step(x, z):
            rna = x[0] + 0.05 * (2 * (x[1] < level) - x[0]) + 0.15 * z[0]
            x = jnp.stack([rna, x[1] + 0.05 * (rna - 0.5 * x[1]) + 0.1 * z[1]])
            return x, x[1]

        return lax.scan(step, jnp.zeros(2), random.normal(key, (200, 2)))[1].mean()

    difference = jax.jit(jax.vmap(lambda key: (protein(2.1, key) - protein(1.9, key)) / 0.2))
    truth = difference(random.split(KEY, 2**14)).mean()
    assert_close(slope(protein, None, 2.0, n_samples=4096), truth, 0.002, 0.002)


def stopped(level, x):
    return lax.stop_gradient(1.0 * (x > level))


def rarely_nan(level, x):
    return jnp.where(x > level, 1 + 0 * jnp.log(x + 4.6), 0)


@pytest.mark.slow
@pytest.mark.parametrize("choice", [GENERAL, LIKELIHOOD_RATIOS[0]])
@pytest.mark.parametrize("reward", [stopped, rarely_nan])
def test_what_is_harmless_in_a_model_is_so_in_its_twin(reward, choice):
    def share(level, key):
        # Only if the test reads the last step's draw is it out of the likelihood ratio's reach.
        def step(old, z):
            return z, reward(level, old if choice == GENERAL else z)

        return lax.scan(step, 0.0, random.normal(key, (101,)))[1][1:].mean()

    stat = glr.expectation(share, n_samples=4096, method=Automatic(choice))
    assert_close(jax.jit(stat.estimate_grad)(0.3, KEY), -stats.norm.pdf(0.3), 0.01)


def test_a_model_whose_count_goes_to_the_host_has_no_twin():
    def fn(level, z):
        count = jnp.sum(1.0 * (z + level > 0))
        return jax.pure_callback(np.sqrt, count, count, vmap_method="broadcast_all")

    assert Program(jax.make_jaxpr(fn)(0.3, jnp.zeros(9)), {"theta": [0.3]}).twin() is None
