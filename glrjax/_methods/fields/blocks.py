"""Switches grouped so that no two groups share an input, and can be held side by side."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._graph import take
from ..._switches import Point
from .solving import Jacobian, Rows, orthonormal

_EXACT_TRACE = 8  # Up to this many inputs beyond the rows, each has its own derivative taken.


@dataclasses.dataclass(frozen=True)
class Blocks:
    """Which rows and which of `size` inputs each block has. Blocks are the last axis throughout."""

    rows: Int[np.ndarray, "rows blocks"]
    inputs: Int[np.ndarray, "inputs blocks"]
    size: int

    @staticmethod
    def single(rows: int, inputs: Int[np.ndarray, " inputs"], size: int) -> "Blocks":
        return Blocks(np.arange(rows)[:, None], inputs[:, None], size)

    @functools.cached_property
    def _places(self) -> Int[np.ndarray, " size"]:
        places = np.full(self.size + 1, -1)
        places[self.inputs.ravel()] = np.arange(self.inputs.size)
        return places[:-1]

    def gather(self, point: Point) -> Float[Array, "inputs blocks"]:
        return take(point, self.inputs)

    def scatter(self, local: Float[Array, "inputs blocks"]) -> Point:
        return take(local.ravel(), self._places)

    @property
    def axes(self) -> Float[np.ndarray, "inputs size"]:
        """Direction `i` moves the i-th input of every block."""
        owner = np.where(self._places >= 0, self._places // self.inputs.shape[1], -1)
        return (owner[None] == np.arange(len(self.inputs))[:, None]).astype(jnp.result_type(float))

    def jacobian(self, rows: Callable[[Point], Rows], point: Point) -> tuple[Rows, Jacobian]:
        """Each block's rows, and their derivatives in its own inputs."""
        if len(self.inputs) <= 2 * len(self.rows) + 2:
            values, columns = each(lambda axis: jax.jvp(rows, (point,), (axis,)), self.axes)
            return values[0], jnp.swapaxes(columns, 0, 1)
        values, pull = jax.vjp(rows, point)
        picks = np.broadcast_to(np.eye(len(values))[:, :, None], (len(values), *values.shape))
        return values, each(lambda pick: self.gather(pull(pick)[0]), picks.astype(values.dtype))

    def slopes(
        self,
        fn: Callable[[Point], tuple[Any, Jacobian]],
        point: Point,
        signs: Callable[[tuple[int, ...]], Array],
    ) -> tuple[Any, Float[Array, "basis inputs blocks"], Any]:
        """The first result of `fn`, a basis for taking traces, and its derivatives along that.

        With many inputs the basis spans the Jacobian's rows, where a field varies most, and one
        vector of random signs stands for all the rest, as in Hutchinson's estimator.
        """
        values, push, jacobian = jax.linearize(fn, point, has_aux=True)
        if len(self.inputs) <= len(self.rows) + _EXACT_TRACE:
            basis = np.eye(len(self.inputs), dtype=point.dtype)[:, :, None]
            return values, jnp.asarray(basis), each(push, self.axes)
        probe = signs(self.inputs.shape) * (self.inputs >= 0)
        basis = jax.lax.stop_gradient(orthonormal(jacobian, probe))
        return values, basis, each(lambda vector: push(self.scatter(vector)), basis)


def each(fn: Callable[[Any], Any], stacked: Any) -> Any:
    """`jax.vmap`, without its cost when there is one element."""
    if len(jax.tree.leaves(stacked)[0]) == 1:
        result = fn(jax.tree.map(lambda leaf: leaf[0], stacked))
        return jax.tree.map(lambda leaf: leaf[None], result)
    return jax.vmap(fn)(stacked)
