"""Holds the parameters where they enter a model, as the likelihood ratio method does.

Often they enter only beside a fresh draw, as in `exponential(key) / rate` or `mean + sd * z`.
Moving that draw can keep the result of the operation still. Then nothing after it moves, so every
later switch is held, whatever it is. This is right only if the range of the result stays as it is,
which rules out `theta + exponential(key)`.
"""

import dataclasses
import functools
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Float, Int, PyTree

from ..._graph import (
    Constants,
    Flow,
    Graph,
    Node,
    Scan,
    Var,
    emitted,
    primitives,
    pruned,
    put,
    recomputing,
)
from ..discrete.chains import find_uses, read_in_one_step
from ..discrete.decisions import Decision, find_decisions
from ..discrete.scores import describes
from ..editing import Editor
from ..signals.finding import find_switches
from ..signals.gates import gate
from .densities import LINE, Draw, ends_after, slope_in, uses_of_draws, with_slope

_SMALL = 4  # The elements of a state that a baseline sees one by one.


class Stretch(NamedTuple):
    """The steps of an outermost loop in one run. Outside any loop there is one step.

    Attributes:
        log_weight: Only its derivative has a meaning: that is each step's weight.
        states: A few numbers on each of the loop's variables, before each step.
        outputs: The sum of each array that a step puts out.
    """

    log_weight: Float[Array, " steps"]
    states: list[Array]
    outputs: list[Array]


class HeldRun(NamedTuple):
    """
    Attributes:
        value: The result. Its derivative is that along the move.
        carried: Its derivative is the product of the move with the `slope` that was passed in.
        impossible: A sum of the probabilities that are exactly zero.
    """

    value: Float[Array, " outputs"]
    stretches: list[Stretch]
    carried: Float[Array, ""]
    impossible: Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class Held:
    """A function of (params, point, discrete draws, slope, tick).

    `slope` is shaped like the point. `tick` is any scalar that moves with the parameters. It marks
    the derivative in which they are held, so that a further one is an ordinary derivative.

    Attributes:
        places: The positions, in program order, of the operations whose results stand still.
        inputs: For each stretch, the inputs that only one of its steps reads.
        scored: Whether some of the weights are the scores of discrete draws.
    """

    graph: Graph
    structure: Any
    places: tuple[int, ...]
    inputs: list[Int[np.ndarray, "steps _"]]
    scored: bool

    def __call__(self, *arguments: PyTree) -> HeldRun:
        results = self.graph(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.structure, map(jnp.asarray, results))


class _Entry(NamedTuple):
    """An operation in which the operand at `other` may move, and the draw makes up for it."""

    draw: Draw
    node: Node
    position: int
    other: int


def hold(editor: Editor, parameters: list[Var], order: int) -> Held | None:
    """None unless this holds every jump and, for a derivative of second `order`, every kink."""
    graph, slope, tick = editor.graph, editor.draws[0].twin(), Var((), editor.draws[0].dtype)
    decisions, discrete = find_decisions(editor, counts_only=False)
    uses = find_uses(editor, Constants(graph.block))
    scored = {node for decision in decisions for node in decision.nodes}
    switches = [s for s in find_switches(editor, "plain", scored) if s.jumps or order > 1]
    feeding = Flow(graph.block).before((switch.signal for switch in switches), smoothly=True)
    feeding.update(var for switch in switches for var in switch.node.outputs)
    entries = {
        node: _Entry(draw, node, position, 1 - position)
        for draw, node, position in uses_of_draws(editor, ~discrete, slope)
        if len(node.inputs) == 2
        and node.outputs[0] in feeding
        and _keeps_range(draw, node, position)
    }
    places = {node: k for k, (node, _) in enumerate(editor.nodes)}
    still = {node: _stop(editor, entry, tick) for node, entry in entries.items()}
    # The switches are found again, since a comparison may itself be held.
    switches = [s for s in find_switches(editor, "plain", scored) if s.jumps or order > 1]
    moving, unsafe = _moving(editor, parameters, set(still.values()))
    entries = {node: e for node, e in entries.items() if node.inputs[e.other] in moving}
    decisions = [d for d in decisions if not moving.isdisjoint(d.parameters)]
    inputs = np.concatenate([np.zeros(0, int), *(d.inputs.ravel() for d in decisions)])
    if not entries or any(switch.signal in unsafe for switch in switches):
        return None
    if len(np.unique(inputs)) < len(inputs) or (decisions and order > 1):
        return None
    used = [(entry, [*node.inputs, tick]) for node, entry in entries.items()]
    run, loops = _outputs(editor, used, decisions, order)
    fresh = [read_in_one_step(uses, loop, editor.draws[0].size) for loop in loops]
    variables, structure = jax.tree.flatten(run)
    whole = pruned(Graph([*graph.inputs, slope, tick], graph.block, variables))
    held = tuple(sorted(places[node] for node in entries))
    return Held(recomputing(whole), structure, held, fresh, bool(decisions))


def _keeps_range(draw: Draw, node: Node, position: int) -> bool:
    if node.outputs[0].shape != draw.var.shape or not node.inputs[1 - position].is_float:
        return False
    if node.op in primitives.ORDERINGS:
        return draw.ends == LINE and not node.assumed_smooth
    return ends_after(node, position, draw.ends, [None]) is not None


@jax.custom_jvp
def _frozen(x: Array, tick: Array) -> Array:
    """Like `stop_gradient`, but only for the innermost derivative in which `tick` moves."""
    return x


_frozen.defjvp(lambda xs, _: (xs[0], zero_from_primal(xs[0], True)), symbolic_zeros=True)


def _stop(editor: Editor, entry: _Entry, tick: Var) -> Var:
    """Take the derivative off the entry's other operand."""
    node, loops = entry.node, entry.draw.loops
    nodes, still = emitted(_frozen, node.inputs[entry.other], editor.share(loops, tick))
    put(editor.block(loops), node, *nodes, node)
    if node.inputs[entry.other] in editor.varying:
        editor.varying.add(still)
    inputs = [still if k == entry.other else var for k, var in enumerate(node.inputs)]
    editor.replace({node: node.but(inputs=inputs)})
    return still


def _moving(editor: Editor, parameters: list[Var], still: set[Var]) -> tuple[set[Var], set[Var]]:
    """The variables that the parameters move, and those of them that are random when they do.

    A state that starts from the parameters, and is held from then on, is moved in the first step
    only, when it is not yet random.
    """
    block, starts = editor.graph.block, {}
    loops = [node for node in block if isinstance(node, Scan)]
    for loop in loops:
        for k, carry in enumerate(loop.carries):
            if carry.first not in editor.varying:
                put(block, loop, Node.copy(carry.first, copy := carry.first.twin()), loop)
                starts[copy], loop.carries[k] = carry.first, carry._replace(first=copy)
    flow, sources = Flow(block), set(parameters)
    random, passes = flow.after(editor.draws, smoothly=True), lambda var: var not in still
    while True:
        moving = flow.after(sources, smoothly=True, through=lambda v: passes(v) and v not in starts)
        at_first, unsafe, later = set(), set(), set()
        for loop in loops:
            body, carries = Flow(loop.body), loop.carries
            moved = [c.entering for c in carries if starts.get(c.first) in moving]
            drawn = [c.entering for c in carries if c.first in random]
            drawn += [inner for outer, inner in loop.shared + loop.sliced if outer in random]
            moved = body.after(moved, smoothly=True, through=passes)
            at_first |= moved
            unsafe |= moved & body.after(drawn, smoothly=True)
            later.update(v for c in carries if c.leaving in moved for v in (c.entering, c.last))
            later.update(outer for outer, inner in loop.stacked if inner in moved)
        if later <= sources:
            return moving | at_first, moving | unsafe
        sources |= later


def _weighted(
    entry: _Entry, is_weight: bool, covector: Any, a: Any, b: Any, tick: Any, *flags: Any
) -> Any:
    """A number whose derivative is the entry's weight, or the product of its move with a slope."""
    position, other = entry.position, entry.other
    apply = entry.node.apply if entry.node.outputs[0].is_float else lambda a, b: [a - b]
    x, moved = (a, b)[position], jnp.broadcast_to((a, b)[other], covector.shape)

    def shift(x: Any) -> Any:
        """How far the draw moves for a unit change in the other operand."""
        operands = (x, moved)[:: 1 - 2 * position]
        return -slope_in(apply, operands, other, moved) / slope_in(apply, operands, position, x)

    move, divergence = with_slope(shift, x)
    factor = covector * move + divergence if is_weight else covector * move
    for flag in flags:
        factor = jnp.where(flag, factor, 0)
    return jnp.sum(_frozen(factor, tick) * moved).astype(float)


def _outputs(
    editor: Editor, entries: list[tuple[_Entry, list[Var]]], decisions: list[Decision], order: int
) -> tuple[Any, list[Scan | None]]:
    """The variables of a `HeldRun`, and the loop of each of its stretches."""
    logs: dict[Scan | None, list[Var]] = defaultdict(list)
    carried, impossible = [], []
    for entry, (*operands, tick) in entries:
        node, loops = entry.node, entry.draw.loops
        operands.append(editor.share(loops, tick))
        # A draw that the run does not use needs no weight.
        later = Flow(editor.block(loops)).after(node.outputs)
        used = gate(editor, loops, node.outputs[0], later) if order == 1 else None
        flags = [*node.guards, *filter(None, [used])]
        weight, product = (
            editor.emit(loops, functools.partial(_weighted, entry, k == 0), var, *operands, *flags)
            for k, var in enumerate(entry.draw.covectors())
        )
        place = node.but(guards=())
        logs[loops[0] if loops else None].append(editor.lift(weight, place, loops))
        carried.append(editor.lift(product, place, loops))
    for decision in decisions:
        place, loops = decision.place, decision.loops
        log, zero = (editor.lift(var, place, loops) for var in decision.log_probability())
        logs[loops[0] if loops else None].append(log)
        impossible.append(zero)

    def total(steps: int | None, *arrays: Any) -> Any:
        sums = (x.reshape(steps, -1).sum(axis=1) if steps else x.sum() for x in arrays)
        return sum(sums, jnp.zeros(steps or ()))

    def summed(steps: int | None, variables: list[Var]) -> Any:
        return editor.emit((), functools.partial(total, steps), *variables)

    stretches = [
        Stretch(
            summed(loop.length if loop else 1, variables),
            *(_summaries(editor, loop) if loop and not loop.reverse else ([], [])),
        )
        for loop, variables in logs.items()
    ]
    value: Any = editor.graph.outputs[0]
    return HeldRun(value, stretches, summed(None, carried), summed(None, impossible)), list(logs)


def _summaries(editor: Editor, loop: Scan) -> tuple[Any, ...]:
    def summary(x: Any) -> Any:
        if not x.shape:
            return x
        # An event calendar marks its empty places with infinity, so those are counted.
        finite = jnp.isfinite(x)
        if x.size <= _SMALL:
            return jnp.where(finite, x, 0).astype(float).ravel()
        return jnp.stack([jnp.where(finite, x, 0).astype(float).sum(), finite.astype(float).sum()])

    states = [c.entering for c in loop.carries if c.entering in editor.live]
    outputs = [inner for outer, inner in loop.stacked if outer in editor.live]
    return tuple(
        [loop.stack(editor.emit((loop,), fn, var)) for var in variables if describes(var)]
        for fn, variables in ((summary, states), (lambda x: x.astype(float).sum(), outputs))
    )
