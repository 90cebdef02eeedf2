"""Makes the derivative of a maximum safe from XLA's rounding.

JAX differentiates `m = max(x)` by asking which element equals m. But XLA may compute x twice, once
with a fused multiply-add or another library's `exp`, and then no element does. The derivative is
then NaN for a reduction, and silently zero for `maximum(x, y)` and `x.at[k].max(y)`.
"""

from jax import lax

from .._graph import Block, Node, Scan, Var, While
from .._graph.primitives import EXTREMES

_AT_LEAST = {"max": ("ge", lax.ge), "min": ("le", lax.le)}


def steady_extremes(block: Block) -> None:
    """Rewrite, in place, each test of whether an operand equals its maximum or minimum."""
    extremes: dict[Var, Node] = {}
    for node in list(block):
        if isinstance(node, Scan):
            steady_extremes(node.body)
        elif isinstance(node, While):
            steady_extremes(node.test.block)
            steady_extremes(node.body.block)
        elif node.op in ("reshape", "broadcast_in_dim") and node.inputs[0] in extremes:
            if extremes[node.inputs[0]].op in EXTREMES:
                extremes[node.outputs[0]] = extremes[node.inputs[0]]
        elif node.op in (*_AT_LEAST, *EXTREMES) and node.outputs[0].is_float:
            extremes[node.outputs[0]] = node
        elif node.op in ("scatter-max", "scatter-min") and node.outputs[0].is_float:
            for x in (node.inputs[0], node.inputs[2]):
                _store(x, block)
        elif node.op == "eq":
            for side in (0, 1):
                if node.op == "eq" and (extreme := extremes.get(node.inputs[1 - side])):
                    _steady(node, node.inputs[side], extreme, block)


def _steady(test: Node, x: Var, extreme: Node, block: Block) -> None:
    if x not in extreme.inputs:
        return
    if extreme.op in _AT_LEAST:  # x == max(x, y) is x >= y, which needs no exact equality.
        test.op, compare = _AT_LEAST[extreme.op]
        test.inputs = [x, extreme.inputs[1 - extreme.inputs.index(x)]]
        test.apply = lambda a, b: [compare(a, b)]
    elif x.size:
        _store(x, block)


def _store(x: Var, block: Block) -> None:
    """Have x computed once, for all its uses, so that `max(x) - x` is exactly zero too."""
    # What a loop hands in or out is in memory already.
    maker = next((n for n in block if isinstance(n, Node) and x in n.outputs), None)
    if maker is None or isinstance(maker, While) or maker.op == "optimization_barrier":
        return
    loose = x.twin()
    maker.outputs = [loose if var is x else var for var in maker.outputs]
    barrier = Node(
        "optimization_barrier", {}, [loose], [x], lambda v: [lax.optimization_barrier(v)]
    )
    block.insert(block.index(maker) + 1, barrier)
