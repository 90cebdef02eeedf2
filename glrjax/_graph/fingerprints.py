"""A key under which two traces are equal if they compute the same thing."""

import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import Literal, jaxprs_in_params

from .._inputs import SMOOTH_SCOPE


def literal_value(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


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


def fingerprint(closed: Any) -> Hashable:
    """A digest of a jaxpr and its constants, with the objects that have no digest: callbacks."""
    digest, objects, seen = hashlib.sha256(), [], {}

    def write(*items: Any) -> None:
        digest.update(repr(items).encode())

    def value(item: Any) -> None:
        if hasattr(item, "eqns"):
            program(item)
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
                value(part)
        else:
            write(item)

    def program(closed: Any) -> None:
        if id(closed) in seen:
            return write(seen[id(closed)][0])
        seen[id(closed)] = len(seen), closed
        jaxpr = getattr(closed, "jaxpr", closed)
        names = {v: k for k, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}
        write([str(v.aval) for v in names])
        value(list(getattr(closed, "consts", ())))

        def atoms(items: Any) -> None:
            for atom in items:
                value(literal_value(atom) if isinstance(atom, Literal) else names[atom])

        for equation in jaxpr.eqns:
            op = equation.primitive.name
            write(op, SMOOTH_SCOPE in str(equation.source_info.name_stack))
            atoms(equation.invars)
            for name, item in sorted(equation.params.items()):
                if "callback" in op and name == "callback":
                    objects.append(item)
                elif op.startswith("custom_") and (callable(item) or hasattr(item, "call_wrapped")):
                    # A derivative rule is not traced until it is needed: go by where it is written.
                    write(getattr(getattr(item, "debug_info", None), "func_src_info", None))
                else:
                    value(item)
            names.update((v, len(names) + k) for k, v in enumerate(equation.outvars))
            write([str(v.aval) for v in equation.outvars])
        atoms(jaxpr.outvars)

    program(closed)
    return digest.digest(), *objects
