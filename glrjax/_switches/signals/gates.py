"""Finds when a comparison has no say in the result.

In `alive & (price < barrier)` the comparison is idle once `alive` is false. A weight or a score for
it would then have mean zero, and only add noise.
"""

from typing import Any

import jax.numpy as jnp

from ..._graph import Flow, Loops, Node, Var
from ..._graph.primitives import POINTWISE
from ..editing import Editor
from ..switch import Switch


def gate(editor: Editor, loops: Loops, var: Var, unsettled: set[Var]) -> Var | None:
    """A flag that is false where a change in `var` would be lost; None if it never is.

    The flag is a scalar or shaped like `var`, and is made without the `unsettled` variables.
    """
    found: dict[Var, Var | None] = {}

    def through(var: Var, node: Node) -> Var | None:
        """When `node` passes a change in `var` on."""
        settled = [v for v in node.inputs if v not in unsettled and v.constant is None]
        if settled and node.op in ("and", "mul"):
            return editor.emit(loops, lambda other: other != 0, settled[0])
        if settled and node.op == "or" and var.dtype == bool:
            return editor.emit(loops, jnp.logical_not, settled[0])
        if node.op == "select_n" and node.inputs[0] in settled and node.inputs.count(var) == 1:
            case = node.inputs.index(var) - 1
            return editor.emit(loops, lambda which: which == case, node.inputs[0])
        in_place = node.outputs[0].shape == var.shape and (node.op in POINTWISE or not var.shape)
        if len(node.outputs) > 1 or (flag := matters(node.outputs[0])) is None:
            return None
        return flag if in_place else editor.emit(loops, jnp.any, flag)

    def matters(var: Var) -> Var | None:
        if var not in found:
            users = [node for node in editor.consumers[var] if editor.live & {*node.outputs}]
            gates = [None] if var in editor.escaping else [through(var, node) for node in users]
            usable = [each for each in gates if each and each.shape in ((), var.shape)]
            found[var] = None
            if usable and len(usable) == len(gates):
                found[var] = editor.emit(loops, _any, *usable)
        return found[var]

    return matters(var)


def gated(editor: Editor, switch: Switch, moved: set[Var]) -> Switch:
    """With its signal made zero in the steps of a loop where earlier ones have settled the outcome.

    A flag that this step's draws, or the `moved` variables, could change would itself be a switch.
    """
    outputs = switch.node.outputs
    if not switch.loops or len(outputs) > 1 or switch.signal.shape not in ((), outputs[0].shape):
        return switch
    body = switch.loops[-1].body
    drawn = Flow(body).after(var for node in body for var in node.inputs if var in editor.varying)
    if (flag := gate(editor, switch.loops, outputs[0], drawn | moved)) is None:
        return switch
    var = editor.emit(switch.loops, lambda on, x: jnp.where(on, x, 0), flag, switch.signal)
    return switch.but(signal=var)


def _any(*gates: Any) -> Any:
    return jnp.any(jnp.stack(jnp.broadcast_arrays(*gates)), axis=0)
