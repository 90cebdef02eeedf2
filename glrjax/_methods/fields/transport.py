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

from ..._errors import NOT_FINITE, Faults, merge
from ..._switches import Params, Point
from ..base import Direction, along
from .regression import Weights


class Move(NamedTuple):
    """The inputs move by `shift + scale * axis`. Only `scale` and `weight` depend on `at`.

    A field in stages also gives the weight in `steps`, each of which has mean zero.
    """

    shift: Point | None
    weight: Float[Array, ""]
    faults: Faults
    scale: Float[Array, ""] | None = None
    axis: Point | None = None
    steps: Weights | None = None

    @property
    def total_shift(self) -> Point | None:
        if self.scale is None or self.axis is None:
            return self.shift
        return self.scale * self.axis + (0 if self.shift is None else self.shift)


class Run(NamedTuple):
    """What a localized field needs of one run besides its point."""

    discrete: list[Array]
    signs: Callable[[tuple[int, ...]], Array]
    width: Float[Array, ""]


Holder = Callable[[Params, Point, Direction, Run], Move]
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
        undefined = {NOT_FINITE: ~jnp.isfinite(value).all()}
        return change + value * move.weight, merge(faults, move.faults, undefined)

    return derivative
