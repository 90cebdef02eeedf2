"""Runs a model so as to tell which of its events happen, and how far it is from the others.

An event is a side of anything that steers the result: a condition is true somewhere, or false
somewhere; a maximum takes its first operand, or its second; a count is not its usual value. Event
`2 k` is the first side of switch k, and event `2 k + 1` the second.

An event's margin is positive where it happens. That of a comparison is the difference of its
operands, in standard deviations. `and` takes the least margin and `or` the greatest. Where a
condition becomes a number, that number keeps its value but gets the slope of a sigmoid, so that a
count of conditions has a slope too. Integers carry theirs in a floating copy.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

from ..._graph import Block, Flow, Node, Scan, Values, Var, primitives, walk
from ..._switches import Params
from ..model import Model
from .scales import Scales, powers, standardized

_FAR, _NEAR = 1e3, 1e-6  # The sizes of a margin that no draw changes, and of the least one.
_STEEPNESS = 3.0  # Of the sigmoids.
_DEPTH = 8  # Of the nested maxima that a comparison is taken through.

_STEERING = primitives.ORDERINGS | primitives.EQUALITIES | {"max", "min"}
_EXTREMES = {"max": jnp.maximum, "min": jnp.minimum, "reduce_max": jnp.max, "reduce_min": jnp.min}
_LOGIC = {"or": "max", "and": "min", "reduce_or": "reduce_max", "reduce_and": "reduce_min"}

# For operations that act on the floating copies as they are, the operands that are not positions.
_DATA = dict.fromkeys(primitives.SELECTIONS, (0,)) | {"dynamic_update_slice": (0, 1)}
_DATA |= dict.fromkeys(("scatter", "scatter-add"), (0, 2))
_DATA |= dict.fromkeys(("add", "sub", "mul", "neg", "abs", "copy", "pad", "concatenate", "stack"))
_DATA |= dict.fromkeys(("cumsum", "reduce_sum", *_EXTREMES))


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
    values, soft, notes = Values(zip(graph.inputs, leaves, strict=False)), {}, _Notes({}, {}, {})
    for var, part in zip(graph.inputs[len(leaves) :], draws.discrete, strict=True):
        law, score = part.law, part.of(z)
        points = stop_gradient(score), 0 * score, stop_gradient(score) - 1, stop_gradient(score) + 1
        count, usual, low, high = (law.from_normal(stop_gradient(x)) for x in points)
        sloped = _sloped(count.astype(float), stop_gradient((high - low) / 2) * score)
        values[var] = run.count(var, notes, count, usual, law.log_prob(usual), jnp.abs(score), True)
        values[var] = _sloped(values[var], sloped) if var.is_float else values[var]
        soft[var] = sloped
    run.block(graph.block, values, soft, notes)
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


def _sloped(value: Any, like: Array) -> Array:
    """`value`, with the slope of `like` added."""
    like = jnp.where(jnp.isfinite(like), like, 0)
    return value + (like - stop_gradient(like)).astype(jnp.result_type(value))


def _signed(truth: Any, margin: Array) -> Array:
    """The margin, on the right side of zero."""
    bounded = jnp.clip(jnp.nan_to_num(stop_gradient(margin), nan=-_FAR), -_FAR, _FAR)
    size = jnp.maximum(jnp.where(truth, bounded, -bounded), _NEAR)
    return _sloped(jnp.where(truth, size, -size), margin)


class _Run:
    """Executes blocks. `soft` holds the margins of Booleans, and floating copies of integers."""

    def __init__(self, block: Block, draws: list[Var], forced: Array, scales: Scales | None):
        self._random, self._forced, self._scales = Flow(block).after(draws), tuple(forced), scales
        self._producers = {var: node for node, _ in walk(block) for var in node.outputs}
        self._switches: dict[Hashable, int] = {}
        self._comparisons: dict[Hashable, int] = {}

    def _is_soft(self, var: Var) -> bool:
        kind = var.dtype == bool or jnp.issubdtype(var.dtype, jnp.signedinteger)
        return self._scales is not None and kind and var in self._random

    def block(self, block: Block, values: Values, soft: dict, notes: _Notes) -> Callable:
        """Returns the function that gives any variable's margin or floating value."""

        def softly(var: Var) -> Array:
            if var in soft and not var.is_float:
                return soft[var]
            value = jnp.asarray(values[var])
            return jnp.where(value, _FAR, -_FAR) if var.dtype == bool else value.astype(float)

        for node in block:
            if isinstance(node, Scan):
                self._loop(node, values, softly, soft, notes)
                continue
            results = self._steered(node, values, softly, notes)
            values.update(zip(node.outputs, results, strict=True))
            if self._scales is None or not node.outputs or node.outputs[0] not in self._random:
                continue
            out = node.outputs[0]
            if out.is_float and (like := self._slope(node, values, softly)) is not None:
                values[out] = _sloped(values[out], like)
            elif self._is_soft(out):
                soft.update(
                    zip(node.outputs, self._soft(node, values, softly, notes), strict=False)
                )
        return softly

    def _loop(
        self, loop: Scan, values: Values, softly: Callable, soft: dict, notes: _Notes
    ) -> None:
        def both(values: Values, softly: Callable, var: Var, like: Var) -> tuple:
            return values[var], softly(var) if self._is_soft(like) else None

        def put(values: Values, soft: dict, variables: list[Var], pairs: list[tuple]) -> None:
            for var, (value, copy) in zip(variables, pairs, strict=True):
                values[var] = value
                soft.update({} if copy is None else {var: copy})

        def step(carried: list, item: tuple) -> tuple[list, tuple]:
            index, rows = item
            chosen = (place < 0) | (place % loop.length == index)
            self._forced = jnp.where(chosen, event, -1), jnp.where(place < 0, -1, place // loop.length)
            local, copies, seen = Values(), {}, _Notes({}, {}, {})
            shared = [both(values, softly, outer, inner) for outer, inner in loop.shared]
            inner = [var for _, var in loop.shared + loop.sliced]
            put(local, copies, inner + [c.entering for c in loop.carries], shared + rows + carried)
            get = functools.partial(both, local, self.block(loop.body, local, copies, seen))
            stacked = [get(var, outer) for outer, var in loop.stacked]
            return [get(c.leaving, c.entering) for c in loop.carries], (stacked, seen)

        event, place = self._forced
        last, (stacked, seen) = jax.lax.scan(
            step,
            [both(values, softly, c.first, c.entering) for c in loop.carries],
            (jnp.arange(loop.length), [both(values, softly, *pair) for pair in loop.sliced]),
            reverse=loop.reverse,
        )
        self._forced = event, place
        put(values, soft, loop.outputs, last + stacked)
        taken = _all(values, loop.guards)
        notes.happened.update({k: taken & x.any(axis=0) for k, x in seen.happened.items()})
        notes.margins.update(
            {k: jnp.where(taken, x.max(axis=0), -_FAR) for k, x in seen.margins.items()}
        )
        notes.powers.update({k: x.mean(axis=0) for k, x in seen.powers.items()})

    def _switch(
        self, key: Hashable, notes: _Notes, truth: Any, margin: Callable[[], Array], taken: Any
    ) -> Array:
        """Notes both events of a switch. Returns its truth, unless one of them is forced."""
        k = self._switches.setdefault(key, len(self._switches))
        notes.happened[k] = jnp.stack([jnp.any(taken & truth), jnp.any(taken & ~truth)])
        if self._scales is not None:
            own = _signed(truth, margin())
            notes.margins[k] = jnp.stack([jnp.max(jnp.where(taken, x, -_FAR)) for x in (own, -own)])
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
        return jnp.where(unusual, jnp.where(count == usual, count + 1, count), usual)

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
            margin = functools.partial(self._exceeds, node, values, softly, notes, a, b)
            larger = self._switch(node, notes, jnp.greater(*operands), margin, taken)
            return [jnp.where(larger == (op == "max"), *operands)]
        steers = op in ("select_n", "convert_element_type") and node.outputs[0].dtype != bool
        if steers and first.dtype == bool and first in self._random:
            operands[0] = self._switch(first, notes, operands[0], lambda: softly(first), taken)
        return list(node.apply(*operands))

    def _slope(self, node: Node, values: Values, softly: Callable) -> Array | None:
        """Something with the slope that a floating result lacks."""
        first = node.inputs[0]
        if node.op in primitives.STEPS and not node.assumed_smooth:
            return values[first]
        if node.op not in ("select_n", "convert_element_type") or not self._is_soft(first):
            return None
        if first.dtype != bool:
            return softly(first) if node.op == "convert_element_type" else None
        if node.assumed_smooth:
            return None
        gap = softly(node.inputs[2]) - softly(node.inputs[1]) if node.op == "select_n" else 1.0
        gap = stop_gradient(jnp.where(jnp.isfinite(gap), gap, 0))
        return gap * jax.nn.sigmoid(_STEEPNESS * softly(first))

    def _soft(self, node: Node, values: Values, softly: Callable, notes: _Notes) -> list[Array]:
        """The margins or floating copies of the results, if there is a rule for them."""
        op, inputs, out = node.op, node.inputs, node.outputs[0]
        value = values[out]
        if op == primitives.COUNT:
            *parameters, z = (values[var] for var in inputs)
            logs = sum(jnp.log(jnp.maximum(x, 1e-30)) for x in parameters)
            return [_sloped(1.0 * value, jnp.sqrt(1.0 + value) * z + value * logs)]
        if op in ("gt", "ge", "lt", "le") and inputs[0].dtype != bool:
            a, b = inputs if op[0] == "g" else inputs[::-1]
            half = 0 if a.is_float else 0.5 if op[1] == "e" else -0.5
            return [_signed(value, self._exceeds(node, values, softly, notes, a, b, half))]
        if op in ("eq", "ne") and inputs[0].dtype != bool and not inputs[0].is_float:
            apart = jnp.abs(softly(inputs[0]) - softly(inputs[1])) - 0.5
            return [_signed(value, apart if op == "ne" else -apart)]
        if out.dtype == bool and op in ("not", *_LOGIC):
            operands = [*map(softly, inputs), *filter(None, [node.params.get("axes")])]
            return [-operands[0] if op == "not" else _EXTREMES[_LOGIC[op]](*operands)]
        if op == "convert_element_type":
            source = softly(inputs[0])
            if (inputs[0].dtype == bool) == (out.dtype == bool):
                return [_sloped(1.0 * value, source) if inputs[0].is_float else source]
            if out.dtype == bool:
                return [_signed(value, jnp.abs(source) - 0.5)]
            # A sum of these is within a half of the count, and breaks the ties between counts.
            step = jax.nn.sigmoid(_STEEPNESS * source)
            return [_sloped(value + stop_gradient(step - value) * 0.4 / max(out.size, 1), step)]
        if op == "select_n" and out.dtype == inputs[0].dtype == bool and len(inputs) == 3:
            test, no, yes = map(softly, inputs)
            return [jnp.maximum(jnp.minimum(test, yes), jnp.minimum(-test, no))]
        if op == "select_n":
            chosen = node.apply(values[inputs[0]], *map(softly, inputs[1:]))[0]
            like = self._slope(node, values, softly) if len(inputs) == 3 else None
            return [chosen if like is None else _sloped(chosen, like)]
        if op not in _DATA:
            return []
        data = _DATA[op] or range(len(inputs))
        return list(
            node.apply(*(softly(v) if k in data else values[v] for k, v in enumerate(inputs)))
        )

    def _exceeds(
        self,
        node: Node,
        values: Values,
        softly: Callable,
        notes: _Notes,
        a: Var,
        b: Var,
        offset: Any = 0,
    ) -> Array:
        """The margin of `a - b + offset > 0`. A test of a maximum is a test of any of its
        operands, each in its own units."""

        def producer(var: Var) -> Node | None:
            found = self._producers.get(var)
            usable = found and var.is_float and var in self._random and not found.assumed_smooth
            return found if usable else None

        def leads_to_extreme(var: Var) -> bool:
            made = producer(var)
            return made is not None and made.op in _EXTREMES

        def margin(var: Var, sign: int, offset: Any, path: tuple) -> Array:
            made = producer(var)
            if made and made.op in ("add", "sub") and any(map(leads_to_extreme, made.inputs)):
                signs = sign, sign if made.op == "add" else -sign
                k = int(not leads_to_extreme(made.inputs[0]))
                rest = offset + signs[1 - k] * softly(made.inputs[1 - k])
                return margin(made.inputs[k], signs[k], rest, path)
            fits = jnp.shape(offset) in ((), var.shape)
            if made and made.op in _EXTREMES and fits and len(path) < _DEPTH:
                op = made.op if sign > 0 else made.op[:-3] + ("min" if "max" in made.op else "max")
                if axes := made.params.get("axes"):
                    offset = jnp.expand_dims(offset, axes) if jnp.ndim(offset) else offset
                parts = [margin(v, sign, offset, (*path, k)) for k, v in enumerate(made.inputs)]
                return _EXTREMES[op](*parts, *filter(None, [axes]))
            k = self._comparisons.setdefault(path, len(self._comparisons))
            sides = sign * softly(var), offset
            notes.powers[k] = powers(*sides)
            return standardized(*sides, (self._scales or {}).get(k))

        if leads_to_extreme(b) or a not in self._random:
            return margin(b, -1, softly(a) + offset, (node,))
        return margin(a, 1, offset - softly(b), (node,))


def _all(values: Values, flags: tuple[Var, ...]) -> Any:
    return functools.reduce(
        jnp.logical_and, (values[flag] for flag in flags if flag in values), True
    )
