"""Unrolls the short axes of one run's arrays, so that a batch is computed on plain vectors.

A Jacobian is mostly zeros, which then vanish, and so does what `jvp` computes again. What is left
gives XLA no broadcast to fuse a costly producer into, and no concatenation to trip its vectorizer.
An array becomes a NumPy array of cells: one variable for each index along the short axes.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .cells import Builder, TooManyOperations
from .constants import folded, rearranged
from .expansions import expansion
from .graph import Block, Carry, Flow, Graph, Node, Scan, Var, While, walk
from .primitives import JOINS, POINTWISE, REARRANGEMENTS
from .tracing import INLINED, to_graph

_ALWAYS, _LONGEST = 4, 32

Cells = np.ndarray


def unrolled(graph: Graph, extra: int) -> Graph:
    """The same function, with as many axes unrolled as `extra` more operations allow."""
    changing = Flow(graph.block).after(graph.inputs)
    # Unroll no more than leaves each array one axis: a single vector of work suits XLA well.
    seconds = {sorted(var.shape)[-2] for var in changing if len(var.shape) > 1}
    limits = sorted({n for n in seconds if _ALWAYS < n <= _LONGEST} | {_ALWAYS, 1}, reverse=True)
    for limit in limits:
        budget = extra + sum(1 for _ in walk(graph.block)) * (1 if limit > 1 else 1000)
        unroller = _Unroller(limit, [3 * budget], set(changing))
        try:
            unroller.run(graph.block)
            result = Graph(graph.inputs, unroller.out.block, [])
            result = result.computing([unroller.whole(var) for var in graph.outputs])
        except TooManyOperations:
            continue
        if sum(1 for _ in walk(result.block)) <= budget:
            return result
    return graph


class _Unroller:
    def __init__(self, limit: int, room: list[int], changing: set[Var]):
        self.limit, self.changing, self.out = limit, changing, Builder(room)
        self._cells: dict[Var, Cells] = {}
        self._wholes: dict[Var, Var] = {}
        self._split: set[Var] = set()  # Made as cells, rather than cut from a whole.

    def short(self, length: int) -> bool:
        return length <= self.limit

    def grid(self, shape: Sequence[int]) -> tuple[int, ...]:
        return tuple(n if self.short(n) else 1 for n in shape)

    def long(self, shape: Sequence[int]) -> tuple[int, ...]:
        return tuple(n for n in shape if not self.short(n))

    def fresh(self, var: Var) -> Cells:
        return _each(lambda _: Var(self.long(var.shape), var.dtype), np.empty(self.grid(var.shape)))

    def define(self, var: Var, cells: Cells) -> None:
        self._cells[var] = cells
        self._split.add(var)
        self._wholes.pop(var, None)

    def cells(self, var: Var) -> Cells:
        if var not in self._cells:
            whole, long = self.whole(var), self.long(var.shape)
            sizes = tuple(1 if self.short(n) else n for n in var.shape)
            cells = np.empty(self.grid(var.shape), object)
            for index in np.ndindex(cells.shape):
                window = tuple(slice(i, i + n) for i, n in zip(index, sizes, strict=True))
                known = np.ravel(whole.constant[window]) if _concrete(whole) else []
                if len(known) and (known == known[0]).all():
                    cells[index] = self.out.full(known[0], long, var.dtype)
                else:
                    cells[index] = self.out.reshape(self.out.slice(whole, index, sizes), long)
            self._cells[var] = cells
        return self._cells[var]

    def whole(self, var: Var) -> Var:
        if var not in self._wholes:
            self._wholes[var] = self._assembled(var) if var in self._cells else var
        return self._wholes[var]

    def _assembled(self, var: Var) -> Var:
        cells, out = self._cells[var], self.out
        if not var.shape:
            return cells.item()
        if all(cell in out.uniform for cell in cells.flat):
            values = _each(out.uniform.get, cells).astype(var.dtype)
            return Var(var.shape, var.dtype, np.broadcast_to(values, var.shape))
        sizes = tuple(1 if self.short(n) else n for n in var.shape)

        def join(cells: Cells | Var, axis: int) -> Var:
            if isinstance(cells, Var):
                return out.reshape(cells, sizes)
            return out.concatenate([join(part, axis + 1) for part in cells], axis)

        return join(cells, 0)

    def fit(self, cell: Var, lengths: Sequence[int], shape: Sequence[int]) -> Var:
        """A cell of an array with these `lengths` along the axes of `shape`, broadcast to it."""
        mine = [n for n, full in zip(lengths, shape, strict=True) if not self.short(full)]
        return self.out.broadcast(
            cell, self.long(shape), tuple(k for k, n in enumerate(mine) if n > 1)
        )

    def run(self, block: Block) -> None:
        for node in block:
            if not self.changing.intersection(node.inputs):
                self._constant(node)
            elif isinstance(node, Scan):
                self._unroll(node) if self.short(node.length) else self._scan(node)
            elif isinstance(node, While):
                self._while(node)
            elif (results := self._by_cell(node)) is None:
                self._copy(node)
            else:
                for var, cells in zip(node.outputs, results, strict=True):
                    self.define(var, cells)

    def _copy(self, node: Node) -> None:
        outputs = self.out.copy(node, [self.whole(var) for var in node.inputs])
        for var, whole in zip(node.outputs, outputs, strict=True):
            self._wholes[var] = whole
            self._cells.pop(var, None)

    def _constant(self, node: Node | Scan) -> None:
        """What no run changes stays whole, and is worked out now if it can be."""
        if isinstance(node, Scan):
            return self._whole_scan(node)
        inputs = [self.whole(var) for var in node.inputs]
        arrays = [np.asarray(var.constant) for var in inputs if _concrete(var)]
        results = folded(node, arrays) if len(arrays) == len(inputs) else None
        self._copy(node)
        if results is not None:
            for var, value in zip(node.outputs, results, strict=True):
                self._wholes[var].constant = value
        elif node.op == "broadcast_in_dim" and node.inputs[0].size <= 32:
            cheap = math.prod(self.grid(node.outputs[0].shape)) <= 4096
            if cheap and (cells := self._by_cell(node)):
                self._cells[node.outputs[0]] = cells[0]

    def _whole_scan(self, loop: Scan) -> None:
        for var in loop.outputs:
            self._cells.pop(var, None)
            self._wholes[var] = Var(var.shape, var.dtype)
        outside = self.whole
        carries = [
            Carry(outside(c.first), c.entering, c.leaving, outside(c.last)) for c in loop.carries
        ]
        shared, sliced, stacked = (
            [(outside(outer), inner) for outer, inner in pairs]
            for pairs in (loop.shared, loop.sliced, loop.stacked)
        )
        self.out.block.append(
            Scan(loop.length, loop.reverse, shared, carries, sliced, stacked, loop.body)
        )

    def _by_cell(self, node: Node) -> list[Cells] | None:
        op, output = node.op, node.outputs[0]
        pointwise = op in POINTWISE or (
            op == "bitcast_convert_type" and output.shape == node.inputs[0].shape
        )
        if (pointwise or op == "slice") and self._stays_whole(node):
            return None
        if pointwise:
            operands = [
                self._spread(var, output.shape, range(len(var.shape))) for var in node.inputs
            ]
            return [_each(lambda *cells: self.out.elementwise(node, cells), *operands)]
        if op == "optimization_barrier":
            return self._barrier(node)
        if op == "broadcast_in_dim":
            return [self._spread(node.inputs[0], output.shape, node.params["broadcast_dimensions"])]
        if op in JOINS and node.inputs[0].size:
            return [self._reduce(node)]
        if op in REARRANGEMENTS:
            return self._rearrange(node)
        if (fn := expansion(node, self.short)) is None:
            return None
        shapes = (jax.ShapeDtypeStruct(var.shape, var.dtype) for var in node.inputs)
        graph = to_graph(jax.make_jaxpr(fn)(*shapes), INLINED)
        return self._call(graph, [self.cells(var) for var in node.inputs], node.inputs)

    def _barrier(self, node: Node) -> list[Cells]:
        cells = [cell for var in node.inputs for cell in self.cells(var).flat]
        outputs = iter(self.out.copy(Node(node.op, {}, cells, cells, node.apply), cells))
        return [_each(lambda _: next(outputs), self.cells(var)) for var in node.inputs]

    def _stays_whole(self, node: Node) -> bool:
        """A chain of operations on a plain vector, like the inputs' transforms, gains nothing."""
        shape = node.outputs[0].shape
        plain = all(var not in self._split for var in node.inputs if var in self.changing)
        return plain and len(shape) == 1 and shape[0] > 1 and self.short(shape[0])

    def _call(self, graph: Graph, arguments: Sequence[Cells], like: Sequence[Var]) -> list[Cells]:
        moving = [new for new, old in zip(graph.inputs, like, strict=True) if old in self.changing]
        self.changing |= Flow(graph.block).after(moving)
        for var, cells in zip(graph.inputs, arguments, strict=True):
            self.define(var, cells)
        self.run(graph.block)
        return [self.cells(var) for var in graph.outputs]

    def _spread(self, var: Var, shape: tuple[int, ...], axes: Sequence[int]) -> Cells:
        mine = dict(zip(axes, var.shape, strict=True))
        lengths = [mine.get(axis, 1) for axis in range(len(shape))]
        cells = self.cells(var).reshape(self.grid(lengths))
        if self.long(shape) != self.long(var.shape):
            cells = _each(lambda cell: self.fit(cell, lengths, shape), cells)
        return np.broadcast_to(cells, self.grid(shape))

    def _reduce(self, node: Node) -> Cells:
        (var,), axes, output = node.inputs, node.params["axes"], node.outputs[0]
        grid = self.grid(output.shape)
        cells = np.moveaxis(self.cells(var), axes, range(len(axes))).reshape(-1, math.prod(grid))
        kept = [axis for axis, n in enumerate(var.shape) if not self.short(n)]
        inner = tuple(k for k, axis in enumerate(kept) if axis in axes)
        apply = functools.partial(_reduced, node.op, inner)

        def total(column: int) -> Var:
            cell = self.out.join(JOINS[node.op], list(cells[:, column]))
            if inner and self.out.uniform.get(cell) == 0:
                return self.out.full(0, self.long(output.shape), var.dtype)
            shape = self.long(output.shape)
            return (
                self.out.add(node.op, {"axes": inner}, apply, [cell], shape, var.dtype)
                if inner
                else cell
            )

        return _each(total, np.arange(math.prod(grid)).reshape(grid))

    def _rearrange(self, node: Node) -> list[Cells] | None:
        """Possible if the long axes are left as they are."""
        first, output = node.inputs[0], node.outputs[0]
        long, indexed = (
            self.long(output.shape),
            node.op.startswith(("dynamic", "gather", "scatter")),
        )
        data = node.inputs[: 1 + ("update" in node.op)] if indexed else node.inputs
        starts = [self.whole(var) for var in node.inputs[len(data) :]]
        moved = node.op == "transpose" and len(long) > 1 or node.op == "rev" and long
        moved = moved or (node.op == "pad" and _pads_long(node, self.grid(output.shape)))
        moved = moved or (node.op == "reshape" and self._before(first) != self._before(output))
        arrays = [var for var in data + node.outputs if var.shape or node.op != "pad"]
        if (
            moved
            or any(self.long(v.shape) != long for v in arrays)
            or not all(map(_concrete, starts))
        ):
            return None
        operands = [self.cells(var) for var in data] + [np.asarray(var.constant) for var in starts]
        if node.op == "pad":
            operands[1] = _each(lambda cell: self.out.broadcast(cell, long, ()), operands[1])
        if node.op == "gather" and not long:
            with jax.ensure_compile_time_eval():
                numbers = np.arange(first.size, dtype=np.float32).reshape(first.shape)
                places = np.asarray(node.apply(numbers, operands[1])[0])
            inside = first.is_float and np.isfinite(places).all()
            return [_each(operands[0].ravel().__getitem__, places.astype(int))] if inside else None
        return rearranged(node, operands, self.grid(output.shape))

    def _before(self, var: Var) -> list[int]:
        return [math.prod(var.shape[:k]) for k, n in enumerate(var.shape) if not self.short(n)]

    def _unroll(self, loop: Scan) -> None:
        carried = [self.cells(c.first) for c in loop.carries]
        stacks = [np.empty(self.grid(outer.shape), object) for outer, _ in loop.stacked]
        for outer, inner in loop.shared:
            self._wholes[inner] = self.whole(outer)
            self._cells.pop(inner, None)
            if outer in self._cells:
                self._cells[inner] = self._cells[outer]
        self.changing |= Flow(loop.body).after([c.entering for c in loop.carries])
        for step in range(loop.length)[:: -1 if loop.reverse else 1]:
            for carry, cells in zip(loop.carries, carried, strict=True):
                self.define(carry.entering, cells)
            for outer, inner in loop.sliced:
                self.define(inner, self.cells(outer)[step, ...])
            self.run(loop.body)
            carried = [self.cells(c.leaving) for c in loop.carries]
            for stack, (_, inner) in zip(stacks, loop.stacked, strict=True):
                stack[step, ...] = self.cells(inner)
        for var, cells in zip(loop.outputs, carried + stacks, strict=True):
            self.define(var, cells)

    def _inside(
        self, pairs: Sequence[tuple[Var, Var]]
    ) -> tuple["_Unroller", list[tuple[Var, Var]]]:
        """An unroller for a loop's body, handed these variables both whole and in cells."""
        body, handed = _Unroller(self.limit, self.out.room, self.changing), []
        for outer, inner in pairs:
            whole = self.whole(outer)
            body._wholes[inner] = whole if _concrete(whole) else Var(inner.shape, inner.dtype)
            handed += [] if _concrete(whole) else [(whole, body._wholes[inner])]
            if outer in self._cells and outer.shape:
                body._cells[inner] = body.fresh(inner)
                handed += zip(self._cells[outer].flat, body._cells[inner].flat, strict=True)
        return body, handed

    def _scan(self, loop: Scan) -> None:
        body, shared = self._inside(loop.shared)
        sliced, carries, stacked = [], [], []
        for var in [inner for _, inner in loop.sliced] + [c.entering for c in loop.carries]:
            body.define(var, body.fresh(var))
        for outer, inner in loop.sliced:
            sliced += zip(self.cells(outer).flat, body.cells(inner).flat, strict=True)
        body.run(loop.body)
        firsts = [self.cells(c.first) for c in loop.carries]
        for var in loop.outputs:
            self.define(var, self.fresh(var))
        for first, c in zip(firsts, loop.carries, strict=True):
            parts = first, body.cells(c.entering), body.cells(c.leaving), self.cells(c.last)
            carries += map(Carry, *(np.ravel(cells) for cells in parts))
        for outer, inner in loop.stacked:
            stacked += zip(self.cells(outer).flat, body.cells(inner).flat, strict=True)
        self.out.block.append(
            Scan(loop.length, loop.reverse, shared, carries, sliced, stacked, body.out.block)
        )

    def _while(self, loop: While) -> None:
        count, graphs, outside = len(loop.outputs), [], []
        for graph in (loop.test, loop.body):
            self.changing |= Flow(graph.block).after(graph.inputs)
            body, shared = self._inside(list(zip(loop.inputs[:-count], graph.inputs, strict=False)))
            for var in graph.inputs[-count:]:
                body.define(var, body.fresh(var))
            entering = [cell for var in graph.inputs[-count:] for cell in body.cells(var).flat]
            body.run(graph.block)
            leaving = [cell for var in graph.outputs for cell in body.cells(var).flat]
            inputs = [inner for _, inner in shared] + entering
            graphs.append(Graph(inputs, body.out.block, leaving).computing(leaving))
            outside = [outer for outer, _ in shared]
        firsts = [cell for var in loop.inputs[-count:] for cell in self.cells(var).flat]
        for var in loop.outputs:
            self.define(var, self.fresh(var))
        lasts = [cell for var in loop.outputs for cell in self.cells(var).flat]
        self.out.block.append(While.of(graphs[0], graphs[1], outside + firsts, lasts))


def _concrete(var: Var) -> bool:
    return isinstance(var.constant, np.ndarray)


def _each(fn: Callable[..., Any], *arrays: np.ndarray) -> Cells:
    result = np.empty(arrays[0].shape, object)
    for index in np.ndindex(result.shape):
        result[index] = fn(*(array[index] for array in arrays))
    return result


def _pads_long(node: Node, grid: tuple[int, ...]) -> bool:
    axes = zip(node.params["padding_config"], grid, node.outputs[0].shape, strict=True)
    return any(any(config) and cells != length for config, cells, length in axes)


def _reduced(op: str, axes: tuple[int, ...], x: jax.Array) -> list:
    return [getattr(jax.lax, op)(x, axes)]
