"""Independent pseudo-random points."""

import equinox as eqx
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

from .base import AbstractSampler
from .words import indices, random_words


class MonteCarlo(AbstractSampler):
    """Independent samples. The error falls as 1 / sqrt(n_samples)."""

    replicates: int = eqx.field(static=True, default=1, init=False, repr=False)

    def bits(
        self, key: PRNGKeyArray, dim: int, n_samples: int, start: ArrayLike, count: int
    ) -> UInt32[Array, "dim count"]:
        return random_words(key, dim, indices(start, count))
