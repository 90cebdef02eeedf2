"""Scrambled Sobol points."""

import functools
from importlib import resources

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

from .base import AbstractSampler, checked_replicates
from .words import indices, random_words, replicated, reverse_bits

_TABULATED = 21201
_LOW_BITS = 5


class Sobol(AbstractSampler):
    """Sobol points with Joe and Kuo's direction numbers, under Owen's nested scrambling.

    The samples are shared among `replicates` independent scramblings, whose spread gives the
    standard error. The points are most even when `n_samples / replicates` is a power of two.
    Coordinates after the first 21201 are plain random numbers.
    """

    replicates: int = eqx.field(static=True)

    def __init__(self, replicates: int = 16):
        self.replicates = checked_replicates("Sobol", replicates)

    def bits(
        self, key: PRNGKeyArray, dim: int, n_samples: int, start: ArrayLike, count: int
    ) -> UInt32[Array, "dim count"]:
        if dim == 0:
            return jnp.zeros((0, count), jnp.uint32)
        scramble_key, padding_key = jax.random.split(key)
        rows, replicates = min(dim, _TABULATED), self.replicates
        first = jnp.asarray(start, jnp.uint32) // replicates
        points = _reversed_points(rows, first, count // replicates)
        seeds = random_words(scramble_key, 4 * rows, indices(0, replicates))
        words = replicated(_scramble, points, seeds.reshape(rows, 4, replicates).swapaxes(0, 1))
        if dim == rows:
            return words
        padding = random_words(padding_key, dim - rows, indices(start, count))
        return jnp.concatenate([words, padding])


def _scramble(x: Array, *seeds: Array) -> Array:
    # Owen's scrambling flips each digit at random, given the digits before it. With the digits
    # reversed, sums and odd multiples do so, as carries only travel upwards (Laine and Karras;
    # Burley; the even multipliers are Vegdahl's). Every step is a bijection, so adding a uniform
    # word makes each point exactly uniform.
    x = x ^ (x * 0x3D20ADEA)
    x = (x + seeds[0]) * (seeds[1] | 1)
    x = x ^ (x * 0x05526C56)
    x = (x + seeds[2]) * (seeds[3] | 1)
    return reverse_bits(x ^ (x * 0x53A22864))


def _reversed_points(dim: int, first: Array, count: int) -> UInt32[Array, "dim count"]:
    """The unscrambled points from `first` on, with their leading digit in the lowest bit."""
    # A point is the XOR of the direction numbers that the bits of its index select, so it is the
    # XOR of one word for the high bits and one for the low.
    directions, block = _directions(dim), 2**_LOW_BITS
    low = _combine(directions[:, :_LOW_BITS], indices(0, block))
    high = _combine(directions[:, _LOW_BITS:], indices(first // block, (count - 2) // block + 2))
    points = (high[:, :, None] ^ low[:, None, :]).reshape(dim, -1)
    return jax.lax.dynamic_slice_in_dim(points, (first % block).astype(jnp.int32), count, axis=1)


def _combine(directions: np.ndarray, index: UInt32[Array, " n"]) -> UInt32[Array, "dim n"]:
    chosen = (index[None, :] >> indices(0, directions.shape[1])[:, None]) & 1
    terms = jnp.asarray(directions)[:, :, None] * chosen[None]
    return jax.lax.reduce(terms, np.uint32(0), jax.lax.bitwise_xor, (1,))


@functools.cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    # Reading the file directly spares the second that importing scipy.stats takes.
    path = resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with path.open("rb") as file, np.load(file) as table:
        return table["poly"].astype(np.int64), table["vinit"].astype(np.uint32)


@functools.lru_cache(maxsize=16)
def _directions(dim: int) -> UInt32[np.ndarray, "dim 32"]:
    """The direction numbers m_j / 2^(j + 1), with their bits reversed."""
    polynomials, initial = (column[:dim] for column in _table())
    degree, rows = np.frexp(polynomials)[1] - 1, np.arange(dim)
    m = np.zeros((dim, 32), np.int64)
    m[:, : initial.shape[1]] = initial
    # For the polynomial x^s + a_1 x^(s-1) + ... + a_s, m_j = m_(j-s) XOR (XOR_k 2^k a_k m_(j-k)).
    for j in range(1, 32):
        value = m[rows, np.maximum(j - degree, 0)]
        for k in range(1, min(j, degree.max()) + 1):
            present = (k <= degree) & (polynomials >> np.maximum(degree - k, 0)) & 1
            value = value ^ (present * m[:, j - k] << k)
        m[:, j] = np.where(j < degree, m[:, j], value)
    m[0] = 1
    m <<= np.arange(31, -1, -1)
    return sum((((m >> bit) & 1) << (31 - bit) for bit in range(32)), 0 * m).astype(np.uint32)
