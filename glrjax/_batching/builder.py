"""Builds a graph in which nothing is computed twice, and nothing is multiplied by 0 or 1."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from .._graph.analysis.constants import folded
from .._graph.graph import Block, Node, Var
from .._graph.primitives import POINTWISE, REARRANGEMENTS

BINARY: dict[str, Any] = {
    "add": lax.add,
    "mul": lax.mul,
    "max": lax.max,
    "min": lax.min,
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
}


class TooManyOperations(Exception):
    pass


class Builder:
    """Appends to `block`. Variables in `uniform` hold one known number throughout."""

    def __init__(self, room: list[int]):
        self.block: Block = []
        self.room = room  # Shared with the builders of loop bodies.
        self.uniform: dict[Var, np.ndarray] = {}
        self._made: dict[Any, Var] = {}
        self._calls: dict[Any, list[Var]] = {}

    def add(
        self,
        op: str,
        params: dict,
        apply: Callable,
        inputs: Sequence[Var],
        shape: tuple,
        dtype: Any,
        constant: Any = None,
    ) -> Var:
        key = (op, shape, dtype, constant is None, *map(repr, params.values()), *inputs)
        if key not in self._made:
            self.room[0] -= 1
            if self.room[0] < 0:
                raise TooManyOperations
            self._made[key] = Var(shape, dtype, constant)
            self.block.append(Node(op, params, list(inputs), [self._made[key]], apply))
        return self._made[key]

    def copy(self, node: Node, inputs: list[Var], known: list | None = None) -> list[Var]:
        """`node` itself, on other operands. Its results may be `known`."""
        known = known or [None] * len(node.outputs)
        if (
            node.op in POINTWISE | REARRANGEMENTS | {"bitcast_convert_type"}
            and len(node.outputs) == 1
        ):
            shape, dtype = node.outputs[0].shape, node.outputs[0].dtype
            inputs = [self._interned(var) for var in inputs]
            return [self.add(node.op, node.params, node.apply, inputs, shape, dtype, *known)]
        key = (id(node.params["jaxpr"]), *inputs) if node.op == "jit" else object()
        if key not in self._calls:
            pairs = zip(node.outputs, known, strict=True)
            self._calls[key] = [Var(var.shape, var.dtype, value) for var, value in pairs]
            self.block.append(node.but(inputs=inputs, outputs=self._calls[key]))
        return self._calls[key]

    def _interned(self, var: Var) -> Var:
        number = not var.shape and isinstance(var.constant, np.ndarray)
        return self.full(var.constant, (), var.dtype) if number else var

    def full(self, value: Any, shape: tuple[int, ...], dtype: Any) -> Var:
        value = np.asarray(value, dtype)
        key = (value.tobytes(), dtype, shape)
        if key not in self._made:
            scalar = self.full(value, (), dtype) if shape else Var((), dtype, value)
            self._made[key] = self._broadcast(scalar, shape, ()) if shape else scalar
            self.uniform[self._made[key]] = value
        return self._made[key]

    def broadcast(self, var: Var, shape: tuple[int, ...], axes: tuple[int, ...]) -> Var:
        if var in self.uniform:
            return self.full(self.uniform[var], shape, var.dtype)
        return var if var.shape == shape else self._broadcast(var, shape, axes)

    def _broadcast(self, var: Var, shape: tuple[int, ...], axes: tuple[int, ...]) -> Var:
        def apply(x: Any) -> list:
            return [lax.broadcast_in_dim(x, shape, axes)]

        return self.add(
            "broadcast_in_dim", {"broadcast_dimensions": axes}, apply, [var], shape, var.dtype
        )

    def reshape(self, var: Var, shape: tuple[int, ...]) -> Var:
        if var.shape == shape or var in self.uniform:
            return self.broadcast(var, shape, ())
        apply = _listed(lax.reshape, new_sizes=shape)
        return self.add("reshape", {"dimensions": None}, apply, [var], shape, var.dtype)

    def slice(self, var: Var, starts: tuple[int, ...], shape: tuple[int, ...]) -> Var:
        if var.shape == shape or var in self.uniform:
            return self.broadcast(var, shape, ())
        limits = tuple(start + size for start, size in zip(starts, shape, strict=True))
        params = {"start_indices": starts, "limit_indices": limits, "strides": None}
        return self.add(
            "slice", params, lambda x: [lax.slice(x, starts, limits)], [var], shape, var.dtype
        )

    def concatenate(self, parts: Sequence[Var], axis: int) -> Var:
        if len(parts) == 1:
            return parts[0]
        shape = list(parts[0].shape)
        shape[axis] = sum(part.shape[axis] for part in parts)
        apply = _listed(lambda *xs: lax.concatenate(xs, axis))
        return self.add(
            "concatenate", {"dimension": axis}, apply, parts, tuple(shape), parts[0].dtype
        )

    def join(self, op: str, terms: Sequence[Var]) -> Var:
        node = Node(op, {}, [], [terms[0]], lambda a, b: [BINARY[op](a, b)])
        return functools.reduce(lambda a, b: self.elementwise(node, [a, b]), terms)

    def elementwise(self, node: Node, inputs: Sequence[Var]) -> Var:
        """`node` applied to operands of one shape."""
        op, shape, dtype = node.op, inputs[0].shape, node.outputs[0].dtype
        known = [self.uniform.get(var) for var in inputs]
        if all(value is not None for value in known):
            scalar = Node(op, node.params, [], [Var((), dtype)], node.apply)
            if results := folded(scalar, [np.asarray(value) for value in known]):
                return self.full(results[0], shape, dtype)
        if (result := _simplified(op, inputs, known)) is not None and result.dtype == dtype:
            return result
        op = "add" if op == "add_any" else op
        params = {} if op in BINARY else node.params
        inputs = sorted(inputs, key=lambda var: var.number) if op in ("add", "mul") else inputs
        return self.add(op, params, node.apply, inputs, shape, dtype)


def _listed(fn: Callable[..., Any], **params: Any) -> Callable[..., list]:
    return lambda *operands: [fn(*operands, **params)]


def _simplified(op: str, inputs: Sequence[Var], known: list) -> Var | None:
    if op in ("convert_element_type", "copy", "stop_gradient"):
        return inputs[0]
    if op == "select_n" and (known[0] is not None or len(set(inputs[1:])) == 1):
        return inputs[1 + int(known[0] or 0)]
    if op in ("sub", "div") and known[1] == (op == "div"):
        return inputs[0]
    if op == "div" and known[0] == 0:
        return inputs[0]
    for this, other in ((0, 1), (1, 0)) if len(inputs) == 2 else ():
        boolean = inputs[0].dtype == bool
        if (
            known[this] == 0
            and op in ("mul", "and")
            or (known[this] == 1 and op == "or" and boolean)
        ):
            return inputs[this]
        if known[this] == 0 and op in ("add", "add_any", "or"):
            return inputs[other]
        if known[this] == 1 and (op == "mul" or (op == "and" and boolean)):
            return inputs[other]
    return None
