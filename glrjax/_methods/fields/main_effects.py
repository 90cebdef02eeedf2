"""How the result depends on each input alone, from few runs of a model with very many inputs.

The inputs are independent normal scores, so the coefficient of each one's Hermite polynomial is its
covariance with the result. One such estimate is mostly noise. But along a path they change slowly
from step to step, and among many servers or neurons they are alike. So they are split into a few
slow waves over the steps, the part of those that all columns share, and the rest. Each part is then
shrunk towards zero by James and Stein's rule.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_MANY = 8  # Steps or columns, from which they are pooled.
_WAVES = 3

Effects = Float[Array, "degrees steps columns"]


def polynomials(z: Float[Array, "steps columns"]) -> Effects:
    """Of unit variance. Only a path has enough steps to pool for the second degree."""
    return jnp.stack([z, (z * z - 1) * 0.5**0.5]) if len(z) >= _MANY else z[None]


def main_effects(
    z: Float[Array, "runs steps columns"], h: Float[Array, " runs"]
) -> tuple[Effects, Float[Array, "runs steps columns"]]:
    """The coefficients, and each run's terms by coefficients that the other runs alone give.

    A run's terms by the former would seem to forecast it better than they will a new run.
    """
    x, share = jax.vmap(polynomials)(z), (h - h.mean()) / len(h)
    covariances = jnp.tensordot(share, x, 1, precision="highest")
    shrunk = _shrinkage(covariances, jnp.var(h) / len(h))
    left_out = jax.vmap(shrunk)(covariances[None] - x * share[:, None, None, None])
    return shrunk(covariances), jnp.sum(left_out * x, axis=1)


def _shrinkage(estimates: Effects, noise: Float[Array, ""]) -> Callable[[Effects], Effects]:
    """A linear map that suits these estimates, each of which has the variance `noise`."""
    _, steps, columns = estimates.shape

    def kept(part: Array, axes: tuple[int, ...], freedom: int) -> Array:
        """For a part that has so many degrees of `freedom` along these axes."""
        energy = jnp.maximum(jnp.sum(part**2, axes, keepdims=True), jnp.finfo(part.dtype).tiny)
        # A path has so many parts that some would pass by chance, so each must stand out clearly.
        chance = freedom + 2 * (2 * freedom) ** 0.5 * (steps >= _MANY)
        return jnp.where(energy > chance * noise, 1 - freedom * noise / energy, 0)

    if steps < _MANY:
        return lambda x: kept(estimates, (1, 2), steps * columns) * x

    waves = np.cos(np.pi * np.outer(np.arange(_WAVES), np.arange(steps) + 0.5) / steps)
    waves = (waves / np.linalg.norm(waves, axis=1, keepdims=True)).astype(estimates.dtype)

    def parts(x: Effects) -> tuple[Array, Array, Array]:
        slow = jnp.einsum("ws,dsc->dwc", waves, x, precision="highest")
        shared = jnp.broadcast_to(slow.mean(axis=2, keepdims=True), slow.shape) * (columns >= _MANY)
        return shared, slow - shared, x - over_steps(slow)

    def over_steps(slow: Array) -> Effects:
        return jnp.einsum("ws,dwc->dsc", waves, slow, precision="highest")

    shared, own, rest = parts(estimates)
    pooled = ((2,), columns - 1) if columns >= _MANY else ((), 1)
    factors = kept(shared, (2,), 1), kept(own, *pooled), kept(rest, (1,), steps - _WAVES)

    def shrunk(x: Effects) -> Effects:
        shared, own, rest = map(jnp.multiply, factors, parts(x))
        return over_steps(shared + own) + rest

    return shrunk
