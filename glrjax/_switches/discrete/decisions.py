"""Finds the discrete draws in a model, and their log probabilities.

If a uniform input is used only to make one decision, the decision is a discrete draw whose
probability can be written down. The score, the derivative of that log probability, then has less
variance than any way of moving the input. There are three kinds, whether the user wrote them or
`jax.random` did:

- The uniform u is compared with thresholds, as in `u < p`, `log(u) < a` or a search in a `cumsum`.
  The outcome's probability is the length of the interval between the thresholds nearest to u.
- An `argmax` over logits plus Gumbel noise. The probabilities are the softmax of the logits.
- A Poisson or binomial count, which comes with its log probability.
"""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Int

from ..._graph import Constants, Flow, Loops, Node, Var, emit_all, neighbours, primitives
from ..._inputs import UNIFORM_DRAW
from ..editing import Editor
from ..signals.gates import gate
from .chains import INVERSES, Chain, Step, Use, find_uses, is_number, spread_over

# Outside any loop, up to this many comparisons are cheap to hold as switches. That is better for
# a rare outcome, which the score sees only in the runs where it happens.
_FEW_COMPARISONS = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Decision:
    """Discrete draws, one for each of `inputs`, which has a leading axis for each loop.

    Attributes:
        nodes: The operations that make them.
        shapes: For each of those, the shape of the draws that broadcasts to its result.
        parameters: The variables that their probabilities depend on.
        log_probability: Adds to the graph their log probabilities, and a sum of those
            probabilities that are exactly zero. It stands beside `place`, and has its guards.
    """

    nodes: list[Node]
    shapes: list[tuple[int, ...]]
    place: Node
    loops: Loops
    inputs: Int[np.ndarray, "..."]
    parameters: Sequence[Var]
    log_probability: Callable[[], tuple[Var, Var]]


def find_decisions(editor: Editor, *, counts_only: bool) -> tuple[list[Decision], np.ndarray]:
    """The model's discrete draws, and which inputs are discrete: theirs, and those of raw bits."""
    ops = {node.op for node, _ in editor.nodes}
    discrete = np.zeros(editor.draws[0].size, bool)
    if ops.isdisjoint({primitives.COUNT, primitives.BITS, UNIFORM_DRAW}):
        return [], discrete
    known = Constants(editor.graph.block)
    uses = find_uses(editor, known)
    scores = {
        use.node: use.chain.inputs
        for use in uses
        if use.node and use.chain.steps is None and use.position == len(use.node.inputs) - 1
    }
    decisions = []
    for node, loops in editor.nodes:
        if node.op in (primitives.COUNT, primitives.BITS) and node.outputs[0] in editor.live:
            inputs = scores.get(node, np.zeros((*(loop.length for loop in loops), 0), int))
            discrete[inputs] = True
            decisions += (
                [_count(editor, node, loops, inputs)] if node.op == primitives.COUNT else []
            )
    decisions += [] if counts_only else _on_uniforms(editor, known, uses)
    for decision in decisions:
        discrete[decision.inputs] = True
    return decisions, discrete


def _count(editor: Editor, node: Node, loops: Loops, inputs: np.ndarray) -> Decision:
    def log_probability() -> tuple[Var, Var]:
        return node.outputs[1], editor.emit(loops, jnp.sum, node.outputs[2])

    shapes = [node.outputs[0].shape]
    return Decision([node], shapes, node, loops, inputs, node.inputs[:-1], log_probability)


def _on_uniforms(editor: Editor, known: Constants, uses: list[Use]) -> list[Decision]:
    size = editor.draws[0].size
    groups: dict[Any, list[Use]] = defaultdict(list)
    elsewhere = np.zeros(size, bool)
    for use in uses:
        if (inputs := _deciding(use, known)) is None:
            elsewhere[use.chain.inputs] = True
        else:
            alone = use.node if use.node and use.node.op == "argmax" else None
            groups[use.chain.loops, inputs.astype(int).tobytes(), alone].append(use)

    # An input must serve one decision and nothing else, and an operation one decision.
    times = np.zeros(size, int)
    for _, inputs, _ in groups:
        np.add.at(times, np.frombuffer(inputs, int), 1)
    decisions, taken = [], set()
    for group in groups.values():
        inputs, nodes = _deciding(group[0], known), [use.node for use in group]
        exclusive = not elsewhere[inputs].any() and (times[inputs] == 1).all()
        if exclusive and len(set(nodes)) == len(nodes) and taken.isdisjoint(nodes):
            taken.update(nodes)
            decisions.append(_decision(editor, known, group))

    plain = [d for d in decisions if not d.loops and d.place.op in primitives.ORDERINGS]
    few = sum(decision.inputs.size for decision in plain) <= _FEW_COMPARISONS
    return [decision for decision in decisions if not (few and decision in plain)]


def _deciding(use: Use, known: Constants) -> Int[np.ndarray, "..."] | None:
    """If this use could be a decision, its inputs: a flat row for each step of its loops."""
    chain, node = use.chain, use.node
    if node is None or node.assumed_smooth or chain.steps is None:
        return None
    if node.op == "argmax" and _gumbel_scale(chain, known) is not None:
        inputs = chain.inputs
    elif node.op in primitives.ORDERINGS or (node.op == "searchsorted" and use.position == 1):
        inputs = spread_over(chain, node.outputs[0].shape)
        for axis in _repeating_axes(use):
            inputs = np.take(inputs, [0], axis + len(chain.loops))
    else:
        return None
    return inputs.reshape(*inputs.shape[: len(chain.loops)], -1) if inputs.size else None


def _repeating_axes(use: Use) -> tuple[int, ...]:
    """The axes of a comparison along which one uniform meets many thresholds."""
    assert use.node is not None
    depth, shape = len(use.chain.loops), use.node.outputs[0].shape
    inputs = spread_over(use.chain, shape)
    return tuple(a for a in range(len(shape)) if not np.diff(inputs, axis=a + depth).any())


def _shape_of_draws(use: Use) -> tuple[int, ...]:
    assert use.node is not None
    repeating = () if use.node.op == "argmax" else _repeating_axes(use)
    return tuple(1 if a in repeating else n for a, n in enumerate(use.node.outputs[0].shape))


def _decision(editor: Editor, known: Constants, group: list[Use]) -> Decision:
    loops, nodes = group[0].chain.loops, [use.node for use in group if use.node]
    operands = [_Operands(use, known) for use in group]
    parameters = [var for each in operands for var in each.parameters]

    def log_probability() -> tuple[Var, Var]:
        block = editor.block(loops)
        if nodes[0].op == "argmax":
            logs, zero = emit_all(block, operands[0].gumbel_choice, *operands[0].variables)
        else:
            # A comparison counts only where it is taken, and has a say in the result.
            decided, bounds = Flow(block).after(node.outputs[0] for node in nodes), []
            for each in operands:
                flag = gate(editor, loops, each.node.outputs[0], decided)
                flags = [*each.node.guards, *filter(None, [flag])]
                bounds.append(editor.emit(loops, each.interval, *each.variables, *flags))
            logs, zero = emit_all(block, _log_length, *bounds)
        return logs, zero

    # A comparison's own guards are taken care of in its interval.
    place = nodes[0] if nodes[0].op == "argmax" else nodes[0].but(guards=())
    inputs = _deciding(group[0], known)
    assert inputs is not None
    return Decision(
        nodes, list(map(_shape_of_draws, group)), place, loops, inputs, parameters, log_probability
    )


def _log_length(*bounds: Any) -> Any:
    low, high, impossible = jnp.moveaxis(jnp.stack(bounds), 1, 0)
    lowest, highest = jnp.max(low, axis=0), jnp.min(high, axis=0)
    empty = _empty_between(low, lowest[None], (0,)) + _empty_between(high, highest[None], (0,))
    return jnp.log(highest - lowest).ravel(), jnp.sum(impossible) + jnp.sum(empty)


def _empty_between(thresholds: Any, nearest: Any, axes: tuple[int, ...]) -> Any:
    """Zero, with a derivative if theta parts some thresholds that all equal the `nearest`.

    The interval between two of them is an outcome of probability zero. The derivative of `nearest`
    is their mean, so they are given unequal weights.
    """
    shape = [size if axis in axes else 1 for axis, size in enumerate(thresholds.shape)]
    weights = np.random.default_rng(0).uniform(1, 2, shape).astype(thresholds.dtype)
    return jnp.sum(jnp.where(thresholds == nearest, weights * (thresholds - nearest), 0), axes)


def _empty_in_table(table: Any) -> Any:
    """The same for a table's neighbouring entries, as a share of its size."""
    gaps, size = jnp.diff(table), jnp.max(jnp.abs(stop_gradient(table)), axis=-1, keepdims=True)
    return jnp.sum(jnp.where((gaps == 0) & (size > 0), gaps / size, 0))


class _Operands:
    """The variables that it takes to undo a chain at its use, and the functions that do."""

    def __init__(self, use: Use, known: Constants):
        assert use.node is not None and use.chain.steps is not None
        self.use, self.node, self.steps, self.known = use, use.node, use.chain.steps, known
        arithmetic = [step for step in self.steps if step.is_arithmetic]
        self.others = [v for step in arithmetic for v in step.others if not is_number(known, v)]
        self.parameters = self.others + Step(use.node, use.position).others
        self.variables = [*self.others, *use.node.inputs]

    def _split(self, values: Sequence[Any]) -> tuple[list[tuple[Step, list]], list, list]:
        """The arithmetic steps with their other operands, laid out as the chain ends up."""
        others, undo = iter(values[: len(self.others)]), []
        for step in self.steps:
            if step.is_arithmetic:
                shape = step.node.outputs[0].shape
                operands = [
                    self.known.number(v) if is_number(self.known, v) else next(others)
                    for v in step.others
                ]
                undo.append((step, operands))
                moved = functools.partial(jnp.broadcast_to, shape=shape)
            else:
                placement = self.known.placement(step.node)
                assert placement is not None
                moved = functools.partial(jnp.take, indices=placement[step.result])
            undo = [(s, [moved(x) if jnp.ndim(x) else x for x in xs]) for s, xs in undo]
        rest, count = values[len(self.others) :], len(self.node.inputs)
        return undo, list(rest[:count]), list(rest[count:])

    def interval(self, *values: Any) -> Any:
        """For each uniform, the nearest thresholds below and above it, and any empty interval.

        The `values` are those of `variables`, then of any flags that must be true for it to count.
        """
        undo, operands, guards = self._split(values)
        own = operands[self.use.position]
        if self.node.op == "searchsorted":
            bounds = neighbours(operands[0], self.node.apply(*operands)[0])
        else:
            bounds = jnp.broadcast_to(operands[1 - self.use.position], self.node.outputs[0].shape)[
                None
            ]

        def solved(y: Any, kept: Callable[[Any], Any]) -> Any:
            y = kept(y)
            for step, others in reversed(undo):
                others = [
                    kept(x[None] if jnp.ndim(x) else x) if isinstance(x, jax.Array) else x
                    for x in others
                ]
                y = INVERSES[step.node.op, step.position](y, *others)
            return y.astype(float)

        u = solved(jnp.broadcast_to(own, bounds.shape[1:])[None], stop_gradient)
        frozen = solved(bounds, stop_gradient)
        real = functools.reduce(jnp.logical_and, guards, (frozen >= 0) & (frozen <= 1))
        # A threshold that u cannot reach may be infinite or NaN, and must pass no derivative. JAX
        # makes a draw with NaN chances all the same, and its outcome is then certain.
        threshold = solved(bounds, lambda x: jnp.where(real, x, stop_gradient(x)))
        axes = (0, *(axis + 1 for axis in _repeating_axes(self.use)))
        inner = real & (frozen > 0) & (frozen < 1)
        below = jnp.where(inner & (frozen <= u), threshold, 0)
        above = jnp.where(inner & (frozen > u), threshold, 1)
        low, high = jnp.max(below, axes, keepdims=True), jnp.min(above, axes, keepdims=True)
        ends = jnp.where(real & ~inner, jnp.where(frozen == 0, threshold, 1 - threshold), 0)
        empty = (
            ends.sum(axes) + _empty_between(below, low, axes) + _empty_between(above, high, axes)
        )
        if self.node.op == "searchsorted":
            empty += jnp.where(real.any(), _empty_in_table(operands[0]), 0) / empty.size
        return jnp.stack([low.ravel(), high.ravel(), empty.ravel()])

    def gumbel_choice(self, *values: Any) -> Any:
        undo, (noisy,), _ = self._split(values)
        noise = _gumbel_scale(self.use.chain, self.known)
        assert noise is not None
        count, scale = noise
        # The rest of the chain is affine, a + b G, so undoing it at zero gives -a / b.
        at_zero, slope = jnp.zeros_like(noisy), jnp.asarray(scale, noisy.dtype)
        for step, others in reversed(undo[count:]):
            at_zero = INVERSES[step.node.op, step.position](at_zero, *others)
            if step.node.op in ("mul", "div"):
                slope = slope * jnp.sign(stop_gradient(others[0]))
            elif step.node.op == "neg" or (step.node.op, step.position) == ("sub", 1):
                slope = -slope
        logits, (axis,) = (-at_zero / scale).astype(float), self.node.params["axes"]
        certain = ~jnp.isfinite(jnp.max(stop_gradient(logits), axis, keepdims=True))
        logits = jnp.where(certain, 0, logits)
        index = jnp.expand_dims(self.node.apply(noisy)[0], axis)
        chosen = jax.lax.broadcasted_iota(index.dtype, logits.shape, axis) == index
        log = jnp.sum(jnp.where(chosen, jax.nn.log_softmax(logits, axis), 0), axis)
        return jnp.where(jnp.all(slope > 0), log, jnp.nan).ravel(), jnp.zeros((), log.dtype)


def _gumbel_scale(chain: Chain, known: Constants) -> tuple[int, float] | None:
    """If the chain makes Gumbel noise and is affine after that: how many steps it takes to make
    the noise, and the noise's scale. The steps are tried on a few numbers, so any spelling does."""
    steps = [step for step in chain.steps or () if step.is_arithmetic]
    curved = [k for k, step in enumerate(steps) if step.node.op in ("log", "log1p", "exp")]
    if len(curved) != 2:
        return None
    count, sign = curved[-1] + 1, 1.0
    u = y = np.array([0.01, 0.3, 0.6, 0.99])
    for k, step in enumerate(steps):
        numbers = [known.number(v) for v in step.others if is_number(known, v)]
        scales = step.node.op in ("mul", "div")
        if len(numbers) < len(step.others) and (k < count or (scales and step.others[0].size > 1)):
            return None
        if k < count:
            operands = [*numbers[: step.position], y, *numbers[step.position :]]
            with np.errstate(all="ignore"):
                y = getattr(np, _NUMPY.get(step.node.op, step.node.op))(*operands)
        elif step.node.op == "neg" or (step.node.op, step.position) == ("sub", 1):
            sign = -sign
        elif scales and numbers:
            sign *= np.sign(numbers[0])
    for noise in (-np.log(-np.log(u)), -np.log(-np.log1p(-u))):
        slopes = np.diff(y) / np.diff(noise)
        if np.allclose(slopes, slopes[0], rtol=1e-4) and sign * slopes[0] > 0:
            return count, float(slopes[0])
    return None


_NUMPY = {"sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative"}
