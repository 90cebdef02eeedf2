"""Makes a function safe to try at parameters that its author never meant, and counts its work."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .flow import Flow
from .graph import Block, Graph, Scan, Var, While, walk_deep
from .sources import in_jax

_COSTLY = {"erf_inv": 16, "igamma": 256, "igammac": 256, "regularized_incomplete_beta": 256}


def tame(graph: Graph, most_steps: int) -> bool:
    """Have an endless loop or a failed assertion give NaN. Returns whether there could be one."""
    nodes = [n for n in walk_deep(graph.block) if isinstance(n, While) or "callback" in n.op]
    for node in nodes:
        if isinstance(node, While):
            node.apply = functools.partial(_at_most, most_steps, node)
        else:
            node.apply = functools.partial(_no_reply, node.outputs)
    return bool(nodes)


def needs_host(graph: Graph) -> bool:
    """Whether it has a callback that is no assertion, as one in a branch is taken to be."""
    return any("callback" in n.op and n.outputs and not n.guards for n in walk_deep(graph.block))


def _spoiled(x: Any, where: Any = True) -> Any:
    return jnp.where(where, jnp.nan, x) if jnp.issubdtype(x.dtype, jnp.floating) else x


def _no_reply(outputs: Sequence[Var], *_: Any) -> list:
    return [_spoiled(jnp.zeros(var.shape, var.dtype)) for var in outputs]


def _at_most(most: int, loop: While, *values: Any) -> list:
    shared, start = values[: -len(loop.outputs)], list(values[-len(loop.outputs) :])
    steps, state = jax.lax.while_loop(
        lambda now: (now[0] < most) & loop.test(*shared, *now[1])[0],
        lambda now: (now[0] + 1, loop.body(*shared, *now[1])),
        (0, start),
    )
    return [_spoiled(x, steps == most) for x in state]


def work_for_each(graph: Graph, last_inputs: int, loop_steps: int) -> int:
    """About the arithmetic that is repeated for each value of the graph's last inputs."""
    varying = Flow(graph.block).after(graph.inputs[-last_inputs:])

    def count(block: Block, counts: Callable[[Any], bool]) -> int:
        total = 0
        for node in filter(counts, block):
            if isinstance(node, Scan):
                total += node.length * count(node.body, bool)
            elif isinstance(node, While):
                total += loop_steps * count(node.test.block + node.body.block, bool)
            else:
                arrays = node.outputs + node.inputs * (node.op not in ("gather", "dynamic_slice"))
                weight = 32 if node.op.startswith("random_") else _COSTLY.get(node.op, 1)
                total += weight * max((var.size for var in arrays), default=1)
        return total

    return max(count(graph.block, lambda node: not varying.isdisjoint(node.inputs)), 1)


def has_own_derivative(graph: Graph) -> bool:
    """Whether a graph that was read keeps a `stop_gradient`, or a rule that is not JAX's."""

    def is_declared(node: Any) -> bool:
        callee = node.params.get("call_jaxpr")
        info = getattr(getattr(callee, "jaxpr", callee), "debug_info", None)
        return not in_jax(getattr(info, "func_filename", None))

    return any(
        node.source.by_user if node.op == "stop_gradient" else is_declared(node)
        for node in walk_deep(graph.block)
        if node.op in ("stop_gradient", "smooth_call")
    )
