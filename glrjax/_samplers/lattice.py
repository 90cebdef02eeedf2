"""Shifted and folded rank-1 lattice sequences."""

import functools
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

from .base import AbstractSampler, checked_replicates
from .words import indices, random_words, replicated, reverse_bits

# The search covers lattices of 2^_COARSEST to 2^_FINEST points, in the first _SEARCHED dimensions.
_COARSEST, _FINEST, _SEARCHED = 6, 18, 256


class Lattice(AbstractSampler):
    """A randomly shifted rank-1 lattice sequence.

    Point j is `tent(frac(radical_inverse(j) * g + shift))`, where the vector g comes from the
    component-by-component search of Cools, Kuo and Nuyens. The fold `tent(x) = 1 - abs(2 * x - 1)`
    gives smooth integrands the accuracy of periodic ones (Hickernell). The spread between the
    replicates gives the standard error.

    The points form a whole lattice when `n_samples / replicates` is a power of two.

    Args:
        replicates: How many independent shifts share the samples. More give a steadier standard
            error, and fewer a smaller error.

    Raises:
        TypeError: If `replicates` is not an integer.
        ValueError: If it is less than 2.

    Examples:
        >>> sampler = glr.Lattice()
        >>> mean = glr.expectation(lambda t, u: t * u, glr.Uniform(), sampler=sampler)
        >>> round(float(mean(2.0, jax.random.key(0))), 1)
        1.0
    """

    replicates: int = eqx.field(static=True)
    extensible: ClassVar[bool] = True

    def __init__(self, replicates: int = 16):
        self.replicates = checked_replicates("Lattice", replicates)

    def bits(
        self, key: PRNGKeyArray, dim: int, n_samples: int, start: ArrayLike, count: int
    ) -> UInt32[Array, "dim count"]:
        if dim == 0:
            return jnp.zeros((0, count), jnp.uint32)
        replicates = self.replicates
        index = indices(jnp.asarray(start, jnp.uint32) // replicates, count // replicates)
        points = jnp.asarray(generating_vector(dim))[:, None] * reverse_bits(index)[None, :]
        shifts = random_words(key, dim, indices(0, replicates))
        return replicated(_shift_and_fold, points, shifts[None])


def _shift_and_fold(point: Array, shift: Array) -> Array:
    x = point + shift
    # The lower half goes to the even words and the upper to the odd: a bijection.
    return jnp.where(x >> 31 == 0, x << 1, ~(x << 1))


def generating_vector(dim: int) -> UInt32[np.ndarray, " dim"]:
    """Odd words, searched for in their low bits and leading dimensions, and otherwise random."""
    vector = np.random.PCG64(0).random_raw(dim).astype(np.uint32) | 1
    # The search is slow and its first components do not depend on the rest, so it comes in sizes.
    searched = _search(next((n for n in (8, 32) if dim <= n), _SEARCHED))[:dim]
    vector[: len(searched)] = (vector[: len(searched)] >> _FINEST << _FINEST) | searched
    return vector


@functools.cache
def _search(dim: int) -> UInt32[np.ndarray, " dim"]:
    """The fast component-by-component search of Cools, Kuo and Nuyens for embedded lattices."""
    # With 2^m points, the squared worst-case error in a weighted Korobov space is the mean over
    # k of prod_j (1 + weight_j w(k g_j / 2^m)) - 1, where w(x) = 2 pi^2 (x^2 - x + 1/6), mod 1.
    # The points that level m adds have odd k. Odd numbers mod 2^m are +-5^i and w is even, so
    # their sum, for all candidates g = 5^c at once, is a circular correlation in i.
    powers = np.ones(1, np.int64)
    while len(powers) < 2 ** (_FINEST - 2):
        powers = np.concatenate([powers, powers * pow(5, len(powers), 2**_FINEST) % 2**_FINEST])
    levels = range(2, _FINEST + 1)
    kernels = [_kernel(powers[: 2 ** (m - 2)] % 2**m / 2**m) for m in levels]
    spectra = [np.fft.rfft(kernel) for kernel in kernels]
    products = [np.ones_like(kernel) for kernel in kernels]
    # The points 0 and 1/2 of the first level are the same for every odd g.
    fixed_kernel, fixed_product = _kernel(np.array([0.0, 0.5])), np.ones(2)
    chosen: list[int] = []
    for j in range(dim):
        # Later coordinates are taken to matter less.
        weight = 0.25 / (j + 1)
        fixed_product = fixed_product * (1 + weight * fixed_kernel)
        total, regret = fixed_product.sum(keepdims=True), np.zeros(1)
        for m, product, spectrum in zip(levels, products, spectra, strict=True):
            correlation = np.fft.irfft(np.fft.rfft(product).conj() * spectrum, len(product))
            repeats = len(product) // len(total)
            total = np.tile(total, repeats) + 2 * (product.sum() + weight * correlation)
            regret = np.tile(regret, repeats)
            if m >= _COARSEST:
                error = total / 2**m - 1
                regret = np.maximum(regret, error / error.min())
        # Take the candidate that is nearest to the best at its worst level. Rounding settles
        # exact ties in the same way on every machine.
        regret[chosen] = np.inf
        chosen.append(int(np.argmin(regret.round(3))) if j else 0)
        for product, kernel in zip(products, kernels, strict=True):
            product *= 1 + weight * np.roll(kernel, -chosen[-1])
    return powers[chosen].astype(np.uint32)


def _kernel(x: np.ndarray) -> np.ndarray:
    return 2 * np.pi**2 * (x * x - x + 1 / 6)
