"""Importance sampling from an equal mixture of normal laws with unit variance.

A term has its mean under standard normal scores. So it has the same mean at scores that are
shifted by a centre c_k, picked at random, once it is multiplied by the ratio of the densities,

    weight(z) = 1 / mean_k exp(c_k . z - |c_k|^2 / 2).

That holds for any centres, and those at the origin bound the weight.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from ..._inputs import normal_tails, smooth
from ..._samplers import scramble
from ..model import Sample

Centres = Float[Array, "centres dim"]

_dot = functools.partial(jnp.dot, precision="highest")


def centres_for(dim: int) -> int:
    """A power of two. In a few dimensions few centres cover an event, and in many they are dear."""
    return 512 if 4 < dim <= 64 else 128


def shifted(sample: Sample, centre: Float[Array, " dim"]) -> Sample:
    z = sample.z + centre
    return Sample(*smooth(normal_tails)(z), z, sample.noise)


def log_ratios(centres: Centres, z: Float[Array, " dim"]) -> Float[Array, " centres"]:
    """The log density of each component at z, less that of the standard normal."""
    return _dot(centres, z) - jnp.sum(centres**2, axis=1) / 2


def weight(logs: Float[Array, "centres *points"]) -> Float[Array, "*points"]:
    """From `log_ratios`."""
    top = jax.lax.stop_gradient(jnp.max(logs, axis=0))
    return jnp.exp(-top) / jnp.mean(jnp.exp(logs - top[None]), axis=0)


def weighted_sample(centres: Centres, bits: UInt32[Array, " dim"]) -> tuple[Sample, Array]:
    """A run from the mixture, and its weight.

    The leading bits of the first uniform pick the centre, so that evenly spread points give every
    centre its exact share. The other bits move up, and stand for that uniform.
    """
    pick = len(centres).bit_length() - 1
    rest = (bits[:1] << pick) | (scramble(bits[:1]) >> (32 - pick))
    centre = centres[(bits[0] >> (32 - pick)).astype(int)]
    sample = shifted(Sample.of(jnp.where(jnp.arange(len(bits)) == 0, rest, bits)), centre)
    return sample, weight(log_ratios(centres, sample.z))


def across(centres: Centres, axis: Float[Array, " inputs"] | None) -> Centres:
    """The centres of the mixture that is left when the scores along `axis` are integrated out."""
    if axis is None:
        return centres
    axis = jnp.pad(axis, (0, centres.shape[1] - len(axis)))
    return centres - _dot(centres, axis)[:, None] * axis[None]
