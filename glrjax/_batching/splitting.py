"""An array as a NumPy array of entries: one variable for each index along its short axes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._graph.analysis.constants import moved, rearranged
from .._graph.graph import Node, Var
from .._graph.primitives import JOINS
from .builder import Builder

Entries = np.ndarray


class Splitter:
    """Keeps each variable whole, in entries or both, and does what needs no loop entry by entry."""

    def __init__(self, limit: int, room: list[int], changing: set[Var]):
        self.limit, self.out = limit, Builder(room)
        self.changing: set[Var] = changing
        self._entries: dict[Var, Entries] = {}
        self._wholes: dict[Var, Var] = {}
        self._split: set[Var] = set()  # Made as entries, rather than cut from a whole.

    def short(self, length: int) -> bool:
        return length <= self.limit

    def grid(self, shape: Sequence[int]) -> tuple[int, ...]:
        return tuple(n if self.short(n) else 1 for n in shape)

    def long(self, shape: Sequence[int]) -> tuple[int, ...]:
        return tuple(n for n in shape if not self.short(n))

    def fresh(self, var: Var) -> Entries:
        return each(lambda _: Var(self.long(var.shape), var.dtype), np.empty(self.grid(var.shape)))

    def define(self, var: Var, entries: Entries) -> None:
        self._entries[var] = entries
        self._split.add(var)
        self._wholes.pop(var, None)

    def entries(self, var: Var) -> Entries:
        if var not in self._entries:
            whole, long = self.whole(var), self.long(var.shape)
            sizes = tuple(1 if self.short(n) else n for n in var.shape)
            entries = np.empty(self.grid(var.shape), object)
            for index in np.ndindex(entries.shape):
                window = tuple(slice(i, i + n) for i, n in zip(index, sizes, strict=True))
                known = np.ravel(whole.constant[window]) if concrete(whole) else []
                if len(known) and (known == known[0]).all():
                    entries[index] = self.out.full(known[0], long, var.dtype)
                else:
                    entries[index] = self.out.reshape(self.out.slice(whole, index, sizes), long)
            self._entries[var] = entries
        return self._entries[var]

    def whole(self, var: Var) -> Var:
        if var not in self._wholes:
            self._wholes[var] = self._assembled(var) if var in self._entries else var
        return self._wholes[var]

    def _assembled(self, var: Var) -> Var:
        entries, out = self._entries[var], self.out
        if not var.shape:
            return entries.item()
        if all(entry in out.uniform for entry in entries.flat):
            values = each(out.uniform.get, entries).astype(var.dtype)
            return Var(var.shape, var.dtype, np.broadcast_to(values, var.shape))
        sizes = tuple(1 if self.short(n) else n for n in var.shape)

        def join(entries: Entries | Var, axis: int) -> Var:
            if isinstance(entries, Var):
                return out.reshape(entries, sizes)
            return out.concatenate([join(part, axis + 1) for part in entries], axis)

        return join(entries, 0)

    def fit(self, entry: Var, lengths: Sequence[int], shape: Sequence[int]) -> Var:
        """A entry of an array with these `lengths` along the axes of `shape`, broadcast to it."""
        mine = [n for n, full in zip(lengths, shape, strict=True) if not self.short(full)]
        return self.out.broadcast(
            entry, self.long(shape), tuple(k for k, n in enumerate(mine) if n > 1)
        )

    def barrier(self, node: Node) -> list[Entries]:
        entries = [entry for var in node.inputs for entry in self.entries(var).flat]
        outputs = iter(self.out.copy(Node(node.op, {}, entries, entries, node.apply), entries))
        return [each(lambda _: next(outputs), self.entries(var)) for var in node.inputs]

    def stays_whole(self, node: Node) -> bool:
        """A chain of operations on a plain vector, like the inputs' transforms, gains nothing."""
        shape = node.outputs[0].shape
        plain = all(var not in self._split for var in node.inputs if var in self.changing)
        return plain and len(shape) == 1 and shape[0] > 1 and self.short(shape[0])

    def spread(self, var: Var, shape: tuple[int, ...], axes: Sequence[int]) -> Entries:
        mine = dict(zip(axes, var.shape, strict=True))
        lengths = [mine.get(axis, 1) for axis in range(len(shape))]
        entries = self.entries(var).reshape(self.grid(lengths))
        if self.long(shape) != self.long(var.shape):
            entries = each(lambda entry: self.fit(entry, lengths, shape), entries)
        return np.broadcast_to(entries, self.grid(shape))

    def reduce(self, node: Node) -> Entries:
        (var,), axes, output = node.inputs, node.params["axes"], node.outputs[0]
        grid = self.grid(output.shape)
        entries = np.moveaxis(self.entries(var), axes, range(len(axes))).reshape(
            -1, math.prod(grid)
        )
        kept = [axis for axis, n in enumerate(var.shape) if not self.short(n)]
        inner = tuple(k for k, axis in enumerate(kept) if axis in axes)
        apply = functools.partial(_reduced, node.op, inner)

        def total(column: int) -> Var:
            entry = self.out.join(JOINS[node.op], list(entries[:, column]))
            if inner and self.out.uniform.get(entry) == 0:
                return self.out.full(0, self.long(output.shape), var.dtype)
            shape = self.long(output.shape)
            return (
                self.out.add(node.op, {"axes": inner}, apply, [entry], shape, var.dtype)
                if inner
                else entry
            )

        return each(total, np.arange(math.prod(grid)).reshape(grid))

    def rearrange(self, node: Node) -> list[Entries] | None:
        """Possible if the long axes are left as they are."""
        first, output = node.inputs[0], node.outputs[0]
        long, indexed = (
            self.long(output.shape),
            node.op.startswith(("dynamic", "gather", "scatter")),
        )
        data = node.inputs[: 1 + ("update" in node.op)] if indexed else node.inputs
        starts = [self.whole(var) for var in node.inputs[len(data) :]]
        crosses = node.op == "transpose" and len(long) > 1 or node.op == "rev" and long
        crosses = crosses or (node.op == "pad" and _pads_long(node, self.grid(output.shape)))
        crosses = crosses or (node.op == "reshape" and self._before(first) != self._before(output))
        arrays = [var for var in (*data, *node.outputs) if var.shape or node.op != "pad"]
        if (
            crosses
            or any(self.long(v.shape) != long for v in arrays)
            or not all(map(concrete, starts))
        ):
            return None
        operands = [self.entries(var) for var in data] + [
            np.asarray(var.constant) for var in starts
        ]
        if node.op == "pad":
            operands[1] = each(lambda entry: self.out.broadcast(entry, long, ()), operands[1])
        if node.op == "gather" and not long:
            (places,) = moved(node, [np.arange(first.size).reshape(first.shape), operands[1]])
            return [each(operands[0].ravel().__getitem__, places)] if (places >= 0).all() else None
        return rearranged(node, operands, self.grid(output.shape))

    def _before(self, var: Var) -> list[int]:
        return [math.prod(var.shape[:k]) for k, n in enumerate(var.shape) if not self.short(n)]


def concrete(var: Var) -> bool:
    return isinstance(var.constant, np.ndarray)


def each(fn: Callable[..., Any], *arrays: np.ndarray) -> Entries:
    result = np.empty(arrays[0].shape, object)
    for index in np.ndindex(result.shape):
        result[index] = fn(*(array[index] for array in arrays))
    return result


def _pads_long(node: Node, grid: tuple[int, ...]) -> bool:
    axes = zip(node.params["padding_config"], grid, node.outputs[0].shape, strict=True)
    return any(any(config) and entries != length for config, entries, length in axes)


def _reduced(op: str, axes: tuple[int, ...], x: jax.Array) -> list:
    return [getattr(jax.lax, op)(x, axes)]
