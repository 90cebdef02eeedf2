"""A model's switches as a function of one stage: of its state, its inputs, and its constants."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._graph import (
    INLINED,
    Block,
    Constants,
    Flow,
    Graph,
    Node,
    Scan,
    Var,
    as_scan,
    emit,
    marked,
    primitives,
    pruned,
    take_rows,
    to_graph,
)
from ..discrete.scores import describes
from ..program import Params, Point, Switches
from .chunks import Chunker, NotStepwise, Slice

_LONGEST_STAGE = 32  # Steps from one test to the next.
_LONGEST_LAG = 2  # Stages from an input to the first switch that it moves.

# From some columns to how far their inputs are from the run's own; None if they stay.
Move = Callable[[Int[np.ndarray, "..."]], Float[Array, "..."] | None]


class Arguments(NamedTuple):
    """The stage function's arguments for a whole path, or for one stage.

    A slice that holds draws is a list of its values and their first two derivatives in the inputs.
    That is all that a field needs of a distribution, so none has to be evaluated inside the loop.
    The same structure also holds their tangents, and flags that say which have any.
    """

    shared: list[Any]
    state: list[Any]
    slices: list[list[Any]]


class Result(NamedTuple):
    """Of one stage: arrays, or the variables that stand for them."""

    signals: list[Any]
    thresholds: list[Any]
    state: list[Any]
    outputs: list[Any]


class Stepwise:
    """Cuts a path into stages. A model with no path, or none that can be cut, is one stage.

    Attributes:
        sites: The positions among `switches.sites` of those that go stage by stage.
        last_rows: For each of those, its rows in the last stage.
        inputs: The inputs that each stage reads, one column for each.
        movable: For each column, whether no other stage depends on it except through the state.
        series: Equal for columns that are the same draw in the successive steps of a stage.
    """

    def __init__(self, switches: Switches, wanted: Sequence[bool]):
        """`wanted` says which sites to include."""
        graph = _with_plain_loops(switches.whole)
        self._point, self._outer = switches.point, graph
        point, count = graph.inputs[switches.point], len(switches.sites)
        signals = {k: graph.outputs[k] for k in range(count) if wanted[k]}
        thresholds = list(graph.outputs[count : count + switches.thresholds])
        best = _best_cut(graph, point, signals)
        if best is None:
            self.stages, self.sites, self._carries, self._outputs = 1, list(signals), [], []
            everything = np.arange(point.size)[None]
            self._slices = [Slice(point, everything, point, everything)]
            self._shared = [(var, var) for var in graph.inputs if var is not point]
            block, inner, blocked = graph.block, list(signals.values()), set()
            self.last_rows = [np.arange(var.size) for var in inner]
        else:
            chunker, found = best
            self.stages, self.sites = chunker.stages, list(found)
            inner, self.last_rows = ([pair[k] for pair in found.values()] for k in (0, 1))
            mapped = [_in_stages(chunker, var) for var in thresholds]
            thresholds = [pair[0] for pair in mapped if pair]
            block, self._carries, self._outputs = chunker.block, chunker.carries, chunker.outputs
            needed = [*inner, *thresholds, *self._outputs, *(c.leaving for c in self._carries)]
            live = Flow(block).before(needed)
            self._slices = [each for each in chunker.slices if each.inner in live]
            self._shared = [pair for pair in chunker.shared.items() if pair[1] in live]
            outside = [outer for outer, _ in self._shared] + [c.first for c in self._carries]
            blocked = chunker.inputs_behind(outside)
        self.starts_at_random, self.has_thresholds = bool(blocked), bool(thresholds)

        inputs = [var for _, var in self._shared] + [c.entering for c in self._carries]
        inputs += [each.inner for each in self._slices]
        result = Result(inner, thresholds, [c.leaving for c in self._carries], self._outputs)
        variables, self._structure = jax.tree.flatten(result)
        self._graph, self._signals = pruned(Graph(inputs, block, variables)), inner
        self._find_columns(point.size, blocked)

    def _find_columns(self, size: int, blocked: set[int]) -> None:
        drawn = [each for each in self._slices if each.inputs is not None]
        columns = [np.zeros((self.stages, 0), int)]
        columns += [np.reshape(e.inputs, (self.stages, -1)) for e in drawn if e.inputs is not None]
        self.inputs, which = np.unique(np.concatenate(columns, axis=1), axis=1, return_inverse=True)
        times = np.bincount(self.inputs.ravel(), minlength=size)
        times[list(blocked)] += 1
        self.movable: Bool[np.ndarray, " columns"] = (times[self.inputs] == 1).all(axis=0)
        self.series = np.arange(self.inputs.shape[1])
        self._columns: dict[Var, np.ndarray] = {}
        for each, part in zip(
            drawn, np.split(which.ravel(), np.cumsum([e.inner.size for e in drawn])), strict=False
        ):
            self._columns[each.inner] = own = part.reshape(each.inner.shape)
            if each.axis is not None:
                self.series[own] = own.min(axis=each.axis, keepdims=True)

    @property
    def described(self) -> list[bool]:
        """For each variable of the state, whether it says something about the run."""
        return [describes(carry.entering) for carry in self._carries]

    @property
    def has_flags(self) -> bool:
        return any(carry.entering.dtype == bool for carry in self._carries)

    @property
    def has_outputs(self) -> bool:
        return bool(self._outputs)

    @functools.cached_property
    def totals(self) -> list[bool]:
        """For each variable of the state, whether it is a number that only its own update reads."""
        flow, leaving = Flow(self._graph.block), {carry.leaving for carry in self._carries}
        exits = leaving | {*self._signals, *self._outputs}
        return [
            describes(c.entering)
            and c.entering.dtype != bool
            and flow.after([c.entering]) & exits == {c.leaving}
            for c in self._carries
        ]

    def lags(self) -> list[int | None]:
        """For each site, how many stages pass before an input moves it; None if too many do."""
        flow = Flow(self._graph.block)
        reached = flow.after(self._columns, smoothly=True)
        lags: list[int | None] = [None] * len(self._signals)
        for lag in range(_LONGEST_LAG + 1):
            lags = [
                lag if old is None and var in reached else old
                for old, var in zip(lags, self._signals, strict=True)
            ]
            reached = flow.after(
                (c.entering for c in self._carries if c.leaving in reached), smoothly=True
            )
        return lags

    def reads_own_draws(self) -> list[bool]:
        """For each site, whether it depends in any way on the draws of its own stage."""
        reached = Flow(self._graph.block).after(self._columns)
        return [var in reached for var in self._signals]

    def is_additive(self, site: int) -> bool:
        """Whether a site's signal is a normal input of its own stage times a known number other
        than zero, plus terms that no input of that stage enters."""
        block, var = self._graph.block, self._signals[site]
        drawn, known = Flow(block).after(self._columns), Constants(block)
        producers = {output: node for node in block for output in node.outputs}
        while isinstance(node := producers.get(var), Node):
            # Our own `where`s only blank a signal that is exactly on its switch, or has no say.
            blanks = node.assumed_smooth and node.op == "select_n"
            operands = node.inputs[1:] if blanks else node.inputs
            if len(path := [each for each in operands if each in drawn]) != 1:
                return False
            var, others = path[0], [known(each) for each in operands if each is not path[0]]
            scales = node.op == "mul" or (node.op == "div" and var is operands[0])
            # A distribution's own scale is not known here, but it may not be zero.
            scales = scales and (
                node.source.in_input or (others[0] is not None and others[0].all())
            )
            picks = node.op in primitives.SELECTIONS and all(x is not None for x in others)
            if not (blanks or scales or picks or node.op in ("add", "sub", "neg", "copy")):
                return False
        return any(each.inner is var and each.draw is None for each in self._slices)

    def moving(self, leaves: Sequence[bool], *, draws: bool) -> Arguments:
        """Which arguments can have a tangent, if these leaves of the parameters have one.

        With `draws` the inputs have one as well. The state has one wherever a stage's inputs do.
        """
        sources = [var for var, moves in zip(self._outer.inputs, leaves, strict=False) if moves]
        sources += [self._outer.inputs[self._point]] if draws else []
        outside = Flow(self._outer.block).after(sources, smoothly=True)
        shared = [outer in outside for outer, _ in self._shared]
        slices = [each.outer in outside for each in self._slices]
        inside = {inner for outer, inner in self._shared if outer in outside} | set(self._columns)
        inside |= {each.inner for each in self._slices if each.outer in outside}
        inside |= {c.entering for c in self._carries if c.first in outside}
        flow = Flow(self._graph.block)
        while True:
            reached = flow.after(inside, smoothly=True)
            if not (more := {c.entering for c in self._carries if c.leaving in reached} - inside):
                break
            inside |= more
        state = [c.entering in inside and c.entering.is_float for c in self._carries]
        rows = [
            [moves] * (3 if e.draw else 1) for e, moves in zip(self._slices, slices, strict=True)
        ]
        return Arguments(shared, state, rows)

    def arguments(self, params: Params, point: Point, discrete: PyTree) -> Arguments:
        """For the whole path: each slice has a leading axis of stages."""
        wanted = [outer for outer, _ in self._shared] + [c.first for c in self._carries]
        wanted += [v for e in self._slices for v in (e.draw.inputs if e.draw else [e.outer])]
        results = pruned(self._outer, wanted)(*jax.tree.leaves((params, point, discrete)))
        values = dict(zip(wanted, map(jnp.asarray, results), strict=True))

        def rows(each: Slice) -> list[Array]:
            series = (
                _taylor(each.draw, [values[v] for v in each.draw.inputs])
                if each.draw
                else [values[each.outer]]
            )
            return [take_rows(x.reshape(-1), each.positions) for x in series]

        shared = [values[outer] for outer, _ in self._shared]
        return Arguments(
            shared, [values[c.first] for c in self._carries], list(map(rows, self._slices))
        )

    def __call__(self, arguments: Arguments, move: Move | None) -> Result:
        """One stage."""
        slices = []
        for each, (value, *slopes) in zip(self._slices, arguments.slices, strict=True):
            offset = move(self._columns[each.inner]) if move and each.inputs is not None else None
            if offset is not None:
                value += (
                    offset * (slopes[0] + offset * slopes[1] / 2) if slopes else offset
                ).astype(value.dtype)
            slices.append(value)
        results = self._graph(*arguments.shared, *arguments.state, *slices)
        return jax.tree.unflatten(self._structure, map(jnp.asarray, results))


def _taylor(draw: Node, operands: list[Array]) -> list[Array]:
    def value_and_slope(z: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda z: draw.apply(*operands[:-1], z)[0], (z,), (jnp.ones_like(z),))

    (value, slope), (_, bend) = jax.jvp(
        value_and_slope, (operands[-1],), (jnp.ones_like(operands[-1]),)
    )
    return [value, slope, bend]


def _with_plain_loops(graph: Graph) -> Graph:
    """With a `cumsum` or its like as a scan, and an elementwise call inlined."""

    def plain(node: Node | Scan) -> Block:
        nodes: Block = []
        if isinstance(node, Node) and node.op in primitives.CUMULATIVE and node.outputs[0].is_float:
            results = [emit(nodes, functools.partial(as_scan, node), *node.inputs)]
            nodes = marked(Graph([], nodes, []), node.assumed_smooth).block
        elif isinstance(node, Node) and node.op == "smooth_call" and "call_jaxpr" in node.params:
            results = to_graph(node.params["call_jaxpr"], INLINED).inline(node.inputs, nodes)
            if not {made.op for made in nodes} <= primitives.POINTWISE | {"broadcast_in_dim"}:
                return [node]
        else:
            return [node]
        return [*nodes, *map(Node.copy, results, node.outputs)]

    return graph.but(block=[new for node in graph.block for new in plain(node)]).copy()


def _best_cut(graph: Graph, point: Var, signals: dict[int, Var]) -> tuple[Chunker, dict] | None:
    """The cut that serves the most sites and, among those, has the most stages."""
    varying = Flow(graph.block).after([point], smoothly=True)
    loops = [node for node in graph.block if isinstance(node, Scan) and not node.assumed_smooth]
    lengths = {loop.length for loop in loops if not loop.reverse and varying & {*loop.outputs}}
    best, most = None, 0
    for steps in sorted(lengths, reverse=True):
        sizes = {steps, *(size for var in signals.values() for size in var.shape)}
        for stages in sorted(sizes, reverse=True):
            if stages < 2 or steps % stages or steps // stages > _LONGEST_STAGE:
                continue
            chunker = Chunker(graph, point, steps, stages)
            found = {k: pair for k, var in signals.items() if (pair := _in_stages(chunker, var))}
            if len(found) > most and chunker.carries:
                best, most = (chunker, found), len(found)
            if most == len(signals):
                return best
    return best


def _in_stages(chunker: Chunker, var: Var) -> tuple[Var, Int[np.ndarray, " rows"]] | None:
    """A variable as the stage function computes it, and the last stage's elements of it."""
    for axis, size in enumerate(var.shape):
        start = int(size == chunker.steps + 1)  # A path may have its starting point in front.
        if (size - start) % chunker.stages == 0:
            index = np.arange(start, size).reshape(chunker.stages, -1)
            try:
                inner = chunker.rows(var, axis, index)
            except NotStepwise:
                continue
            return inner, np.take(np.arange(var.size).reshape(var.shape), index[-1], axis).ravel()
    return None
