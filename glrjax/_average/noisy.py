"""A mean together with its noise, which the delta method carries through any smooth function."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class Noisy(NamedTuple):
    """`deviations` has each independent group's share of the error: their squares add up to the
    variance, and their products with another mean's, from the same draws, to the covariance."""

    value: Float[Array, "*shape"]
    deviations: Float[Array, "groups *shape"]

    @staticmethod
    def of(sums: Float[Array, "groups *shape"], counts: Float[Array, " groups"]) -> "Noisy":
        counts = counts.reshape(-1, *[1] * (sums.ndim - 1))
        total, groups = counts.sum(), jnp.sum(counts > 0)
        # Sums of differences from the first group's mean lose no digits to a common offset.
        centre = sums[:1] / counts[:1]
        offsets = sums - counts * centre
        shift = offsets.sum(axis=0, keepdims=True) / total
        unbiasing = jnp.sqrt(groups / jnp.maximum(groups - 1, 1)).astype(sums.dtype)
        return Noisy((centre + shift)[0], (offsets - counts * shift) * (unbiasing / total))

    @staticmethod
    def of_runs(values: Float[Array, "runs *shape"]) -> "Noisy":
        mean = values.mean(axis=0)
        return Noisy(mean, (values - mean[None]) / len(values))

    @property
    def spread(self) -> Float[Array, "*shape"]:
        size = jnp.max(jnp.abs(self.deviations), axis=0)
        scaled = self.deviations / jnp.where(size > 0, size, 1)[None]
        return jnp.where(jnp.isinf(size), size, size * jnp.linalg.norm(scaled, axis=0))

    @property
    def stderr(self) -> Float[Array, "*shape"]:
        """The spread, but no less than rounding leaves."""
        return jnp.fmax(self.spread, 8 * jnp.finfo(self.value.dtype).eps * jnp.abs(self.value))

    def widened(self, error: Array) -> "Noisy":
        """With a further, independent error of this size."""
        own = self.deviations[0]
        wider = jnp.where(own < 0, -1, 1) * jnp.hypot(own, error)
        return Noisy(self.value, self.deviations.at[0].set(wider))

    def unknown_where(self, mask: Array) -> "Noisy":
        return Noisy(self.value, jnp.where(mask[None], jnp.inf, self.deviations))


def lift(fn: Callable[..., Array], *means: Noisy) -> Noisy:
    """`fn` of the means, with their noise to first order."""
    value, push = jax.linearize(fn, *(mean.value for mean in means))
    return Noisy(value, jax.vmap(push)(*(mean.deviations for mean in means)))
