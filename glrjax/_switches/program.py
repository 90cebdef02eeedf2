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
    Var,
    primitives,
    pruned,
    to_graph,
    walk,
    without_assertions,
    without_repeats,
)
from .discrete.decisions import Decision, find_decisions
from .discrete.scores import Scores
from .editing import Editor, Signal
from .ratio.holding import Held, hold
from .ratio.smoothing import Twin, twin_of
from .signals.counters import slice_by_counters
from .signals.finding import Form, exact_at_ties, find_signals, flattened, idle_at_the_end
from .signals.gates import gated
from .signals.nans import expose_infinite_slopes, guard_derivatives, is_partial
from .signals.refusals import refuse_unreadable
from .signals.sides import Sides, program_times

Params = dict[str, PyTree]
Point = Float[Array, " inputs"]

# Which kinks to list beside the jumps: those feeding a jump, those bending the result, or both.
Kinks = Literal["none", "feeding", "bending", "all"]

MAX_SWITCHES = 1_000_000


@dataclasses.dataclass(frozen=True)
class Site:
    """One operation's switches: `size` of them, over its elements and the steps of its loops.

    Attributes:
        moved_by: The keys of the parameters that move them.
        in_solver: Whether they lie inside a solver, as an event or a jump in a vector field does.
        signed: Whether the signals' signs tell the sides apart. The gaps of a sort do not.
    """

    source: str
    op: str
    size: int
    jumps: bool
    periodic: bool
    moved_by: frozenset[str]
    in_solver: bool
    signed: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Switches:
    """Functions of (params, point, discrete draws) that are zero on a model's switches.

    Attributes:
        point: The position of the continuous draws among the graph's inputs.
        whole: The graph of the signals, of `thresholds`, and of the model's result, in that order.
        thresholds: How many variables set the chances of the discrete draws that were left out.
    """

    graph: Graph
    sites: list[Site]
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

    def rows(self, test: Callable[[Site], Any]) -> Bool[np.ndarray, " rows"]:
        """For each row, whether its site passes `test`."""
        passed = np.array([bool(test(site)) for site in self.sites], bool)
        return np.repeat(passed, [site.size for site in self.sites])

    @property
    def jump_lines(self) -> str:
        return "; ".join(dict.fromkeys(site.source for site in self.sites if site.jumps))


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
        self.asserts = without_assertions(graph.block)
        self._readable = graph = without_repeats(pruned(graph, guards=True))
        parameters, draws = graph.inputs[: self._point], [graph.inputs[self._point]]
        refuse_unreadable(graph, parameters, draws)

        slice_by_counters(graph, Flow(graph.block).after(draws))
        flow = Flow(graph.block)
        self._varying = flow.after(draws, smoothly=True)
        self._moving = self._varying | flow.after(parameters, smoothly=True)
        _restore_derivatives(graph, self._varying)
        self.has_roots = guard_derivatives(graph, self._moving)
        self.graph = pruned(graph)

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

    def _cached(self, make: Callable[..., Any], *options: Any) -> Any:
        if (key := (make.__name__, *options)) not in self._found:
            self._found[key] = make(*options)
        return self._found[key]

    def switches(
        self, *, kinks: Kinks = "feeding", form: Form = "plain", scoring: bool = False
    ) -> Switches:
        """The jumps that reach the result and depend on a continuous draw, and some kinks."""
        return self._cached(self._switches, kinks, form, scoring)

    def sides(self, *, scoring: bool, kinks: Kinks = "none", form: Form = "plain") -> Sides:
        """The jumps and some kinks, for telling which of them lie between two runs."""
        return self._cached(self._sides, scoring, kinks, form)

    def scores(self, name: str, *, scoring: bool, carried: bool) -> Scores:
        """The discrete draws that the parameters `name` move or, if `carried`, the inputs do."""
        return self._cached(self._scores, name, scoring, carried)

    def discrete(self, *, scoring: bool) -> tuple[Bool[np.ndarray, " inputs"], bool]:
        """Which inputs make discrete draws, and whether the others move their probabilities."""
        return self._cached(self._discrete, scoring)

    def held(self, name: str, order: int) -> Held | None:
        """The model with the parameters `name` held where they enter, if that holds its jumps."""
        return self._cached(self._held, name, order)

    def twin(self, held: Held) -> Twin | None:
        """A smoothed twin that is continuous along the move which holds them."""
        return twin_of(self.editor(unfold=False), held.places)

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
        signals, _ = _listed(editor, kinks, form, decisions)
        exact_at_ties(editor)
        return Sides(editor, signals, decisions, ~discrete, times)

    def _switches(self, kinks: Kinks, form: Form, scoring: bool) -> Switches:
        editor = self.editor()
        decisions = (
            find_decisions(editor, counts_only=not scoring)[0]
            if scoring or form == "spread"
            else []
        )
        signals, idle = _listed(editor, kinks, form, decisions)
        if form == "spread":
            moved = editor.flow.after(editor.graph.inputs[: self._point], smoothly=True)
            signals = [gated(editor, signal, moved) for signal in signals]
        if form != "folded":  # A search for roots takes derivatives exactly on a switch.
            exact_at_ties(editor)
            signals = [flattened(editor, signal) for signal in signals]
        lifted = [editor.lift(signal.var, signal.node, signal.loops) for signal in signals]
        thresholds = [
            editor.lift(var, decision.place, decision.loops)
            for decision in decisions
            for var in decision.parameters
            if var in editor.varying
        ]
        whole = pruned(editor.graph, [*lifted, *thresholds, *editor.graph.outputs])
        lifted = [
            editor.emit((), lambda steps: steps[:-1], var) if signal.node in idle else var
            for signal, var in zip(signals, lifted, strict=True)
        ]
        graph = pruned(editor.graph, lifted)
        switches = Switches(graph, self._sites(graph, signals), self._point, whole, len(thresholds))
        if switches.size > MAX_SWITCHES:
            raise ModelError(
                f"fn has {switches.size:,} jumps and kinks in one run, the most at "
                f"{max(switches.sites, key=lambda site: site.size).source}; the limit is "
                f"{MAX_SWITCHES:,}. Write fn for one run, and leave the repetitions to n_samples."
            )
        return switches

    def _sites(self, graph: Graph, signals: list[Signal]) -> list[Site]:
        flow = Flow(graph.block)
        moved = {
            name: flow.after(self.leaves(graph, name), smoothly=True) for name in {*self._names}
        }
        return [
            Site(
                signal.node.source.line,
                signal.node.op,
                var.size,
                signal.jumps,
                signal.periodic,
                frozenset(name for name in moved if var in moved[name]),
                signal.node.source.in_solver,
                signal.side is None,
            )
            for signal, var in zip(signals, graph.outputs, strict=True)
        ]

    def exposing_infinite_slopes(self) -> Graph | None:
        """The graph as `expose_infinite_slopes` leaves it; None unless theta moves a root."""
        graph = self._readable.copy()
        moved = Flow(graph.block).after(self.leaves(graph, "theta"), smoothly=True)
        return pruned(graph) if expose_infinite_slopes(graph, moved) else None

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


def _restore_derivatives(graph: Graph, varying: set[Var]) -> None:
    nodes = [node for node, _ in walk(graph.block)]
    inner = {var for node in nodes if node.assumed_smooth for var in node.inputs}
    for node in nodes:
        # The estimators need true derivatives. But the user may hold a function of theta still, and
        # a solver may freeze its step sizes, since its result hardly depends on them.
        kept = node.assumed_smooth or (node.source.in_solver and not node.source.by_user)
        asked = node.source.by_user and node.inputs[:1] and node.inputs[0] not in varying
        if node.op == "stop_gradient" and not (kept or asked):
            node.apply = lambda value: [value]
        # JAX's own rule drops every derivative where the operand rests on a bound.
        if node.op == "clamp" and node.outputs[0].is_float:
            node.apply = lambda low, x, high: [jnp.minimum(jnp.maximum(x, low), high)]
        # A sign that a smooth function hands out, as `logsumexp` can, is no numerical branch.
        if node.op == "sign" and node.outputs[0] not in inner and not node.source.in_solver:
            node.assumed_smooth = False


def _listed(
    editor: Editor, kinks: Kinks, form: Form, scored: list[Decision]
) -> tuple[list[Signal], set]:
    """The signals, and the operations among them whose last step is of no consequence."""
    signals = find_signals(editor, form, {node for decision in scored for node in decision.nodes})
    targets = [s.var for s in signals if s.jumps] if kinks in ("feeding", "all") else []
    targets += editor.graph.outputs if kinks in ("bending", "all") else []
    bent = Flow(editor.graph.block).before(targets, smoothly=True)
    signals = [s for s in signals if s.var.size and (s.jumps or bent & {*s.node.outputs})]
    return signals, {
        s.node for s in signals if not s.jumps and idle_at_the_end(s, bent, {*targets})
    }
