"""A model as a graph: what it computes, and where it jumps or bends."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._errors import ModelError
from . import primitives, rules
from .editing import Editor, Signal
from .folding import fold
from .graph import Flow, Graph, Node, Var, walk
from .refusals import refuse_unreadable
from .spreading import gated, spread
from .tracing import to_graph

Params = dict[str, PyTree]
Point = Float[Array, " inputs"]

MAX_SWITCHES = 1_000_000


@dataclasses.dataclass(frozen=True)
class Site:
    """One operation's switches: `size` of them, over its elements and the steps of its loops."""

    source: str
    op: str
    size: int
    jumps: bool
    periodic: bool
    moved_by: frozenset[str]


@dataclasses.dataclass(frozen=True, eq=False)
class Switches:
    """Functions of (params, point, discrete draws) that are zero on a model's switches."""

    graph: Graph
    sites: list[Site]
    point: int  # The position of the continuous draws among the graph's inputs.

    def by_site(self, params: Params, point: Point, discrete: PyTree) -> list[Float[Array, " _"]]:
        signals = self.graph(*jax.tree.leaves((params, point, discrete)))
        return [jnp.ravel(signal).astype(point.dtype) for signal in signals]

    def __call__(self, params: Params, point: Point, discrete: PyTree) -> Float[Array, " rows"]:
        return jnp.concatenate([point[:0], *self.by_site(params, point, discrete)])

    @property
    def size(self) -> int:
        return sum(site.size for site in self.sites)

    def rows(self, test: Callable[[Site], Any]) -> Bool[np.ndarray, " rows"]:
        """For each row, whether its site passes `test`."""
        passed = np.array([bool(test(site)) for site in self.sites], bool)
        return np.repeat(passed, [site.size for site in self.sites])

    def moves_a_jump(self, names: Collection[str]) -> bool:
        return any(site.jumps and site.moved_by.intersection(names) for site in self.sites)

    @property
    def jump_lines(self) -> str:
        return "; ".join(dict.fromkeys(site.source for site in self.sites if site.jumps))


class Program:
    """The trace of `fn(params, point, discrete)`, an array, at arguments shaped like these."""

    def __init__(self, fn: Callable[..., Array], params: Params, point: Point, discrete: PyTree):
        self._closed = jax.make_jaxpr(fn)(params, point, discrete)
        self._names = [name for name in sorted(params) for _ in jax.tree.leaves(params[name])]
        self._point = len(self._names)
        self.graph = self._fresh()
        self.graph = self.graph.computing(self.graph.outputs)
        refuse_unreadable(self.graph, self.graph.inputs[: self._point], self._draws(self.graph))

    def _draws(self, graph: Graph) -> list[Var]:
        return [graph.inputs[self._point]]

    def _fresh(self) -> Graph:
        graph = to_graph(self._closed)
        varying = Flow(graph.block).after(self._draws(graph), smoothly=True)
        for node, _ in walk(graph.block):
            # The weights need the true derivatives of whatever depends on the draws.
            if node.op == "stop_gradient" and not node.quiet and node.inputs[0] in varying:
                node.apply = lambda value: [value]
        return graph

    def __call__(self, params: Params, point: Point, discrete: PyTree) -> Array:
        return jnp.asarray(self.graph(*jax.tree.leaves((params, point, discrete)))[0])

    @property
    def size(self) -> int:
        return self.graph.outputs[0].size

    @property
    def longest_loop(self) -> int:
        loops = (
            loop for node, around in walk(self.graph.block) for loop in around if not node.quiet
        )
        return max((loop.length for loop in loops), default=0)

    @functools.cached_property
    def piecewise_constant(self) -> bool:
        """Whether the result is constant, between switches, in the continuous draws."""
        varying = Flow(self.graph.block).after(self._draws(self.graph), smoothly=True)
        return self.graph.outputs[0] not in varying

    def leaves_moving_a_jump(self) -> list[bool]:
        """For each leaf of the parameters, whether some jump depends on it."""
        switches = self.switches(kinks="none")
        feeding = Flow(switches.graph.block).before(switches.graph.outputs, smoothly=True)
        return [var in feeding for var in switches.graph.inputs[: self._point]]

    def switches(
        self,
        *,
        kinks: Literal["none", "feeding", "bending", "all"] = "feeding",
        form: Literal["plain", "spread", "folded"] = "plain",
    ) -> Switches:
        """The jumps that reach the result and depend on a continuous draw, and some kinks.

        Those kinks are the ones `feeding` a jump, the ones `bending` the result, or `all`.
        """
        editor = Editor(graph := self._fresh(), self._draws(graph))
        nodes = [
            (node, loops)
            for node, loops in editor.nodes
            if not node.quiet
            and editor.live.intersection(node.outputs)
            and editor.varying.intersection(node.inputs)
        ]
        # Two floats are equal with positive probability only on a flat piece that some kink
        # made, so a test for equality turns the kinks before it into jumps.
        tests = [node for node, _ in nodes if _tests_equality(node)]
        compared = editor.flow.before((v for node in tests for v in node.inputs), smoothly=True)
        compared |= {
            var
            for node, _ in nodes
            for var in rules.may_cancel(node, editor.producer, editor.varying)
        }
        nan_tests = (node.inputs[0] for node in tests if len(set(node.inputs)) == 1)
        checked = editor.flow.before(nan_tests, smoothly=True)

        signals: list[Signal] = []
        for node, loops in nodes:
            if node.op in primitives.ORDERINGS and form != "plain":
                signals += spread(editor, node, loops) if form == "spread" else []
                continue
            found = rules.rules(node, editor.live)
            found += rules.hidden_rules(node, editor.producer.get(node.inputs[0]))
            found += rules.domain_rules(node) if node.outputs[0] in checked else []
            for rule in found:
                if editor.varying.intersection(rule.operands):
                    var = editor.emit(loops, rule.signal, *rule.operands)
                    jumps = rule.jumps or node.outputs[0] in compared
                    signals.append(Signal(var, loops, node, jumps, rule.periodic))
        if form == "folded":
            signals += fold(editor, {node for node, _ in nodes})

        targets = [s.var for s in signals if s.jumps] if kinks in ("feeding", "all") else []
        targets += graph.outputs if kinks in ("bending", "all") else []
        bent = Flow(graph.block).before(targets, smoothly=True)
        signals = [s for s in signals if s.var.size and (s.jumps or bent & {*s.node.outputs})]
        idle = {s.node for s in signals if not s.jumps and _idle_at_the_end(s, bent, {*targets})}
        if form == "spread":
            moved = editor.flow.after(graph.inputs[: self._point], smoothly=True)
            signals = [gated(editor, signal, moved) for signal in signals]
        # A comparison with NaN is a mistake, unless the model tests for NaN, and so stays NaN.
        # Any other NaN here is a tie of two infinities, which is nowhere near its switch.
        signals = [
            signal
            if signal.node.op in primitives.ORDERINGS | primitives.STEPS and not checked
            else dataclasses.replace(signal, var=editor.emit(signal.loops, _far_if_nan, signal.var))
            for signal in signals
        ]
        lifted = [editor.lift(signal) for signal in signals]
        lifted = [
            editor.emit((), lambda steps: steps[:-1], var) if signal.node in idle else var
            for signal, var in zip(signals, lifted, strict=True)
        ]
        return self._collect(editor.graph.computing(lifted), signals)

    def _collect(self, graph: Graph, signals: list[Signal]) -> Switches:
        flow = Flow(graph.block)
        leaves = list(zip(self._names, graph.inputs, strict=False))
        moved = {
            name: flow.after((var for other, var in leaves if other == name), smoothly=True)
            for name in set(self._names)
        }
        sites = [
            Site(
                signal.node.source,
                signal.node.op,
                var.size,
                signal.jumps,
                signal.periodic,
                frozenset(name for name in moved if var in moved[name]),
            )
            for signal, var in zip(signals, graph.outputs, strict=True)
        ]
        switches = Switches(graph, sites, self._point)
        if switches.size > MAX_SWITCHES:
            raise ModelError(
                f"fn has {switches.size:,} jumps and kinks in one run, the most at "
                f"{max(sites, key=lambda site: site.size).source}; the limit is {MAX_SWITCHES:,}. "
                "Write fn for a single run, and leave the repetitions to n_samples."
            )
        return switches


def _idle_at_the_end(kink: Signal, bent: set[Var], targets: set[Var]) -> bool:
    """Whether a kink in a loop matters to later steps only, so that its last does not."""
    if len(kink.loops) != 1 or (loop := kink.loops[0]).reverse or loop.length < 2:
        return False
    reached = Flow(loop.body).after(kink.node.outputs, smoothly=True)
    exits = loop.stacked + [(c.last, c.leaving) for c in loop.carries]
    leaves = any(inner in reached and outer in bent for outer, inner in exits)
    return not leaves and not reached & targets


def _far_if_nan(signal: Array) -> Array:
    return jnp.where(jnp.isnan(signal), jnp.inf, signal)


def _tests_equality(node: Node) -> bool:
    to_bool = node.op == "convert_element_type" and node.outputs[0].dtype == bool
    return node.op in primitives.EQUALITIES or to_bool
