"""Rewrites that put each switch in the step of a path where it happens.

`max(path) < barrier` is one switch that depends on every step. It can only flip where some
`path[t] == barrier`, so those switches, one a step, can be held in its place.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp

from ..._graph import Loops, Node, Var
from ..._graph.primitives import EXTREMES, RUNNING_EXTREMES, SMOOTH_ELEMENTWISE
from ..editing import Editor
from ..switch import Switch
from .nans import is_partial


def spread(editor: Editor, node: Node, loops: Loops) -> list[Switch]:
    """The signals of a comparison, one for each value that its varying side may select."""
    if all(var in editor.varying for var in node.inputs):
        variables = [editor.emit(loops, jnp.subtract, *node.inputs)]
    else:
        side, bound = sorted(node.inputs, key=lambda var: var not in editor.varying)
        variables = _candidates(editor, loops, side, lambda x, b: x - b, [bound])
    return [Switch(var, loops, node, jumps=True) for var in variables]


def _candidates(
    editor: Editor, loops: Loops, var: Var, signal: Callable[..., Any], rest: list[Var]
) -> Iterator[Var]:
    """Variables `signal(c, *rest)`, where `var` always equals one of the candidates `c`."""
    if var not in editor.varying:
        return
    node = editor.producer.get(var)
    op = node.op if node and not node.assumed_smooth else ""
    varying = [v for v in node.inputs if v in editor.varying] if node else []

    def descend(operand: Var, fn: Callable[..., Any], others: list[Var]) -> Iterator[Var]:
        return _candidates(editor, loops, operand, fn, others)

    if op in ("max", "min") or (op in RUNNING_EXTREMES and not any(v.shape for v in rest)):
        for operand in varying:
            yield from descend(operand, signal, rest)
    elif operands := _selected(editor, loops, var):
        yield from (editor.emit(loops, signal, operand, *rest) for operand in operands)
    elif op == "abs":
        yield from descend(varying[0], signal, rest)
        yield from descend(varying[0], lambda x, *others: signal(-x, *others), rest)
    elif node and op in EXTREMES and all(len(v.shape) in (0, len(var.shape)) for v in rest):
        axes = node.params["axes"]
        widen = functools.partial(jnp.expand_dims, axis=axes)
        rest = [editor.emit(loops, widen, v) if v.shape else v for v in rest]
        yield from descend(varying[0], signal, rest)
    elif node and op in SMOOTH_ELEMENTWISE and len(varying) == 1 and _is_total(node, varying[0]):
        slot, count = node.inputs.index(varying[0]), len(node.inputs) - 1

        def composed(x: Any, *others: Any) -> Any:
            operands = jnp.broadcast_arrays(*others[:slot], x, *others[slot:count])
            return signal(node.apply(*operands)[0], *others[count:])

        yield from descend(
            varying[0], composed, [*node.inputs[:slot], *node.inputs[slot + 1 :], *rest]
        )
    else:
        yield editor.emit(loops, signal, var, *rest)


def _is_total(node: Node, operand: Var) -> bool:
    """Whether it is defined for every candidate. A maximum often serves to keep an operand within
    a domain, as in `sqrt(maximum(v, 0))`."""
    divided = node.op == "div" and node.inputs[0] is operand
    return node.op != "smooth_call" and (divided or not is_partial(node))


def _selected(editor: Editor, loops: Loops, var: Var) -> list[Var]:
    """If `var` is indexed out of a `max` or `min`, in a loop or not: its varying operands,
    indexed alike."""
    node = editor.producer.get(var)
    if node and node.op in ("slice", "squeeze", "dynamic_slice"):
        apply = node.apply
        return [
            editor.emit(loops, lambda *operands: apply(*operands)[0], operand, *node.inputs[1:])
            for operand in _selected(editor, loops, node.inputs[0])
        ]
    loop, inner = editor.stacks.get(var) or editor.lasts.get(var) or (None, var)
    node = editor.producer.get(inner)
    if not (node and node.op in ("max", "min") and not node.assumed_smooth) or (
        loop and not loop.length
    ):
        return []
    operands = [operand for operand in node.inputs if operand in editor.varying]
    if any(operand.shape != inner.shape for operand in operands):
        return []
    if loop is None:
        return operands
    stacks, end = [loop.stack(operand) for operand in operands], 0 if loop.reverse else -1
    return (
        stacks
        if var in editor.stacks
        else [editor.emit(loops, lambda s: s[end], s) for s in stacks]
    )
