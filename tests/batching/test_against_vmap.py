"""A batch of runs gives what `jax.vmap` gives, in values and in derivatives.

Each entry makes a function of one run from a seeded generator, which varies its parameters.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from glrjax._batching import Hoisted

MODES = ["clip", "fill", "drop"]


def index(x, size):
    """Whole numbers that differ from run to run, some of them out of range."""
    return jnp.floor(x * size * 0.7).astype(int)


def constant_gather(rng, n, m):
    places, mode = rng.integers(-n - 1, n + 2, 4), rng.choice(MODES).item()
    fill = rng.choice([0.0, 7.0]).item()
    return lambda x: (x.at[places].get(mode=mode, fill_value=fill), x[1:, ::-1], x[:, m - 1])


def gather(rng, n, m):
    mode, axis = rng.choice(["clip", "fill", "wrap"]).item(), rng.integers(2).item()
    return lambda x: (
        jnp.take(x, index(x[0], n), axis, mode=mode, fill_value=3.0),
        jnp.take_along_axis(x, index(x, n), axis, mode="clip"),
        x[index(x[0, 0], n), index(x[0, 1], m)],
    )


def scatter(rng, n, m):
    mode, places = rng.choice(MODES).item(), rng.integers(-n - 1, n + 2, n)
    return lambda x: (
        x.at[index(x[:, 0], n)].add(x**2, mode=mode),
        x.at[index(x[0, 0], n)].set(x[0], mode=mode),
        x.at[:, index(x[0, 1], m)].max(x[:, 0], mode=mode),
        x.at[places].add(x, mode=mode),
        jax.ops.segment_sum(x, places, 2),
    )


def windows(rng, n, m):
    size, start = rng.integers(1, n + 1).item(), rng.integers(-1, n + 2).item()
    return lambda x: (
        lax.dynamic_slice_in_dim(x, index(x[0, 0], n), size),
        lax.dynamic_slice_in_dim(x, start, size),
        lax.dynamic_update_slice_in_dim(x, -x[:size], index(x[0, 1], n), 0),
        lax.dynamic_update_slice_in_dim(x, -x[:size], start, 0),
    )


def rearrangements(rng, n, m):
    config = [(*rng.integers(-1, 3, 2).tolist(), rng.integers(2).item()), (1, 0, 0)]
    axis = rng.integers(2).item()
    return lambda x: (
        lax.pad(x, x[0, 0], config),
        x.T.reshape(n, m),
        lax.reshape(x, (n * m,), (1, 0)),
        jnp.roll(x, 1, axis),
        jnp.stack([x, -x], axis),
        jnp.tile(x, (2, 1)),
        *jnp.split(x, [1], axis),
    )


def reductions(rng, n, m):
    axis = [0, 1, None][rng.integers(3)]
    ops = jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin
    return lambda x: (
        *(op(x, axis) for op in ops),
        jnp.argmax(jnp.round(x), axis),  # With ties.
        jnp.any(x > 1, axis),
        jnp.all(x > -1, axis),
        jnp.sum(x > 0, axis),
    )


def running(rng, n, m):
    axis, reverse = rng.integers(2).item(), bool(rng.integers(2))
    ops = lax.cumsum, lax.cumprod, lax.cummax, lax.cummin, lax.cumlogsumexp
    return lambda x: [op(x, axis, reverse) for op in ops]


def sorting(rng, n, m):
    axis, descending = rng.integers(2).item(), bool(rng.integers(2))
    return lambda x: (
        jnp.sort(x, axis, descending=descending),
        jnp.argsort(jnp.round(x), axis, descending=descending),
        *lax.top_k(x, 2),
    )


def products(rng, n, m):
    a, b = (rng.normal(size=shape).astype(np.float32) for shape in [(m, 3), (2, n, m)])
    return lambda x: (
        x @ a,
        jnp.tile(x, (2, 1, 4)) @ np.tile(a, (4, 1)),
        jnp.einsum("ij,kj->ik", jnp.tile(x, (1, 4)), np.tile(a.T, (1, 4))),
        b @ x.T,
        x @ x.T,
        jnp.einsum("ij,kij->ik", x, b),
        jnp.einsum("kij,ij->jk", b, x),
        jnp.einsum("ij,ij->i", x, x),
    )


def loops(rng, n, m):
    reverse = bool(rng.integers(2))

    def step(state, row):
        total, clock, count = state
        total = jnp.where(row > 0, total + row, total / 2)
        return (total, clock + 0.1, count + (row[0] > 0)), (total * clock, clock, 1.0)

    def halvings(x):
        return lax.while_loop(lambda s: s[0] > 0.1, lambda s: (s[0] / 2, s[1] + 1), (abs(x), 0))

    return lambda x: (
        lax.scan(step, (jnp.zeros(m), 0.0, 0), x, reverse=reverse),
        lax.fori_loop(0, n, lambda k, s: s * x[k, 0] + k, 1.0),
        halvings(x[0, 0]),
    )


def branches(rng, n, m):
    options = [jnp.sin, lambda x: jnp.log(abs(x)), lambda x: x[::-1]]
    return lambda x: (
        lax.cond(x[0, 0] > 0, lambda: jnp.sqrt(x[0, 0]), lambda: x.sum()),
        lax.switch(index(x[0, 1], 3), options, x),
        lax.platform_dependent(x, cpu=jnp.cos, default=jnp.sin),
    )


def elementwise(rng, n, m):
    low = rng.normal(size=m).astype(np.float32)[None]
    return lambda x: (
        jnp.clip(x, low, 1.5) * jnp.zeros(m)[None] + x**3 % 0.7,
        jax.nn.softplus(x) / jnp.ones((n, 1)),
        jnp.linalg.solve(jnp.eye(m) + x.T @ x, x[0]),
        jnp.convolve(x[0], x[1]),
    )


@pytest.mark.optimized
@pytest.mark.parametrize("size", [3, 10, 40])
def test_the_derivative_of_a_maximum_survives_fusion(size):
    def fn(x):
        def highest(t):
            return jnp.min(120 - 100 * jnp.exp(x + t))

        return jax.jvp(highest, (x[0],), (1.0,))[1], jnp.argmax(jnp.exp(x) * 3)

    runs = np.random.default_rng(0).normal(size=(size, 1024)).astype(np.float32)
    slopes, places = jax.jit(lambda x: Hoisted(fn, x[:, 0], runs=2**16).on_batch(x))(runs)
    np.testing.assert_allclose(slopes, -100 * np.exp(runs.max(axis=0) + runs[0]), rtol=1e-4)
    np.testing.assert_array_equal(places, runs.argmax(axis=0))


FAMILIES = [
    *(constant_gather, gather, scatter, windows, rearrangements, reductions),
    *(running, sorting, products, loops, branches, elementwise),
]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("seed", "shape"),
    [
        (0, (3, 2)),
        pytest.param(1, (6, 4), marks=pytest.mark.slow),
    ],
)
def test_values_and_derivatives(family, seed, shape):
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    fn, runs = family(rng, *shape), rng.normal(size=(*shape, 8)).astype(np.float32)
    tangent = rng.normal(size=shape).astype(np.float32)

    def with_slopes(x):
        values, slopes = jax.jvp(lambda x: jax.tree.leaves(fn(x)), (x,), (tangent,))
        return values + [slope for slope in slopes if slope.dtype != jax.dtypes.float0]

    def batched(runs):
        return Hoisted(with_slopes, runs[..., 0], runs=2**18).on_batch(runs)

    def compiled(fn):
        return jax.jit(fn, compiler_options={"xla_backend_optimization_level": 0})

    with jax.numpy_rank_promotion("allow"):
        truths = compiled(jax.vmap(with_slopes, -1, -1))(runs)
        for found, truth in zip(compiled(batched)(runs), truths, strict=True):
            assert found.dtype == truth.dtype
            np.testing.assert_allclose(found, truth, rtol=2e-3, atol=2e-4)
