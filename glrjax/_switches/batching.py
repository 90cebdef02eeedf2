"""Prepares a function of one run to be called on many."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from .graph import Flow, Graph, Values, execute, walk
from .tracing import Context, to_graph

_PILOT_ELEMENTS = 2**19


class Hoisted:
    """`fn`, with everything that does not depend on its argument computed now, once.

    XLA does not move work out of a loop on a CPU, and a quantile table or a network's forward
    pass can cost more than the batch that uses it.
    """

    def __init__(self, fn: Callable[[Any], Any], example: PyTree):
        closed, self.shapes = jax.make_jaxpr(fn, return_shape=True)(example)
        graph = to_graph(closed, Context("glrjax", True, True))
        graph = graph.computing(graph.outputs)
        changing = Flow(graph.block).after(graph.inputs)
        constant = [node for node in graph.block if not changing.intersection(node.inputs)]
        self._known = Values()
        execute(constant, self._known)
        # A broadcast is cheaper to redo, fused into its user, than to store.
        settled = {node for node in constant if node.op not in ("broadcast_in_dim", "iota")}
        block = [node for node in graph.block if node not in settled]
        self._body = Graph([*graph.inputs, *self._known], block, graph.outputs)

        made = [var for node, _ in walk(block) for var in node.outputs]
        made += [var for node in block for var in node.outputs]
        self.footprint = max(
            (var.size for var in graph.inputs + made if var in changing), default=1
        )
        """The elements in the largest array that one call makes."""

    def __call__(self, argument: PyTree) -> Any:
        results = self._body(*jax.tree.leaves(argument), *self._known.values())
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)


def map_rows(fn: Callable[[Any], Any], rows: PyTree) -> Any:
    """`jax.vmap(fn)(rows)`, in as many pieces as keep its memory small."""
    count = len(jax.tree.leaves(rows)[0])
    example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    hoisted, size = Hoisted(fn, example), count
    while size % 2 == 0 and size > 16 and size * hoisted.footprint > _PILOT_ELEMENTS:
        size //= 2
    if size == count:
        return jax.vmap(hoisted, axis_size=count)(rows)
    return jax.lax.map(hoisted, rows, batch_size=size)
