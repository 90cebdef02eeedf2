"""How heavy the tail of a sample is."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def tail_index(largest: Float[ArrayLike, " count"]) -> Float[Array, ""]:
    """Hill's estimate of a in P(X > x) ~ x^-a, from the largest values in falling order.

    Below 2 there is no variance, and below 1 no mean.
    """
    largest = jnp.asarray(largest)
    # XLA may round x / x to just below 1, which would give equal values a hugely negative index.
    return 1 / jnp.abs(jnp.mean(jnp.log(largest[:-1] / largest[-1])))
