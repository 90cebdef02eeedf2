"""What flipping a comparison does to the result: exactly, and to first order for all at once."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ..._graph import Block, Carry, Graph, Loops, Node, Scan, Var, primitives
from ..discrete.parts import is_linear
from ..editing import Editor

# These make as much sense for a count's fractions as for the count.
_COUNTING = {"add", "sub", "mul", "neg", "max", "min", "clamp", "reduce_sum", "cumsum"}
_COUNTING |= (primitives.SELECTIONS - {"dynamic_slice", "gather"}) | {"concatenate", "stack"}
_DIFFERENTIABLE = primitives.CONTINUOUS | {"div", "integer_pow", "log", "pow", "rsqrt"}
_SMALL = 16  # The elements of an array in a tail, which is run for every comparison.


def _new_input(editor: Editor, node: Node, loops: Loops) -> Var:
    """An input with a float for each result of the operation, as it is seen beside that."""
    var = Var((*(loop.length for loop in loops), *node.outputs[0].shape), jnp.result_type(float))
    editor.graph = editor.graph.but(inputs=[*editor.graph.inputs, var])
    for loop in loops:
        var = loop.slice(var)
    return var


def overridden(test: Node, sign: Var) -> Node:
    """The comparison with one more operand, whose sign, unless zero, is the outcome."""

    def apply(a: Any, b: Any, sign: Any) -> list:
        return [jnp.where(sign == 0, test.apply(a, b)[0], sign > 0)]

    return test.but(inputs=[*test.inputs, sign], apply=apply)


def add_overrides(editor: Editor, tests: Sequence[tuple[Node, Loops]]) -> None:
    """Give the graph an input for the sign of each comparison."""
    editor.replace(
        {node: overridden(node, _new_input(editor, node, loops)) for node, loops in tests}
    )


def find_tail(editor: Editor, tests: Sequence[tuple[Node, Loops]]) -> Graph | None:
    """The last operations, if they are few, not linear, and all flips reach them through one
    number, as through a portfolio's loss. That number is the graph's first input."""
    seeds = {node.outputs[0] for node, _ in tests}
    reached, wanted, nodes, tail = editor.flow.after(seeds), {*editor.graph.outputs}, [], None
    for node in reversed(editor.graph.block):
        if not wanted & reached & {*node.outputs}:
            continue
        small = all(var.size <= _SMALL for var in (*node.inputs, *node.outputs))
        if type(node) is not Node or node.outputs[0] in seeds or not small:
            break
        wanted, nodes = wanted - {*node.outputs} | {*node.inputs}, [node, *nodes]
        through = [*wanted & reached]
        if len(through) == through[0].size == 1 and not _all_linear(nodes, reached, reached):
            rest = sorted(wanted - reached, key=lambda var: var.number)
            tail = Graph(through + rest, nodes, editor.graph.outputs)
    return tail


def is_additive(editor: Editor, tests: Sequence[tuple[Node, Loops]], total: Var) -> bool:
    """Whether each flip adds an amount to `total` that is the same in every run."""
    seeds = {node.outputs[0] for node, _ in tests}
    reached = editor.flow.after(seeds) & editor.flow.before([total])
    nodes = [node for node, _ in editor.nodes if reached.intersection(node.inputs)]
    nodes = [node for node in nodes if reached.intersection(node.outputs)]
    return _all_linear(nodes, reached, editor.flow.after(editor.draws))


def _all_linear(nodes: Sequence[Node], reached: set[Var], drawn: set[Var]) -> bool:
    def linear(node: Node) -> bool:
        if node.op == "select_n" and len(node.inputs) == 3:
            return node.inputs[0] in reached and drawn.isdisjoint(node.inputs[1:])
        return (node.op == "not" and node.inputs[0].dtype == bool) or is_linear(node, drawn)

    return all(map(linear, nodes))


def add_tangents(editor: Editor, tests: Sequence[tuple[Node, Loops]], total: Var) -> Var:
    """Give the graph an input for each comparison, a change in its outcome as a number from 0 to 1.

    Returns the change in `total`, to first order. Logic and selection are taken to be linear in
    each operand, and what one flip does to later comparisons is left out.
    """
    seeds = {node.outputs[0]: _new_input(editor, node, loops) for node, loops in tests}
    reached = editor.flow.after(seeds) & editor.live
    tangents = {var: Var(var.shape, jnp.result_type(float)) for var in reached} | seeds

    def tangent(var: Var, block: Block) -> Var:
        if var in tangents:
            return tangents[var]
        zeros = Var(var.shape, jnp.result_type(float))
        block.append(Node("zeros", {}, [], [zeros], lambda: [jnp.zeros(var.shape)]))
        return zeros

    def extended(block: Block) -> Block:
        result: Block = []
        for node in block:
            if isinstance(node, Scan):
                node.body[:] = extended(node.body)
                node.carries[:] += [
                    Carry(
                        tangent(c.first, result),
                        tangents.get(c.entering) or tangents[c.last].twin(),
                        tangent(c.leaving, node.body),
                        tangents.get(c.last) or tangents[c.entering].twin(),
                    )
                    for c in node.carries
                    if c.entering in tangents or c.last in tangents
                ]
                for pairs in (node.shared, node.sliced, node.stacked):
                    pairs += [(tangents[a], tangents[b]) for a, b in pairs if {a, b} <= {*tangents}]
            result.append(node)
            if isinstance(node, Node) and reached & {*node.outputs} - {*seeds}:
                moving = [k for k, var in enumerate(node.inputs) if var in tangents]
                inputs = [*node.inputs, *(tangents[node.inputs[k]] for k in moving)]
                outputs = [tangents.get(v) or Var(v.shape, float) for v in node.outputs]
                apply = functools.partial(_tangents, node, moving)
                result.append(Node("tangent", {}, inputs, outputs, apply))
        return result

    editor.graph.block[:] = extended(editor.graph.block)
    return tangent(total, editor.graph.block)


def _tangents(node: Node, moving: list[int], *values: Any) -> list:
    count = len(node.inputs)
    operands = [jax.lax.stop_gradient(jnp.asarray(x)) for x in values[:count]]
    found = _changes(node, operands, dict(zip(moving, values[count:], strict=True)))
    found = found or [0.0] * len(node.outputs)
    pairs = zip(found, node.outputs, strict=True)
    return [jnp.broadcast_to(jnp.asarray(x, float), var.shape) for x, var in pairs]


def _changes(node: Node, x: list, dx: dict[int, Any]) -> list | None:
    """The changes in an operation's results, from those in its operands `x`. None if unknown."""
    op, logical = node.op, node.inputs[0].dtype == bool
    if logical and op in ("and", "or"):
        return [sum(jnp.where(x[1 - k] == (op == "and"), d, 0) for k, d in dx.items())]
    if logical and op in ("reduce_and", "reduce_or"):
        decisive, axes = (x[0] != (op == "reduce_and")).astype(float), node.params["axes"]
        return [jnp.sum(jnp.where(decisive.sum(axes, keepdims=True) == decisive, dx[0], 0), axes)]
    if logical and op == "not":
        return [-dx[0]]
    if op in ("convert_element_type", "copy"):
        return [dx[0]]
    if (
        op in ("select_n", "freeze")
        and len(x) == 3
        and not jnp.issubdtype(x[1].dtype, jax.dtypes.extended)
    ):
        off, on = (1, 2) if op == "select_n" else (2, 1)
        gap = jnp.nan_to_num(x[on].astype(float) - x[off].astype(float), posinf=0, neginf=0)
        return [jnp.where(x[0], dx.get(on, 0.0), dx.get(off, 0.0)) + dx.get(0, 0.0) * gap]
    # A product of matrices takes flags and whole numbers as they are, with no cast before it.
    counts = op in _COUNTING or (op == "dot_general" and node.outputs[0].is_float)
    if counts and not jnp.issubdtype(x[0].dtype, jax.dtypes.extended):
        x = [operand if jnp.iscomplexobj(operand) else operand.astype(float) for operand in x]
    elif op not in _DIFFERENTIABLE or not all(var.is_float for var in node.outputs):
        return None
    dx = {
        k: d.astype(x[k].dtype) for k, d in dx.items() if jnp.issubdtype(x[k].dtype, jnp.floating)
    }

    def apply(changed: dict[int, Any]) -> list:
        return [jnp.real(y) for y in node.apply(*(changed.get(k, v) for k, v in enumerate(x)))]

    return jax.jvp(apply, ({k: x[k] for k in dx},), (dx,))[1]
