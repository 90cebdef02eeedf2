"""Scrambled Sobol points."""

import functools
from importlib import resources
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

from .base import AbstractSampler, checked_replicates
from .words import indices, random_words, replicated, reverse_bits

_TABULATED = 21201  # The dimensions for which Joe and Kuo give direction numbers.
_LOW_BITS = 5  # Points are built in blocks of 2^5, which share the high bits of their index.


class Sobol(AbstractSampler):
    """Scrambled Sobol points, the default sampler.

    They use Joe and Kuo's direction numbers and a hashed form of Owen's nested scrambling. Each
    point is exactly uniform, so the points add no bias, and together they fill the cube more evenly
    than independent ones. The spread between the replicates gives the standard error.

    The points are most even when `n_samples / replicates` is a power of two. Coordinates after the
    first 21201 are plain random numbers.

    Args:
        replicates: How many independent scramblings share the samples. More give a steadier
            standard error, and fewer a smaller error.

    Raises:
        TypeError: If `replicates` is not an integer.
        ValueError: If it is less than 2.

    Examples:
        >>> sampler = glr.Sobol(replicates=32)
        >>> mean = glr.expectation(lambda t, u: t * u, glr.Uniform(), sampler=sampler)
        >>> round(float(mean(2.0, jax.random.key(0))), 1)
        1.0
    """

    replicates: int = eqx.field(static=True)
    extensible: ClassVar[bool] = True

    def __init__(self, replicates: int = 16):
        self.replicates = checked_replicates("Sobol", replicates)

    def bits(
        self, key: PRNGKeyArray, dim: int, n_samples: int, start: ArrayLike, count: int
    ) -> UInt32[Array, "dim count"]:
        if dim == 0:
            return jnp.zeros((0, count), jnp.uint32)
        scramble_key, padding_key = jax.random.split(jax.random.clone(key))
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
    """For each index, the XOR of the direction numbers that its bits select."""
    chosen = (index[None, :] >> indices(0, directions.shape[1])[:, None]) & 1
    terms = jnp.asarray(directions)[:, :, None] * chosen[None]
    return jax.lax.reduce(terms, np.uint32(0), jax.lax.bitwise_xor, (1,))


@functools.cache
def _stored_table() -> tuple[np.ndarray, np.ndarray]:
    # Reading SciPy's private file spares the second that importing scipy.stats takes.
    path = resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with path.open("rb") as file, np.load(file) as table:
        return table["poly"].astype(np.int64), table["vinit"].astype(np.uint32)


def _recovered_table(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The same table, worked out from the points of SciPy's public generator."""
    from scipy.stats import qmc

    # After the first, the dimensions take all primitive polynomials in order of degree. There are
    # totient(2^s - 1) / s of degree s.
    degrees = [0]
    while len(degrees) < dim:
        s = degrees[-1] + 1
        degrees += [s] * (np.count_nonzero(np.gcd(np.arange(2**s - 1), 2**s - 1) == 1) // s)
    degree, rows = np.array(degrees[:dim]), np.arange(dim)

    # SciPy's points come in Gray code order, where point 2^(j + 1) - 1 is m_j / 2^(j + 1). Skipping
    # takes time in proportion to the distance, so only m_0 to m_s are read this way.
    engine, m = qmc.Sobol(dim, scramble=False), np.zeros((dim, degree.max() + 1), np.int64)
    for j in range(m.shape[1]):
        engine.fast_forward(2 ** (j + 1) - 1 - engine.num_generated)
        m[:, j] = engine.random(1)[0] * 2 ** (j + 1)

    # The recurrence in `_directions` gives m_s XOR m_0 = XOR_k 2^k a_k m_(s-k). Every m is odd, so
    # once the terms before k are removed, bit k of what is left is the coefficient a_k.
    left, polynomials = m[rows, degree] ^ m[:, 0], 1 << degree
    for k in range(1, m.shape[1]):
        coefficient, back = (left >> k) & 1, np.maximum(degree - k, 0)
        left ^= coefficient * m[rows, back] << k
        polynomials |= coefficient << back
    return polynomials, m


def _table(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Each dimension's primitive polynomial, as bits, and its first direction integers m_j."""
    try:
        polynomials, initial = _stored_table()
    except (OSError, KeyError, ValueError):
        return _recovered_table(dim)
    return polynomials[:dim], initial[:dim]


@functools.lru_cache(maxsize=16)
def _directions(dim: int) -> UInt32[np.ndarray, "dim 32"]:
    """The direction numbers m_j / 2^(j + 1), with their bits reversed."""
    polynomials, initial = _table(dim)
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
    m[0] = 1  # The first dimension is van der Corput's sequence.
    m <<= np.arange(31, -1, -1)
    return sum((((m >> bit) & 1) << (31 - bit) for bit in range(32)), 0 * m).astype(np.uint32)
