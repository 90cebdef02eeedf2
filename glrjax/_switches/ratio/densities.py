"""Follows the inputs for as long as the density of what they have become is known.

That is so through indexing, into loops, through monotone arithmetic and through an invertible
linear map. Two covectors ride along: the gradient of the log density, and that of any other
function of the inputs. Under y = f(x) they become (score - f'' / f') / f' and slope / f'.
"""

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from ..._graph import Block, Constants, Loops, Node, Scan, Var, emitted, scans
from ..._inputs import DRAW, UNIFORM_DRAW
from ..editing import Editor

# The ends of a variable's range. `HALF` is a half-line from zero, on a side that is not known.
Ends = tuple[float, float]
LINE: Ends = (-math.inf, math.inf)
HALF: Ends = (0.0, math.nan)

_MONOTONE: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "neg": np.negative,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
}
_WORST_CONDITION = 1e4


@dataclasses.dataclass(frozen=True, eq=False)
class Draw:
    """A variable with a known density.

    Attributes:
        own: Which of its elements are all that the run ever sees of their inputs.
        covectors: Adds to the graph its score, and the other function's gradient in it.
    """

    var: Var
    loops: Loops
    ends: Ends
    own: Bool[np.ndarray, "..."]
    covectors: Callable[[], tuple[Var, Var]]


def ends_after(node: Node, position: int, ends: Ends, numbers: list[Any]) -> Ends | None:
    """The range of a monotone operation's result, given the range of one operand and the values of
    the others. None if it is not monotone, or its range depends on a value that is None."""
    op, line = node.op, ends == LINE
    half = ends is HALF or sorted(map(abs, ends)) == [0, math.inf]
    if op in (UNIFORM_DRAW, DRAW):  # Of the latter, only `jax.random`'s gamma has a known range.
        known = line and position == len(numbers) and (op == UNIFORM_DRAW or node.source.samplers)
        return None if not known else (0.0, 1.0) if op == UNIFORM_DRAW else HALF
    if op not in _MONOTONE or (op, position) == ("pow", 1) or 0 in numbers * (op != "add"):
        return ends if op == "sub" and position == 0 and numbers == [0] else None
    if (op == "pow" or (op, position) == ("div", 1)) and not half:
        return None
    if None in numbers or ends is HALF:
        if half and op in ("mul", "div", "neg", "pow", "sqrt", "log"):
            return LINE if op == "log" else HALF
        return LINE if line and op in ("add", "sub", "mul", "div") else None
    if op in ("div", "pow") and position == (op == "div"):
        return HALF
    with np.errstate(all="ignore"):
        found = _MONOTONE[op](*numbers[:position], np.array(ends), *numbers[position:])
    # `jax.random` keeps a uniform off zero by the least number that there is.
    low, high = np.sort(np.where(np.abs(found) < 1e-30, 0, found)).tolist()
    return (low, high) if low < high else None


def uses_of_draws(
    editor: Editor, continuous: Bool[np.ndarray, " inputs"], slope: Var
) -> Iterator[tuple[Draw, Node, int]]:
    """Each operation that alone reads a whole draw, and the draw's place among its operands.

    `slope` is the other function's gradient in the inputs.
    """
    (z,), graph = editor.draws, editor.graph
    known, slices, taken = Constants(graph.block), defaultdict(list), set()
    kept = set(graph.outputs)  # The variables that are read in a way that is not followed.
    for loop in scans(graph.block):
        for outer, inner in loop.sliced:
            slices[outer] += [(loop, inner)] * (inner in editor.live)
        kept.update(outer for outer, inner in loop.shared if inner in editor.live)
        kept.update(inner for outer, inner in loop.stacked if outer in editor.live)
        kept.update(var for c in loop.carries for var in (c.first, c.leaving))

    def start() -> tuple[Var, Var]:
        return _insert(graph.block, None, jnp.negative, z), slope

    pending = [Draw(z, (), LINE, continuous, functools.cache(start))]
    while pending:
        draw = pending.pop()
        readers = dict.fromkeys(editor.consumers[draw.var])
        readers = [node for node in readers if not editor.live.isdisjoint(node.outputs)]
        once = _readings(editor, known, draw.var, readers) + len(slices[draw.var]) == 1
        draw = dataclasses.replace(draw, own=draw.own & once)
        if draw.var in kept or not draw.own.any():
            continue
        pending += [_into(draw, *pair) for pair in slices[draw.var]]
        for node in readers:
            position = node.inputs.index(draw.var)
            block = editor.block(draw.loops)
            if position == 0 and (placement := known.placement(node)) is not None:
                pending += [_placed(draw, block, node, k, at) for k, at in enumerate(placement)]
            elif draw.own.all() and node.outputs[0].size == draw.var.size:
                yield draw, node, position
                longer = _through(draw, block, node, position, known)
                # Of two draws that meet, one goes on, and to it the other is a constant.
                if (
                    longer
                    and (node, longer.ends == LINE) not in taken
                    and (node, True) not in taken
                ):
                    taken.add((node, longer.ends == LINE))
                    pending.append(longer)


def _readings(editor: Editor, known: Constants, var: Var, readers: list[Node]) -> np.ndarray:
    """How often a run may read each element. Of the branches of a `cond` it takes one."""
    around = editor.producer[var].guards if var in editor.producer else ()
    counts: dict[Any, dict[Any, Any]] = defaultdict(lambda: defaultdict(int))
    for node in readers:
        count = np.full(var.size, node.inputs.count(var))
        if node.inputs[0] is var and (placement := known.placement(node)) is not None:
            live = [at for at, v in zip(placement, node.outputs, strict=True) if v in editor.live]
            count = sum(np.bincount(at.ravel(), minlength=var.size) for at in live)
        # A branch's guard is `index == k`.
        tests = (editor.producer.get(guard) for guard in node.guards if guard not in around)
        test = next((test for test in tests if test and test.op == "eq"), None)
        branch = test and known.number(test.inputs[1])
        counts[test and test.inputs[0]][branch] += count
    most = (np.max(list(branches.values()), axis=0) for branches in counts.values())
    return sum(most, np.zeros(var.size, int)).reshape(var.shape)


def _insert(block: Block, after: Node | None, fn: Callable[..., Any], *inputs: Var) -> Var:
    """The operation that this goes `after` may have been replaced, so it is known by its result."""
    nodes, result = emitted(fn, *inputs)
    places = (k + 1 for k, node in enumerate(block) if after and after.outputs[0] in node.outputs)
    place = next(places, 0)
    block[place:place] = nodes
    return result


def _into(draw: Draw, loop: Scan, inner: Var) -> Draw:
    def covectors() -> tuple[Var, Var]:
        score, slope = map(loop.slice, draw.covectors())
        return score, slope

    own = np.asarray(draw.own.all(axis=0))
    return Draw(inner, (*draw.loops, loop), draw.ends, own, functools.cache(covectors))


def _following(
    draw: Draw, block: Block, node: Node, var: Var, ends: Ends, own: Any, *rules: Callable[..., Any]
) -> Draw:
    """Each of the two `rules` takes a covector and the operation's operands."""

    def covectors() -> tuple[Var, Var]:
        pairs = zip(rules, draw.covectors(), strict=True)
        score, slope = (_insert(block, node, rule, old, *node.inputs) for rule, old in pairs)
        return score, slope

    return Draw(var, draw.loops, ends, np.broadcast_to(own, var.shape), functools.cache(covectors))


def _placed(draw: Draw, block: Block, node: Node, result: int, positions: np.ndarray) -> Draw:
    def rule(covector: Any, _: Any, *indices: Any) -> Any:
        return node.apply(covector, *indices)[result]

    own = draw.own.ravel()[positions]
    return _following(draw, block, node, node.outputs[result], draw.ends, own, rule, rule)


def _through(draw: Draw, block: Block, node: Node, position: int, known: Constants) -> Draw | None:
    (result, *_), others = node.outputs, [v for v in node.inputs if v is not draw.var]
    following = functools.partial(_following, draw, block, node, result)
    if result.dtype != draw.var.dtype:
        return None
    if node.op in ("convert_element_type", "copy"):
        return following(draw.ends, True, *[lambda covector, _: covector] * 2)
    if draw.ends == LINE and (rule := _inverse_transpose(node, position, known)):
        return following(LINE, True, rule, rule)
    ends = ends_after(node, position, draw.ends, [known.number(var) for var in others])
    if ends is None or result.shape != draw.var.shape:
        return None

    def derivatives(*operands: Any) -> tuple[Any, Any]:
        return with_slope(lambda x: slope_in(node.apply, operands, position, x), operands[position])

    def score(old: Any, *operands: Any) -> Any:
        first, second = derivatives(*operands)
        return (old - second / first) / first

    return following(ends, True, score, lambda old, *operands: old / derivatives(*operands)[0])


def _inverse_transpose(node: Node, position: int, known: Constants) -> Callable[..., Any] | None:
    """Of a running sum, or a product with a constant matrix."""
    if node.op == "cumsum" and not node.params["reverse"]:
        return lambda covector, _: -jnp.diff(covector, axis=node.params["axis"], append=0)
    if node.op != "dot_general" or (matrix := known(node.inputs[1 - position])) is None:
        return None
    (summed, _), (shared, _) = node.params["dimension_numbers"]
    square = matrix.ndim == 2 and len(set(matrix.shape)) == len(summed) == 1 and not shared
    if not (square and np.isfinite(matrix).all() and np.linalg.cond(matrix) < _WORST_CONDITION):
        return None
    inverse = np.linalg.inv(matrix.astype(float)).T.astype(matrix.dtype)
    return lambda covector, *_: node.apply(*(covector, inverse)[:: 1 - 2 * position])[0]


def with_slope(fn: Callable[[Any], Any], x: Any) -> tuple[Any, Any]:
    """An elementwise function's value and derivative."""
    return jax.jvp(fn, (x,), (jnp.ones_like(x),))


def slope_in(apply: Callable[..., Any], operands: Any, position: int, x: Any) -> Any:
    """An elementwise operation's derivative in one operand, where that is `x`."""
    return with_slope(lambda x: apply(*operands[:position], x, *operands[position + 1 :])[0], x)[1]
