"""The identity behind every method that moves the inputs.

As the parameters change, let the inputs move by a `shift` that keeps each run on its own side of
every switch. With f their density,

    d E[h] = E[ dh + h w ],    w = d log f + div(f shift) / f,

where dh is the ordinary derivative along the joint move. The right side is again an expectation,
so a higher order is the same step taken again, with a field that also holds the kinks.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._errors import Faults, merge
from .._switches import Params, Point
from .base import Direction, along


class Move(NamedTuple):
    """The inputs move by `shift + scale * axis`. Only `scale` and `weight` depend on `at`."""

    shift: Point | None
    weight: Float[Array, ""]
    faults: Faults
    scale: Float[Array, ""] | None = None
    axis: Point | None = None


Integrand = Callable[[Params, Point], tuple[Float[Array, " outputs"], Faults]]
Field = Callable[[Params, Point, Direction], Move]


def transport(h: Integrand, fields: Sequence[Field], directions: Sequence[Direction]) -> Integrand:
    """An integrand whose mean is the derivative of the mean of `h` along all the directions."""
    for field, direction in zip(fields, directions, strict=True):
        h = _step(h, field, direction)
    return h


def _step(h: Integrand, field: Field, direction: Direction) -> Integrand:
    def derivative(params: Params, point: Point) -> tuple[Array, Faults]:
        move = field(params, point, direction)
        if move.shift is None:
            (value, faults), (change, _) = along(lambda p: h(p, point), params, direction)
        else:
            (value, faults), (change, _) = along(h, params, direction, (point, move.shift))
        if move.scale is not None:
            change += move.scale * along(h, params, {}, (point, move.axis))[1][0]
        return change + value * move.weight, merge(faults, move.faults)

    return derivative


def fit_baseline(
    values: Float[Array, "runs outputs"],
    terms: Float[Array, "runs outputs"],
    controls: Float[Array, "runs outputs"],
) -> Float[Array, " outputs"]:
    """The `b` within the range of `values` for which `terms - b * controls` varies least."""
    usable = jnp.isfinite(terms) & jnp.isfinite(controls)
    terms, controls = jnp.where(usable, terms, 0), jnp.where(usable, controls, 0)
    size = jnp.max(jnp.abs(controls), axis=0, keepdims=True)
    controls = controls / jnp.where(size > 0, size, 1)
    b = jnp.sum(terms * controls, axis=0) / (jnp.sum(controls**2, axis=0) * size[0])
    b = jnp.clip(jnp.where(size[0] > 0, b, values.mean(axis=0)), values.min(0), values.max(0))
    return jnp.where(jnp.isfinite(b), b, 0)
