"""Prepares a function of one run to be called on many."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun
from jaxtyping import PyTree

from .._graph import (
    INLINED,
    Evaluator,
    Flow,
    Graph,
    Values,
    by_block,
    is_key,
    pruned,
    recomputing,
    to_graph,
    walk,
)
from .batch_last import BatchLast
from .extremes import steady_extremes
from .schedules import with_schedules
from .unrolling import unrolled

_PILOT_ELEMENTS = 2**19


def rewrites() -> bool:
    """None of this has been measured on an accelerator, so there `jax.vmap` does the work."""
    return jax.default_backend() == "cpu"


class Hoisted:
    """`fn`, with everything that does not depend on its argument computed now, once.

    XLA does not move work out of a loop on a CPU, and a quantile table or a network's forward
    pass can cost more than the batch that uses it.

    If it is to be called on batches for so many `runs`, it is unrolled as far as that pays: each
    operation added takes about a millisecond to compile.

    Attributes:
        footprint: The elements in the largest array that one call makes.
    """

    def __init__(
        self,
        fn: Callable[[Any], Any],
        example: PyTree,
        *,
        runs: int | None,
        recompute: bool = False,
    ):
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(example)
        self._structure = jax.tree.structure(shapes)
        graph = pruned(to_graph(closed, INLINED))
        self._plain = None if rewrites() else closed
        if runs is not None and self._plain is None:
            graph = by_block(with_schedules(graph), steady_extremes)
            graph = unrolled(graph, min(max(runs // 64, 200), 4000))
        graph = recomputing(graph) if recompute else graph
        # A loop that the argument enters runs as a whole, even the parts of it that never change.
        changing, constant = set(graph.inputs), []
        for node in graph.block:
            if changing.isdisjoint(node.inputs):
                constant.append(node)
            else:
                changing.update(node.outputs)
        changing = Flow(graph.block).after(changing)
        self._known, self._arguments = Values(), graph.inputs
        Evaluator().block(constant, self._known)
        # A broadcast is cheaper to redo, fused into its user, than to store.
        settled = {node for node in constant if node.op not in ("broadcast_in_dim", "iota")}
        block = [node for node in graph.block if node not in settled]
        self._body = Graph([*graph.inputs, *self._known], block, graph.outputs)

        made = [*graph.inputs, *(var for node, _ in walk(block) for var in node.outputs)]
        made += [var for node in block for var in node.outputs]
        sizes = [var.size for var in made if var in changing]
        self.footprint = max(1, *sizes, len(sizes) // 128)

    def __call__(self, argument: PyTree) -> Any:
        if self._plain is not None:
            return jax.tree.unflatten(
                self._structure, jaxpr_as_fun(self._plain)(*jax.tree.leaves(argument))
            )
        results = self._body(*jax.tree.leaves(argument), *self._known.values())
        return jax.tree.unflatten(self._structure, results)

    def on_batch(self, arguments: PyTree) -> Any:
        """The results for a batch of arguments, whose axis is the last of both."""
        if self._plain is not None:
            return jax.vmap(self, -1, -1)(arguments)
        leaves = jax.tree.leaves(arguments)
        # This comes from the draws, which a `vmap` over a grid shares. Under a `vmap` of its own
        # test, a `cond` would be no barrier.
        first = leaves[0]
        words = jax.random.key_data(first) if is_key(self._arguments[0]) else first
        always = jnp.abs(words.ravel()[:1].real.astype(jnp.float32).sum()) != -1
        batched = BatchLast(self._body, self._arguments, first.shape[-1], always)
        return jax.tree.unflatten(self._structure, batched(*leaves, *self._known.values()))


def map_rows(fn: Callable[[Any], Any], rows: PyTree) -> Any:
    """`jax.vmap(fn)(rows)`, in as many pieces as keep its memory small."""
    count = len(jax.tree.leaves(rows)[0])
    example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    hoisted, size = Hoisted(fn, example, runs=0), count
    while size % 2 == 0 and size > 16 and size * hoisted.footprint > _PILOT_ELEMENTS:
        size //= 2

    def piece(rows: PyTree) -> Any:
        results = hoisted.on_batch(jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), rows))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)

    if size == count:
        return piece(rows)
    pieces = jax.tree.map(lambda leaf: leaf.reshape(count // size, size, *leaf.shape[1:]), rows)
    return jax.tree.map(
        lambda leaf: leaf.reshape(count, *leaf.shape[2:]), jax.lax.map(piece, pieces)
    )
