"""Keeps a NaN that does not reach the result from reaching its derivative.

In `where(y > 0, sqrt(y), 0)`, reverse mode sends a zero into the branch that is not taken, and
multiplies it by that branch's slope, which is NaN. In `sqrt(maximum(v, 0))` a zero tangent meets an
infinite slope. And where an event that never happens has the time infinity, `exp(-rate * time)` has
a zero slope times an infinite one. All should give zero, and here they are made to.

So a root is given no slope at zero. That is wrong only where theta moves it off zero, and
`exposing_infinite_slopes` shows those runs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.lax import stop_gradient

from ..._graph import Block, Flow, Graph, Node, Var, primitives, replacing, scans, walk
from ..._inputs import smooth

_NONLINEAR = primitives.SMOOTH_ELEMENTWISE - {"add", "add_any", "convert_element_type", "copy"}
_NONLINEAR -= {"neg", "select_n", "smooth_call", "sub"}
_POLES = ("div", "integer_pow", "log", "log1p", "log2", "pow", "rsqrt")
_FLAT = primitives.STEPS | primitives.EXTREMES | {"clamp", "max", "min"}

# For each operation that has one, the size of the operand at which its slope is infinite.
_EDGES = {"cbrt": 0, "pow": 0, "sqrt": 0, "acos": 1, "acosh": 1, "asin": 1}


def with_guarded_derivatives(graph: Graph, moving: set[Var]) -> Graph:
    """With the operations on `moving` values rewritten, where they need it."""
    changes = {
        node: node.but(apply=functools.partial(_flat_at_the_edge, node.op, node.apply))
        for node in roots(graph, moving)
    }
    blocks = [graph.block, *(loop.body for loop in scans(graph.block))]
    exposed = _maybe_infinite(graph).union(*map(_between_a_nan_and_a_choice, blocks))
    for node, _ in walk(graph.block):
        moves = [var in moving for var in node.inputs]
        nonlinear = node.op in _NONLINEAR and not node.assumed_smooth and any(moves)
        if nonlinear and node.outputs[0] in exposed and node.outputs[0].is_float:
            apply = functools.partial(_flat_unless_finite, changes.get(node, node).apply, moves)
            changes[node] = node.but(apply=apply)
    return replacing(graph, changes)


def roots(graph: Graph, moving: set[Var]) -> list[Node]:
    """The operations on `moving` values whose slope is infinite at an edge of their domain."""
    nodes = (n for n, _ in walk(graph.block) if n.op in _EDGES and not n.assumed_smooth)
    real = (node for node in nodes if jnp.issubdtype(node.outputs[0].dtype, jnp.floating))
    return [node for node in real if node.inputs[0] in moving]


def exposing_infinite_slopes(graph: Graph, moving: set[Var]) -> Graph:
    """Under `jax.jvp`, a root of these values is huge in it where a tangent moves that off zero.

    A result that does not show this has not used that root.
    """
    changes = {
        node: node.but(apply=functools.partial(_huge_if_moved, node.op, node.apply))
        for node in roots(graph, moving)
    }
    return replacing(graph, changes)


@smooth
def _huge_if_moved(op: str, apply: Callable, x: Any, *exponent: Any) -> list:
    steep = (exponent[0] > 0) & (exponent[0] < 1) if exponent else True
    (value,) = apply(x, *exponent)
    return [jnp.where((jnp.abs(x) == _EDGES[op]) & steep & (_speed(x) > 0), 2.0**58, value)]


@jax.custom_jvp
def _speed(x: Any) -> Any:
    """Zero, but under `jax.jvp` the size of x's tangent."""
    return jnp.zeros_like(x)


_speed.defjvp(lambda _, tangents: (jnp.abs(tangents[0]), jnp.zeros_like(tangents[0])))


def is_partial(node: Node) -> bool:
    """Whether the operation can make a NaN or an infinity out of finite operands."""
    if node.op == "integer_pow":
        return node.params["y"] < 0
    operands = node.inputs[1:] if node.op == "div" else node.inputs
    varies = any(var.constant is None for var in operands)
    return node.op in primitives.PARTIAL and varies and node.outputs[0].is_float


def _maybe_infinite(graph: Graph) -> set[Var]:
    """What follows from an infinite constant, or from a pole that runs may land on exactly.

    They can do so only if its operand rests on one value, as a count or a maximum does.
    """
    flow, nodes = (
        Flow(graph.block),
        [node for node, _ in walk(graph.block) if not node.assumed_smooth],
    )
    resting = flow.after(
        var
        for node in nodes
        for var in node.outputs
        if node.op in _FLAT or (node.op != "iota" and not var.is_float)
    )
    poles = [
        node.outputs[0]
        for node in nodes
        if node.op in _POLES and is_partial(node) and node.inputs[node.op == "div"] in resting
    ]
    used = (var for node in [*nodes, *scans(graph.block)] for var in node.inputs if var.is_float)
    written = [v for v in used if isinstance(v.constant, np.ndarray) and np.isinf(v.constant).any()]
    return flow.after([*poles, *written], smoothly=True)


def _between_a_nan_and_a_choice(block: Block) -> set[Var]:
    nodes = [node for node in block if isinstance(node, Node)]
    flow = Flow(list(nodes))
    risky = (node.outputs[0] for node in nodes if not node.assumed_smooth and is_partial(node))
    cases = [var for node in nodes if node.op in ("select_n", "freeze") for var in node.inputs[1:]]
    # A discrete draw is a choice too. Its chances may be 0 / 0, once a process has died out.
    draws = (
        n
        for n in nodes
        if (n.op in primitives.JUMPS and n.source.samplers) or n.op == "searchsorted"
    )
    cases += [var for node in draws for var in node.inputs]
    return flow.after(risky, smoothly=True) & flow.before(cases, smoothly=True)


@smooth
def _flat_unless_finite(apply: Callable, moves: Sequence[bool], *operands: Any) -> list:
    # A selection, unlike a product, stops a NaN. One on each side stops it in either mode.
    (value,) = apply(*map(stop_gradient, operands))
    finite = jnp.isfinite(value)
    kept = [
        jnp.where(finite, x, stop_gradient(x)) if moved else x
        for x, moved in zip(operands, moves, strict=True)
    ]
    return [jnp.where(finite, apply(*kept)[0], value)]


@smooth
def _flat_at_the_edge(op: str, apply: Callable, x: Any, *exponent: Any) -> list:
    """The operation with a slope of zero, rather than infinity, at the edge of its domain."""
    at_edge = jnp.abs(x) == _EDGES[op]
    away = jnp.where(at_edge, jnp.full_like(x, 2 if op == "acosh" else 0.5), x)
    if not exponent:
        limit = apply(stop_gradient(x))[0] if _EDGES[op] else 0
        return [jnp.where(at_edge, limit, apply(away)[0])]
    value, power = _power(away, *exponent), stop_gradient(exponent[0])
    limit = jnp.where(power < 0, jnp.inf, (power == 0).astype(value.dtype))
    return [jnp.where(at_edge, limit + (power == 1).astype(value.dtype) * x, value)]


@jax.custom_jvp
def _power(x: Any, y: Any) -> Any:
    """x ** y where x is not 0. Its slopes take no second power, which is slow on a CPU."""
    return jax.lax.pow(x, y)


@functools.partial(_power.defjvp, symbolic_zeros=True)
def _power_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    (x, y), (dx, dy) = primals, tangents
    value = _power(x, y)
    terms = [] if isinstance(dx, SymbolicZero) else [dx * (jnp.asarray(y, value.dtype) * value / x)]
    terms += [] if isinstance(dy, SymbolicZero) else [dy * (value * jnp.log(x))]
    return value, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(value)
