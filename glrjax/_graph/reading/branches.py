"""A `cond` as a choice among the results of all its branches."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ..flow import Flow
from ..graph import Block, Graph, Node, Scan, Var, walk, walk_deep
from ..rewriting import replacing


def for_this_platform(params: dict[str, Any]) -> Any:
    """The branch of `lax.platform_dependent` that the default device takes."""
    backend = jax.default_backend()
    names = {"cuda", "rocm", "gpu"} if backend == "gpu" else {backend}
    pairs = zip(params["branches_platforms"], params["branches"], strict=True)
    return next(branch for platforms, branch in pairs if platforms is None or names & {*platforms})


def flatten(
    options: Sequence[Graph], inputs: list[Var], block: Block, emit: Callable, assertions: bool
) -> list[Var]:
    """Append every branch to `block`, and select the results of number `inputs[0]`.

    With `assertions`, a `cond` that passes its operands through unless it calls the host, which
    is how `equinox.error_if` raises, becomes operations of that name. Its test is no jump.
    """
    index, *operands = inputs
    calling = [number for number, option in enumerate(options) if _calls_back(option.block)]
    results, flags = [], []
    for number, option in enumerate(options):
        taken = emit(block, lambda index, number=number: index == number, index)
        nodes: Block = []
        results.append(option.inline(operands, nodes))
        flags.append(taken)
        block += guarded(nodes, taken)

    if assertions and len(options) == 2 and len(calling) == 1:
        (failing,) = calling
        if not options[1 - failing].block and _only_from_host(options[failing]):
            pairs = zip(results[1 - failing], results[failing], strict=True)
            return [_asserted(block, *pair, flags[failing]) for pair in pairs]
    return [
        cases[0] if len(set(cases)) == 1 else emit(block, jax.lax.select_n, index, *cases)
        for cases in zip(*results, strict=True)
    ]


def _calls_back(block: Block) -> bool:
    return any("callback" in node.op for node in walk_deep(block))


def _only_from_host(option: Graph) -> bool:
    """Whether no floating operand reaches the branch's results."""
    floats = [var for var in option.inputs if var.is_float]
    return Flow(option.block).after(floats).isdisjoint(option.outputs)


def guarded(block: Block, taken: Var) -> Block:
    """For a block whose results are used only if `taken`. It calls the host only then."""

    def guard(node: Node | Scan) -> Node | Scan:
        node = node.but(guards=(*node.guards, taken))
        if isinstance(node, Scan) and _calls_back(node.body):
            inner = node.share(taken)
            return node.but(body=guarded(node.body, inner))
        if isinstance(node, Node) and "callback" in node.op:
            apply = functools.partial(_only_if, node.apply, node.outputs)
            return node.but(inputs=[taken, *node.inputs], apply=apply)
        return node

    return [*map(guard, block)]


def _only_if(apply: Callable, outputs: Sequence[Var], taken: Any, *operands: Any) -> list:
    # Under `vmap` a plain `cond` would run both its branches, for all the runs.
    @jax.custom_batching.custom_vmap
    def call(taken: Any, *operands: Any) -> list:
        return jax.lax.cond(taken, lambda: list(apply(*operands)), lambda: zeros(()))

    @call.def_vmap
    def _(size: int, batched: Sequence[bool], *values: Any) -> tuple[list, list[bool]]:
        pairs = zip(values, batched, strict=True)
        rows = [x if wide else jnp.broadcast_to(x, (size, *jnp.shape(x))) for x, wide in pairs]
        results = jax.lax.cond(
            rows[0].any(), lambda: jax.lax.map(lambda row: call(*row), rows), lambda: zeros((size,))
        )
        return results, [True] * len(outputs)

    def zeros(batch: tuple[int, ...]) -> list:
        return [jnp.zeros((*batch, *var.shape), var.dtype) for var in outputs]

    return call(*jax.lax.stop_gradient((jnp.asarray(taken), *map(jnp.asarray, operands))))


def _asserted(block: Block, value: Var, reply: Var, failed: Var) -> Var:
    def apply(value: Any, reply: Any, failed: Any) -> list:
        # If the host replies rather than raises, the model has a jump that nobody has read.
        spoiled = reply * jnp.nan if jnp.issubdtype(reply.dtype, jnp.inexact) else reply
        return [jax.lax.select(failed, spoiled, value)]

    node = Node("assertion", {}, [value, reply, failed], [value.twin()], apply, assumed_smooth=True)
    block.append(node)
    return node.outputs[0]


def without_assertions(graph: Graph) -> Graph | None:
    """With a plain copy for each assertion, which needs no test; None if there is none."""
    copies = {
        node: node.but(op="copy", inputs=node.inputs[:1], apply=lambda value: [value])
        for node, _ in walk(graph.block)
        if node.op == "assertion"
    }
    return replacing(graph, copies) if copies else None
