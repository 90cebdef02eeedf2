"""Keys compiled code on what the model computes, not on which Python objects it is made of.

A function's identity says too little, since it may read a global that has changed, and too much,
since an equal new lambda needs no new code. So the model is traced, and the trace is the key.
"""

import dataclasses
import functools
import numbers
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._graph import fingerprint, primitives_in
from .._switches import explaining_python_control_flow
from .computing import Call, lenient
from .options import Options


@dataclasses.dataclass(frozen=True)
class Identified:
    """A call that equals any other with the same program.

    Attributes:
        model: A key for the user's functions and inputs alone.
        rest: What else the compiled code depends on.
        may_loop: Whether the model has a `while_loop`, if only inside one of JAX's samplers.
        closes_over: Whether it uses a value of an outer trace, and so cannot be run on its own.
    """

    call: Call = dataclasses.field(compare=False)
    model: Hashable
    options: Options
    rest: Hashable
    may_loop: bool = dataclasses.field(compare=False)
    closes_over: bool = dataclasses.field(compare=False)

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.model, self.options, self.rest))

    def __hash__(self) -> int:
        return self._hash


def identify(call: Call, kind: Hashable, variables: dict, constants: list) -> Identified:
    """A statistic remembers the trace for each `kind` of call, unless an argument could change."""
    leaves = jax.tree.leaves((variables, constants))
    types = (
        tuple((np.shape(leaf), _dtype(leaf)) for leaf in leaves),
        jax.config.values["jax_enable_x64"],
    )
    if call.theta.may_change or call.data.may_change:
        return _traced(call, types, variables, constants)
    memory, key = call.memory.programs, (call, kind, types)
    if key not in memory:
        memory[key] = _traced(call, types, variables, constants)
    return memory[key]


def _dtype(leaf: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(getattr(leaf, "dtype", float), allow_extended_dtype=True)


def _traced(call: Call, types: Hashable, variables: dict, constants: list) -> Identified:
    # New functions each time, or JAX would hand back its own cached traces.
    found: dict[str, Any] = {}

    def model(variables: dict, constants: list, key: PRNGKeyArray) -> PyTree:
        with lenient():
            stat, plain = call.plain(variables, constants)
            flat, layout = plain.drawn(plain.params, key), plain.declared
            laws = [part.law for part in layout.continuous + layout.discrete]
            densities = [law.log_prob(jnp.zeros(law.shape)) for law in laws]
            checks = [leaf.violations() for leaf in layout.inputs]
        results = [jax.tree.map(_as_array, plain.call(fn, *flat)) for fn in plain.functions]
        found.update(options=stat.options, kinds=(type(stat), plain.varies, *map(type, laws)))
        return flat, densities, checks, results, stat._definition(results[0])

    with explaining_python_control_flow(), jax.debug_key_reuse(False):
        key = jax.eval_shape(jax.random.key, 0)
        closed, shapes = jax.make_jaxpr(model, return_shape=True)(variables, constants, key)
    digest, may_loop = fingerprint(closed), "while" in primitives_in(closed)
    rest = jax.tree.structure(shapes), call.theta, types, found["kinds"]
    closes_over = any(isinstance(const, Tracer) for const in closed.consts)
    return Identified(call, digest, found["options"], rest, may_loop, closes_over)


def _as_array(leaf: Any) -> Array:
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic | numbers.Number):
        raise TypeError(f"fn must return numbers or arrays, but returned {leaf!r}.")
    return jnp.asarray(leaf)
