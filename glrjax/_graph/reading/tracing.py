"""From a function to a `Graph`.

Calls are inlined, and a `cond` becomes a choice between the results of all its branches. Custom
derivative rules are dropped in favour of the function itself, since the estimators need its true
derivatives and a rule may be a surrogate. The exceptions are smooth functions, and solvers.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import Literal

from ..._errors import ModelError
from ..._inputs import DRAW, UNIFORM_DRAW, pinned
from .. import primitives
from ..analysis.constants import is_key
from ..graph import Block, Carry, Graph, Node, Scan, Var, While, walk_deep
from . import branches, opaque, searches, sources
from .context import CALLS, INLINED, Context
from .fingerprints import is_marked, literal_value
from .splicing import SPLICE
from .windows import WINDOWS, over_windows

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_LARGEST_FOLDED = 10_000  # A larger constant stays on its device.


def to_graph(closed: Any, context: Context | None = None) -> Graph:
    """The graph of a jaxpr. By default it is read: fit to be searched for switches."""
    inputs = _like(getattr(closed, "jaxpr", closed).invars)
    block: Block = []
    return Graph(inputs, block, _inline(closed, inputs, block, context or Context()))


def top_level(closed: Any) -> Graph:
    """A graph with one operation for each of a jaxpr's equations, calls and loops included."""
    return to_graph(closed, dataclasses.replace(INLINED, opens=False))


def trace(fn: Callable[..., Any], *inputs: Var, context: Context = INLINED) -> Graph:
    """The graph of `fn`, for arguments like `inputs`. By default it has no switch of its own."""
    return to_graph(jax.make_jaxpr(fn)(*(var.abstract for var in inputs)), context)


def with_own_constants(closed: Any) -> Any:
    """A trace that may be kept. While one holds JAX's float32 copy of a NumPy array, JAX 0.10 hands
    out that same copy in float64 too."""
    kept = jax.Array | jax.Ref
    consts = [x if isinstance(x, kept) else np.array(np.asarray(x)) for x in closed.consts]
    return closed.replace(consts=consts)


def emit(block: Block, fn: Callable[..., Any], *inputs: Var) -> Var:
    """Append the operations of `fn(*inputs)` to `block`, as ones with no switch of their own."""
    return emit_all(block, fn, *inputs)[0]


def emit_all(block: Block, fn: Callable[..., Any], *inputs: Var) -> list[Var]:
    """The same, for a function with several results."""
    context = dataclasses.replace(INLINED, keep_rules=True)
    return trace(fn, *inputs, context=context).inline(inputs, block)


def emitted(fn: Callable[..., Any], *inputs: Var) -> tuple[Block, Var]:
    """The same operations in a block of their own, and their result."""
    block: Block = []
    return block, emit(block, fn, *inputs)


def _var(aval: Any, constant: Any = None) -> Var:
    return Var(tuple(aval.shape), aval.dtype, constant)


def _empty(aval: Any) -> Var:
    """An array with no elements, as a constant: it depends on no draw, so it makes no switch."""
    with jax.ensure_compile_time_eval():
        return _var(aval, _plain(jnp.zeros(aval.shape, aval.dtype)))


def _like(variables: Sequence[Any]) -> list[Var]:
    return [_var(v.aval) for v in variables]


def _plain(constant: Any) -> Any:
    """A constant as a NumPy array, unless it is traced, large or a key."""
    stays = isinstance(constant, Tracer | jax.Ref) or jnp.size(constant) > _LARGEST_FOLDED
    stays = stays or jnp.issubdtype(jnp.result_type(constant), jax.dtypes.extended)
    return constant if stays else np.asarray(constant, jnp.result_type(constant))


def _inline(closed: Any, inputs: Sequence[Var], block: Block, context: Context) -> list[Var]:
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    names = dict(zip(jaxpr.invars, inputs, strict=True))
    names |= {v: _var(v.aval, _plain(c)) for v, c in zip(jaxpr.constvars, constants, strict=True)}

    def read(atom: Any) -> Var:
        if isinstance(atom, Literal):
            return _var(atom.aval, literal_value(atom))
        var = names[atom]
        return _empty(atom.aval) if context.reading and 0 in var.shape and not is_key(var) else var

    for equation in jaxpr.eqns:
        results = _translate(equation, [read(v) for v in equation.invars], block, context)
        names.update(zip(equation.outvars, results, strict=True))
    return [read(v) for v in jaxpr.outvars]


def _translate(equation: Any, inputs: list[Var], block: Block, outer: Context) -> list[Var]:
    """Append one equation to `block`, and return the variables of its results."""
    op, params = equation.primitive.name, equation.params
    context = outer.of(equation)
    inside = context.within(equation)
    searched = context.reading and not context.assumed_smooth

    def whole(op: str, apply: Callable[..., Sequence[Any]] | None = None) -> list[Var]:
        outputs, apply = _like(equation.outvars), apply or opaque.binder(equation)
        block.append(
            Node(op, params, inputs, outputs, apply, context.source, context.assumed_smooth)
        )
        return outputs

    if not context.opens:
        return whole(op)
    if op in primitives.MUTATIONS:
        line = sources.user_line(sources.frames_of(equation)) or context.source.line
        raise ModelError(
            f"The model reads or writes a mutable array (jax.Ref) at {line}"
            ", and glrjax follows values only. Use a plain array, and `x = x.at[i].set(y)`."
        )
    if op == SPLICE:
        return params["graph"].inline(inputs, block)
    if op == "reshape" and inputs[0].shape == params["new_sizes"] and not params["dimensions"]:
        return inputs
    if op in WINDOWS and inputs[0].is_float and searched:
        plain = jax.make_jaxpr(functools.partial(over_windows, equation))(inputs[0].abstract)
        return _inline(plain, inputs, block, dataclasses.replace(context, cached=True))
    if op == "jit":
        name = params["name"]
        if name == "tabulate" and context.assumed_smooth:  # A long table, which no draw enters.
            return whole(op)
        if context.keep_counts and name in ("binomial_variate", "poisson_variate"):
            return whole(op)
        if searched and inside.cached and name in primitives.WHOLE_FUNCTIONS:
            return whole(name)
        if inside.cached and name == "hypot" and not (outer.assumed_smooth or is_marked(equation)):
            start, results = len(block), _inline(params["jaxpr"], inputs, block, inside)
            # Its kink is real if the other operand rests at zero.
            block[start:] = [node.but(assumed_smooth=node.op != "abs") for node in block[start:]]
            return results
        if context.reading and inside.cached and name == "_poisson" and not _has_poisson(params):
            return _poisson(equation, inputs, block, inside)
        searches_list = searched and inside.cached and name == "searchsorted"
        if searches_list and (side := searches.side_of(equation, inputs)):
            return whole(name, functools.partial(searches.search, side))
        draws = context.reading and name in (DRAW, UNIFORM_DRAW)
        if draws and (name != DRAW or opaque.is_plain_draw(to_graph(params["jaxpr"], inside))):
            context = dataclasses.replace(context, assumed_smooth=True)
            return whole(name)
    if op == "nextafter":  # It has no derivative in JAX, but moves a number by rounding only.
        return whole(
            op, lambda x, to: [pinned(x, jax.lax.nextafter(*jax.lax.stop_gradient((x, to))))]
        )
    if op == "scan":
        return _scan(equation, inputs, block, inside)
    if op == "while":
        block.append(loop := _while(params, inputs, _like(equation.outvars), context))
        return list(loop.outputs)
    if op == "cond" and params.get("branches_platforms"):
        return _inline(branches.for_this_platform(params), inputs[1:], block, inside)
    if op == "cond":
        options = [to_graph(branch, inside) for branch in params["branches"]]
        return branches.flatten(options, inputs, block, emit, assertions=context.reading)
    if op == "custom_linear_solve" and searched:
        hidden = opaque.users_switch(to_graph(params["jaxprs"].matvec, inside))
        return whole(op) if hidden is None else whole("hidden_switch")
    if op in CALLS and op not in _CUSTOM_RULES:
        return _inline(params[CALLS[op]], inputs, block, inside)

    # What is left has a derivative rule of its own: a primitive, or a function that was given one.
    definition = params[CALLS[op]] if op in _CUSTOM_RULES else opaque.definition(equation)
    if definition is None:
        return whole(op)
    if not context.reading:
        return (
            whole("smooth_call")
            if context.keep_rules
            else _inline(definition, inputs, block, inside)
        )
    if op not in _CUSTOM_RULES:  # Its definition was traced just now, and by us.
        inside = dataclasses.replace(inside, cached=op == "call_hi_primitive")
    graph = to_graph(definition, inside)
    nodes = list(walk_deep(graph.block))
    iterates = any(isinstance(node, While) and not node.assumed_smooth for node in nodes)
    if not any(node.op in primitives.RANDOM_DRAWS for node in nodes):
        if context.keep_rules and op in _CUSTOM_RULES:
            return whole("smooth_call", opaque.differentiable(equation))
        # A solver with a forward rule, such as a root finder's implicit one, is as smooth as the
        # function that the user handed it. One with a reverse rule only is read like any loop.
        foreign = op not in (*_CUSTOM_RULES, "call_hi_primitive")
        solves = (iterates and op != "custom_vjp_call") or (foreign and opaque.computes(nodes))
        if solves and opaque.users_switch(graph) is None:
            return whole("smooth_call", opaque.solver_call(equation, inputs, block))
    return opaque.opened(graph, iterates).inline(inputs, block)


def _has_poisson(params: dict[str, Any]) -> bool:
    """Whether a call holds the primitive that newer JAX has for a Poisson draw."""
    jaxpr = getattr(params["jaxpr"], "jaxpr", params["jaxpr"])
    return any(equation.primitive.name == "random_poisson" for equation in jaxpr.eqns)


def _poisson(equation: Any, inputs: list[Var], block: Block, context: Context) -> list[Var]:
    """JAX's Poisson sampler as one operation, which keeps its graph for `_draws` to look into."""
    params = {"graph": to_graph(equation.params["jaxpr"], context)}
    outputs = _like(equation.outvars)
    apply = opaque.binder(equation)
    block.append(Node("random_poisson", params, inputs, outputs, apply, context.source))
    return outputs


def _scan(equation: Any, inputs: list[Var], block: Block, context: Context) -> list[Var]:
    params = equation.params
    if "ft_in" in params:
        shared, carried, _ = map(len, params["ft_in"].unpack())
    else:
        shared, carried = params["num_consts"], params["num_carry"]
    stop = shared + carried
    if params["length"] == 0:
        return inputs[shared:stop] + [_empty(v.aval) for v in equation.outvars[carried:]]
    body = to_graph(params["jaxpr"], context)
    pairs = list(zip(inputs, body.inputs, strict=True))
    carries = [
        Carry(first, entering, leaving, first.twin())
        for (first, entering), leaving in zip(pairs[shared:stop], body.outputs, strict=False)
    ]
    length, reverse = params["length"], params["reverse"]
    parts = pairs[:shared], carries, pairs[stop:], [], body.block
    loop = Scan(length, reverse, *parts, context.assumed_smooth)
    for inner in body.outputs[carried:]:
        loop.stack(inner)
    block.append(loop)
    return loop.outputs


def _while(
    params: dict[str, Any], inputs: list[Var], outputs: list[Var], context: Context
) -> While:
    tested, shared = params["cond_nconsts"], params["body_nconsts"]
    test, body = (to_graph(params[name], context) for name in ("cond_jaxpr", "body_jaxpr"))
    twins = [var.twin() for var in inputs]
    extra = twins[tested : tested + shared]
    test = test.but(inputs=[*test.inputs[:tested], *extra, *test.inputs[tested:]])
    body = body.but(inputs=[*twins[:tested], *body.inputs])
    if test.outputs[0].shape:  # Under `vmap`: go on while any element does, and keep the others.
        (going,) = test.inline(body.inputs, body.block)
        pairs = zip(body.outputs, body.inputs[tested + shared :], strict=True)
        body = body.but(outputs=[emit(body.block, where_leading, going, *pair) for pair in pairs])
        test = test.but(outputs=[emit(test.block, jnp.any, *test.outputs)])
    marks = {"source": context.source, "assumed_smooth": context.assumed_smooth}
    return While.of(test, body, inputs, outputs, **marks)


def where_leading(which: Any, a: Any, b: Any) -> Any:
    """`jnp.where` with `which` along the leading axes. Unlike that, it takes keys too."""
    return jax.lax.select(jax.lax.broadcast_in_dim(which, a.shape, range(which.ndim)), a, b)
