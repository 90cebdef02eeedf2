"""Rewrites a loop that indexes arrays by its counter as the `scan` that it is.

A `fori_loop` reads its noise as `z[i]`, records its path by `path.at[i].set(x)`, and may read the
state back as `path[i - 1]`. These become a row that the loop is handed, a row that it puts out, and
a loop variable. Each step's own inputs and tests can then be told from the other steps'.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from ..._graph import (
    Carry,
    Flow,
    Graph,
    Node,
    Scan,
    Var,
    by_block,
    emit,
    emitted,
    evaluate_closed,
    put,
    take_rows,
)


class _Access(NamedTuple):
    """A read or a write of a window, and where the window starts in each step."""

    node: Node
    shape: tuple[int, ...]
    starts: Int[np.ndarray, "steps axes"]

    @property
    def axis(self) -> int | None:
        """The axis along which the window moves, if it is only one and takes one row of it."""
        moving = np.flatnonzero(np.diff(self.starts, axis=0).any(axis=0))
        return int(moving[0]) if len(moving) == 1 and self.shape[moving[0]] == 1 else None

    @property
    def rows(self) -> Int[np.ndarray, " steps"]:
        return self.starts[:, self.axis]

    def out_of_row(self, row: Any) -> Any:
        """The window, from its row."""
        assert self.axis is not None
        corner = np.where(np.arange(len(self.shape)) == self.axis, 0, self.starts[0])
        ends = corner + self.shape
        return lax.slice(jnp.expand_dims(row, self.axis), corner.tolist(), ends.tolist())


def sliced_by_counters(graph: Graph, drawn: set[Var]) -> Graph:
    """With the outermost loops' reads and writes of arrays that are `drawn` rewritten."""
    graph, unknown = by_block(graph, list), Flow(graph.block).after(graph.inputs)
    for loop in [node for node in graph.block if isinstance(node, Scan) and node.length]:
        rewriter = _Rewriter(graph, loop)
        accesses = rewriter.accesses(drawn, unknown)
        outside = {inner: outer for outer, inner in loop.shared}
        for access in accesses:
            if access.node.op == "dynamic_slice" and access.node.inputs[0] in outside:
                rewriter.hand_in(access, outside[access.node.inputs[0]])
        for carry in list(loop.carries):
            rewriter.put_out(carry, accesses)
    return graph


class _Rewriter:
    def __init__(self, graph: Graph, loop: Scan):
        self.graph, self.loop = graph, loop

    def accesses(self, drawn: set[Var], unknown: set[Var]) -> list[_Access]:
        """Those whose places follow from the counter alone."""
        loop, found = self.loop, []
        arrays = {inner for _, inner in loop.shared}
        arrays |= {var for carry in loop.carries for var in (carry.entering, carry.leaving)}
        for node in list(loop.body):
            if isinstance(node, Node) and (window := _window(node)):
                shape, indices, start = window
                if node.inputs[0] in arrays & drawn and unknown.isdisjoint(indices):
                    found.append((node, shape, loop.stack(emit(loop.body, start, *indices))))
        known = evaluate_closed(self.graph.block, self.graph.inputs, [var for *_, var in found])

        accesses = []
        for (node, shape, _), starts in zip(found, known or [], strict=False):
            inside = np.clip(starts, 0, np.subtract(node.inputs[0].shape, shape))
            if node.op != "scatter" or (inside == starts).all():  # It may drop what is outside.
                accesses.append(_Access(node, shape, inside))
        return accesses

    def hand_in(self, read: _Access, array: Var) -> None:
        """Make a read of an array that the loop does not change a row for each step."""
        if (axis := read.axis) is None:
            windows = self._before(functools.partial(_windows, read.starts, read.shape), array)
            self._replace(read.node, lambda window: window, self.loop.slice(windows))
        else:
            rows = self._before(lambda x: take_rows(jnp.moveaxis(x, axis, 0), read.rows), array)
            self._replace(read.node, read.out_of_row, self.loop.slice(rows))

    def put_out(self, buffer: Carry, accesses: list[_Access]) -> None:
        """If each step fills the next row of this loop variable, and reads no row but that one
        and the one before, make the rows an output of the loop."""
        loop, both = self.loop, (buffer.entering, buffer.leaving)
        uses = [access for access in accesses if access.node.inputs[0] in both]
        write = next((use for use in uses if use.node.outputs[0] is buffer.leaving), None)
        if write is None or (axis := write.axis) is None or not _fills_in_turn(loop, buffer, write):
            return
        reads = [use for use in uses if use is not write]
        lags = [_lag(read, write) for read in reads]
        if None in lags or _is_used_otherwise(loop, buffer, [use.node for use in uses]):
            return

        shape, start = buffer.first.shape, int(write.rows[0])
        row_shape = shape[:axis] + shape[axis + 1 :]
        nodes, row = emitted(lambda update: update.reshape(row_shape), _update(write.node))
        put(loop.body, write.node, *nodes)
        loop.carries.remove(buffer)
        last_row = row.twin()
        if 1 in lags:
            first = self._before(
                lambda x: lax.index_in_dim(x, start - 1, axis, False), buffer.first
            )
            loop.carries.append(Carry(first, last_row, row, row.twin()))
        for read, lag in zip(reads, lags, strict=True):
            self._replace(read.node, read.out_of_row, last_row if lag else row)

        def filled(empty: Any, rows: Any) -> Any:
            head, _, tail = jnp.split(empty, [start, start + loop.length], axis)
            pieces = head, jnp.moveaxis(rows, 0, axis), tail
            return lax.concatenate([piece for piece in pieces if piece.shape[axis]], axis)

        nodes, whole = emitted(filled, buffer.first, loop.stack(row))
        put(
            self.graph.block, loop, loop, *nodes, Node.copy(whole, buffer.last, assumed_smooth=True)
        )

    def _before(self, fn: Callable[[Any], Any], array: Var) -> Var:
        nodes, result = emitted(fn, array)
        put(self.graph.block, self.loop, *nodes, self.loop)
        return result

    def _replace(self, read: Node, fn: Callable[[Any], Any], row: Var) -> None:
        nodes, window = emitted(fn, row)
        put(self.loop.body, read, *nodes, Node.copy(window, read.outputs[0], assumed_smooth=True))


def _window(node: Node) -> tuple[tuple[int, ...], Sequence[Var], Callable[..., Any]] | None:
    """For a read or a write: the window's shape, the indices, and from those to its start."""
    if node.op == "dynamic_slice" and node.inputs[0].shape:
        return node.outputs[0].shape, node.inputs[1:], lambda *starts: jnp.stack(starts)
    if node.op == "dynamic_update_slice" and node.inputs[0].shape:
        return node.inputs[1].shape, node.inputs[2:], lambda *starts: jnp.stack(starts)
    if node.op != "scatter" or node.inputs[1].shape != (1,):
        return None
    shape, numbers = node.inputs[0].shape, node.params["dimension_numbers"]
    (axis,) = numbers.scatter_dims_to_operand_dims
    if numbers.inserted_window_dims != (axis,):
        return None
    own, update = np.arange(len(shape)) == axis, node.inputs[2].shape
    return (*update[:axis], 1, *update[axis:]), node.inputs[1:2], lambda i: jnp.where(own, i, 0)


def _update(write: Node) -> Var:
    return write.inputs[2 if write.op == "scatter" else 1]


def _fills_in_turn(loop: Scan, buffer: Carry, write: _Access) -> bool:
    whole_rows = _update(write.node).size * buffer.first.shape[write.axis or 0] == buffer.first.size
    writes = write.node.op != "dynamic_slice" and write.node.inputs[0] is buffer.entering
    return writes and whole_rows and not loop.reverse and bool((np.diff(write.rows) == 1).all())


def _lag(read: _Access, write: _Access) -> int | None:
    """0 if it reads the row that this step has written, 1 if the row before, and else None."""
    if read.node.op != "dynamic_slice" or read.axis != write.axis:
        return None
    if np.array_equal(read.rows, write.rows) and read.node.inputs[0] is write.node.outputs[0]:
        return 0
    return 1 if np.array_equal(read.rows, write.rows - 1) else None


def _is_used_otherwise(loop: Scan, buffer: Carry, accesses: list[Node]) -> bool:
    used = [var for node in loop.body for var in node.inputs[node in accesses :]]
    used += [inner for _, inner in loop.stacked]
    used += [carry.leaving for carry in loop.carries if carry is not buffer]
    return buffer.entering in used or buffer.leaving in used


def _windows(starts: np.ndarray, shape: Sequence[int], array: Any) -> Any:
    corners = np.ravel_multi_index(tuple(starts.T), array.shape)
    window = np.ravel_multi_index(tuple(np.indices(shape)), array.shape)
    return take_rows(array.ravel(), np.add.outer(corners, window))
