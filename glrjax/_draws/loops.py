"""Open-ended loops: how long they run, and their form as a scan with a flag and a cap."""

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
    Values,
    Var,
    While,
    emit,
    execute,
    guard,
    walk_deep,
    where_leading,
)

# A loop that has not ended by now is taken to be endless.
MOST_STEPS = 2**16

# The operation that keeps a loop variable as it is once the loop has ended.
FREEZE = "freeze"


def open_loops(block: Block) -> list[While]:
    """The open-ended loops, each before those inside it, numbered in their `params`."""
    loops = [node for node in walk_deep(block) if isinstance(node, While)]
    for number, loop in enumerate(loops):
        loop.params = {"number": number}
    return loops


def longest_runs(graph: Graph, count: int, arguments: Sequence[Any]) -> Any:
    """Run the graph: for each of its `count` open-ended loops, the most steps that it took."""

    def run(block: Block, values: Values, most: Any, taken: Any) -> Any:
        for node in block:
            if not any(isinstance(inner, While) for inner in walk_deep([node])):
                execute([node], values)
                continue
            # A loop in a branch that is not taken may well be endless.
            wanted = jnp.all(jnp.stack([taken, *(values[guard] for guard in node.guards)]))
            results, most = (scan if isinstance(node, Scan) else loop)(node, values, most, wanted)
            values.update(zip(node.outputs, results, strict=True))
        return most

    def call(part: Graph, arguments: Sequence[Any], most: Any, taken: Any) -> tuple[list, Any]:
        values = Values(zip(part.inputs, arguments, strict=True))
        most = run(part.block, values, most, taken)
        return [values[var] for var in part.outputs], most

    def scan(node: Any, values: Values, most: Any, taken: Any) -> tuple[list, Any]:
        inputs = [inner for _, inner in node.shared + node.sliced]
        inputs += [carry.entering for carry in node.carries]
        outputs = [carry.leaving for carry in node.carries] + [inner for _, inner in node.stacked]
        shared, carried = [values[outer] for outer, _ in node.shared], len(node.carries)

        def step(state: tuple, rows: list) -> tuple:
            body = Graph(inputs, node.body, outputs)
            results, most = call(body, [*shared, *rows, *state[0]], state[1], taken)
            return (results[:carried], most), results[carried:]

        start = [values[carry.first] for carry in node.carries], most
        rows = [values[outer] for outer, _ in node.sliced]
        (last, most), stacks = jax.lax.scan(step, start, rows, node.length, node.reverse)
        return [*last, *stacks], most

    def loop(node: Any, values: Values, most: Any, taken: Any) -> tuple[list, Any]:
        operands = [values[var] for var in node.inputs]
        shared, start = operands[: -len(node.outputs)], operands[-len(node.outputs) :]

        def tested(steps: Any, state: list, most: Any) -> tuple:
            most = most.at[node.params["number"]].max(steps)
            (going,), most = call(node.test, [*shared, *state], most, taken)
            # Once any loop has proved endless, all the others give up too.
            return going & taken & (most.max() < MOST_STEPS), steps, state, most

        def step(now: tuple) -> tuple:
            return tested(now[1] + 1, *call(node.body, [*shared, *now[2]], now[3], taken))

        first = tested(jnp.zeros((), jnp.int32), start, most)
        return jax.lax.while_loop(lambda now: now[0], step, first)[2:]

    return call(graph, arguments, jnp.zeros(count, jnp.int32), jnp.asarray(True))[1]


def cap_loops(block: Block, caps: Sequence[int], cut_short: list[Var]) -> Block:
    """The block with its open-ended loops as scans, whose lengths are `caps`.

    Variables are added to `cut_short` that tell whether a loop would have gone on past its cap.
    """
    result: Block = []
    for node in block:
        if isinstance(node, While):
            start = len(result)
            flags = _as_scan(node, caps, result)
            for made in result[start:]:
                made.guards += node.guards
        elif isinstance(node, Scan):
            inner: list[Var] = []
            node.body = cap_loops(node.body, caps, inner)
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
    guard(body, going)
    body = cap_loops(body, caps, inner)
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
    scan = Scan(
        caps[loop.params["number"]], False, pairs, carries, [], [], body, loop.assumed_smooth
    )
    scan.op = "capped"
    block.append(scan)
    return [*flags, carries[0].last, *map(scan.stack, inner)]


def _freeze(going: Any, new: Any, old: Any) -> list:
    is_key = jnp.issubdtype(jnp.result_type(new), jax.dtypes.extended)
    return [where_leading(jnp.asarray(going), new, old) if is_key else jnp.where(going, new, old)]
