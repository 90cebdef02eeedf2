"""Open-ended loops: how long they run, and their form as a scan with a flag and a cap."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._graph import (
    Block,
    Carry,
    Graph,
    Node,
    Scan,
    Var,
    While,
    by_node,
    emit,
    guarded,
    walk_deep,
    where_leading,
)

# A loop that has not ended by now is taken to be endless.
MOST_STEPS = 2**16

# The operation that keeps a loop variable as it is once the loop has ended.
FREEZE = "freeze"


def numbered(graph: Graph) -> Graph:
    """With the open-ended loops numbered in their `params`, each before those inside it."""
    numbers = {loop.outputs[0]: k for k, loop in enumerate(open_loops(graph.block))}

    def number(node: Node) -> Node:
        is_loop = isinstance(node, While)
        return node.but(params={"number": numbers[node.outputs[0]]}) if is_loop else node

    return by_node(graph, number)


def open_loops(block: Block) -> list[While]:
    return [node for node in walk_deep(block) if isinstance(node, While)]


def longest_runs(graph: Graph, count: int, arguments: Sequence[Any]) -> Any:
    """Run the graph: for each of its `count` open-ended loops, the most steps that it took."""
    most, taken = Var((count,), np.dtype(np.int32)), Var((), np.dtype(bool))

    def counting(part: Graph) -> Graph:
        """It also takes the counts so far and whether it is wanted, and gives the counts."""
        block, so_far = [], most
        for node in part.block:
            if not open_loops([node]):
                block.append(node)
                continue
            # A loop in a branch that is not taken may well be endless.
            wanted, after = emit(block, _any_if_all, taken, *node.guards), most.twin()
            if isinstance(node, Scan):
                step = counting(node.step)
                carries = [*node.carries, Carry(so_far, most, step.outputs[-1], after)]
                shared = [*node.shared, (wanted, taken)]
                block.append(node.but(shared=shared, carries=carries, body=step.block))
            elif isinstance(node, While):
                parts = counting(node.test), counting(node.body)
                apply = functools.partial(
                    _counted, node.params["number"], len(node.outputs), *parts
                )
                inputs = [*node.inputs, so_far, wanted]
                block.append(Node("counted", {}, inputs, [*node.outputs, after], apply))
            so_far = after
        return Graph([*part.inputs, most, taken], block, [*part.outputs, so_far])

    return counting(graph)(*arguments, jnp.zeros(count, jnp.int32), jnp.asarray(True))[-1]


def _counted(number: int, carried: int, test: Graph, body: Graph, *values: Any) -> list:
    """Runs loop `number`. Its last two operands, and its last result, are as in `counting`."""
    *operands, most, taken = values
    shared = operands[:-carried]

    def tested(steps: Any, *results: Any) -> tuple:
        *state, most = results
        going, most = test(*shared, *state, most.at[number].max(steps), taken)
        # Once any loop has proved endless, all the others give up too.
        return going & taken & (most.max() < MOST_STEPS), steps, [*state, most]

    first = tested(jnp.zeros((), jnp.int32), *operands[-carried:], most)
    return jax.lax.while_loop(
        lambda now: now[0], lambda now: tested(now[1] + 1, *body(*shared, *now[2], taken)), first
    )[2]


def cap_loops(block: Block, caps: Sequence[int], cut_short: list[Var]) -> Block:
    """The block with its open-ended loops as scans, whose lengths are `caps`.

    Variables are added to `cut_short` that tell whether a loop would have gone on past its cap.
    """
    result: Block = []
    for node in block:
        if isinstance(node, While):
            start = len(result)
            flags = _as_scan(node, caps, result)
            result[start:] = [new.but(guards=new.guards + node.guards) for new in result[start:]]
        elif isinstance(node, Scan):
            inner: list[Var] = []
            node = node.but(body=cap_loops(node.body, caps, inner))
            flags = [node.stack(flag) for flag in inner]
            result.append(node)
        else:
            flags = []
            result.append(node)
        cut_short += [emit(result, _any_if_all, flag, *node.guards) for flag in flags]
    return result


def _any_if_all(flags: Any, *guards: Any) -> Any:
    return jnp.all(jnp.stack([jnp.any(flags), *guards]))


def _as_scan(loop: While, caps: Sequence[int], block: Block) -> list[Var]:
    """Append the loop to `block` as a scan, and return its flags for `cut_short`.

    The test stands at the end of a step, so that it is in the step whose draws decide it.
    """
    count = len(loop.inputs) - len(loop.outputs)
    inside = [var.twin() for var in loop.inputs]
    shared, state = inside[:count], inside[count:]
    before: Block = []
    (starts,) = loop.test.inline(loop.inputs, before)
    flags: list[Var] = []
    block += cap_loops(before, caps, flags)

    going, body, inner = starts.twin(), [], []
    stepped = loop.body.inline(inside, body)
    (again,) = loop.test.inline([*shared, *stepped], body)
    body = cap_loops(guarded(body, going), caps, inner)
    goes_on = Var((), np.dtype(bool))
    body.append(Node("and", {}, [going, again], [goes_on], lambda a, b: [a & b], loop.source))

    carries = [Carry(starts, going, goes_on, goes_on.twin())]
    for first, old, new, last in zip(
        loop.inputs[count:], state, stepped, loop.outputs, strict=True
    ):
        kept = old.twin()
        body.append(Node(FREEZE, {}, [going, new, old], [kept], _freeze, assumed_smooth=True))
        carries.append(Carry(first, old, kept, last))
    pairs = list(zip(loop.inputs, shared, strict=False))
    cap = caps[loop.params["number"]]
    scan = Scan(cap, False, pairs, carries, [], [], body, loop.assumed_smooth, op="capped")
    block.append(scan)
    return [*flags, carries[0].last, *map(scan.stack, inner)]


def _freeze(going: Any, new: Any, old: Any) -> list:
    is_key = jnp.issubdtype(jnp.result_type(new), jax.dtypes.extended)
    return [where_leading(jnp.asarray(going), new, old) if is_key else jnp.where(going, new, old)]
