"""A copy of a graph to add operations to, such as the signals of its switches."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from .._graph import Block, Flow, Graph, Loops, Node, Scan, Var, emit, emitted, put, scans, walk

_ACCUMULATORS = {
    "max": (jnp.maximum, jnp.max),
    "min": (jnp.minimum, jnp.min),
    "and": (jnp.logical_and, jnp.all),
    "or": (jnp.logical_or, jnp.any),
}


class Editor:
    """A graph, with the lookups that rewrites need."""

    def __init__(self, graph: Graph, draws: list[Var], unfold: bool = True):
        self.graph, self.draws = graph, draws
        if unfold:
            _unfold_accumulators(graph)
        self.nodes = list(walk(graph.block))
        self.producer = {var: node for node, _ in self.nodes for var in node.outputs}
        self.consumers: dict[Var, list[Node]] = defaultdict(list)
        for node, _ in self.nodes:
            for var in node.inputs:
                self.consumers[var].append(node)
        loops = {loop for _, around in self.nodes for loop in around}
        self.stacks = {outer: (loop, inner) for loop in loops for outer, inner in loop.stacked}
        self.lasts = {c.last: (loop, c.leaving) for loop in loops for c in loop.carries}
        self.flow = Flow(graph.block)
        self.live = self.flow.before(graph.outputs)
        self.varying = self.flow.after(draws, smoothly=True)
        # Variables used other than by an operation: results, and what enters or leaves a loop.
        self.escaping = set(graph.outputs)
        for loop in loops:
            self.escaping.update(inner for outer, inner in loop.stacked if outer in self.live)
            self.escaping.update(
                c.leaving for c in loop.carries if self.live & {c.entering, c.last}
            )
            self.escaping.update(loop.inputs)

    def block(self, loops: Loops) -> Block:
        return loops[-1].body if loops else self.graph.block

    def emit(self, loops: Loops, fn: Callable[..., Any], *inputs: Var) -> Var:
        return emit(self.block(loops), fn, *inputs)

    def replace(self, changes: Mapping[Node, Node]) -> None:
        """Put other operations, with the same results, in place of some."""

        def new(node: Any) -> Any:
            return changes.get(node, node)

        for block in [self.graph.block, *(loop.body for loop in scans(self.graph.block))]:
            block[:] = map(new, block)
        self.nodes = [(new(node), loops) for node, loops in self.nodes]
        self.producer = {var: new(node) for var, node in self.producer.items()}

    def share(self, loops: Loops, var: Var) -> Var:
        """A variable of the whole graph, as it is seen inside these loops."""
        for loop in loops:
            var = loop.share(var)
        return var

    def lift(self, var: Var, node: Node, loops: Loops) -> Var:
        """A variable beside `node` over all steps of its loops, and zero where it is not taken."""
        for depth, holder in reversed(list(enumerate((*loops, node)))):
            var = holder.stack(var) if isinstance(holder, Scan) else var
            for taken in holder.guards:
                var = self.emit(loops[:depth], _zero_unless, taken, var)
        return var


def _zero_unless(taken: Any, x: Any) -> Any:
    return jnp.where(taken, x, jnp.zeros((), x.dtype))


def _unfold_accumulators(graph: Graph) -> None:
    """Rewrite a running `max`, `min`, `&` or `|` as a reduction after its loop.

    The rewrites that follow then need not know how the user spelled "on every date".
    """
    for loop in [node for node in graph.block if isinstance(node, Scan)]:
        updates = {node.outputs[0]: node for node in loop.body if node.op in _ACCUMULATORS}
        for k, carry in enumerate(loop.carries):
            update = updates.get(carry.leaving)
            if not isinstance(update, Node) or update.inputs.count(carry.entering) != 1:
                continue
            if update.guards or loop.op == "capped":
                continue
            (term,) = (var for var in update.inputs if var is not carry.entering)
            if term.shape != carry.first.shape or not (term.is_float or term.dtype == bool):
                continue
            join, reduce = _ACCUMULATORS[update.op]
            terms = carry.first, loop.stack(term)
            nodes, _ = emitted(lambda a, b, f=join, g=reduce: f(a, g(b, 0)), *terms)
            nodes[-1] = nodes[-1].but(outputs=[carry.last])
            loop.carries[k] = carry._replace(last=term.twin())
            marks = {"source": update.source, "assumed_smooth": update.assumed_smooth}
            put(graph.block, loop, loop, *(new.but(**marks, guards=loop.guards) for new in nodes))
