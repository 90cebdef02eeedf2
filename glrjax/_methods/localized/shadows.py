"""What a long path will earn later, told without the inputs of the present step.

Cut the path into blocks. At the start of each, begin a copy of it afresh from the initial state, on
the run's own draws, and let it run for two blocks. A queue or a stock forgets its past, so in the
second block this shadow has mostly merged with the run, and earns what the run does. Yet it owes
nothing to any earlier draw. So a baseline may use it, and a step's weight is left to multiply the
noise of two blocks, not that of the whole path. Where the two never merge, the regression finds no
use for the shadows, and only their time is lost.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._graph import take_rows
from ..._switches import Arguments, Params, Point, Stepwise
from ..fields.regression import so_far

_LEAST_STAGES = 256  # A shorter path has too few blocks to repay two more simulations.


def later_rewards(
    stepwise: Stepwise, params: Params, z: Point, discrete: PyTree
) -> Float[Array, "stages rewards"]:
    """For each stage, the shadows' rewards from the block after the next one to the end.

    A reward is the sum of what a stage puts out, or of what it adds to a running total.
    """
    stages = stepwise.stages
    if stages < _LEAST_STAGES or not (stepwise.has_outputs or any(stepwise.totals)):
        return jnp.zeros((stages, 0))
    path, length = stepwise.arguments(params, z, discrete), int(1.5 * stages**0.5)

    def shadow(state: list, slices: list, age: Array) -> tuple[list, Array]:
        state = [jnp.where(age == 0, *pair) for pair in zip(path.state, state, strict=True)]
        result = stepwise(Arguments(path.shared, state, slices), None)
        totals = itertools.compress(zip(state, result.state, strict=True), stepwise.totals)
        earned = [*result.outputs, *(after - before for before, after in totals)]
        rewards = jnp.stack([jnp.sum(x.astype(float)) for x in earned])
        return result.state, jnp.where(age >= length, rewards, 0)

    def step(states: list, item: tuple) -> tuple[list, Array]:
        slices, ages = item
        (even, first), (odd, second) = map(shadow, states, [slices] * 2, ages)
        return [even, odd], first + second

    numbers = np.arange(stages, dtype=np.int32)
    ages = numbers % (2 * length), (numbers + length) % (2 * length)
    rewards = jax.lax.scan(step, [path.state] * 2, (path.slices, ages))[1]

    blocks = -(-stages // length)
    padded = jnp.pad(rewards, ((0, (blocks + 1) * length - stages), (0, 0)))
    by_block = padded.reshape(blocks + 1, length, -1).sum(axis=1)
    after_the_next = so_far(by_block[::-1])[::-1][1:]
    return take_rows(after_the_next, np.arange(blocks * length) // length)[:stages]
