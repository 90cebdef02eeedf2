"""Independent pseudo-random points."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

from .base import AbstractSampler
from .words import indices, random_words


class MonteCarlo(AbstractSampler):
    """Independent pseudo-random samples.

    The standard error is `std / sqrt(n_samples)`, where `std` is the standard deviation of one run.
    That makes it the sampler with which to compare the variances of estimators. `Sobol` usually has
    the smaller error.

    Examples:
        >>> sampler = glr.MonteCarlo()
        >>> mean = glr.expectation(lambda t, u: t * u, glr.Uniform(), sampler=sampler)
        >>> round(float(mean(2.0, jax.random.key(0))), 1)
        1.0
    """

    replicates: int = eqx.field(static=True, default=1, init=False, repr=False)
    extensible: ClassVar[bool] = True

    def bits(
        self, key: PRNGKeyArray, dim: int, n_samples: int, start: ArrayLike, count: int
    ) -> UInt32[Array, "dim count"]:
        return random_words(key, dim, indices(start, count))
