"""A key under which two traces are equal if they compute the same thing."""

import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import Literal, jaxprs_in_params

from ..._inputs import SMOOTH_SCOPE
from . import opaque, sources

_ORDERS = 2  # Of the derivatives that a statistic has.


def literal_value(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def is_marked(equation: Any) -> bool:
    """Whether an equation was written inside `smooth`, within its own jaxpr."""
    return SMOOTH_SCOPE in str(equation.source_info.name_stack)


def primitives_in(closed: Any) -> set[str]:
    """The names of those that a jaxpr uses, at any depth."""
    names, seen, pending = set(), set(), [getattr(closed, "jaxpr", closed)]
    while pending:
        for equation in pending.pop().eqns:
            names.add(equation.primitive.name)
            inner = {*jaxprs_in_params(equation.params)} - seen
            seen |= inner
            pending += inner
    return names


def _derivative(equation: Any, in_smooth: bool) -> Any:
    """The jaxpr of an equation's derivative rule, if it is one that an estimate may follow.

    Those are the rules inside `smooth`, and the forward rules of solvers.
    """
    op, functions = equation.primitive.name, jaxprs_in_params(equation.params)
    if op not in ("custom_jvp_call", "custom_vjp_call", "call_hi_primitive"):
        return None
    solves = op != "custom_vjp_call" and any("while" in primitives_in(f) for f in functions)
    if not (in_smooth or solves) or sources.in_glrjax(sources.author(sources.frames_of(equation))):
        return None
    avals = [v.aval for v in equation.invars]
    floats = [k for k, aval in enumerate(avals) if jnp.issubdtype(aval.dtype, jnp.inexact)]
    floats = [k for k in floats if k >= equation.params.get("num_consts", 0)]

    def derivative(operands: list, tangents: list) -> Any:
        def call(*moving: Any) -> Any:
            values = dict(enumerate(operands)) | dict(zip(floats, moving, strict=True))
            return opaque.differentiable(equation)(*values.values())

        return jax.jvp(call, [operands[k] for k in floats], tangents)

    try:
        return jax.make_jaxpr(derivative)(avals, [avals[k] for k in floats])
    except Exception:  # A rule may refuse some tangents, and is then told by where it is written.
        return None


def fingerprint(closed: Any) -> Hashable:
    """A digest of a jaxpr and its constants, with the objects that have no digest: callbacks."""
    digest, objects, seen = hashlib.sha256(), [], {}

    def write(*items: Any) -> None:
        digest.update(repr(items).encode())

    def value(item: Any, in_smooth: bool = False, orders: int = _ORDERS) -> None:
        if hasattr(item, "eqns"):
            program(item, in_smooth, orders)
        elif isinstance(item, Tracer | jax.Ref):  # A value of some outer trace, which will pass.
            objects.append(object())
        elif isinstance(item, jax.Array | np.ndarray | np.generic):
            is_key = jnp.issubdtype(item.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(jnp.asarray(item)) if is_key else item)
            write(str(item.dtype), array.shape)
            digest.update(array.tobytes())
        elif isinstance(item, tuple | list):
            write(len(item))
            for part in item:
                value(part, in_smooth, orders)
        else:
            write(item)

    def program(closed: Any, in_smooth: bool, orders: int) -> None:
        if (key := (id(closed), in_smooth, orders)) in seen:
            return write(seen[key][0])
        seen[key] = len(seen), closed
        jaxpr = getattr(closed, "jaxpr", closed)
        names = {v: k for k, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}
        write([str(v.aval) for v in names])
        value(list(getattr(closed, "consts", ())))

        def atoms(items: Any) -> None:
            for atom in items:
                value(literal_value(atom) if isinstance(atom, Literal) else names[atom])

        for equation in jaxpr.eqns:
            op = equation.primitive.name
            marked = in_smooth or is_marked(equation)
            write(op, marked)
            if orders and (rule := _derivative(equation, marked)) is not None:
                program(rule, marked, orders - 1)
            atoms(equation.invars)
            for name, item in sorted(equation.params.items()):
                if "callback" in op and name == "callback":
                    objects.append(item)
                elif op.startswith("custom_") and (callable(item) or hasattr(item, "call_wrapped")):
                    write(getattr(getattr(item, "debug_info", None), "func_src_info", None))
                else:
                    value(item, marked, orders)
            names.update((v, len(names) + k) for k, v in enumerate(equation.outvars))
            write([str(v.aval) for v in equation.outvars])
        atoms(jaxpr.outvars)

    value(closed)
    return digest.digest(), *objects
