"""Which estimator each reference model gets. Nothing is compiled."""

import jax
import jax.numpy as jnp
import pytest

import glrjax as glr
from experiments.models.simulators import SIMULATORS
from glrjax._methods import Automatic
from tests import models
from tests.models import KEY


class Chosen(Exception):
    pass


class Spy(Automatic):
    def derivative(self, model, wrt):
        *attempts, last = super().derivative(model, wrt)
        attempts += [] if last.optional else [last]  # A spare, for nearly certain decisions.
        raise Chosen(" | ".join(each.description for each in attempts))


def chosen(stat, theta):
    with jax.numpy_rank_promotion("allow"), pytest.raises(Chosen) as caught:
        jax.eval_shape(stat.estimate_grad, theta, KEY)
    return str(caught.value)


OF_SIMULATORS = {
    "heston_barrier": "Localized in 50 stages with crossings",
    "worst_of_autocall": "Crossings",
    "target_redemption": "Localized in 12 stages with crossings",
    "inventory": "Localized in 60 stages with crossings",
    "three_servers": "Localized in 40 stages with crossings",
    "birth_and_death": "Localized in 48 stages with crossings, and scores",
    "epidemic": "the pathwise derivative, and scores",
    "pole": "the pathwise derivative, and scores",
    "spiking_layer": "Localized in 1000 stages",
    "particle_filter": "the pathwise derivative, and scores",
    "metropolis": "the pathwise derivative, and scores",
    "error_rate": "Crossings",
}
CONDITIONAL, ONE_STAGE = "Conditional on a chosen direction | ", "Localized in one stage"


@pytest.mark.parametrize("name", SIMULATORS)
def test_a_simulator(name):
    sim, theta, *_ = SIMULATORS[name]
    stat = glr.expectation(sim, method=Spy(), max_steps=48)
    assert chosen(stat, theta) == OF_SIMULATORS[name]


@pytest.mark.parametrize(
    ("fn", "inputs", "theta", "estimator"),
    [
        (models.digital, glr.Normal(), models.DIGITAL, ONE_STAGE),
        (
            models.barrier_with_flag,
            glr.Normal(shape=12),
            models.BARRIER,
            CONDITIONAL + "Localized in 12 stages with crossings",
        ),
        (
            models.barrier_with_flag,
            glr.Normal(shape=252),
            models.BARRIER,
            CONDITIONAL + "Localized in 252 stages with crossings",
        ),
        (models.run_length, glr.Normal(shape=100), 0.8, "Localized in 100 stages with crossings"),
        (
            lambda p, u: (u < p).sum(),
            glr.Uniform(-2.0, 1.0, shape=20),
            0.3,
            "the pathwise derivative, and scores",
        ),
        (
            lambda t, z: jnp.sum(jnp.sort(jnp.cumsum(z) ** 2 + jnp.abs(z - t))[1:] > t),
            glr.Normal(shape=5),
            0.3,
            "Crossings",
        ),
        (models.linear, glr.Uniform(shape=2), 1.0, "the pathwise derivative"),
    ],
)
def test_a_small_model(fn, inputs, theta, estimator):
    assert chosen(glr.expectation(fn, inputs, method=Spy()), theta) == estimator


@pytest.mark.parametrize(
    ("noise", "after", "leaks"),
    [
        (lambda x, z: -z / 3, lambda x: 0, False),
        (lambda x, z: z * jnp.array([1.0, 2.0]), lambda x: jnp.abs(x).sum(), False),
        (lambda x, z: z * jnp.array([1.0, 0.0]), lambda x: 0, True),
        (lambda x, z: z * x, lambda x: 0, True),
        (lambda x, z: z - z, lambda x: 0, True),
        (lambda x, z: jnp.where(x[0] < 9, z, 0), lambda x: 0, True),
        (lambda x, z: z, lambda x: x.sum() > 0, True),
    ],
)
def test_only_added_noise_that_holds_every_jump_needs_no_crossings(noise, after, leaks):
    def fn(t, z):
        def step(x, z):
            x = x[::-1] / 2 + 1 + noise(x, z)
            return x, x > t

        last, above = jax.lax.scan(step, jnp.ones(2), z)
        return above.sum() + after(last)

    estimator = chosen(glr.expectation(fn, glr.Normal(shape=(30, 2)), method=Spy()), 0.3)
    assert estimator.startswith("Localized in")
    assert estimator.endswith("with crossings") == leaks
