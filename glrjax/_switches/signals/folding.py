"""Rewrites that merge comparisons joined by logic into one switch.

`all(path < barrier)` flips only where `min(barrier - path)` is zero. A search for roots then has
one function to follow in place of hundreds, and finds only the root that matters.
"""

import functools
from typing import Any

import jax.numpy as jnp

from ..._graph import Loops, Node, Var
from ..._graph.primitives import LOGIC, ORDERINGS
from ..editing import Editor
from ..switch import Switch


def fold(editor: Editor, comparisons: set[Node]) -> list[Switch]:
    """A signal for each truth value built from `comparisons` that is put to another use."""
    # Truth value -> a number that is positive where it is true, and a comparison behind it.
    margins: dict[Var, tuple[Var, Node]] = {}
    stacked = {inner: outer for outer, (_, inner) in editor.stacks.items() if outer in editor.live}
    compound: set[Var] = set()  # The truth values that come from more than one comparison.
    switches = []

    def record(var: Var, margin: Var, origin: Node, loops: Loops, guards: tuple[Var, ...]) -> None:
        margins[var] = margin, origin
        users = [node for node in editor.consumers[var] if editor.live & {*node.outputs}]
        only_stacked = var in stacked and not any(c.leaving is var for c in loops[-1].carries)
        if any(node.op not in LOGIC or node.assumed_smooth for node in users) or (
            var in editor.escaping and not only_stacked
        ):
            place = origin.but(guards=guards)
            switches.append(Switch(margin, loops, place, jumps=True))
        if only_stacked:
            for outer, inner in list(loops[-1].stacked):
                if inner is var and outer in editor.live:
                    compound.update([outer] if var in compound else [])
                    record(outer, loops[-1].stack(margin), origin, loops[:-1], loops[-1].guards)

    for node, loops in editor.nodes:
        known = [margins[var] for var in node.inputs if var in margins]
        if node in comparisons and node.op in ORDERINGS:
            larger, smaller = node.inputs if node.op.startswith("g") else node.inputs[::-1]
            record(
                node.outputs[0],
                editor.emit(loops, jnp.subtract, larger, smaller),
                node,
                loops,
                node.guards,
            )
        elif (
            known
            and node.op in LOGIC
            and not node.assumed_smooth
            and node.outputs[0] in editor.live
        ):
            operands = [margins[var][0] if var in margins else var for var in node.inputs]
            combine = functools.partial(_combine, node, node.inputs[0] in compound)
            margin = editor.emit(loops, combine, *operands, *node.inputs)
            if len(known) > 1 or not compound.isdisjoint(node.inputs):
                compound.add(node.outputs[0])
            record(node.outputs[0], margin, known[0][1], loops, node.guards)
    return switches


def _combine(node: Node, mixes: bool, *values: Any) -> Any:
    """The margin of a logical operation, from its operands' margins and then their truth values.

    If it `mixes`, an operand is itself made of several comparisons.
    """
    operands, truths = values[: len(node.inputs)], values[len(node.inputs) :]
    margins = [jnp.where(x, jnp.inf, -jnp.inf) if x.dtype == bool else x for x in operands]
    if node.op == "not":
        return -margins[0]
    # On a flat piece a margin is zero, and its test may be true or false. Where one of each kind
    # meet, a margin of zero would hide a jump. NaN makes the search for roots fail there instead.
    if not node.op.startswith("reduce"):
        joined = (jnp.minimum if node.op == "and" else jnp.maximum)(*margins)
        mixed = (margins[0] == 0) & (margins[1] == 0) & (truths[0] != truths[1])
        return jnp.where(mixed, jnp.nan, joined)
    joined = (jnp.min if node.op == "reduce_and" else jnp.max)(margins[0], node.params["axes"])
    if not mixes:  # The elements of one comparison all break a tie the same way.
        return joined
    tied = (margins[0] == 0) & truths[0], (margins[0] == 0) & ~truths[0]
    mixed = jnp.any(tied[0], node.params["axes"]) & jnp.any(tied[1], node.params["axes"])
    return jnp.where(mixed & (joined == 0), jnp.nan, joined)
