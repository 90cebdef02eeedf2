"""Makes the derivative of a maximum safe from XLA's rounding.

JAX differentiates `m = max(x)` by asking which element equals m. But XLA may compute x twice, once
with a fused multiply-add or another library's `exp`, and then no element does. The derivative is
then NaN for a reduction, and silently zero for `maximum(x, y)` and `x.at[k].max(y)`.
"""

from jax import lax

from .._graph import Block, Node, Scan, Var, While
from .._graph.primitives import EXTREMES

_AT_LEAST = {"max": ("ge", lax.ge), "min": ("le", lax.le)}


def steady_extremes(block: Block) -> Block:
    """With each test of whether an operand equals its maximum or minimum made safe."""
    extremes: dict[Var, Node] = {}
    stored: set[Var] = set()
    result: Block = []
    for node in block:
        if isinstance(node, Scan):
            pass
        elif node.op in ("reshape", "broadcast_in_dim") and node.inputs[0] in extremes:
            if extremes[node.inputs[0]].op in EXTREMES:
                extremes[node.outputs[0]] = extremes[node.inputs[0]]
        elif node.op in (*_AT_LEAST, *EXTREMES) and node.outputs[0].is_float:
            extremes[node.outputs[0]] = node
        elif node.op in ("scatter-max", "scatter-min") and node.outputs[0].is_float:
            stored.update((node.inputs[0], node.inputs[2]))
        elif node.op == "eq":
            node = _steady(node, extremes, stored)
        result.append(node)
    return [new for node in result for new in _storing(node, stored)]


def _steady(test: Node, extremes: dict[Var, Node], stored: set[Var]) -> Node:
    """The test, rewritten if it can be. If not, its operand is added to `stored`."""
    for x, other in (test.inputs, test.inputs[::-1]):
        if (extreme := extremes.get(other)) is None or x not in extreme.inputs:
            continue
        if extreme.op in _AT_LEAST:  # x == max(x, y) is x >= y, which needs no exact equality.
            (op, compare), y = _AT_LEAST[extreme.op], extreme.inputs[1 - extreme.inputs.index(x)]
            return test.but(op=op, inputs=[x, y], apply=lambda a, b, f=compare: [f(a, b)])
        stored.update([x] if x.size else [])
    return test


def _storing(node: Node | Scan, stored: set[Var]) -> Block:
    """Have those results computed once, for all their uses, so that `max(x) - x` is exactly zero.

    What a loop puts out is in memory already.
    """
    loose = {var: var.twin() for var in node.outputs if var in stored}
    if not loose or isinstance(node, Scan | While) or node.op == "optimization_barrier":
        return [node]
    barriers = [
        Node("optimization_barrier", {}, [new], [old], lambda x: [lax.optimization_barrier(x)])
        for old, new in loose.items()
    ]
    return [node.but(outputs=[loose.get(var, var) for var in node.outputs]), *barriers]
