"""Traces a function once into few operations, before it is differentiated again and again.

JAX differentiates everything that a function does, dead or done twice, and each level of
derivative multiplies that work. Tracing is most of the Python time of a first call.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._inputs import DRAW, smooth
from .flow import pruned
from .graph import Block, Graph, Node, Scan, Var
from .reading.context import INLINED, VERBATIM
from .reading.tracing import to_graph
from .rewriting import marked


def simplified(
    fn: Callable[..., PyTree], *example: PyTree, keep_rules: bool = True
) -> Callable[..., PyTree]:
    """`fn` for arguments like these. Its comparisons are no longer seen as switches.

    Without `keep_rules` it may be differentiated only in arguments that it is linear in.
    """
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*example)
    context = dataclasses.replace(VERBATIM if keep_rules else INLINED, keep_counts=True)
    graph = without_repeats(pruned(to_graph(closed, context)))
    graph = marked(graph, False)  # Naming a scope is slow, and the one below serves all.

    @smooth
    def run(*arguments: PyTree) -> PyTree:
        results = map(jax.numpy.asarray, graph(*jax.tree.leaves(arguments)))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return run


def without_repeats(graph: Graph) -> Graph:
    """The graph with each repeated operation made once."""
    names: dict[Var, Var] = {}
    block = _merged(graph.block, names)
    return Graph(graph.inputs, block, [names.get(var, var) for var in graph.outputs])


def _merged(block: Block, names: dict[Var, Var]) -> Block:
    """`names` gets the successor of each variable that is dropped."""
    seen: dict[Any, Sequence[Var]] = {}
    numbers: dict[Any, Var] = {}

    def read(var: Var) -> Var:
        if not var.shape and isinstance(var.constant, np.ndarray):
            return numbers.setdefault((var.dtype, var.constant.tobytes()), var)
        return names.get(var, var)

    kept: Block = []
    for node in block:
        guards = tuple(map(read, node.guards))
        if isinstance(node, Scan):
            shared, sliced = ([(read(a), b) for a, b in x] for x in (node.shared, node.sliced))
            loop = node.but(shared=shared, sliced=sliced, body=_merged(node.body, names))
            stacked = [(outer, read(inner)) for outer, inner in node.stacked]
            carries = [
                c._replace(first=read(c.first), leaving=read(c.leaving)) for c in node.carries
            ]
            kept.append(loop.but(stacked=stacked, carries=carries, guards=guards))
            continue
        node = node.but(inputs=[read(var) for var in node.inputs], guards=guards)
        if _changes_nothing(node):
            names[node.outputs[0]] = node.inputs[0]
        elif (key := _key(node)) in seen:
            names.update(zip(node.outputs, seen[key], strict=True))
        else:
            seen[key] = node.outputs
            kept.append(node)
    return kept


def _changes_nothing(node: Node) -> bool:
    if node.op not in ("broadcast_in_dim", "convert_element_type", "copy", "slice"):
        return False
    return (node.inputs[0].shape, node.inputs[0].dtype) == (
        node.outputs[0].shape,
        node.outputs[0].dtype,
    )


def _key(node: Node) -> Any:
    if node.op in ("while", "smooth_call", DRAW) or "callback" in node.op:
        return node
    params = (
        id(value) if hasattr(value, "eqns") else repr(value) for value in node.params.values()
    )
    results = ((var.shape, var.dtype) for var in node.outputs)
    return node.op, node.assumed_smooth, node.guards, *results, *params, *node.inputs
