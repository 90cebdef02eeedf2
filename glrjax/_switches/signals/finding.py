"""Goes through a graph, and adds a signal for each operation that jumps or bends."""

import dataclasses
import functools
from typing import Any, Literal

import jax.numpy as jnp

from ..._graph import Flow, Node, Var, primitives, walk
from ..editing import Editor
from ..switch import Switch
from . import rules, ties
from .folding import fold
from .spreading import spread

# The signals as the model writes them; the same with a row for each entry of a short table, which
# shows entries that are equal; as `spreading.py` rewrites them; or as `folding.py` does.
Form = Literal["plain", "listed", "spread", "folded"]
_LONGEST_LISTED = 128

# A longer sort has more kinks than a search for roots has room for, and each of them is slight.
_LONGEST_FOLDED = 8


def find_switches(editor: Editor, form: Form, scored: set[Node]) -> list[Switch]:
    """Those of the operations that reach the result, depend on a continuous draw, and are not
    among the decisions that are `scored` instead."""
    nodes = [
        (node, loops)
        for node, loops in editor.nodes
        if not node.assumed_smooth
        and node not in scored
        and editor.live.intersection(node.outputs)
        and editor.varying.intersection(node.inputs)
    ]
    # Two floats are equal with positive probability only on a flat piece that some kink made, so
    # a test for equality turns the kinks before it into jumps.
    tests = [node for node, _ in nodes if _tests_equality(node)]
    jumping = editor.flow.before((v for node in tests for v in node.inputs), smoothly=True)
    for node, _ in nodes:
        jumping.update(rules.may_cancel(node, editor.producer, editor.varying))
    nan_tests = (node.inputs[0] for node in tests if len(set(node.inputs)) == 1)
    checked = editor.flow.before(nan_tests, smoothly=True)

    switches: list[Switch] = []
    for node, loops in nodes:
        if node.op in primitives.ORDERINGS and form in ("spread", "folded"):
            switches += spread(editor, node, loops) if form == "spread" else []
            continue
        found = rules.rules(node, editor.live)
        found += rules.hidden_rules(node, editor.producer, editor.varying)
        found += rules.domain_rules(node) if node.outputs[0] in checked else []
        for rule in found:
            if editor.varying.intersection(rule.operands):
                jumps = rule.jumps or node.outputs[0] in jumping
                if rule.signed and _wants_signs(form, node, rule, jumps):
                    rule = dataclasses.replace(rule, signal=rule.signed, side=None)
                var = editor.emit(loops, rule.signal, *rule.operands)
                side = rule.side and editor.emit(loops, rule.side, *rule.operands)
                switches.append(Switch(var, loops, node, jumps, rule.periodic, side))
    if form == "folded":
        switches += fold(editor, {node for node, _ in nodes})

    # A comparison with NaN is a mistake, unless the model tests for NaN, and so stays NaN. Any
    # other NaN here is a tie of two infinities, which is nowhere near its switch.
    return [
        switch
        if switch.node.op in primitives.ORDERINGS | primitives.STEPS and not checked
        else switch.but(signal=editor.emit(switch.loops, _far_if_nan, switch.signal))
        for switch in switches
    ]


def exact_at_ties(editor: Editor) -> None:
    """Leave no rounding noise in a difference that is zero over a whole region."""
    ours = {node for node, _ in editor.nodes if node.assumed_smooth}
    varying = Flow(editor.graph.block).after(editor.varying, smoothly=True)
    nodes = (node for node, _ in walk(editor.graph.block) if node.op == "sub" and node not in ours)
    tied = (node for node in nodes if varying.issuperset(node.inputs))
    editor.replace({node: node.but(apply=lambda a, b: [ties.difference(a, b)]) for node in tied})


def flattened(editor: Editor, switch: Switch) -> Switch:
    """With no derivative in its signal where that is exactly zero."""
    flat = functools.partial(ties.flat_on_its_switch, periodic=switch.periodic)
    return switch.but(signal=editor.emit(switch.loops, flat, switch.signal))


def idle_at_the_end(kink: Switch, bent: set[Var], targets: set[Var]) -> bool:
    """Whether a kink in a loop matters to later steps only, so that its last does not."""
    if len(kink.loops) != 1 or (loop := kink.loops[0]).reverse or loop.length < 2:
        return False
    reached = Flow(loop.body).after(kink.node.outputs, smoothly=True)
    exits = loop.stacked + [(c.last, c.leaving) for c in loop.carries]
    leaves = any(inner in reached and outer in bent for outer, inner in exits)
    return not leaves and not reached & targets


def _wants_signs(form: Form, node: Node, rule: rules.SwitchRule, jumps: bool) -> bool:
    if form == "listed" and node.op == "searchsorted":
        return rule.operands[0].shape[-1] * rule.operands[1].size <= _LONGEST_LISTED
    return form == "folded" and (jumps or rule.operands[0].size <= _LONGEST_FOLDED)


def _far_if_nan(signal: Any) -> Any:
    return jnp.where(jnp.isnan(signal), jnp.inf, signal)


def _tests_equality(node: Node) -> bool:
    to_bool = node.op == "convert_element_type" and node.outputs[0].dtype == bool
    return node.op in primitives.EQUALITIES or to_bool
