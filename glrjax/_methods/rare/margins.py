"""How far a run is from making a condition true.

A condition's margin is positive where it holds. That of a comparison is the difference of its
operands, in standard deviations. `and` takes the least margin and `or` the greatest. Where a
condition becomes a number, that number keeps its value but gets the slope of a sigmoid, so that a
count of conditions has a slope too. Integers carry theirs in a floating copy.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from ..._graph import Block, Flow, Node, Values, Var, primitives, walk
from .scales import Scales, powers, standardized

FAR, _NEAR = 1e3, 1e-6  # The sizes of a margin that no draw changes, and of the least one.
_STEEPNESS = 3.0  # Of the sigmoids.
_DEPTH = 8  # Of the nested maxima that a comparison is taken through.

_EXTREMES = {"max": jnp.maximum, "min": jnp.minimum, "reduce_max": jnp.max, "reduce_min": jnp.min}
_LOGIC = {"or": "max", "and": "min", "reduce_or": "reduce_max", "reduce_and": "reduce_min"}

# For operations that act on the floating copies as they are, the operands that are not positions.
_DATA = dict.fromkeys(primitives.SELECTIONS, (0,)) | {"dynamic_update_slice": (0, 1)}
_DATA |= dict.fromkeys(("scatter", "scatter-add"), (0, 2))
_DATA |= dict.fromkeys(("add", "sub", "mul", "neg", "abs", "copy", "pad", "concatenate", "stack"))
_DATA |= dict.fromkeys(("cumsum", "reduce_sum", *_EXTREMES))


def sloped(value: Any, like: Array) -> Array:
    """`value`, with the slope of `like` added."""
    like = jnp.where(jnp.isfinite(like), like, 0)
    return value + (like - stop_gradient(like)).astype(jnp.result_type(value))


def signed(truth: Any, margin: Array) -> Array:
    """The margin, on the right side of zero."""
    bounded = jnp.clip(jnp.nan_to_num(stop_gradient(margin), nan=-FAR), -FAR, FAR)
    size = jnp.maximum(jnp.where(truth, bounded, -bounded), _NEAR)
    return sloped(jnp.where(truth, size, -size), margin)


class Margins:
    """The rule for each operation. `softly` gives an operand's margin or floating value, and the
    `powers` of each comparison are left in `noted`."""

    def __init__(self, block: Block, draws: Sequence[Var], scales: Scales | None):
        self._random, self._scales = Flow(block).after(draws), scales
        self._producers = {var: node for node, _ in walk(block) for var in node.outputs}
        self._comparisons: dict[Hashable, int] = {}

    def _is_soft(self, var: Var) -> bool:
        kind = var.dtype == bool or jnp.issubdtype(var.dtype, jnp.signedinteger)
        return self._scales is not None and kind and var in self._random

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

    def _soft(self, node: Node, values: Values, softly: Callable, noted: Scales) -> list[Array]:
        """The margins or floating copies of the results, if there is a rule for them."""
        op, inputs, out = node.op, node.inputs, node.outputs[0]
        value = values[out]
        if op == primitives.COUNT:
            *parameters, z = (values[var] for var in inputs)
            logs = sum(jnp.log(jnp.maximum(x, 1e-30)) for x in parameters)
            return [sloped(1.0 * value, jnp.sqrt(1.0 + value) * z + value * logs)]
        if op in ("gt", "ge", "lt", "le") and inputs[0].dtype != bool:
            a, b = inputs if op[0] == "g" else inputs[::-1]
            half = 0 if a.is_float else 0.5 if op[1] == "e" else -0.5
            return [signed(value, self._exceeds(node, values, softly, noted, a, b, half))]
        if op in ("eq", "ne") and inputs[0].dtype != bool and not inputs[0].is_float:
            apart = jnp.abs(softly(inputs[0]) - softly(inputs[1])) - 0.5
            return [signed(value, apart if op == "ne" else -apart)]
        if out.dtype == bool and op in ("not", *_LOGIC):
            operands = [*map(softly, inputs), *filter(None, [node.params.get("axes")])]
            return [-operands[0] if op == "not" else _EXTREMES[_LOGIC[op]](*operands)]
        if op == "convert_element_type":
            source = softly(inputs[0])
            if (inputs[0].dtype == bool) == (out.dtype == bool):
                return [sloped(1.0 * value, source) if inputs[0].is_float else source]
            if out.dtype == bool:
                return [signed(value, jnp.abs(source) - 0.5)]
            # A sum of these is within a half of the count, and breaks the ties between counts.
            step = jax.nn.sigmoid(_STEEPNESS * source)
            return [sloped(value + stop_gradient(step - value) * 0.4 / max(out.size, 1), step)]
        if op == "select_n" and out.dtype == inputs[0].dtype == bool and len(inputs) == 3:
            test, no, yes = map(softly, inputs)
            return [jnp.maximum(jnp.minimum(test, yes), jnp.minimum(-test, no))]
        if op == "select_n":
            chosen = node.apply(values[inputs[0]], *map(softly, inputs[1:]))[0]
            like = self._slope(node, values, softly) if len(inputs) == 3 else None
            return [chosen if like is None else sloped(chosen, like)]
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
        noted: Scales,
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
            noted[k] = powers(*sides)
            return standardized(*sides, (self._scales or {}).get(k))

        if leads_to_extreme(b) or a not in self._random:
            return margin(b, -1, softly(a) + offset, (node,))
        return margin(a, 1, offset - softly(b), (node,))
