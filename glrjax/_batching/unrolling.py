"""Unrolls the short axes of one run's arrays, so that a batch is computed on plain vectors.

A Jacobian is mostly zeros, which then vanish, and so does what `jvp` computes again. What is left
gives XLA no broadcast to fuse a costly producer into, and no concatenation to trip its vectorizer.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np

from .._graph import (
    INLINED,
    Block,
    Carry,
    Flow,
    Graph,
    Node,
    Scan,
    Var,
    While,
    folded,
    pruned,
    to_graph,
    walk_deep,
)
from .._graph.primitives import JOINS, POINTWISE, REARRANGEMENTS
from .builder import TooManyOperations
from .expansions import expansion
from .splitting import Entries, Splitter, concrete, each

_ALWAYS, _LONGEST = 4, 32


def unrolled(graph: Graph, extra: int) -> Graph:
    """The same function, with as many axes unrolled as `extra` more operations allow."""
    changing = Flow(graph.block).after(graph.inputs)
    # Unroll no more than leaves each array one axis: a single vector of work suits XLA well.
    seconds = {sorted(var.shape)[-2] for var in changing if len(var.shape) > 1}
    limits = sorted({n for n in seconds if _ALWAYS < n <= _LONGEST} | {_ALWAYS, 1}, reverse=True)
    for limit in limits:
        budget = extra + _length(graph) * (1 if limit > 1 else 1000)
        unroller = _Unroller(limit, [3 * budget], set(changing))
        try:
            unroller.run(graph.block)
            result = Graph(graph.inputs, unroller.out.block, [])
            result = pruned(result, [unroller.whole(var) for var in graph.outputs])
        except TooManyOperations:
            continue
        if _length(result) <= budget:
            return result
    return graph


def _length(graph: Graph) -> int:
    return sum(1 for _ in walk_deep(graph.block))


class _Unroller(Splitter):
    def run(self, block: Block) -> None:
        for node in block:
            if not self.changing.intersection(node.inputs):
                self._constant(node)
            elif isinstance(node, Scan):
                self._unroll(node) if self.short(node.length) else self._scan(node)
            elif isinstance(node, While):
                self._while(node)
            elif (results := self._by_entry(node)) is None:
                self._copy(node)
            else:
                for var, entries in zip(node.outputs, results, strict=True):
                    self.define(var, entries)

    def _copy(self, node: Node, known: list | None = None) -> None:
        outputs = self.out.copy(node, [self.whole(var) for var in node.inputs], known)
        for var, whole in zip(node.outputs, outputs, strict=True):
            self._wholes[var] = whole
            self._entries.pop(var, None)

    def _constant(self, node: Node | Scan) -> None:
        """What no run changes stays whole, and is worked out now if it can be."""
        if isinstance(node, Scan):
            return self._whole_scan(node)
        inputs = [self.whole(var) for var in node.inputs]
        arrays = [np.asarray(var.constant) for var in inputs if concrete(var)]
        results = folded(node, arrays) if len(arrays) == len(inputs) else None
        self._copy(node, results)
        if results is None and node.op == "broadcast_in_dim" and node.inputs[0].size <= 32:
            cheap = math.prod(self.grid(node.outputs[0].shape)) <= 4096
            if cheap and (entries := self._by_entry(node)):
                self._entries[node.outputs[0]] = entries[0]

    def _whole_scan(self, loop: Scan) -> None:
        for var in loop.outputs:
            self._entries.pop(var, None)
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

    def _by_entry(self, node: Node) -> list[Entries] | None:
        op, output = node.op, node.outputs[0]
        pointwise = op in POINTWISE or (
            op == "bitcast_convert_type" and output.shape == node.inputs[0].shape
        )
        if (pointwise or op == "slice") and self.stays_whole(node):
            return None
        if pointwise:
            operands = [
                self.spread(var, output.shape, range(len(var.shape))) for var in node.inputs
            ]
            return [each(lambda *entries: self.out.elementwise(node, entries), *operands)]
        if op == "optimization_barrier":
            return self.barrier(node)
        if op == "broadcast_in_dim":
            return [self.spread(node.inputs[0], output.shape, node.params["broadcast_dimensions"])]
        if op in JOINS and node.inputs[0].size:
            return [self.reduce(node)]
        if op in REARRANGEMENTS and (entries := self.rearrange(node)) is not None:
            return entries
        if (fn := expansion(node, self.short, self.changing)) is None:
            return None
        shapes = (jax.ShapeDtypeStruct(var.shape, var.dtype) for var in node.inputs)
        graph = to_graph(jax.make_jaxpr(fn)(*shapes), INLINED)
        return self._call(graph, [self.entries(var) for var in node.inputs], node.inputs)

    def _call(
        self, graph: Graph, arguments: Sequence[Entries], like: Sequence[Var]
    ) -> list[Entries]:
        moving = [new for new, old in zip(graph.inputs, like, strict=True) if old in self.changing]
        self.changing.update(Flow(graph.block).after(moving))
        for var, entries in zip(graph.inputs, arguments, strict=True):
            self.define(var, entries)
        self.run(graph.block)
        return [self.entries(var) for var in graph.outputs]

    def _unroll(self, loop: Scan) -> None:
        carried = [self.entries(c.first) for c in loop.carries]
        stacks = [np.empty(self.grid(outer.shape), object) for outer, _ in loop.stacked]
        for outer, inner in loop.shared:
            self._wholes[inner] = self.whole(outer)
            self._entries.pop(inner, None)
            if outer in self._entries:
                self._entries[inner] = self._entries[outer]
        self.changing.update(Flow(loop.body).after([c.entering for c in loop.carries]))
        for step in range(loop.length)[:: -1 if loop.reverse else 1]:
            for carry, entries in zip(loop.carries, carried, strict=True):
                self.define(carry.entering, entries)
            for outer, inner in loop.sliced:
                self.define(inner, self.entries(outer)[step, ...])
            self.run(loop.body)
            carried = [self.entries(c.leaving) for c in loop.carries]
            for stack, (_, inner) in zip(stacks, loop.stacked, strict=True):
                stack[step, ...] = self.entries(inner)
        for var, entries in zip(loop.outputs, carried + stacks, strict=True):
            self.define(var, entries)

    def _inside(
        self, pairs: Sequence[tuple[Var, Var]]
    ) -> tuple["_Unroller", list[tuple[Var, Var]]]:
        """An unroller for a loop's body, handed these variables both whole and in entries."""
        body, handed = _Unroller(self.limit, self.out.room, self.changing), []
        for outer, inner in pairs:
            whole = self.whole(outer)
            body._wholes[inner] = whole if concrete(whole) else Var(inner.shape, inner.dtype)
            handed += [] if concrete(whole) else [(whole, body._wholes[inner])]
            if outer in self._entries and outer.shape:
                body._entries[inner] = body.fresh(inner)
                handed += zip(self._entries[outer].flat, body._entries[inner].flat, strict=True)
        return body, handed

    def _scan(self, loop: Scan) -> None:
        body, shared = self._inside(loop.shared)
        sliced, carries, stacked = [], [], []
        for var in [inner for _, inner in loop.sliced] + [c.entering for c in loop.carries]:
            body.define(var, body.fresh(var))
        for outer, inner in loop.sliced:
            sliced += zip(self.entries(outer).flat, body.entries(inner).flat, strict=True)
        body.run(loop.body)
        firsts = [self.entries(c.first) for c in loop.carries]
        for var in loop.outputs:
            self.define(var, self.fresh(var))
        for first, c in zip(firsts, loop.carries, strict=True):
            parts = first, body.entries(c.entering), body.entries(c.leaving), self.entries(c.last)
            carries += map(Carry, *(np.ravel(entries) for entries in parts))
        for outer, inner in loop.stacked:
            stacked += zip(self.entries(outer).flat, body.entries(inner).flat, strict=True)
        self.out.block.append(
            Scan(loop.length, loop.reverse, shared, carries, sliced, stacked, body.out.block)
        )

    def _while(self, loop: While) -> None:
        count, graphs, outside = len(loop.outputs), [], []
        for graph in (loop.test, loop.body):
            pairs = list(zip(loop.inputs[:-count], graph.inputs, strict=False))
            moving = [inner for outer, inner in pairs if outer in self.changing]
            self.changing.update(Flow(graph.block).after([*moving, *graph.inputs[-count:]]))
            body, shared = self._inside(pairs)
            for var in graph.inputs[-count:]:
                body.define(var, body.fresh(var))
            entering = [entry for var in graph.inputs[-count:] for entry in body.entries(var).flat]
            body.run(graph.block)
            leaving = [entry for var in graph.outputs for entry in body.entries(var).flat]
            inputs = [inner for _, inner in shared] + entering
            graphs.append(pruned(Graph(inputs, body.out.block, leaving)))
            outside = [outer for outer, _ in shared]
        firsts = [entry for var in loop.inputs[-count:] for entry in self.entries(var).flat]
        for var in loop.outputs:
            self.define(var, self.fresh(var))
        lasts = [entry for var in loop.outputs for entry in self.entries(var).flat]
        self.out.block.append(While.of(graphs[0], graphs[1], outside + firsts, lasts))
