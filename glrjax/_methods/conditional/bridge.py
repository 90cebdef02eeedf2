"""Lets a run's first inputs set the coarse shape of its path.

Sobol points are most even in their first coordinates, but the time that a random walk spends near a
level hangs on all its steps together. An orthogonal map leaves independent normal scores as they
are in law, and can hand the sums over a few blocks of steps to those first coordinates.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ..._inputs import normal_tails
from ..model import Sample

_BLOCKS = 16


def coarse_first(sample: Sample, inputs: Int[np.ndarray, " rows"], steps: int) -> Sample:
    """The run, turned as suits a path that reads these `inputs` and their neighbours in turn."""
    width, length = -(-int(np.ptp(inputs) + 1) // steps), steps // _BLOCKS
    start = max(int(inputs.max()) + 1 - steps * width, 0)
    stop = start + _BLOCKS * length * width
    if length < 2 or stop > inputs.max() + 1:
        return sample
    z = sample.z[start:stop].reshape(length, _BLOCKS, width)

    # The increments of a Brownian motion's principal components, which are orthonormal.
    halves = np.arange(_BLOCKS) + 0.5
    waves = np.cos(np.pi * np.outer(halves, halves) / _BLOCKS) * (2 / _BLOCKS) ** 0.5
    sums = jnp.matmul(waves.astype(z.dtype), z[0], precision="highest")

    # A reflection in each block, which takes its first axis to the diagonal.
    root, rest = length**0.5, z[1:].sum(axis=0)
    shift = sums / root - rest / (length - root)
    blocks = jnp.concatenate([((sums + rest) / root)[None], z[1:] + shift[None]]).swapaxes(0, 1)

    def placed(old: jnp.ndarray, new: jnp.ndarray) -> jnp.ndarray:
        return jnp.concatenate([old[:start], new.ravel(), old[stop:]])

    u, uc, z = map(placed, sample[:3], (*normal_tails(blocks), blocks))
    return Sample(u, uc, z, sample.noise)
