"""Runs a model so as to tell which of its events happen, and how far it is from the others.

An event is a side of anything that steers the result: a condition is true somewhere, or false
somewhere; a maximum takes its first operand, or its second; a count is not its usual value. Event
`2 k` is the first side of switch k, and event `2 k + 1` the second.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

from ..._graph import Block, Carry, Evaluator, Node, Scan, Values, Var, primitives, walk
from ..._switches import Params
from ..model import Model
from .margins import FAR, Margins, signed, sloped
from .scales import Scales

_STEERING = primitives.ORDERINGS | primitives.EQUALITIES | {"max", "min"}


class Observed(NamedTuple):
    """One run. Without scales there are no margins, and no `powers` to fit scales to."""

    result: Float[Array, " outputs"]
    happened: Bool[Array, " events"]
    margins: Float[Array, " events"] | None
    powers: Scales


class _Notes(NamedTuple):
    """What a block has shown, by the number of each switch and of each comparison."""

    happened: dict[int, Array]
    margins: dict[int, Array]
    powers: Scales


# They stand for what a loop's step is handed and what it hands back, beside its own variables.
_STEP, _NOTES = Var((), np.dtype(np.int32)), Var((), None)


def observe(
    model: Model, params: Params, z: Array, forced: Int[Array, "2"], scales: Scales | None
) -> Observed:
    """The run at the normal scores z.

    Unless it is -1, event `forced[0]` is made to happen: in the element and the steps that
    `forced[1]` is equal to, modulo their numbers, or in all if that is -1.
    """
    graph, draws = model.program.graph, model.draws(params)
    leaves = [*jax.tree.leaves(params), z[: draws.size]]
    run = _Run(graph.block, graph.inputs[len(leaves) - 1 :], forced, scales)
    values = Values(zip(graph.inputs, leaves, strict=False))
    values[_NOTES] = notes = _Notes({}, {}, {})
    for var, part in zip(graph.inputs[len(leaves) :], draws.discrete, strict=True):
        law, score = part.law, part.of(z)
        points = stop_gradient(score), 0 * score, stop_gradient(score) - 1, stop_gradient(score) + 1
        count, usual, low, high = (law.from_normal(stop_gradient(x)) for x in points)
        copy = sloped(count.astype(float), stop_gradient((high - low) / 2) * score)
        values[var] = run.count(var, notes, count, usual, law.log_prob(usual), jnp.abs(score), True)
        values[var] = sloped(values[var], copy) if var.is_float else values[var]
        values[run.copy_of[var]] = copy
    run.block(graph.block, values)
    happened, margins = (
        jnp.concatenate([jnp.zeros(0, kind), *(found[k] for k in sorted(found))])
        for found, kind in ((notes.happened, bool), (notes.margins, float))
    )
    result = jnp.asarray(values[graph.outputs[0]])
    return Observed(result, happened, None if scales is None else margins, notes.powers)


def has_events(model: Model) -> bool:
    """Whether the model may have a switch. This needs no trace."""
    nodes = (node for node, _ in walk(model.program.graph.block))
    steering = (
        n.op == primitives.COUNT or (n.op in _STEERING and not n.assumed_smooth) for n in nodes
    )
    return bool(model.layout.discrete) or any(steering)


class _Run(Margins, Evaluator):
    """Beside a Boolean it computes its margin, and beside an integer a floating copy."""

    marks = False

    def __init__(self, block: Block, draws: Sequence[Var], forced: Array, scales: Scales | None):
        super().__init__(block, draws, scales)
        self.copy_of: dict[Var, Var] = defaultdict(lambda: Var((), float))
        self._forced: Any = tuple(forced)
        self._switches: dict[Hashable, int] = {}

    def _softly(self, values: Values, var: Var) -> Array:
        if self.copy_of[var] in values and not var.is_float:
            return values[self.copy_of[var]]
        value = jnp.asarray(values[var])
        return jnp.where(value, FAR, -FAR) if var.dtype == bool else value.astype(float)

    def operation(self, node: Node, values: Values) -> Sequence[Any]:
        softly, notes = functools.partial(self._softly, values), values[_NOTES]
        results = self._steered(node, values, softly, notes)
        if self._scales is None or not node.outputs or (out := node.outputs[0]) not in self._random:
            return results
        values.update(zip(node.outputs, results, strict=True))
        if out.is_float and (like := self._slope(node, values, softly)) is not None:
            return [sloped(results[0], like), *results[1:]]
        copies = self._soft(node, values, softly, notes.powers) if self._is_soft(out) else []
        values.update(zip((self.copy_of[var] for var in node.outputs), copies, strict=False))
        return results

    def handed(self, var: Var, to: Var, values: Values) -> Any:
        original = self._originals.get(var)
        return values[var] if original is None else self._softly(values, original)

    @property
    def _originals(self) -> dict[Var, Var]:
        return {copy: var for var, copy in self.copy_of.items()}

    def loop(self, loop: Scan, values: Values) -> Sequence[Any]:
        """The loop also passes on the copies, is told its step, and puts out each step's notes."""

        def doubled(tuples: list, soft: int) -> list:
            chosen = [each for each in tuples if self._is_soft(each[soft])]
            return tuples + [tuple(self.copy_of[var] for var in each) for each in chosen]

        for outer, inner in loop.shared + loop.sliced:
            if self._is_soft(inner):
                values[self.copy_of[outer]] = self._softly(values, outer)
        steps = Var((loop.length,), _STEP.dtype, np.arange(loop.length, dtype=_STEP.dtype))
        wider = loop.but(
            shared=doubled(loop.shared, 1),
            carries=[Carry(*each) for each in doubled(loop.carries, 1)],
            sliced=[*doubled(loop.sliced, 1), (steps, _STEP)],
            stacked=[*doubled(loop.stacked, 0), (every := Var((), None), _NOTES)],
        )
        values.update(zip(wider.outputs, super().loop(wider, values), strict=True))
        taken, seen, notes = _all(values, loop.guards), values[every], values[_NOTES]
        notes.happened.update({k: taken & x.any(axis=0) for k, x in seen.happened.items()})
        notes.margins.update(
            {k: jnp.where(taken, x.max(axis=0), -FAR) for k, x in seen.margins.items()}
        )
        notes.powers.update({k: x.mean(axis=0) for k, x in seen.powers.items()})
        return [values[var] for var in loop.outputs]

    def step(self, loop: Scan, values: Values) -> None:
        event, place = self._forced
        chosen = (place < 0) | (place % loop.length == values[_STEP])
        self._forced = jnp.where(chosen, event, -1), jnp.where(place < 0, -1, place // loop.length)
        values[_NOTES] = _Notes({}, {}, {})
        super().step(loop, values)
        self._forced = event, place

    def _switch(
        self, key: Hashable, notes: _Notes, truth: Any, margin: Callable[[], Array], taken: Any
    ) -> Array:
        """Notes both events of a switch. Returns its truth, unless one of them is forced."""
        k = self._switches.setdefault(key, len(self._switches))
        notes.happened[k] = jnp.stack([jnp.any(taken & truth), jnp.any(taken & ~truth)])
        if self._scales is not None:
            own = signed(truth, margin())
            notes.margins[k] = jnp.stack([jnp.max(jnp.where(taken, x, -FAR)) for x in (own, -own)])
        (event, place), size = self._forced, max(jnp.size(truth), 1)
        here = (place < 0) | (place % size == np.arange(jnp.size(truth)).reshape(jnp.shape(truth)))
        return jnp.where(here & (event // 2 == k), event % 2 == 0, truth)

    def count(
        self, key: Hashable, notes: _Notes, count: Any, usual: Any, log: Any, z: Any, taken: Any
    ) -> Array:
        """`log` is the log probability of the `usual` count, and a larger z leaves that behind."""

        def margin() -> Array:
            return z + stop_gradient(ndtri(jnp.clip(-jnp.expm1(log), 1e-30, 0.5)))

        unusual = self._switch(key, notes, count != usual, margin, taken)
        # A large count is seldom any one value, and that is no event.
        k = self._switches[key]
        notes.happened[k] = notes.happened[k].at[1].set(True)
        return jnp.where(unusual, jnp.where(count == usual, count + 1, count), usual)

    def _has_margin(self, flag: Var) -> bool:
        """That two flags differ has none. If it is rare, it is a thin slice and no far tail."""
        made = self._producers.get(flag)
        return not (made and made.op in ("eq", "ne", "xor") and made.inputs[0].dtype == bool)

    def _steered(self, node: Node, values: Values, softly: Callable, notes: _Notes) -> list:
        """The operation's results, with its switch noted if it has one."""
        operands, op = [values[var] for var in node.inputs], node.op
        if op == primitives.COUNT:
            count, log, *rest = node.apply(*operands)
            taken = _all(values, node.guards)
            return [self.count(node, notes, count, 0, log, operands[-1], taken), log, *rest]
        if node.assumed_smooth or self._random.isdisjoint(node.inputs) or not node.outputs[0].size:
            return list(node.apply(*operands))
        first, taken = node.inputs[0], _all(values, node.guards)
        if op in ("max", "min") and first.dtype != bool:
            a, b = node.inputs
            margin = functools.partial(self._exceeds, node, values, softly, notes.powers, a, b)
            larger = self._switch(node, notes, jnp.greater(*operands), margin, taken)
            return [jnp.where(larger == (op == "max"), *operands)]
        steers = op in ("select_n", "convert_element_type") and node.outputs[0].dtype != bool
        if steers and first.dtype == bool and first in self._random and self._has_margin(first):
            operands[0] = self._switch(first, notes, operands[0], lambda: softly(first), taken)
        return list(node.apply(*operands))


def _all(values: Values, flags: tuple[Var, ...]) -> Any:
    return functools.reduce(
        jnp.logical_and, (values[flag] for flag in flags if flag in values), True
    )
