"""A rolling maximum or minimum, as a plain one over shifted copies, whose kinks are known."""

import itertools
from typing import Any

import jax.numpy as jnp
from jax import lax

WINDOWS = {"reduce_window_max": (jnp.max, -jnp.inf), "reduce_window_min": (jnp.min, jnp.inf)}


def over_windows(equation: Any, x: Any) -> Any:
    (reduce, filler), params = WINDOWS[equation.primitive.name], equation.params
    gaps = zip(params["padding"], params["base_dilation"], strict=True)
    x = lax.pad(x, jnp.asarray(filler, x.dtype), [(*ends, gap - 1) for ends, gap in gaps])
    axes = zip(
        params["window_dimensions"],
        params["window_dilation"],
        params["window_strides"],
        equation.outvars[0].aval.shape,
        strict=True,
    )
    shifts = [
        [slice(k * gap, k * gap + (count - 1) * stride + 1, stride) for k in range(size)]
        for size, gap, stride, count in axes
    ]
    return reduce(jnp.stack([x[shift] for shift in itertools.product(*shifts)]), axis=0)
