"""Jumps are found however they are written, or refused with their line."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import glrjax as glr
from tests.models import KEY, assert_close

PDF = stats.norm.pdf


@jax.custom_vjp
def straight_through(y):
    return jnp.where(y > 0, 1.0, 0.0)


straight_through.defvjp(lambda y: (straight_through(y), None), lambda _, g: (g,))

# Each is 1 where y > 0, and 0 elsewhere.
STEPS = {
    "jit": jax.jit(lambda y: y > 0),
    "vmap": lambda y: jax.vmap(lambda v: v > 0)(jnp.stack([y, y])).mean(),
    "fori": lambda y: lax.fori_loop(0, 3, lambda i, s: s + (y > 0) / 3, 0.0),
    "while": lambda y: lax.while_loop(
        lambda s: s[0] < 2, lambda s: (s[0] + 1, 1.0 * (y > 0)), (0, 0.0)
    )[1],
    "cond": lambda y: lax.cond(y > 0, lambda: 1.0 * (jnp.log(y) < 99), lambda: 0.0),
    "switch": lambda y: lax.switch(jnp.ceil(y).astype(int), [lambda: 0.0, lambda: 1.0]),
    "checkpoint": jax.checkpoint(lambda y: 1.0 * (y > 0)),
    "custom_vjp": straight_through,
    "sign": lambda y: (jnp.sign(y) + 1) / 2,
    "heaviside": lambda y: jnp.heaviside(y, 0.5),
    "relu": lambda y: jax.nn.relu(y) != 0,
    "argmax": lambda y: jnp.argmax(jnp.stack([0, y])),
    "argsort": lambda y: jnp.argsort(jnp.stack([y, 0]))[0],
    "top_k": lambda y: lax.top_k(jnp.stack([0, y]), 1)[1][0],
    "searchsorted": lambda y: jnp.searchsorted(jnp.array([0.0]), y),
    "round": lambda y: jnp.round(jax.nn.sigmoid(y)),
    "cast": lambda y: (2 * jax.nn.sigmoid(y)).astype(int),
    "mod": lambda y: (y / 20 - y / 20 % 1) + 1,
    "stop_gradient": lambda y: lax.stop_gradient(y) > 0,
    "abs": lambda y: (y / jnp.abs(y) + 1) / 2,
}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_is_found(name):
    stat = glr.expectation(lambda t, z: STEPS[name](z - t), glr.Normal(), n_samples=2**12)
    assert_close(stat.estimate_grad(0.3, KEY), -PDF(0.3), 0.02)


def endless(t, z):
    return lax.while_loop(lambda y: y < t, lambda y: y + jnp.exp(z), 0.0)


def calls_back(t, z):
    return jax.pure_callback(np.sin, z, z, vmap_method="expand_dims") > t


def draws_its_own(t, z):
    return z + jax.random.normal(KEY) > t


def unknown(t, z):
    return jnp.linalg.eigh(jnp.diag(jnp.stack([z, t])))[1][0, 0]


def branches(t, z):
    return 1.0 if z > t else 0.0


@pytest.mark.parametrize(
    ("fn", "advice"),
    [
        (endless, "lax.scan"),
        (calls_back, "phi="),
        (draws_its_own, "Declare them in `inputs`"),
        (unknown, "not known to be smooth"),
        (branches, "jnp.where"),
    ],
)
def test_refusal_names_the_line_and_a_rewrite(fn, advice):
    with pytest.raises(glr.ModelError) as caught:
        glr.glr_grad(fn, glr.Normal())(1.0, KEY)
    assert f"test_reading.py:{fn.__code__.co_firstlineno + 1}" in str(caught.value)
    assert advice in str(caught.value)


def test_too_many_switches_are_refused_at_once():
    with pytest.raises(glr.ModelError, match="the limit is"):
        glr.glr_grad(lambda t, z: jnp.sum(z[:, None] + z[None] > t), glr.Normal(shape=5000))(
            1.0, KEY
        )
