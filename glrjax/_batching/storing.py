"""Keeps XLA from computing a costly array again for each of its uses.

On a CPU, XLA fuses every chain of cheap operations into all the loops that need its result. A
polynomial of thirty terms is such a chain, and an estimator may use one in ten places. That costs
both run time and compile time. XLA never copies a division, though. So a result that is worth
keeping is divided by a one that the compiler cannot see, which changes no digit.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence

import jax.numpy as jnp

from .._graph import Block, Node, Scan, Var, While
from .._graph.primitives import POINTWISE

STORE = "glrjax_store"

# Below this many operations, doing them again is cheaper than a trip through memory.
_WORTH_KEEPING = 12

_NEVER_COPIED = {
    "div",
    "exp",
    "expm1",
    "log",
    "log1p",
    "pow",
    "rsqrt",
    "sqrt",
    "tanh",
    "sin",
    "cos",
}
_FUSED = POINTWISE | {"bitcast_convert_type", "broadcast_in_dim", "reshape", "slice", "squeeze"}


def store_shared(block: Block, results: Sequence[Var]) -> None:
    """Rewrite, in place, a block whose `results` are used after it."""
    loops, users = _loops_that_need(block, results), defaultdict(int)
    for var in (*results, *(var for node in block for var in set(node.inputs))):
        users[var] += 1
    chains: dict[Var, set[Var]] = {}  # The operations that a use of each variable would repeat.
    for node in list(block):
        if isinstance(node, Scan):
            leaving = [carry.leaving for carry in node.carries]
            store_shared(node.body, leaving + [inner for _, inner in node.stacked])
        elif isinstance(node, While):
            store_shared(node.body.block, node.body.outputs)
        elif node.op in _FUSED - _NEVER_COPIED:
            (var,) = node.outputs
            chain = {var} if node.op in POINTWISE else set()
            chains[var] = chain = chain.union(*(chains.get(operand, ()) for operand in node.inputs))
            shared = users[var] > 1 and len(loops[var]) > 1
            if shared and len(chain) >= _WORTH_KEEPING and jnp.issubdtype(var.dtype, jnp.floating):
                del chains[var]
                position, raw = block.index(node), var.twin()
                store = Node(STORE, {}, [raw], [var], lambda x: [x])
                block[position : position + 1] = dataclasses.replace(node, outputs=[raw]), store


def _loops_that_need(block: Block, results: Sequence[Var]) -> dict[Var, set[Var]]:
    """For each variable, the fused loops that would compute it, each named by its own result."""
    loops: dict[Var, set[Var]] = defaultdict(set, {var: {var} for var in results})
    for node in reversed(block):
        wanted = loops[node.outputs[0]]
        for var in node.inputs:
            if node.op not in _FUSED:
                loops[var].add(var)
            elif node.op in _NEVER_COPIED and len(wanted) > 1:
                loops[var].add(node.outputs[0])
            else:
                loops[var] |= wanted
    return loops
