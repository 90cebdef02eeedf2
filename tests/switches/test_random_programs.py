"""Random programs of jumps and kinks, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import glrjax as glr
from tests.models import KEY

OPERATIONS = [
    lambda xp, a, b, c: xp.where(a > b, c, a),
    lambda xp, a, b, c: a + (b < c),
    lambda xp, a, b, c: xp.maximum(a, b),
    lambda xp, a, b, c: xp.abs(a) - b,
    lambda xp, a, b, c: xp.floor(a) + b / 2,
    lambda xp, a, b, c: a * xp.tanh(b) + c,
]


def program(generator, inputs, depth):
    if not depth:
        weights, (slope, offset) = generator.uniform(0.4, 1.2, inputs), generator.normal(size=2)
        weights *= generator.choice([-1, 1], inputs)
        return lambda xp, t, z: (
            sum(w * z[k] for k, w in enumerate(weights.tolist())) + slope.item() * t + offset.item()
        )
    operation = OPERATIONS[generator.integers(len(OPERATIONS))]
    parts = [
        program(generator, inputs, generator.integers(depth) if k else depth - 1) for k in range(3)
    ]
    return lambda xp, t, z: operation(xp, *(part(xp, t, z) for part in parts))


def quadrature(fn, inputs):
    """A central difference of the mean over a Fibonacci lattice of 1,346,269 points."""
    index = np.arange(1346269)
    z = special.ndtri((np.stack([index, index * 832040 % len(index)]) + 0.5) / len(index))[:inputs]
    step = {1: 0.001, 2: 0.02}[inputs]  # With one input the lattice is finer, and the mean rougher.
    return (fn(np, 0.3 + step, z).mean() - fn(np, 0.3 - step, z).mean()) / (2 * step)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_random_program(seed):
    inputs = 1 + seed % 2
    fn = program(np.random.default_rng(seed), inputs, 2 + seed % 3 // 2)
    stat = glr.expectation(lambda t, z: fn(jnp, t, z), glr.Normal(shape=inputs))
    found = jax.tree.map(float, stat.estimate_grad(0.3, KEY))
    assert found.value == pytest.approx(quadrature(fn, inputs), abs=4.5 * found.stderr + 2e-3)
    assert found.stderr < 0.03
