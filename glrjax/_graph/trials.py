"""Makes a function safe to try at parameters that its author never meant."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .graph import Graph, Node, Var, While, walk_deep
from .reading.sources import in_jax
from .rewriting import by_node


def tamed(graph: Graph, most_steps: int) -> Graph | None:
    """With NaN from an endless loop or a call to the host; None if there could be neither."""

    def calls_host(node: Node) -> bool:
        return "callback" in node.op or not node.outputs  # As a print has none.

    def rule(node: Node) -> Node:
        if isinstance(node, While):
            return node.but(apply=functools.partial(_at_most, most_steps, node))
        silent = functools.partial(_no_reply, node.outputs)
        return node.but(apply=silent) if calls_host(node) else node

    risky = any(isinstance(node, While) or calls_host(node) for node in walk_deep(graph.block))
    return by_node(graph, rule) if risky else None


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
