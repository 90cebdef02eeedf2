"""Which elements of a function's results have a derivative in which elements of its argument."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import sparse

from . import primitives
from .constants import rearranged
from .graph import Graph, Node, Scan, Var
from .tracing import VERBATIM, to_graph

Pattern = sparse.csr_array
_MAX_ENTRIES = 20_000_000


class TooDense(Exception):
    """The pattern would take more memory than knowing it could save."""


def jacobian_pattern(fn: Callable[..., Any], argument: Any, *rest: Any) -> list[Pattern]:
    """For each result of `fn(argument, *rest)`, a superset of its Jacobian's nonzero entries."""
    graph = to_graph(jax.make_jaxpr(fn)(argument, *rest), VERBATIM)
    graph = graph.computing(graph.outputs)
    width = graph.inputs[0].size
    found = {graph.inputs[0]: Pattern(sparse.eye_array(width, dtype=bool))}
    for node in graph.block:
        operands = [var for var in node.inputs if var in found]
        if operands and node.op not in primitives.STEPS and any(v.is_float for v in node.outputs):
            patterns = _apply(graph, node, operands, found)
            found.update((v, p) for v, p in zip(node.outputs, patterns, strict=True) if v.is_float)
    return [found.get(var, Pattern((var.size, width), dtype=bool)) for var in graph.outputs]


def _positions(var: Var) -> np.ndarray:
    return np.arange(var.size).reshape(var.shape)


def _take(pattern: Pattern, rows: np.ndarray) -> Pattern:
    if np.diff(pattern.indptr)[rows.ravel()].sum() > _MAX_ENTRIES:
        raise TooDense
    return Pattern(pattern[rows.ravel()])


def _union(pattern: Pattern, groups: np.ndarray) -> Pattern:
    """For each row of `groups`, the union of the pattern's rows that it lists."""
    starts = np.arange(len(groups) + 1) * groups.shape[1]
    shape = (len(groups), len(pattern.indptr) - 1)
    return Pattern(Pattern((np.ones(groups.size, bool), groups.ravel(), starts), shape) @ pattern)


def _reduce(pattern: Pattern, var: Var, axes: Any, leading: Any = ()) -> Pattern:
    kept = [*leading, *(a for a in range(len(var.shape)) if a not in (*axes, *leading))]
    groups = _positions(var).transpose([*kept, *axes])
    return _union(pattern, groups.reshape(-1, int(np.prod([var.shape[a] for a in axes]))))


def _apply(graph: Graph, node: Node | Scan, operands: list[Var], found: dict) -> list[Pattern]:
    if isinstance(node, Node):
        if node.op in primitives.REARRANGEMENTS and (moved := _rearrange(graph, node, found)):
            return moved
        if node.op.startswith("reduce_") and "axes" in node.params:
            return [_reduce(found[operands[0]], operands[0], node.params["axes"])]
        if node.op == "dot_general":
            return [_dot(node, found)]
    everything = sum(_union(found[v], _positions(v).reshape(1, -1)) for v in operands)

    def result(output: Var) -> Pattern:
        if _is_elementwise(node, operands, output):
            spread = (np.broadcast_to(_positions(v), output.shape) for v in operands)
            return Pattern(sum(_take(found[v], s) for v, s in zip(operands, spread, strict=True)))
        return _take(Pattern(everything), np.zeros(output.size, int))

    return [result(output) for output in node.outputs]


def _is_elementwise(node: Node | Scan, operands: list[Var], output: Var) -> bool:
    def fits(var: Var) -> bool:
        pairs = zip(var.shape[::-1], output.shape[::-1], strict=False)
        return len(var.shape) <= len(output.shape) and all(a in (1, b) for a, b in pairs)

    if isinstance(node, Scan):  # Horner's rule, as in `polyval`.
        plain = primitives.ELEMENTWISE
        sliced = any(outer in operands for outer, _ in node.sliced)
        ok = not sliced and not node.stacked and all(n.op in plain for n in node.body)
        return ok and all(map(fits, operands))
    return node.op in primitives.ELEMENTWISE and all(map(fits, operands))


def _dot(node: Node, found: dict) -> Pattern:
    contracted, batch = node.params["dimension_numbers"]
    n_batch = int(np.prod([node.inputs[0].shape[a] for a in batch[0]]))
    free = [
        var.size // max(1, n_batch * int(np.prod([var.shape[a] for a in axes])))
        for var, axes in zip(node.inputs, contracted, strict=True)
    ]
    layouts = [(n_batch, free[0], 1), (n_batch, 1, free[1])]
    parts = []
    for var, axes, leading, layout in zip(node.inputs, contracted, batch, layouts, strict=True):
        if var in found:
            rows = np.arange(np.prod(layout)).reshape(layout)
            reduced = _reduce(found[var], var, axes, leading)
            parts.append(_take(reduced, np.broadcast_to(rows, (n_batch, *free))))
    return Pattern(sum(parts))


def _rearrange(graph: Graph, node: Node, found: dict) -> list[Pattern] | None:
    """Apply the operation to the elements' own numbers, to see where each one goes."""
    width = next(iter(found.values())).shape[1]
    table, count, arguments = [Pattern((1, width), dtype=bool)], 1, []
    for var in node.inputs:
        if var in found:
            arguments.append((count + _positions(var)).astype(np.int32))
            table.append(found[var])
            count += var.size
        elif var.is_float:
            arguments.append(np.zeros(var.shape, np.int32))
        elif (positions := graph.known(var)) is not None:
            arguments.append(positions)
        else:
            return None
    stacked = Pattern(sparse.vstack(table))
    return [_take(stacked, np.maximum(rows, 0)) for rows in _run(node, arguments)]


def _run(node: Node, arguments: list[np.ndarray]) -> list[np.ndarray]:
    if results := rearranged(node, arguments, node.outputs[0].shape):
        return results
    with jax.ensure_compile_time_eval():
        if node.op == "gather":  # Its fill value, NaN, has no integer form.
            numbers = node.apply(arguments[0].astype(np.float32), arguments[1])[0]
            return [np.nan_to_num(np.asarray(numbers)).astype(int)]
        return [np.asarray(result) for result in node.apply(*arguments)]
