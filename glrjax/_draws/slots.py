"""Gives each distinct random number its place among a run's inputs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, UInt32, UInt64

from .keys import Site

# Odd multipliers, from the golden ratio and SplitMix64, which spread small numbers over 64 bits.
_SPREAD = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)

# JAX makes every continuous draw but the gamma from the same uniform bits of a key. The other
# samplers split the key first, so their numbers are independent of those.
_FAMILIES = {"uniform": 0, "bits": 1, "random_gamma": 2, "random_count": 3, "key": 4}


class Numbers(NamedTuple):
    """The random numbers that one site reads.

    Attributes:
        names: Equal for two elements only if they are the same number.
        depths: How far into a capped loop each is first needed, as a share of the cap.
    """

    names: UInt64[np.ndarray, "..."]
    depths: Float[np.ndarray, "..."]


def family(site: Site) -> str:
    if site.node.op != "random_bits":
        return site.node.op
    # A uniform of 16 bits or fewer takes so few values that it is a discrete draw. JAX's own
    # arithmetic on raw bits then gives its law exactly.
    fine = site.node.outputs[0].dtype.itemsize >= 4
    return "uniform" if fine and "_uniform" in site.node.source.samplers else "bits"


def numbers_of(site: Site, words: UInt32[np.ndarray, "... words"]) -> Numbers:
    own = site.shape[words.ndim - 1 :]
    keys = np.zeros(words.shape[:-1], np.uint64)
    with np.errstate(over="ignore"):
        for word in np.moveaxis(words, -1, 0):
            keys = (keys ^ (keys >> np.uint64(29))) * _SPREAD[1] + word
        # An element's bits depend on its position. In JAX's older mode they depend on the size too.
        size = 0 if jax.config.values["jax_threefry_partitionable"] else math.prod(own)
        offset = (_FAMILIES[family(site)] + len(_FAMILIES) * size) << 32
        positions = np.arange(offset, offset + math.prod(own), dtype=np.uint64).reshape(own)
        names = np.reshape(keys, keys.shape + (1,) * len(own)) + positions * _SPREAD[0]

    depths = np.zeros(site.shape)
    for axis, loop in enumerate(site.loops):
        if loop.op == "capped":
            steps = np.arange(1, loop.length + 1).reshape(-1, *[1] * (depths.ndim - axis - 1))
            depths = np.maximum(depths, steps / loop.length)
    return Numbers(np.asarray(names), depths)


def numbers_of_key(root: int) -> Numbers:
    """The two words of a run's key itself, for a model that passes it to something unreadable."""
    positions = (_FAMILIES["key"] << 32) + 2 * root + np.arange(2, dtype=np.uint64)
    return Numbers(positions * _SPREAD[0], np.zeros(2))


def assign_places(sites: Sequence[Numbers]) -> tuple[list[Int[np.ndarray, "..."]], int]:
    """The place of each element of each site, and how many places there are.

    Places go by depth first. Raising all the caps by one factor then only adds places at the end,
    so a run that had ended has the same draws as before, and the rerun brings no bias.
    """
    if not sites:
        return [], 0
    names, depths = (
        np.concatenate([np.ravel(x) for x in part]) for part in zip(*sites, strict=True)
    )
    order = np.argsort(depths, kind="stable")
    _, firsts, inverse = np.unique(names[order], return_index=True, return_inverse=True)
    places = np.empty(len(names), int)
    places[order] = np.argsort(np.argsort(firsts))[inverse]
    parts = np.split(places, np.cumsum([site.names.size for site in sites])[:-1])
    return [p.reshape(site.names.shape) for p, site in zip(parts, sites, strict=True)], len(firsts)
