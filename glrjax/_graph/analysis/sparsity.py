"""Which elements of a function's results depend on which elements of its argument."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Int
from scipy import sparse

from .. import primitives
from ..flow import pruned
from ..graph import Block, Graph, Node, Scan, Var
from ..reading.context import VERBATIM
from ..reading.tracing import to_graph
from .axes import kept_axes
from .constants import Constants, moved

Pattern = sparse.csr_array
Found = dict[Var, Pattern]
_MAX_ENTRIES = 20_000_000  # Some hundred megabytes.


class TooDense(Exception):
    """The pattern would take more memory than knowing it could save."""


def jacobian_pattern(fn: Callable[..., Any], argument: Any, *rest: Any) -> list[Pattern]:
    """For each result of `fn(argument, *rest)`, a superset of its Jacobian's nonzero entries."""
    graph = pruned(to_graph(jax.make_jaxpr(fn)(argument, *rest), VERBATIM))
    width = graph.inputs[0].size
    found = {graph.inputs[0]: Pattern(sparse.eye_array(width, dtype=bool))}
    _propagate(graph.block, found, smoothly=True)
    return [found.get(var, Pattern((var.size, width), dtype=bool)) for var in graph.outputs]


def dependence_pattern(graph: Graph, source: Var, counted: np.ndarray) -> list[Pattern]:
    """For each output, which `counted` elements of the input `source` may change it in any way."""
    found = {source: Pattern(sparse.diags_array(np.asarray(counted, float)).astype(bool))}
    found[source].eliminate_zeros()
    _propagate(graph.block, found, smoothly=False)
    return [found.get(var, Pattern((var.size, source.size), dtype=bool)) for var in graph.outputs]


def step_pattern(graph: Graph, sources: Sequence[Var]) -> list[Pattern]:
    """The same for all the elements of several inputs, one input after another."""
    ends = np.cumsum([var.size for var in sources])
    found = {
        var: Pattern(sparse.eye_array(var.size, ends[-1], k=end - var.size, dtype=bool))
        for var, end in zip(sources, ends, strict=True)
    }
    _propagate(graph.block, found, smoothly=False)
    return [found.get(var, Pattern((var.size, ends[-1]), dtype=bool)) for var in graph.outputs]


def components(pattern: Pattern) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " columns"]]:
    """A label for each row and each column, equal for those that the pattern connects."""
    from scipy.sparse import csgraph  # Here, as it is slow to import and few models need it.

    graph = sparse.block_array([[None, pattern], [pattern.T, None]])
    labels = csgraph.connected_components(graph, directed=False)[1]
    rows = len(pattern.indptr) - 1
    return labels[:rows], labels[rows:]


def _propagate(block: Block, found: Found, smoothly: bool) -> None:
    """Add the patterns of the block's variables. If `smoothly`, only derivatives count."""
    known = Constants(block)
    for node in block:
        if (smoothly and node.op in primitives.STEPS) or found.keys().isdisjoint(node.inputs):
            continue
        if isinstance(node, Scan):
            _loop(node, found, smoothly)
        elif wanted := {var for var in node.outputs if var.is_float or not smoothly}:
            patterns = node.op in primitives.REARRANGEMENTS and _rearrange(known, node, found)
            patterns = patterns or [_mix(node, var, found) for var in node.outputs]
            found.update((v, p) for v, p in zip(node.outputs, patterns, strict=True) if v in wanted)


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


def _carried(pattern: Pattern, source: Var, target: Var, kept: dict[int, int]) -> Pattern:
    """Each element of `target` takes all those of `source` that share its place on `kept` axes."""
    order = sorted(kept, key=kept.__getitem__)
    mixed = [a for a in range(len(source.shape)) if a not in kept]
    shape = [size if k in kept.values() else 1 for k, size in enumerate(target.shape)]
    count = int(np.prod(shape))
    groups = _positions(source).transpose([*order, *mixed])
    pattern = _union(pattern, groups.reshape(count, source.size // max(count, 1)))
    return _take(pattern, np.broadcast_to(np.arange(count).reshape(shape), target.shape))


def _mix(node: Node, output: Var, found: Found) -> Pattern:
    alike = output.shape == node.outputs[0].shape
    parts = (
        _carried(found[var], var, output, kept_axes(node, position) if alike else {})
        for position, var in enumerate(node.inputs)
        if var in found
    )
    return Pattern(sum(parts))


def _loop(loop: Scan, found: Found, smoothly: bool) -> None:
    """One pattern serves for all the steps. It grows until a further step adds nothing."""
    starts = loop.shared + [(carry.first, carry.entering) for carry in loop.carries]
    local = {inner: found[outer] for outer, inner in starts if outer in found}
    for outer, inner in loop.sliced:
        if outer in found:
            kept = {a + 1: a for a in range(len(inner.shape))}
            local[inner] = _carried(found[outer], outer, inner, kept)
    for _ in range(loop.length):
        before = sum(pattern.nnz for pattern in local.values())
        _propagate(loop.body, local, smoothly)
        local |= {
            c.entering: Pattern(local[c.leaving] + local.get(c.entering, local[c.leaving]))
            for c in loop.carries
            if c.leaving in local
        }
        if sum(pattern.nnz for pattern in local.values()) == before:
            break
    found.update((c.last, local[c.entering]) for c in loop.carries if c.entering in local)
    for outer, inner in loop.stacked:
        if inner in local:
            found[outer] = _take(local[inner], np.broadcast_to(_positions(inner), outer.shape))


def _is_position(node: Node, position: int) -> bool:
    """Whether an operand of a rearrangement says where elements go, rather than holding any."""
    if node.op in ("gather", "scatter"):
        return position == 1
    return position >= {"dynamic_slice": 1, "dynamic_update_slice": 2}.get(
        node.op, len(node.inputs)
    )


def _rearrange(known: Constants, node: Node, found: Found) -> list[Pattern] | None:
    """Apply the operation to the elements' own numbers, to see where each one goes."""
    nothing = _union(next(iter(found.values())), np.zeros((1, 0), int))
    table, count, arguments = [nothing], 1, []
    for position, var in enumerate(node.inputs):
        if _is_position(node, position):
            if (positions := known(var)) is None:
                return None
            arguments.append(positions)
        elif var in found:
            arguments.append((count + _positions(var)).astype(np.int32))
            table.append(found[var])
            count += var.size
        else:
            arguments.append(np.zeros(var.shape, np.int32))
    stacked = Pattern(sparse.vstack(table))
    return [_take(stacked, np.maximum(rows, 0)) for rows in moved(node, arguments)]
