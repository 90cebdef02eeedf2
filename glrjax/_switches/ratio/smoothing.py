"""A smoothed twin of a model: the same program, with a ramp in place of each comparison.

A flag becomes a number from 0 to 1. `and` becomes a product, `not` becomes `1 - a`, `where` becomes
a blend, and whole numbers that are made from flags become floats. The twin is only a control
variate, so it need not be close to the model. But it must be continuous, so a model with any other
jump has no twin.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._graph import (
    Block,
    Constants,
    Graph,
    Loops,
    Node,
    Scan,
    Var,
    primitives,
    pruned,
    put,
    recomputing,
    scans,
)
from ..editing import Editor
from ..signals import rules
from ..signals.refusals import is_unreadable

_LOGIC: dict[str, Callable[..., Any]] = {
    "and": lambda a, b: a * b,
    "or": lambda a, b: a + b - a * b,
    "xor": lambda a, b: a + b - 2 * a * b,
    "not": lambda a: 1 - a,
}
# On whole numbers these agree with the comparisons.
_WHOLE: dict[str, Callable[..., Any]] = {
    "lt": lambda a, b: jnp.clip(b - a, 0, 1),
    "le": lambda a, b: jnp.clip(b - a + 1, 0, 1),
    "gt": lambda a, b: jnp.clip(a - b, 0, 1),
    "ge": lambda a, b: jnp.clip(a - b + 1, 0, 1),
    "eq": lambda a, b: jnp.maximum(1 - jnp.abs(a - b), 0),
    "ne": lambda a, b: jnp.minimum(jnp.abs(a - b), 1),
}
# These do on floats what they do on whole numbers.
_ALIKE = (primitives.REARRANGEMENTS - {"gather", "scatter"}) | {"abs", "add", "sub", "mul", "neg"}
_ALIKE |= {"max", "min", "clamp", "copy", "integer_pow", "cumsum", "reduce_sum", "reduce_max"}
_ALIKE |= {"reduce_min"}


@dataclasses.dataclass(frozen=True)
class Twin:
    """A function of (params, point, discrete draws, the half-width of each of `ramps` ramps)."""

    graph: Graph
    ramps: int

    def __call__(self, *arguments: PyTree) -> tuple[Float[Array, ""], Float[Array, " ramps"]]:
        """The result, and how far each comparison's operands lie apart on average."""
        *leaves, widths = jax.tree.leaves(arguments)
        value, *gaps = self.graph(*leaves, *widths)
        return jnp.sum(value), jnp.stack([jnp.mean(gap) for gap in gaps]).astype(float)


def twin_of(editor: Editor, places: Sequence[int] | None) -> Twin | None:
    """It is continuous in the inputs, or in the results at these places in program order."""
    graph, known = editor.graph, Constants(editor.graph.block)
    moved = [var for k in places or () for var in editor.nodes[k][0].outputs]
    reached = editor.flow.after(moved or editor.draws) & editor.live
    nodes = [(node, loops) for node, loops in editor.nodes if reached.intersection(node.outputs)]
    ramps = [(node, loops) for node, loops in nodes if _is_ramp(editor, node)]
    starts = [node.outputs[0] for node, _ in ramps]
    soft = editor.flow.after(starts, through=lambda var: not var.is_float) & editor.live
    changes = {}
    for node, _ in nodes:
        if not soft.isdisjoint(node.inputs):
            changes[node] = _on_numbers(editor, node, soft)
        elif node.op == "stop_gradient" and not node.assumed_smooth:  # A flag has a slope here.
            changes[node] = lambda x: [x]
        elif node.outputs[0] not in soft and _jumps(editor, known, node):
            return None
    if not ramps or None in changes.values():
        return None
    widths = [Var((), jnp.result_type(float)) for _ in ramps]
    gaps = [_ramp(editor, *ramp, width) for ramp, width in zip(ramps, widths, strict=True)]
    editor.replace({node: node.but(apply=apply) for node, apply in changes.items()})
    for block in [graph.block, *(loop.body for loop in scans(graph.block))]:
        for loop in [node for node in block if isinstance(node, Scan)]:
            soft |= _carry_floats(block, loop, soft)
    floats = {var: Var(var.shape, jnp.result_type(float)) for var in soft}
    whole = Graph([*graph.inputs, *widths], graph.block, [*graph.outputs, *gaps])
    return Twin(pruned(recomputing(whole.renamed(lambda var: floats.get(var, var)))), len(ramps))


def _is_ramp(editor: Editor, node: Node) -> bool:
    compares = node.op in primitives.ORDERINGS and node.inputs[0].is_float
    of_knots = node.source.interpolates and editor.varying.isdisjoint(node.inputs)
    return compares and not (node.assumed_smooth or of_knots)


def _jumps(editor: Editor, known: Constants, node: Node) -> bool:
    if node.op in (primitives.COUNT, primitives.BITS):
        return True
    if node.assumed_smooth or not any(var.is_float for var in node.inputs):
        return False
    if is_unreadable(node):
        return True
    if node.source.interpolates:  # Its look-up makes only a kink, unless two knots are one.
        knots = known(node.inputs[0]) if node.op == "searchsorted" else np.arange(2)
        return node.op == "rem" or knots is None or not (np.diff(knots) > 1e-12).all()
    tests = node.op in primitives.EQUALITIES or node.outputs[0].dtype == bool
    found = [] if tests else rules.rules(node, editor.live)
    cancels = node.op == "div" and rules.may_cancel(node, editor.producer, editor.varying)
    return bool(cancels) or (tests and node.op not in _ALIKE) or any(rule.jumps for rule in found)


def _float(x: Any) -> Any:
    return jnp.asarray(x).astype(float)


def _on_numbers(editor: Editor, node: Node, soft: set[Var]) -> Callable[..., list] | None:
    """The operation for `soft` operands that have become floats; None if there is none."""
    op, result, flags = node.op, node.outputs[0], node.inputs[0].dtype == bool
    data = {"dynamic_slice": 1, "dynamic_update_slice": 2}.get(op, len(node.inputs))
    apply, axes = node.apply, node.params.get("axes")
    if op in _ALIKE and soft.isdisjoint(node.inputs[data:]):
        return lambda *xs: list(apply(*map(_float, xs[:data]), *xs[data:]))
    rule = _LOGIC.get(op) if flags and op in _LOGIC else _WHOLE.get(op)
    if op in ("and", "or") and flags and _are_exclusive(editor, node):
        rule = (lambda a, b: a + b - 1) if op == "and" else jnp.add
    # Neighbouring dates are alike, and a product over them would move a barrier.
    elif op in ("and", "or") and flags and _accumulates(editor, node):
        rule = jnp.minimum if op == "and" else jnp.maximum
    elif op in ("reduce_and", "reduce_or") and flags:
        rule = functools.partial(jnp.min if op == "reduce_and" else jnp.max, axis=axes)
    elif op == "convert_element_type":
        rule = functools.partial(_WHOLE["ne"], 0) if result.dtype == bool else _float
    elif op == "select_n" and node.inputs[0] not in soft:
        return lambda which, *cases: [jax.lax.select_n(which, *map(_float, cases))]
    elif op == "select_n":
        rule = _blend
    if rule is None or not (
        result.is_float or jnp.issubdtype(result.dtype, jnp.integer) or result.dtype == bool
    ):
        return None
    dtype = result.dtype if result.is_float else float
    return lambda *xs: [jnp.broadcast_to(rule(*map(_float, xs)), result.shape).astype(dtype)]


def _accumulates(editor: Editor, node: Node) -> bool:
    """Whether it updates a loop's flag, such as "knocked out", that nothing else in it reads."""
    carries = (c for loop in scans(editor.graph.block) for c in loop.carries)
    return any(
        c.leaving is node.outputs[0] and editor.consumers[c.entering] == [node] for c in carries
    )


def _are_exclusive(editor: Editor, node: Node) -> bool:
    """Whether its operands cannot both decide it, as in `alive & ~(alive & hit)`.

    A product would then count the run twice: as alive still, and as hit.
    """

    def implied(var: Var, true: bool) -> set[tuple[Var, bool]]:
        maker = editor.producer.get(var)
        if maker and maker.op == "not":
            return implied(maker.inputs[0], not true)
        parts = maker.inputs if maker and maker.op == ("and" if true else "or") else []
        return {(var, true)}.union(*(implied(part, true) for part in parts))

    first, second = (implied(var, node.op == "or") for var in node.inputs)
    return any((var, not true) in second for var, true in first)


def _blend(which: Any, *cases: Any) -> Any:
    if len(cases) == 2:
        return cases[0] + which * (cases[1] - cases[0])
    return sum(_WHOLE["eq"](which, k) * case for k, case in enumerate(cases))


def _carry_floats(block: Block, loop: Scan, soft: set[Var]) -> set[Var]:
    """Cast what enters each of the loop's `soft` variables. Returns all that are to be floats."""

    def cast(var: Var) -> Node:
        return Node("copy", {}, [var], [var.twin()], lambda x: [_float(x)])

    floats = set()
    for k, carry in enumerate(loop.carries):
        if carry.entering in soft or carry.last in soft:
            put(block, loop, first := cast(carry.first), loop)
            loop.body.append(leaving := cast(carry.leaving))
            loop.carries[k] = carry._replace(first=first.outputs[0], leaving=leaving.outputs[0])
            floats.update(loop.carries[k])
    return floats


def _ramp(editor: Editor, node: Node, loops: Loops, width: Var) -> Var:
    """Make the comparison a ramp, and return the size of its gap in each step of its loops."""

    def gap(a: Any, b: Any) -> Any:
        return jnp.mean(jnp.where(jnp.isfinite(a - b), jnp.abs(a - b), 0))

    size, sign = editor.emit(loops, gap, *node.inputs), 0.5 if node.op[0] == "g" else -0.5

    def ramp(a: Any, b: Any, width: Any) -> list:
        return [jnp.clip(0.5 + _float(a - b) * (sign / width), 0, 1)]

    inputs = [*node.inputs, editor.share(loops, width)]
    put(editor.block(loops), node, node.but(inputs=inputs, apply=ramp))
    for loop in reversed(loops):
        size = loop.stack(size)
    return size
