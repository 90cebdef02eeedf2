"""Traces a function once into few operations, before it is differentiated again and again.

JAX differentiates everything that a function does, dead or done twice, and each level of
derivative multiplies that work. Tracing is most of the Python time of a first call.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._inputs import DRAW, smooth
from .flow import pruned
from .graph import Block, Graph, Node, Scan, Var, scans, walk
from .reading.context import INLINED, VERBATIM
from .reading.tracing import to_graph


def simplified(
    fn: Callable[..., PyTree], *example: PyTree, keep_rules: bool = True
) -> Callable[..., PyTree]:
    """`fn` for arguments like these. Its comparisons are no longer seen as switches.

    Without `keep_rules` it may be differentiated only in arguments that it is linear in.
    """
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*example)
    context = dataclasses.replace(VERBATIM if keep_rules else INLINED, keep_counts=True)
    graph = without_repeats(pruned(to_graph(closed, context)))
    for node in [*scans(graph.block), *(node for node, _ in walk(graph.block))]:
        node.assumed_smooth = False  # Naming a scope is slow, and the one below serves all.

    @smooth
    def run(*arguments: PyTree) -> PyTree:
        results = map(jax.numpy.asarray, graph(*jax.tree.leaves(arguments)))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return run


def without_repeats(graph: Graph) -> Graph:
    """The graph, whose operations are reused, with each repeated one made once."""
    names: dict[Var, Var] = {}
    block = _merged(graph.block, names)
    return Graph(graph.inputs, block, [names.get(var, var) for var in graph.outputs])


def _merged(block: Block, names: dict[Var, Var]) -> Block:
    """`names` gets the successor of each variable that is dropped."""
    seen: dict[Any, list[Var]] = {}
    numbers: dict[Any, Var] = {}

    def read(var: Var) -> Var:
        if not var.shape and isinstance(var.constant, np.ndarray):
            return numbers.setdefault((var.dtype, var.constant.tobytes()), var)
        return names.get(var, var)

    kept: Block = []
    for node in block:
        node.guards = tuple(map(read, node.guards))
        if isinstance(node, Scan):
            node.shared, node.sliced = (
                [(read(a), b) for a, b in pairs] for pairs in (node.shared, node.sliced)
            )
            node.body = _merged(node.body, names)
            node.stacked = [(outer, read(inner)) for outer, inner in node.stacked]
            for carry in node.carries:
                carry.first, carry.leaving = read(carry.first), read(carry.leaving)
            kept.append(node)
            continue
        node.inputs = [read(var) for var in node.inputs]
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
