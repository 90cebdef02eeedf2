"""Reading and searching tables that have one row for each element of a distribution."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..numerics import promoting


def lookup(table: Float[Array, "*batch size"], index: Int[Array, "..."]) -> Array:
    """`table[..., index]`, with the leading axes of `table` broadcast against `index`."""
    batch, size = table.shape[:-1], table.shape[-1]
    if batch:
        starts = jnp.arange(0, table.size, size, dtype=index.dtype).reshape(batch)
        index = jnp.add(*jnp.broadcast_arrays(starts, index))
    return table.reshape(-1).at[index].get(mode="clip", wrap_negative_indices=False)


@promoting
def search(masses: Float[Array, "*batch size"], u: Array, uc: Array) -> Int[Array, "..."]:
    """The least k with masses[0] + ... + masses[k] >= u, summing from the nearer end."""
    size = masses.shape[-1]
    u, uc, _ = jnp.broadcast_arrays(u, uc, masses[..., 0])
    # The answer exceeds k when P(X <= k) < u, or equally when -P(X > k) < -uc.
    below = jnp.cumsum(masses, axis=-1)
    above = jnp.cumsum(masses[..., ::-1], axis=-1)[..., ::-1]
    table = jnp.concatenate([below, -above[..., 1:], jnp.zeros_like(above[..., :1])], axis=-1)
    start, level = jnp.where(u < uc, 0, size), jnp.where(u < uc, u, -uc)
    # A binary search without branches: set each bit of k, from the highest, if the answer is there.
    k = jnp.zeros(u.shape, int)
    for bit in reversed(range((size - 1).bit_length())):
        passed = lookup(table, start + jnp.minimum(k + 2**bit, size) - 1) < level
        k = jnp.where(passed, k + 2**bit, k)
    return k
