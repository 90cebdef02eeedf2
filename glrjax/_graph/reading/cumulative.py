"""A running sum, product or extreme as the loop that it is."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from ..graph import Node

_UPDATES = {
    "cumsum": (jnp.add, 0.0),
    "cumprod": (jnp.multiply, 1.0),
    "cummax": (jnp.maximum, -jnp.inf),
    "cummin": (jnp.minimum, jnp.inf),
    "cumlogsumexp": (jnp.logaddexp, -jnp.inf),
}


def as_scan(node: Node, terms: Any) -> Any:
    """The result of a cumulative operation on floats."""
    axis, (update, start) = node.params["axis"], _UPDATES[node.op]
    terms = jnp.moveaxis(terms, axis, 0)
    first = jnp.full(terms.shape[1:], start, terms.dtype)

    def step(total: Any, term: Any) -> tuple[Any, Any]:
        total = update(total, term)
        return total, total

    totals = lax.scan(step, first, terms, reverse=node.params["reverse"])[1]
    return jnp.moveaxis(totals, 0, axis)
