"""A model as a graph: what it computes, and where it jumps or bends."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._errors import ModelError
from .._graph import (
    Flow,
    Graph,
    Node,
    Var,
    primitives,
    pruned,
    replacing,
    to_graph,
    walk,
    without_assertions,
    without_repeats,
)
from .discrete.decisions import Decision, find_decisions
from .discrete.scores import Scores
from .editing import Editor
from .ratio.holding import Held, hold
from .ratio.smoothing import Twin, twin_of
from .signals.counters import sliced_by_counters
from .signals.finding import Form, exact_at_ties, find_switches, flattened, idle_at_the_end
from .signals.gates import gated
from .signals.nans import exposing_infinite_slopes, is_partial, roots, with_guarded_derivatives
from .signals.refusals import refuse_unreadable
from .signals.sides import Sides, program_times
from .switch import Switch

Params = dict[str, PyTree]
Point = Float[Array, " inputs"]

# Which kinks to list beside the jumps: those feeding a jump, those bending the result, or both.
Kinks = Literal["none", "feeding", "bending", "all"]

MAX_SWITCHES = 1_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class Switches:
    """Functions of (params, point, discrete draws) that are zero on a model's switches.

    Attributes:
        point: The position of the continuous draws among the graph's inputs.
        whole: The graph of the signals, of `thresholds`, and of the model's result, in that order.
        thresholds: How many variables set the chances of the discrete draws that were left out.
    """

    graph: Graph
    sites: list[Switch]
    point: int
    whole: Graph
    thresholds: int

    def by_site(self, params: Params, point: Point, discrete: PyTree) -> list[Float[Array, " _"]]:
        signals = self.graph(*jax.tree.leaves((params, point, discrete)))
        return [jnp.ravel(signal).astype(point.dtype) for signal in signals]

    def __call__(self, params: Params, point: Point, discrete: PyTree) -> Float[Array, " rows"]:
        return jnp.concatenate([point[:0], *self.by_site(params, point, discrete)])

    @property
    def size(self) -> int:
        return sum(site.size for site in self.sites)

    def rows(self, test: Callable[[Switch], Any]) -> Bool[np.ndarray, " rows"]:
        """For each row, whether its site passes `test`."""
        passed = np.array([bool(test(site)) for site in self.sites], bool)
        return np.repeat(passed, [site.size for site in self.sites])

    @property
    def jump_lines(self) -> str:
        return "; ".join(dict.fromkeys(site.line for site in self.sites if site.jumps))


class Program:
    """The trace of `fn(params, point, discrete)`, an array, where `point` has the continuous draws.

    Several methods take `scoring`. With it, a decision that is a discrete draw
    (`discrete/decisions.py`) is left to the score; without, it is a switch like any other. A count
    always gets the score.

    Attributes:
        asserts: Whether the model has assertions, which this program leaves out.
        has_roots: Whether it takes a root, whose slope at zero is replaced (`signals/nans.py`).
    """

    def __init__(self, closed: Any, params: Params):
        self._names = [name for name in sorted(params) for _ in jax.tree.leaves(params[name])]
        self._point = len(self._names)
        self._found: dict[tuple, Any] = {}
        graph = pruned(to_graph(closed), guards=True)
        plain = without_assertions(graph)
        self.asserts = plain is not None
        graph = without_repeats(pruned(plain or graph, guards=True))
        parameters, draws = graph.inputs[: self._point], [graph.inputs[self._point]]
        refuse_unreadable(graph, parameters, draws)

        graph = sliced_by_counters(graph, Flow(graph.block).after(draws))
        flow = Flow(graph.block)
        self._varying = flow.after(draws, smoothly=True)
        self._moving = self._varying | flow.after(parameters, smoothly=True)
        graph = _with_true_derivatives(graph, self._varying)
        self.has_roots = bool(roots(graph, self._moving))
        self._readable = with_guarded_derivatives(graph, self._moving)
        self.graph = pruned(self._readable)

    def __call__(self, params: Params, point: Point, discrete: PyTree) -> Array:
        return jnp.asarray(self.graph(*jax.tree.leaves((params, point, discrete)))[0])

    @property
    def size(self) -> int:
        return self.graph.outputs[0].size

    @property
    def piecewise_constant(self) -> bool:
        """Whether the result is constant, between switches, in the continuous draws."""
        return self.graph.outputs[0] not in self._varying

    @property
    def doubtful_lines(self) -> list[str]:
        """Where the draws pass through an operation that is not continuous everywhere."""
        lines = [
            node.source.line
            for node, _ in walk(self.graph.block)
            if not node.assumed_smooth
            and not self._varying.isdisjoint(node.inputs[1:] if node.op == "div" else node.inputs)
            and node.op not in primitives.CONTINUOUS
            and (node.op != "integer_pow" or is_partial(node))
        ]
        return list(dict.fromkeys(lines))

    @property
    def scores_only(self) -> bool:
        """Whether the parameters reach the result through nothing but discrete draws."""
        moved = Flow(self.graph.block).after(self.graph.inputs[: self._point], smoothly=True)
        tests = [node for node, _ in walk(self.graph.block) if node.op in primitives.EQUALITIES]
        direct = moved.intersection([*self.graph.outputs, *(v for n in tests for v in n.inputs)])
        return not direct and not any(site.moved_by for site in self.switches(scoring=True).sites)

    @property
    def differentiable_once(self) -> bool:
        """Whether JAX lacks a second derivative of it, as it does for `gammainc` in its shape."""
        nodes = (node for node, _ in walk(self.graph.block) if not node.assumed_smooth)
        return any(n.op in ("igamma", "igammac") and n.inputs[0] in self._moving for n in nodes)

    def leaves_moving_a_jump(self) -> list[bool]:
        """For each leaf of the parameters, whether some jump depends on it."""
        switches = self.switches(kinks="none")
        feeding = Flow(switches.graph.block).before(switches.graph.outputs, smoothly=True)
        return [var in feeding for var in switches.graph.inputs[: self._point]]

    def editor(self, unfold: bool = True) -> Editor:
        """A fresh copy of the graph, to add to."""
        graph = self._readable.copy()
        return Editor(graph, [graph.inputs[self._point]], unfold)

    def cached(self, make: Callable[..., Any], *options: Any) -> Any:
        """`make(*options)`, for an analysis of this program that several estimators ask for."""
        if (key := (make.__qualname__, *options)) not in self._found:
            self._found[key] = make(*options)
        return self._found[key]

    def switches(
        self, *, kinks: Kinks = "feeding", form: Form = "plain", scoring: bool = False
    ) -> Switches:
        """The jumps that reach the result and depend on a continuous draw, and some kinks."""
        return self.cached(self._switches, kinks, form, scoring)

    def sides(self, *, scoring: bool, kinks: Kinks = "none", form: Form = "plain") -> Sides:
        """The jumps and some kinks, for telling which of them lie between two runs."""
        return self.cached(self._sides, scoring, kinks, form)

    def scores(self, name: str, *, scoring: bool, carried: bool) -> Scores:
        """The discrete draws that the parameters `name` move or, if `carried`, the inputs do."""
        return self.cached(self._scores, name, scoring, carried)

    def discrete(self, *, scoring: bool) -> tuple[Bool[np.ndarray, " inputs"], bool]:
        """Which inputs make discrete draws, and whether the others move their probabilities."""
        return self.cached(self._discrete, scoring)

    def held(self, name: str, order: int) -> Held | None:
        """The model with the parameters `name` held where they enter, if that holds its jumps."""
        return self.cached(self._held, name, order)

    def twin(self, places: tuple[int, ...] | None = None) -> Twin | None:
        """A smoothed twin that is continuous in the inputs, or in the results at these `places`."""
        return self.cached(self._twin, places)

    def _twin(self, places: tuple[int, ...] | None) -> Twin | None:
        return twin_of(self.editor(unfold=False), places)

    def _held(self, name: str, order: int) -> Held | None:
        return hold(editor := self.editor(unfold=False), self.leaves(editor.graph, name), order)

    def leaves(self, graph: Graph, name: str) -> list[Var]:
        return [var for other, var in zip(self._names, graph.inputs, strict=False) if other == name]

    def _discrete(self, scoring: bool) -> tuple[np.ndarray, bool]:
        decisions, discrete = find_decisions(editor := self.editor(), counts_only=not scoring)
        return discrete, any(not editor.varying.isdisjoint(d.parameters) for d in decisions)

    def _scores(self, name: str, scoring: bool, carried: bool) -> Scores:
        decisions, _ = find_decisions(editor := self.editor(), counts_only=not scoring)
        moving = editor.flow.after(self.leaves(editor.graph, name), smoothly=True)
        return Scores(editor, decisions, moving | editor.varying if carried else moving)

    def _sides(self, scoring: bool, kinks: Kinks, form: Form) -> Sides:
        times = program_times((editor := self.editor()).graph.block)
        decisions, discrete = find_decisions(editor, counts_only=not scoring)
        found = _listed(editor, kinks, form, decisions)
        exact_at_ties(editor)
        return Sides(editor, found, decisions, ~discrete, times)

    def _switches(self, kinks: Kinks, form: Form, scoring: bool) -> Switches:
        editor = self.editor()
        decisions = (
            find_decisions(editor, counts_only=not scoring)[0]
            if scoring or form == "spread"
            else []
        )
        found = _listed(editor, kinks, form, decisions)
        if form == "spread":
            moved = editor.flow.after(editor.graph.inputs[: self._point], smoothly=True)
            found = [gated(editor, switch, moved) for switch in found]
        if form != "folded":  # A search for roots takes derivatives exactly on a switch.
            exact_at_ties(editor)
            found = [flattened(editor, switch) for switch in found]
        lifted = [editor.lift(switch.signal, switch.node, switch.loops) for switch in found]
        thresholds = [
            editor.lift(var, decision.place, decision.loops)
            for decision in decisions
            for var in decision.parameters
            if var in editor.varying
        ]
        whole = pruned(editor.graph, [*lifted, *thresholds, *editor.graph.outputs])
        lifted = [
            editor.emit((), lambda steps: steps[:-1], var) if switch.idle_at_the_end else var
            for switch, var in zip(found, lifted, strict=True)
        ]
        graph = pruned(editor.graph, lifted)
        switches = Switches(graph, self._moved(graph, found), self._point, whole, len(thresholds))
        if switches.size > MAX_SWITCHES:
            raise ModelError(
                f"fn has {switches.size:,} jumps and kinks in one run, the most at "
                f"{max(switches.sites, key=lambda site: site.size).line}; the limit is "
                f"{MAX_SWITCHES:,}. Write fn for one run, and leave the repetitions to n_samples."
            )
        return switches

    def _moved(self, graph: Graph, switches: list[Switch]) -> list[Switch]:
        flow = Flow(graph.block)
        moved = {
            name: flow.after(self.leaves(graph, name), smoothly=True) for name in {*self._names}
        }
        return [
            switch.but(moved_by=frozenset(name for name in moved if var in moved[name]))
            for switch, var in zip(switches, graph.outputs, strict=True)
        ]

    def exposing_infinite_slopes(self) -> Graph | None:
        """See `signals/nans.py`. None unless theta moves a root."""
        moved = Flow(self.graph.block).after(self.leaves(self.graph, "theta"), smoothly=True)
        return exposing_infinite_slopes(self.graph, moved) if roots(self.graph, moved) else None

    def first_nans(self) -> tuple[list[str], Callable[..., Bool[Array, " lines"]]]:
        """Source lines, and a function that tells which of them make NaN or infinity in a run."""
        editor = self.editor()
        nodes = [
            (node, loops)
            for node, loops in editor.nodes
            if not node.assumed_smooth and node.outputs[0] in editor.live
        ]
        nodes = [
            (n, loops)
            for n, loops in nodes
            if is_partial(n) or n.op in ("exp", "cholesky", "smooth_call")
        ]

        def born(result: Any, *operands: Any) -> Any:
            finite = [jnp.isfinite(x).all() for x in operands]
            return ~jnp.isfinite(result).all() & jnp.stack(finite).all()

        flags = [
            editor.lift(editor.emit(loops, born, node.outputs[0], *node.inputs), node, loops)
            for node, loops in nodes
        ]
        graph = pruned(editor.graph, flags)

        def run(*arguments: PyTree) -> Array:
            return jnp.asarray([jnp.any(x) for x in graph(*jax.tree.leaves(arguments))], bool)

        return [node.source.line for node, _ in nodes], run


def _with_true_derivatives(graph: Graph, varying: set[Var]) -> Graph:
    nodes = [node for node, _ in walk(graph.block)]
    inner = {var for node in nodes if node.assumed_smooth for var in node.inputs}

    def rule(node: Node) -> Node:
        # The estimators need true derivatives. But the user may hold a function of theta still, and
        # a solver may freeze its step sizes, since its result hardly depends on them.
        kept = node.assumed_smooth or (node.source.in_solver and not node.source.by_user)
        asked = node.source.by_user and node.inputs[:1] and node.inputs[0] not in varying
        if node.op == "stop_gradient" and not (kept or asked):
            return node.but(apply=lambda value: [value])
        # JAX's own rule drops every derivative where the operand rests on a bound.
        if node.op == "clamp" and node.outputs[0].is_float:
            return node.but(apply=lambda low, x, high: [jnp.minimum(jnp.maximum(x, low), high)])
        # A sign that a smooth function hands out, as `logsumexp` can, is no numerical branch.
        if node.op == "sign" and node.outputs[0] not in inner and not node.source.in_solver:
            return node.but(assumed_smooth=False)
        return node

    return replacing(graph, {node: rule(node) for node in nodes})


def _listed(editor: Editor, kinks: Kinks, form: Form, scored: list[Decision]) -> list[Switch]:
    found = find_switches(editor, form, {node for decision in scored for node in decision.nodes})
    targets = [s.signal for s in found if s.jumps] if kinks in ("feeding", "all") else []
    targets += editor.graph.outputs if kinks in ("bending", "all") else []
    bent = Flow(editor.graph.block).before(targets, smoothly=True)
    return [
        s if s.jumps else s.but(idle_at_the_end=idle_at_the_end(s, bent, {*targets}))
        for s in found
        if s.signal.size and (s.jumps or bent & {*s.node.outputs})
    ]
