"""Keys compiled code on what the model computes, not on which Python objects it is made of.

A function's identity says too little, since it may read a global that has changed, and too much,
since an equal new lambda needs no new code. So the model is traced, and the trace is the key.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import PRNGKeyArray, PyTree

from ..._graph import (
    Slot,
    configuration,
    drop_traces_of_other_precision,
    fingerprint,
    operations,
    primitives_in,
    shared_slot,
    work,
)
from ..._switches import explaining_python_control_flow
from ..arguments import types_of
from ..kernel.computing import Call, lenient
from ..options import Options


@dataclasses.dataclass(frozen=True)
class Identified:
    """A call that equals any other with the same program.

    Attributes:
        model: A key for the user's functions and inputs alone.
        rest: What else the compiled code depends on.
        may_loop: Whether the model has a `while_loop`, if only inside one of JAX's samplers.
        closes_over: Whether it uses a value of an outer trace, and so cannot be run on its own.
        work: A count of the arithmetic in one run.
        operations: How many the user's function is written in.
        slots: The compiled programs of this kind of call.
        requests: Those that have been answered.
        choices: For each request, the last choice of an estimator, and the values it was made at.
    """

    call: Call = dataclasses.field(compare=False)
    model: Hashable
    options: Options
    rest: Hashable
    may_loop: bool = dataclasses.field(compare=False)
    closes_over: bool = dataclasses.field(compare=False)
    work: float = dataclasses.field(compare=False)
    operations: int = dataclasses.field(compare=False)
    slots: dict[Hashable, Slot] = dataclasses.field(compare=False, default_factory=dict)
    requests: set[Hashable] = dataclasses.field(compare=False, default_factory=set)
    choices: dict[Hashable, Any] = dataclasses.field(compare=False, default_factory=dict)

    def program(
        self, kind: Hashable, make: Callable[[], Any], variables: dict, constants: list
    ) -> Any:
        """What `make` returns, which all equal calls share for each `kind` of program."""
        kind = kind, configuration()[0]
        if kind in self.slots and (program := self.slots[kind].program) is not None:
            return program
        if self.closes_over:  # No later call can equal this one.
            return make()
        # `make` runs `phi` and the inputs again, and these may read a global that has changed.
        now = _traced(self.call, variables, constants) if self.slots else self
        key = now.model, dataclasses.replace(now.options, memory=None), now.rest, kind
        self.slots[kind], program = shared_slot(key, make)
        return program


def identify(call: Call, variables: dict, constants: list) -> Identified:
    """A statistic remembers what it has traced, unless an argument could have changed."""
    if call.theta.may_change or call.data.may_change:
        return _traced(call, variables, constants)
    memory, key = call.memory.programs, (call, types_of(jax.tree.leaves((variables, constants))))
    if (known := memory.get(key)) is None or known.closes_over:
        known = memory[key] = _traced(call, variables, constants)
    return known


def _traced(call: Call, variables: dict, constants: list) -> Identified:
    drop_traces_of_other_precision(jnp.result_type(float))
    # New functions each time, or JAX would hand back its own cached traces.
    found: dict[str, Any] = {}

    def model(variables: dict, constants: list, key: PRNGKeyArray) -> PyTree:
        with lenient():
            stat, plain = call.plain(variables, constants)
            flat, layout = plain.drawn(plain.params, key), plain.declared
            laws = [part.law for part in layout.continuous + layout.discrete]
            densities = [law.log_prob(jnp.zeros(law.shape)) for law in laws]
            checks = [leaf.violations() for leaf in layout.inputs]
        results = [plain.call(fn, *flat) for fn in plain.functions]
        # The inputs' own work is left out, since most of it may be a table that is made once.
        own = jax.make_jaxpr(lambda: plain.call(plain.functions[0], *flat))()
        found["size"] = work(own), operations(own)
        found.update(options=stat.options, kinds=(type(stat), plain.varies, *map(type, laws)))
        return flat, densities, checks, results, stat._definition(results[0])

    with explaining_python_control_flow(), jax.debug_key_reuse(False):
        key = jax.eval_shape(jax.random.key, 0)
        closed, shapes = jax.make_jaxpr(model, return_shape=True)(variables, constants, key)
    digest, may_loop = fingerprint(closed), "while" in primitives_in(closed)
    leaves, structure = jax.tree.flatten((variables, constants))
    rest = jax.tree.structure(shapes), call.theta, structure, types_of(leaves), found["kinds"]
    closes_over = any(isinstance(const, Tracer) for const in closed.consts)
    return Identified(call, digest, found["options"], rest, may_loop, closes_over, *found["size"])
