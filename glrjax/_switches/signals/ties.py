"""Keeps a signal that is zero over a whole region exactly zero there, with all its derivatives.

The leader's margin in `max(x) - x` is one, and the diagonal of `x[:, None] > x` another. XLA fuses
a product into the subtraction that follows it, which leaves the product's rounding error in place
of the zero. A field is blind to the scale of a row, and would hold that noise as a real switch.
"""

from typing import Any

import jax
import jax.numpy as jnp

from ..._inputs import smooth

# The largest whole number that runs seldom land on, as a multiple of 1 / precision.
_SELDOM = 2.0**-14


@smooth
def difference(a: Any, b: Any) -> Any:
    """`a - b`, exactly zero if they are equal. Theta may still part them, so derivatives stay."""
    gap = a - b
    return gap - jax.lax.stop_gradient(jnp.where(a == b, gap, 0))


def behind(best: Any, x: Any) -> Any:
    """`best - x`, with no derivative for the elements that are the best."""
    return jnp.where(x == best, 0, best - x)


def flat_on_its_switch(signal: Any, periodic: bool) -> Any:
    """Outside such a region, a run lands exactly on a switch by a chance as small as rounding."""
    return jnp.where(rests_on_a_whole(signal) if periodic else signal == 0, 0, signal)


def rests_on_a_whole(signal: Any) -> Any:
    """Large floats are often whole numbers by rounding alone, and those do not count."""
    return (signal == jnp.round(signal)) & (jnp.abs(signal) * jnp.finfo(signal.dtype).eps < _SELDOM)
