"""Programs whose jumps cannot all be found, each refused with a rewrite that works."""

import contextlib
import traceback
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp

from ..._errors import ModelError
from ..._graph import Flow, Frame, Graph, Node, Var, primitives, user_line, walk
from . import rules

_KNOWN = primitives.SMOOTH | primitives.EQUALITIES | {"abs", "slogdet"}

# The samplers that turn raw bits into whole numbers, which theta cannot move.
_INTEGER_SAMPLERS = {"_randint", "_shuffle"}


def refuse_unreadable(graph: Graph, params: Sequence[Var], draws: list[Var]) -> None:
    flow = Flow(graph.block)
    varying, moved = flow.after(draws, smoothly=True), flow.after(params, smoothly=True)
    nodes = [node for node, _ in walk(graph.block)]
    for node in nodes:
        if node.assumed_smooth:
            continue
        hides = is_unreadable(node) and varying & {*node.inputs}
        if hides or (_is_opaque(node) and moved & {*node.inputs}):
            raise ModelError(_explain(node))

    jumps = [
        node
        for node in nodes
        if not node.assumed_smooth and moved & {*node.inputs} and _jumps(node)
    ]
    drawn = flow.after(draws)
    for node in nodes if jumps else ():
        if _draws_unread(node, drawn):
            # A jump that only such a draw can cross would seem never to be crossed.
            reached = flow.after(node.outputs)
            stuck = (j for j in jumps if reached & {*j.inputs} and not varying & {*j.inputs})
            if jump := next(stuck, None):
                raise ModelError(
                    f"The random numbers made at {node.source.line} cannot be read, and theta "
                    f"moves a jump at {jump.source.line} that depends on them. Draw them with "
                    "jax.random.uniform, normal or another sampler, in float32 and its default "
                    "mode, from a key that is split from the run's own. A sampler takes its type "
                    "from its parameters, so cast those. Pass the numbers on in place of the key."
                )
        elif _draws_from_a_fixed_key(node, drawn):
            raise ModelError(
                f"fn draws its own numbers with jax.random at {node.source.line}, and theta "
                f"moves a jump at {jumps[0].source.line}. Such draws are the same in every "
                "run. Declare them in `inputs`, as glr.Normal(shape=...) or as glr.Key() for "
                "a fresh key in each run, and read them from x."
            )


def is_unreadable(node: Node) -> bool:
    """Whether it may jump, for all that is known, as a floating operand changes."""
    known = node.op in _KNOWN or rules.rules(node, set())
    return _is_opaque(node) or _coarsens(node) or not known


def _is_opaque(node: Node) -> bool:
    return node.op == "while" or "callback" in node.op


def _draws_from_a_fixed_key(node: Node, drawn: set[Var]) -> bool:
    random = node.op in primitives.RANDOM_DRAWS | {"random_count"}
    return random and not node.assumed_smooth and node.inputs[0] not in drawn


def _draws_unread(node: Node, drawn: set[Var]) -> bool:
    """Whether the operation makes random numbers that are no function of a continuous input."""
    if node.op == primitives.BITS:
        return _INTEGER_SAMPLERS.isdisjoint(node.source.samplers)
    random = node.op in primitives.RANDOM_DRAWS or node.op.startswith(
        ("threefry", "rng_", "random_count")
    )
    keyed = "callback" in node.op and any(var.dtype == jnp.uint32 for var in node.inputs)
    return (random or keyed) and not drawn.isdisjoint(node.inputs)


def _jumps(node: Node) -> bool:
    return any(rule.jumps for rule in rules.rules(node, set(node.outputs)))


def _coarsens(node: Node) -> bool:
    """Whether the operation rounds to so few digits that the result moves in visible steps."""
    result = node.outputs[0]
    narrow = node.op == "convert_element_type" and result.is_float and result.dtype.itemsize < 4
    return narrow or node.op == "reduce_precision"


def _explain(node: Node) -> str:
    line = node.source.line
    if _coarsens(node):
        return (
            f"A draw is rounded to a narrow float at {line}, which makes a staircase of jumps. "
            "Compute in float32."
        )
    if node.op == "hidden_switch":
        return (
            f"The operator of the linear solve at {line} has a jump in it. Work out the condition "
            "before the solve, outside the function that the solver calls."
        )
    if _is_opaque(node):
        return (
            f"The function at {line} runs a callback or an open-ended loop that cannot be read, "
            "and may hide a jump. Write it in jax.numpy; or, if it is smooth and has a derivative "
            "rule, wrap it in glr.smooth; or move it into `phi=`, which is only ever evaluated."
        )
    return (
        f"The primitive `{node.op}` at {line} is not known to be smooth, a kink or a jump. If it "
        "is smooth, wrap that part in glr.smooth. Otherwise write it with arithmetic, jnp.where, "
        "jnp.maximum or jnp.sort, or move it into `phi=`, which is only ever evaluated."
    )


@contextlib.contextmanager
def explaining_python_control_flow() -> Iterator[None]:
    """Turn JAX's complaint about a concrete value into advice for a model."""
    try:
        yield
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        frames = reversed(list(traceback.walk_tb(error.__traceback__)))
        line = user_line(Frame(f.f_code.co_filename, n, f.f_code.co_name) for f, n in frames)
        raise ModelError(
            "The model needs the concrete value of a draw, a parameter or its data at "
            f"{line or 'an unknown line'}. Replace a Python `if` by `jnp.where(condition, a, b)`; "
            "`and`, `or`, `not` by `&`, `|`, `~`; and `max`, `min`, `float`, `math` or NumPy "
            "functions by jax.numpy's. To index a NumPy table by a draw, write "
            "`jnp.asarray(table)[k]`."
        ) from error
