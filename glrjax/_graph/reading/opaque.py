"""Operations that come with derivative rules of their own: when to open one, and how."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .. import primitives
from ..flow import Flow
from ..graph import Block, Graph, Node, Var, While, walk_deep
from ..rewriting import by_node


def binder(equation: Any) -> Callable[..., Sequence[Any]]:
    """The function that an equation applies to its operands."""
    primitive, params = equation.primitive, equation.params

    def apply(*values: Any) -> Sequence[Any]:
        result = primitive.bind(*values, **primitive.get_bind_params(params))
        return result if primitive.multiple_results else [result]

    # A callback that does not say how to batch it is called for one run after another.
    unbatchable = "callback" in primitive.name and not params.get("vmap_method", True)
    return jax.custom_batching.sequential_vmap(apply) if unbatchable else apply


def solver_call(
    equation: Any, inputs: Sequence[Var], before: Block
) -> Callable[..., Sequence[Any]]:
    """A solver's function, with no derivative in the operands that its own library stops.

    Every other `stop_gradient` of a draw is undone later. But a linear solver stops its factors
    on purpose, and its rule takes the derivative from the matrix instead.
    """
    stopped: set[Var] = set()
    for node in before:
        if isinstance(node, Node) and not node.source.by_user:
            copies = node.op in ("copy", "convert_element_type") and node.inputs[0] in stopped
            stopped.update(node.outputs if node.op == "stop_gradient" or copies else ())
    apply = binder(equation)

    @jax.custom_jvp
    def solve(*values: Any) -> list[Any]:
        return list(apply(*values))

    @functools.partial(solve.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[list, list]:
        moving = {
            k: tangent
            for k, tangent in enumerate(tangents)
            if inputs[k] not in stopped and not isinstance(tangent, SymbolicZero)
        }
        # Equinox cannot transpose a solve under a `vmap` that its tangents do not share. This flag
        # is always true, but is batched if any operand is.
        floats = (x for x, var in zip(primals, inputs, strict=True) if var.is_float)
        always = sum((jnp.isnan(jnp.ravel(x)[:1]).sum() for x in floats), jnp.zeros((), int)) >= 0
        return jax.jvp(
            lambda moved: list(apply(*(dict(enumerate(primals)) | moved).values())),
            ({k: primals[k] for k in moving},),
            ({k: jnp.where(always, t, jnp.zeros_like(t)) for k, t in moving.items()},),
        )

    return solve


def definition(equation: Any) -> Any:
    """The jaxpr behind a primitive that is written in terms of others, or else None.

    Such are newer JAX's high-level primitives, and those that Equinox and Lineax define.
    """
    primitive, params = equation.primitive, equation.params
    avals = [v.aval for v in equation.invars]
    if primitive.name == "call_hi_primitive":
        (inner,) = params.values()

        def expand(*leaves: Any) -> list[Any]:
            return jax.tree.leaves(inner.expand(*jax.tree.unflatten(inner.in_tree, leaves)))

        return jax.make_jaxpr(expand)(*avals)
    impl = getattr(primitive.impl, "func", primitive.impl)
    if (getattr(impl, "__module__", None) or "jax.").startswith("jax."):
        return None
    try:
        closed = jax.make_jaxpr(lambda *xs: jax.tree.leaves(primitive.impl(*xs, **params)))(*avals)
    except Exception:  # Whatever it needs concrete values for, it is not written in JAX.
        return None
    circular = any(inner.primitive is primitive for inner in closed.jaxpr.eqns)
    alike = [(v.shape, v.dtype) for v in closed.out_avals] == [
        (v.aval.shape, v.aval.dtype) for v in equation.outvars
    ]
    return closed if alike and not circular else None


def users_switch(graph: Graph) -> Node | None:
    """A jump that the user wrote inside a solver, and that depends on the solver's operands."""
    nodes = list(walk_deep(graph.block))
    loops = [part for n in nodes if isinstance(n, While) for part in (n.test, n.body)]
    parts = [graph, *loops]
    varying = Flow([node for part in parts for node in part.block]).after(
        (var for part in parts for var in part.inputs if var.is_float), smoothly=True
    )
    for node in nodes:
        jumps = node.source.by_user and not node.assumed_smooth and node.op in primitives.JUMPS
        if jumps and not varying.isdisjoint(node.inputs):
            return node
    return None


def computes(nodes: Sequence[Node]) -> bool:
    """Whether these operations do arithmetic, as against moving and choosing elements."""
    moves = primitives.REARRANGEMENTS | {"convert_element_type", "copy", "select_n"}
    return any(node.op not in moves and node.outputs[0].is_float for node in nodes)


def opened(graph: Graph, iterates: bool) -> Graph:
    """The operations of a function whose derivative rule is being set aside.

    If it `iterates`, it is a solver. The tests that its library makes on the library's own numbers
    are then its step control and its stopping rule. They change the result by no more than the
    tolerance, so they are no switches. A test on what the user's code returns, such as the sign of
    an event's condition, is one, and so is any test that the user wrote.
    """
    nodes = list(walk_deep(graph.block))
    users = {var for node in nodes if node.source.by_user for var in node.outputs}
    random = any(node.op in primitives.RANDOM_DRAWS and node.source.by_user for node in nodes)

    def rule(node: Node) -> Node:
        frozen_step = (iterates or node.source.in_solver) and not node.source.by_user
        if node.op == "stop_gradient" and not (frozen_step or node.assumed_smooth):
            node = node.but(op="copy", apply=lambda value: [value])  # The rule made up for it.
        moves = node.op in primitives.REARRANGEMENTS | {"convert_element_type"}
        if moves and node.inputs[0] in users:
            users.update(node.outputs)
        if not iterates or random or node.source.samplers:
            return node
        numerical = not node.source.by_user and users.isdisjoint(node.inputs)
        smooth = node.assumed_smooth or (numerical and node.op not in primitives.SMOOTH)
        return node.but(source=node.source._replace(in_solver=True), assumed_smooth=smooth)

    return by_node(graph, rule)


def is_plain_draw(graph: Graph) -> bool:
    """Whether a distribution's transform has no switch, and is more than plain arithmetic."""
    drawn = Flow(graph.block).after(graph.inputs[-1:])
    nodes = [node for node in walk_deep(graph.block) if not drawn.isdisjoint(node.inputs)]
    ours = all(node.assumed_smooth or node.op in primitives.REARRANGEMENTS for node in nodes)
    return ours and any(node.op in ("smooth_call", "gather") for node in nodes)


def differentiable(equation: Any) -> Callable[..., Sequence[Any]]:
    """The equation's function, with a forward derivative even if its rule is a reverse one."""
    apply = binder(equation)
    if equation.primitive.name != "custom_vjp_call":
        return apply
    floats = [
        k for k, v in enumerate(equation.invars) if jnp.issubdtype(v.aval.dtype, jnp.floating)
    ]
    floats = [k for k in floats if k >= equation.params["num_consts"]]

    @jax.custom_jvp
    def forward(*values: Any) -> list[Any]:
        return list(apply(*values))

    @forward.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[list, list]:
        def result(index: int, *values: Any) -> Any:
            return apply(*values)[index]

        results, changes = forward(*primals), []
        for index, value in enumerate(results):
            if not jnp.issubdtype(value.dtype, jnp.floating):
                changes.append(jnp.zeros(value.shape, jax.dtypes.float0))
                continue
            slopes = jax.jacrev(functools.partial(result, index), floats)(*primals)
            terms = [
                jnp.tensordot(slope, tangents[k], tangents[k].ndim, precision="highest")
                for slope, k in zip(slopes, floats, strict=True)
            ]
            changes.append(sum(terms, jnp.zeros_like(value)).astype(value.dtype))
        return results, changes

    return forward
