"""Each message's remedy works on the model that raised it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from jax.scipy.sparse.linalg import cg
from scipy.stats import norm

import glrjax as glr
from tests.models import KEY, assert_close

PDF, NORMAL = norm.pdf(0.3), glr.Normal()


def of(fn, inputs=None, **options):
    return lambda: glr.expectation(fn, inputs, n_samples=2**10, **options).estimate_grad(0.3, KEY)


def on_the_host(y):
    return jax.pure_callback(lambda y: np.float32(y > 0), y, y, vmap_method="expand_dims")


def solved(scale):
    return cg(lambda v: scale() * v, jnp.ones(2))[0][0]


def after_the_condition(t, z):
    scale = jnp.where(z > t, 0.5, 1.0)
    return solved(lambda: scale)


def eigenvalue(y):
    return jnp.linalg.eigvals(y[None, None])[0].real


def in_series(t, z):
    return jnp.any(z > t)


def two_counts(t, first, second):
    return random.poisson(first, t) - random.poisson(second, 1.0)


# For each message, some of its words, the model that raises it, that model mended, and its slope.
REMEDIES = {
    "a narrow cast": (
        "Compute in float32",
        of(lambda t, z: z.astype(jnp.float16) > t, NORMAL),
        of(lambda t, z: z.astype(jnp.float32) > t, NORMAL),
        -PDF,
    ),
    "a narrow draw": (
        "in float32.*cast those",
        of(lambda t, key: random.bernoulli(key, t.astype(jnp.bfloat16))),
        of(lambda t, key: random.bernoulli(key, t.astype(jnp.bfloat16).astype(jnp.float32))),
        1.0,
    ),
    "a callback": (
        "phi=",
        of(lambda t, z: on_the_host(z - t), NORMAL),
        of(lambda t, z: z - t, NORMAL, phi=on_the_host),
        -PDF,
    ),
    "a fixed key": (
        r"glr.Key\(\)",
        of(lambda t, z: 0.6 * z + 0.8 * random.normal(KEY) > t, NORMAL),
        of(lambda t, x: 0.6 * x[0] + 0.8 * random.normal(x[1]) > t, (NORMAL, glr.Key())),
        -PDF,
    ),
    "a linear solve": (
        "before the solve",
        of(lambda t, z: solved(lambda: jnp.where(z > t, 0.5, 1.0)), NORMAL),
        of(after_the_condition, NORMAL),
        -PDF,
    ),
    "a jump with no comparison": (
        "write the jump with jnp.where",
        of(lambda t, z: jnp.arctan(1 / (z - t)) + jnp.arctan(z - t), NORMAL),
        of(lambda t, z: jnp.where(z > t, 1, -1) * jnp.pi / 2, NORMAL),
        -np.pi * PDF,
    ),
    "a NaN": (
        "jnp.maximum",
        of(lambda t, z: jnp.sqrt(z - t) > 1, NORMAL),
        of(lambda t, z: jnp.sqrt(jnp.maximum(z - t, 0)) > 1, NORMAL),
        -norm.pdf(1.3),
    ),
    "a shared key": (
        "its own key",
        of(lambda t, key: two_counts(t, key, key)),
        of(lambda t, key: two_counts(t, *random.split(key))),
        1.0,
    ),
    "a series system": (
        "leave out `method=`",
        of(in_series, glr.Normal(shape=3), method=glr.Conditional(lambda z: z[0])),
        of(in_series, glr.Normal(shape=3)),
        -3 * norm.cdf(0.3) ** 2 * PDF,
    ),
    "an unknown primitive": (
        "wrap that part in glr.smooth",
        of(lambda t, z: eigenvalue(z) > t, NORMAL),
        of(lambda t, z: glr.smooth(eigenvalue)(z) + t, NORMAL),
        1.0,
    ),
    "a second derivative that JAX lacks": (
        "try method=glr.Crossings",
        of(lambda t, z: glr.smooth(eigenvalue)(z) > t, NORMAL),
        of(lambda t, z: glr.smooth(eigenvalue)(z) > t, NORMAL, method=glr.Crossings()),
        -PDF,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REMEDIES)
def test_the_remedy_works(name):
    words, faulty, mended, truth = REMEDIES[name]
    with pytest.raises(glr.ModelError, match=words):
        faulty()
    assert_close(mended(), truth, 0.1, 1e-4)
