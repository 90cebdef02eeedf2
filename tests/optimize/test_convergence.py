import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import glrjax as glr
from tests.models import KEY

TARGET = jnp.array([3.0, -1.0, 0.5])
BOX, SIMPLEX = optax.projections.projection_non_negative, optax.projections.projection_simplex


def exact(t, key):
    return jnp.sum((t - TARGET) ** 2)


def noisy(t, key):
    return exact(t + jax.random.normal(key, (3,)), key)


def lopsided(t, key):
    return noisy(t, key) * 1e-4 + 10 * (t[0] - 3 + jax.random.normal(key)) ** 2


@pytest.mark.parametrize("project", [None, BOX, SIMPLEX])
@pytest.mark.parametrize("objective", [exact, noisy])
def test_an_arrival_is_recognized(objective, project):
    for key in jax.random.split(KEY, 10):
        found = glr.minimize(objective, jnp.full(3, 1 / 3), key, project=project)
        assert found.converged is True, found
        np.testing.assert_allclose(found.theta, project(TARGET) if project else TARGET, atol=0.25)
    assert "steps, converged" in repr(found)


@pytest.mark.parametrize(
    ("objective", "options", "advice"),
    [
        (noisy, {"optimizer": optax.sgd(1e-4)}, r"gradient in theta[0] is still -"),
        (noisy, {"optimizer": optax.sgd(1e-4), "project": SIMPLEX}, "still moving"),
        (lopsided, {"project": BOX}, "rescale"),
        (exact, {"optimizer": optax.sgd(1.01)}, "Lower the learning rate"),
        (exact, {"steps": 3}, "too few"),
        (lambda t, key: jnp.sum(t > 5) * 1.0, {}, "plateau"),
    ],
)
def test_a_failure_is_explained(objective, options, advice):
    found = glr.minimize(objective, jnp.full(3, 1 / 3), KEY, **options)
    assert found.converged is False
    assert "NOT converged" in repr(found) and advice in repr(found)


def test_constraints_that_bind_and_that_do_not():
    limits = [lambda t, key: t[0] - 1 + 0.1 * jax.random.normal(key), lambda t, key: t[2] - 9]
    found = glr.minimize(noisy, jnp.zeros(3), KEY, constraints=limits)
    assert found.converged, found
    np.testing.assert_allclose(found.theta, [1, -1, 0.5], atol=0.2)


@pytest.mark.slow
def test_a_mapped_quantile_stays_tracked():
    """The 95% quantile of a batch of 8 is their largest, whose mean is 1.42."""
    tail = glr.quantile(lambda t, z: t + z, glr.Normal(), level=0.95, n_samples=8)
    found = glr.minimize(tail.map(lambda q: (q - 3) ** 2), 0.0, KEY, steps=4000)
    assert found.theta == pytest.approx(3 - stats.norm.ppf(0.95), abs=0.075)
