"""Which variables of a graph depend on which, and the part of it that some results need."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

from .graph import Block, Graph, Node, Scan, Var
from .primitives import STEPS


class Flow:
    """Dependence in any way or `smoothly`, which is along a path that carries a derivative.

    With `guards`, an operation also depends on the flags that say whether it is taken.
    """

    def __init__(self, block: Block, *, guards: bool = False):
        self._parents, self._children = defaultdict(list), defaultdict(list)
        for parent, child, passes in _edges(block, guards):
            smooth = passes and _floating(parent) and _floating(child)
            self._parents[child].append((parent, smooth))
            self._children[parent].append((child, smooth))

    def before(self, start: Iterable[Var], *, smoothly: bool = False) -> set[Var]:
        return _reach(self._parents, start, smoothly)

    def after(
        self,
        start: Iterable[Var],
        *,
        smoothly: bool = False,
        through: Callable[[Var], bool] | None = None,
    ) -> set[Var]:
        """With `through`, only along paths whose variables all pass that test."""
        return _reach(self._children, start, smoothly, through)


_IS_FLOAT: dict = {}


def _floating(var: Var) -> bool:
    # JAX's test of a dtype is slow, and a flow asks it of every edge.
    if var.dtype not in _IS_FLOAT:
        _IS_FLOAT[var.dtype] = var.is_float
    return _IS_FLOAT[var.dtype]


def _edges(block: Block, guards: bool) -> Iterator[tuple[Var, Var, bool]]:
    """(parent, child, whether a derivative passes from one to the other)."""
    for node in block:
        if guards:
            yield from ((flag, var, False) for flag in node.guards for var in node.outputs)
        if isinstance(node, Node):
            passes = node.op not in STEPS or node.assumed_smooth
            yield from ((a, b, passes) for a in node.inputs for b in node.outputs)
            continue
        yield from ((outer, inner, True) for outer, inner in node.shared + node.sliced)
        yield from ((inner, outer, True) for outer, inner in node.stacked)
        for c in node.carries:
            yield from [(c.first, c.entering, True), (c.first, c.last, False)]
            yield from [(c.leaving, c.entering, True), (c.leaving, c.last, True)]
        yield from _edges(node.body, guards)


def _reach(
    edges: dict[Var, list], start: Iterable[Var], smoothly: bool, through: Callable | None = None
) -> set[Var]:
    seen = set(start)
    pending = list(seen)
    while pending:
        for var, smooth in edges.get(pending.pop(), ()):
            if var not in seen and (smooth or not smoothly) and (not through or through(var)):
                seen.add(var)
                pending.append(var)
    return seen


def keep(block: Block, live: set[Var]) -> Block:
    """The operations that make `live`, a set that holds all that its members depend on."""
    kept: Block = []
    for node in block:
        if live.isdisjoint(node.outputs):
            continue
        if isinstance(node, Scan):
            node = node.but(
                shared=[pair for pair in node.shared if pair[1] in live],
                carries=[c for c in node.carries if c.entering in live or c.last in live],
                sliced=[pair for pair in node.sliced if pair[1] in live],
                stacked=[pair for pair in node.stacked if pair[0] in live],
                body=keep(node.body, live),
            )
        kept.append(node)
    return kept


def pruned(graph: Graph, outputs: Sequence[Var] | None = None, *, guards: bool = False) -> Graph:
    """The part of the graph that its outputs need, or that these do.

    A graph that is still to be searched for switches must keep its `guards`.
    """
    outputs = list(graph.outputs if outputs is None else outputs)
    live = Flow(graph.block, guards=guards).before(outputs)
    return Graph(graph.inputs, keep(graph.block, live), outputs)
