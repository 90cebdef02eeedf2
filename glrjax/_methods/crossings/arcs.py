"""A path through the inputs along which their law does not change."""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._graph import take
from ..._inputs import polynomial
from ..._switches import Point
from ..model import Sample

End = TypeVar("End")

_HEADING, _FAMILY = 64, 66  # The streams of a sample's extra noise that an arc is drawn from.

# Inputs that a field leaves alone may drive a kink or a square root, which makes an arc cross one
# jump again and again. So this share of the arcs turns only the inputs that the field moves.
_NARROW_SHARE = 0.75

# Those arcs answer for a jump unless their inputs have less than about this share of its gradient.
_LEAST_SLOPE = 0.1


class Arc(NamedTuple):
    """z(t) = z cos t + u sin t, which is standard normal at every t if z and u are.

    Only the `turning` inputs move. If the inputs have `owners`, each has a time t of its own.
    With a `centre` all this is so of the scores less the centre.
    """

    start: Point
    heading: Point
    turning: Bool[Array | np.ndarray, " inputs"] | None
    owners: Int[np.ndarray, " inputs"] | None
    centre: Point | None = None

    def about(self, centre: Point) -> "Arc":
        return self._replace(centre=centre[: len(self.start)])

    @staticmethod
    def of(sample: Sample, turning: Array | np.ndarray, owners: np.ndarray | None = None) -> "Arc":
        size, every = len(turning), isinstance(turning, np.ndarray) and turning.all()
        heading = sample.normals((size,), _HEADING)
        return Arc(sample.z[:size], heading, None if every else turning, owners)

    def point(self, t: Float[Array, " *owners"]) -> Point:
        cos, sin = self._cos_and_sin(t)
        turned = self.start * cos + self.heading * sin
        turned = turned if self.turning is None else jnp.where(self.turning, turned, self.start)
        return turned if self.centre is None else turned + self.centre

    def velocity(self, t: Float[Array, " *owners"]) -> Point:
        cos, sin = self._cos_and_sin(t)
        return self.moving(self.heading * cos - self.start * sin)

    def moving(self, vector: Point) -> Point:
        """The vector's part along the turning inputs."""
        return vector if self.turning is None else jnp.where(self.turning, vector, 0)

    def _cos_and_sin(self, t: Float[Array, " *owners"]) -> tuple[Array, Array]:
        # Taylor's series about pi / 2 is exact to rounding for t from 0 to pi, and vectorizes on a
        # CPU. Without the barrier XLA would work it out again for each input.
        x, terms = t - math.pi / 2, range(7 if t.dtype == jnp.float32 else 11)
        sin = polynomial([(-1) ** k / math.factorial(2 * k) for k in terms], x * x)
        cos = -x * polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in terms], x * x)
        cos, sin = jax.lax.optimization_barrier((cos, sin))
        if self.owners is None or t.size == 1:
            return cos.reshape(()), sin.reshape(())
        return take(cos, self.owners), take(sin, self.owners)


class Families(NamedTuple):
    """Two kinds of arc: those that turn every continuous input, and those that turn a few.

    Rice's formula holds for either, with the gradient taken in the turning inputs, on the jumps
    that it crosses. So any weights that add up to one on each jump give an unbiased mix.
    """

    every: Bool[np.ndarray, " inputs"]
    few: Bool[np.ndarray, " inputs"]

    @property
    def differ(self) -> bool:
        return bool(self.few.any() and (self.few != self.every).any())

    def turning(self, sample: Sample) -> Bool[Array | np.ndarray, " inputs"]:
        return jnp.where(self._narrow(sample), self.few, self.every) if self.differ else self.every

    def weight(self, sample: Sample, share: Float[Array, " parts"]) -> Float[Array, " parts"]:
        """That of a crossing where the few inputs have this `share` of the squared gradient."""
        narrow = share**2 / (share**2 + _LEAST_SLOPE**4)
        return jnp.where(
            self._narrow(sample), narrow / _NARROW_SHARE, (1 - narrow) / (1 - _NARROW_SHARE)
        )

    def _narrow(self, sample: Sample) -> Bool[Array, ""]:
        return sample.uniforms((), _FAMILY, jnp.zeros((), int)) < _NARROW_SHARE


def either(first: Bool[Array, ""], a: End, b: End) -> End:
    """One of two records of a point on an arc."""
    return jax.tree.map(lambda x, y: jnp.where(first, x, y), a, b)
