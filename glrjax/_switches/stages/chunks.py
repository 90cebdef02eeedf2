"""Rewrites a path, and the operations around it that go step by step, as a function of one stage.

Users spell a path in many ways: a `scan` with its tests inside, a `cumsum` with its tests after it,
noise that is transformed before the loop, tests on every sixth date. `Chunker.rows` asks for some
rows of an array in each stage, and follows that request back through the graph. It ends at the
inputs, or at a loop, of which each stage then runs its own few steps.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ..._graph import (
    Block,
    Carry,
    Constants,
    Flow,
    Graph,
    Node,
    Scan,
    Var,
    emit,
    kept_axes,
    primitives,
    take_rows,
)
from ..._inputs import DRAW, UNIFORM_DRAW
from ..discrete.scores import describes

Index = Int[np.ndarray, "stages rows"]
Positions = Int[np.ndarray, "stages ..."]


class NotStepwise(Exception):
    """The rows that were asked for cannot be computed one stage at a time."""


class Slice(NamedTuple):
    """An argument of the stage function: these `positions` of the flattened variable `outer`.

    Attributes:
        inputs: If it holds draws, the input behind each element.
        draw: The operation that turns those inputs into `outer`, unless it is the inputs.
        axis: Its axis that runs over the steps of a stage, if known.
    """

    outer: Var
    positions: Positions
    inner: Var
    inputs: Positions | None = None
    draw: Node | None = None
    axis: int | None = None


class Chunker:
    """Builds `block`, the stage function, for a path of `steps` steps in so many `stages`.

    Attributes:
        shared: Its arguments that are the same in every stage, each with its variable outside.
        slices: Its arguments that differ from stage to stage.
        carries: The loop variables, whose `first` is outside.
        outputs: What the loops put out in a stage on the way to the model's result.
    """

    def __init__(self, graph: Graph, point: Var, steps: int, stages: int):
        self.steps, self.stages = steps, stages
        self.block: Block = []
        self.shared: dict[Var, Var] = {}
        self.slices: list[Slice] = []
        self.carries: list[Carry] = []
        self.outputs: list[Var] = []
        self._producers = {var: node for node in graph.block for var in node.outputs}
        self._known, flow = Constants(graph.block), Flow(graph.block)
        self._drawn, self._needed = flow.after([point]), flow.before(graph.outputs[-1:])
        self._rows: dict[tuple, Var] = {}
        self._chunks: dict[Var, Var] = {}

        # The variables that are only selections from the inputs, or from a draw made of those.
        self._selections: dict[Var, tuple[Var, np.ndarray]] = {
            point: (point, np.arange(point.size))
        }
        self._draws: dict[Var, tuple[Node | None, np.ndarray]] = {
            point: (None, np.arange(point.size))
        }
        for node in graph.block:
            if isinstance(node, Node) and node.inputs:
                self._follow(node, point)

    def _follow(self, node: Node, point: Var) -> None:
        first, last, result = node.inputs[0], node.inputs[-1], node.outputs[0]
        if node.op in (DRAW, UNIFORM_DRAW) and self._selections.get(last, (None,))[0] is point:
            if self._drawn.isdisjoint(node.inputs[:-1]) and last.shape == result.shape:
                self._draws[result] = node, self._selections[last][1].ravel()
                self._selections[result] = result, np.arange(result.size).reshape(result.shape)
        elif first in self._selections and (placement := self._known.placement(node)):
            base, positions = self._selections[first]
            for var, places in zip(node.outputs, placement, strict=True):
                self._selections[var] = base, positions.ravel()[places]

    def inputs_behind(self, variables: list[Var]) -> set[int]:
        """The inputs that these variables of the outer graph depend on in any way."""
        found, seen, pending = set(), set(variables), list(variables)
        while pending:
            if (var := pending.pop()) in self._selections:
                base, positions = self._selections[var]
                found.update(self._draws[base][1][positions].ravel().tolist())
            elif var in self._drawn:
                pending += [v for v in self._producers[var].inputs if v not in seen]
                seen.update(pending)
        return found

    def rows(self, var: Var, axis: int, index: Index) -> Var:
        """The stage function's variable for `var`, of which stage i has rows `index[i]`."""
        if (key := (var, axis, index.shape, index.tobytes())) not in self._rows:
            self._rows[key] = self._find_rows(var, axis, index)
        return self._rows[key]

    def _find_rows(self, var: Var, axis: int, index: Index) -> Var:
        node = self._producers.get(var)
        if var in self._selections or var not in self._drawn:
            return self._elements(var, _positions(var, axis, index), axis)
        if isinstance(node, Scan):
            return self._of_loop(node, var, axis, index)
        assert node is not None
        shape = (*var.shape[:axis], index.shape[1], *var.shape[axis + 1 :])
        if node.op == "broadcast_in_dim":
            axes, (operand,) = node.params["broadcast_dimensions"], node.inputs
            kept = axis in axes and operand.shape[axes.index(axis)] > 1
            inner = self.rows(operand, axes.index(axis), index) if kept else self._share(operand)
            return emit(self.block, lambda x: jax.lax.broadcast_in_dim(x, shape, axes), inner)
        if (placement := self._known.placement(node)) is not None:
            return self._of_selection(node, placement[node.outputs.index(var)], var, axis, index)
        if node.op == "concatenate" and node.params["dimension"] == axis:
            for piece in node.inputs:
                if index.min() >= 0 and index.max() < piece.shape[axis]:
                    return self.rows(piece, axis, index)
                index = index - piece.shape[axis]
        if node.op in primitives.REARRANGEMENTS - {"concatenate", "stack"} or "call" in node.op:
            raise NotStepwise

        # Any other operation is the same on a few rows as on all, if it does not mix them.
        axes = [
            {b: a for a, b in kept_axes(node, k).items()}.get(axis) for k in range(len(node.inputs))
        ]
        if all(a is None for a in axes):
            raise NotStepwise
        operands = [
            self._share(v) if a is None else self.rows(v, a, index)
            for v, a in zip(node.inputs, axes, strict=True)
        ]
        return self._repeat(node, operands, shape)[node.outputs.index(var)]

    def _repeat(self, node: Node, operands: list[Var], shape: tuple[int, ...]) -> list[Var]:
        outputs = [Var(shape, var.dtype) for var in node.outputs]
        self.block.append(node.but(inputs=operands, outputs=outputs, guards=()))
        return outputs

    def _share(self, var: Var) -> Var:
        if var.constant is not None:
            return var
        return self.shared.setdefault(var, var.twin())

    def _of_selection(
        self, node: Node, places: np.ndarray, var: Var, axis: int, index: Index
    ) -> Var:
        """An operation that moves elements is stepwise if one axis alone changes along `axis`."""
        operand = node.inputs[0]
        coordinates = [np.moveaxis(c, axis, -1) for c in np.unravel_index(places, operand.shape)]
        changing = [a for a, c in enumerate(coordinates) if np.diff(c).any()]
        along = coordinates[changing[0]].reshape(-1, var.shape[axis]) if changing else None
        if along is None or len(changing) > 1 or np.diff(along, axis=0).any():
            return self._elements(var, _positions(var, axis, index), None)
        inner = self.rows(operand, changing[0], along[0][index])
        local = [c[..., : index.shape[1]] for c in coordinates]
        local[changing[0]] = np.broadcast_to(np.arange(index.shape[1]), local[0].shape)
        return self._take(inner, np.moveaxis(np.ravel_multi_index(local, inner.shape), -1, axis))

    def _take(self, var: Var, positions: np.ndarray) -> Var:
        if positions.shape == var.shape and np.array_equal(positions.ravel(), np.arange(var.size)):
            return var
        return emit(self.block, lambda x: take_rows(x.reshape(-1), positions), var)

    def _elements(self, var: Var, positions: Positions, axis: int | None) -> Var:
        """Like `rows` for any elements at all, which only elementwise operations allow."""
        inner = Var(positions.shape[1:], var.dtype)
        if var in self._selections:
            base, places = self._selections[var]
            (draw, inputs), places = self._draws[base], places.ravel()[positions]
            self.slices.append(Slice(base, places, inner, inputs[places], draw, axis))
            return inner
        if var not in self._drawn:
            self.slices.append(Slice(var, positions, inner))
            return inner
        node = self._producers[var]
        if isinstance(node, Node) and (placement := self._known.placement(node)) is not None:
            return self._elements(
                node.inputs[0], placement[node.outputs.index(var)].ravel()[positions], axis
            )
        if not isinstance(node, Node) or node.op not in primitives.POINTWISE:
            raise NotStepwise
        operands = [
            self._elements(
                v,
                np.broadcast_to(np.arange(v.size).reshape(v.shape), var.shape).ravel()[positions],
                axis,
            )
            if v.shape
            else self._share(v)
            for v in node.inputs
        ]
        return self._repeat(node, operands, inner.shape)[0]

    def _of_loop(self, loop: Scan, var: Var, axis: int, index: Index) -> Var:
        length = self.steps // self.stages
        local = index - length * np.arange(self.stages)[:, None]
        stacked = any(var is outer for outer, _ in loop.stacked)
        if not stacked or axis or loop.reverse or loop.length != self.steps:
            raise NotStepwise
        if np.diff(local, axis=0).any() or local.min() < 0 or local.max() >= length:
            raise NotStepwise
        if var not in self._chunks:
            self._chunk(loop, length)
        chunk = self._chunks[var]
        return self._take(chunk, np.arange(chunk.size).reshape(chunk.shape)[local[0]])

    def _chunk(self, loop: Scan, length: int) -> None:
        """Run `length` steps of the loop in each stage."""
        index = np.arange(self.steps).reshape(self.stages, length)
        rows = [self.rows(outer, 0, index) for outer, _ in loop.sliced]
        shared = [self._share(outer) for outer, _ in loop.shared]
        entering = [carry.first.twin() for carry in loop.carries]
        if length == 1:
            row = [emit(self.block, functools.partial(jnp.squeeze, axis=0), var) for var in rows]
            results = loop.step.inline([*shared, *row, *entering], self.block)
            leaving, stacks = results[: len(entering)], results[len(entering) :]
            stacks = [emit(self.block, _leading_axis, var) for var in stacks]
        else:
            inside, body = [var.twin() for var in loop.step.inputs], []
            results = loop.step.inline(inside, body)
            pairs = list(zip([*shared, *rows, *entering], inside, strict=True))
            start = len(shared) + len(rows)
            carries = [
                Carry(*pair, v, v.twin()) for pair, v in zip(pairs[start:], results, strict=False)
            ]
            short = Scan(
                length, False, pairs[: len(shared)], carries, pairs[len(shared) : start], [], body
            )
            self.block.append(short)
            leaving, stacks = (
                [c.last for c in carries],
                [short.stack(v) for v in results[len(carries) :]],
            )
        for carry, before, after in zip(loop.carries, entering, leaving, strict=True):
            self.carries.append(Carry(carry.first, before, after, carry.last))
        for (outer, _), chunk in zip(loop.stacked, stacks, strict=True):
            self._chunks[outer] = chunk
            self.outputs += [chunk] if outer in self._needed and describes(outer) else []


def _leading_axis(x: Any) -> Any:
    return jax.lax.expand_dims(x, [0])


def _positions(var: Var, axis: int, index: Index) -> Positions:
    return np.moveaxis(np.take(np.arange(var.size).reshape(var.shape), index, axis), axis, 0)
