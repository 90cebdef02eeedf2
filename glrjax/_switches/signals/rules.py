"""For each primitive that is not smooth, the function that is zero where it jumps or bends."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._graph import Node, Var, neighbours, take_rows
from ..._graph.primitives import EXTREMES, ORDERINGS, RUNNING_EXTREMES
from .ties import behind


@dataclasses.dataclass(frozen=True)
class SwitchRule:
    """`signal(*operands)` is zero on the switch or, if `periodic`, a whole number.

    Its sign tells which side of the switch a run is on. Where it does not, `side(*operands)` does:
    an integer that changes across the switch, and is 0 only where the signal is. A search
    for roots has only signs to go by, and so follows the many more rows of `signed(*operands)`.
    """

    jumps: bool
    signal: Callable[..., Any]
    operands: Sequence[Var]
    periodic: bool = False
    side: Callable[..., Any] | None = None
    signed: Callable[..., Any] | None = None


def _same(x: Any) -> Any:
    return x


def _gaps(x: Any, axis: int) -> Any:
    return jnp.diff(jnp.sort(x, axis=axis), axis=axis)


def _order(x: Any, axis: int) -> Any:
    """For each gap between sorted values, which element is at its lower end."""
    lower = jax.lax.slice_in_dim(jnp.argsort(x, axis=axis), 0, -1, axis=axis % x.ndim)
    return jnp.where(_gaps(x, axis) == 0, 0, lower + 1)


def _pairs(x: Any, axis: int) -> Any:
    """The difference of every two elements."""
    first, second = np.triu_indices(x.shape[axis], 1)
    return take_rows(jnp.moveaxis(x, axis, 0), first) - take_rows(jnp.moveaxis(x, axis, 0), second)


def _every_entry(table: Any, values: Any) -> Any:
    return jnp.reshape(values, (*table.shape[:-1], 1, -1)) - table[..., None]


def _entries(node: Node, table: Any, values: Any) -> Any:
    """Each value less the two entries around it: the one at an even position, then the odd one.

    In that order, a row goes smoothly through zero as the value passes its entry.
    """
    (index,) = node.apply(table, values)
    gaps = values[None] - neighbours(table, index)
    return jnp.where((index % 2 == 1)[None], gaps, gaps[::-1])


def _entries_passed(node: Node, table: Any, values: Any) -> Any:
    (index,) = node.apply(table, values)
    passed = jnp.stack([(index + 1) // 2, index // 2]) + 1
    return jnp.where(_entries(node, table, values) == 0, 0, passed)


def _leads(x: Any, axes: tuple[int, ...], largest: bool) -> Any:
    # The leader's own entry is zero with a zero gradient, which methods ignore.
    return behind((jnp.max if largest else jnp.min)(x, axis=axes, keepdims=True), x)


def _scattered_leads(node: Node, operand: Any, indices: Any, updates: Any) -> Any:
    """How far each element and each update of `x.at[k].max(...)` is from the one that wins."""
    (best,), params = node.apply(operand, indices, updates), node.params

    def place(updates: Any) -> Any:
        zeros = jnp.zeros_like(operand)
        return jax.lax.scatter_add(
            zeros, indices, updates, params["dimension_numbers"], mode=params["mode"]
        )

    (rivals,) = jax.linear_transpose(place, updates)(best)
    return jnp.append(behind(best, operand), behind(rivals, updates))


def _overtakes(node: Node, x: Any) -> Any:
    axis, (running,) = node.params["axis"], node.apply(x)
    head, tail = slice(None, -1), slice(1, None)
    new, old = (head, tail) if node.params["reverse"] else (tail, head)
    return jnp.moveaxis(x, axis, 0)[new] - jnp.moveaxis(running, axis, 0)[old]


def rules(node: Node, live: set[Var]) -> list[SwitchRule]:
    """The switches of a floating operation, given the variables that the result needs."""
    op, params, operands = node.op, node.params, node.inputs
    first = operands[:1]
    if op in ORDERINGS:
        return [SwitchRule(True, jax.lax.sub, operands)]
    if op in ("sign", "signbit", "atan2"):
        return [SwitchRule(True, _same, first)]
    if op == "slogdet" and node.outputs[0] in live:
        return [SwitchRule(True, jnp.linalg.det, first)]
    if op in ("floor", "ceil"):
        return [SwitchRule(True, _same, first, periodic=True)]
    if op == "convert_element_type" and jnp.issubdtype(params["new_dtype"], jnp.integer):
        return [SwitchRule(True, _same, first, periodic=True)]
    if op == "round":
        return [SwitchRule(True, lambda x: x + 0.5, first, periodic=True)]
    if op == "rem":
        return [SwitchRule(True, jax.lax.div, operands, periodic=True)]
    if op in ("max", "min"):
        return [SwitchRule(False, jax.lax.sub, operands)]
    if op == "abs" and jnp.issubdtype(operands[0].dtype, jnp.floating):
        return [SwitchRule(False, _same, first)]
    if op in ("bessel_i0e", "bessel_i1e"):  # They are scaled by exp(-|x|).
        return [SwitchRule(False, _same, first)]
    if op == "clamp":
        return [
            SwitchRule(False, jax.lax.sub, operands[:2]),
            SwitchRule(False, jax.lax.sub, operands[1:]),
        ]
    if op in EXTREMES or op in ("argmax", "argmin"):
        axes, largest = params["axes"], op.endswith("max")
        return [SwitchRule(op.startswith("arg"), lambda x: _leads(x, axes, largest), first)]
    if op in ("scatter-max", "scatter-min"):
        return [SwitchRule(False, functools.partial(_scattered_leads, node), operands)]
    if op in RUNNING_EXTREMES:
        return [SwitchRule(False, lambda x: _overtakes(node, x), first)]
    if op in ("sort", "top_k"):
        # The sorted values only bend at a tie. Whatever is permuted along with them jumps.
        axis, jumps = params.get("dimension", params.get("axis", -1)), live & {*node.outputs[1:]}
        gaps, order, pairs = (functools.partial(fn, axis=axis) for fn in (_gaps, _order, _pairs))
        keys = [key for key in operands[: params.get("num_keys", 1)] if key.is_float]
        return [SwitchRule(bool(jumps), gaps, [key], side=order, signed=pairs) for key in keys]
    if op == "searchsorted":
        signal, side = (functools.partial(fn, node) for fn in (_entries, _entries_passed))
        return [SwitchRule(True, signal, operands, side=side, signed=_every_entry)]
    if op in ("eigh", "svd"):  # The values come sorted, so they bend where two of them meet.
        values = node.outputs[op == "eigh"]
        return [SwitchRule(False, jnp.diff, [values])]
    return []


def hidden_rules(node: Node, producers: dict[Var, Node], varying: set[Var]) -> list[SwitchRule]:
    """The kink of `sqrt(y ** 2 + c)`, which no single primitive shows. No draw moves c, and it may
    be zero, or so small that the bend is as sharp."""
    if node.op != "sqrt":
        return []
    producer = producers.get(node.inputs[0])
    while producer is not None and producer.op in ("add", "reduce_sum", "reshape", "squeeze"):
        drawn = [var for var in producer.inputs if var in varying]
        if len(drawn) != 1 or drawn[0].size > producer.outputs[0].size:
            return []
        producer = producers.get(drawn[0])
    squares = producer is not None and (
        producer.op == "square"
        or (producer.op == "integer_pow" and producer.params["y"] == 2)
        or (producer.op == "mul" and producer.inputs[0] is producer.inputs[1])
    )
    return [SwitchRule(False, _same, producer.inputs[:1])] if producer and squares else []


def may_cancel(node: Node, producers: dict[Var, Node], varying: set[Var]) -> list[Var]:
    """The kinked operands of a quotient such as `y / abs(y)`, which jumps where they bend."""
    if node.op != "div" or not varying.issuperset(node.inputs):
        return []

    def cancels(var: Var, other: Var) -> bool:
        if (kink := producers.get(var)) is None:
            return False
        if kink.op in ("max", "min"):  # Only if the other may be the same expression again.
            makers = [producers.get(v) for v in (other, *kink.inputs) if v in varying]
            return any(getattr(m, "op", "") == getattr(makers[0], "op", "") for m in makers[1:])
        return kink.op == "abs" or bool(hidden_rules(kink, producers, varying))

    return [a for a, b in (node.inputs, node.inputs[::-1]) if cancels(a, b)]


def domain_rules(node: Node) -> list[SwitchRule]:
    """Where an operation starts to give NaN: a jump, if the model tests for NaN."""
    if node.op in ("log", "log2", "sqrt", "rsqrt", "pow"):
        return [SwitchRule(True, _same, node.inputs[:1])]
    if node.op in ("acos", "acosh", "asin", "atanh", "erf_inv"):
        return [SwitchRule(True, lambda x: 1 - x * x, node.inputs)]
    return [SwitchRule(True, lambda x: x + 1, node.inputs)] if node.op == "log1p" else []
