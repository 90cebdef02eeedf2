"""Runs a graph on a batch whose axis is last in every array.

`jax.vmap` tends to put the batch first. A CPU then vectorizes over the short axes of one run's
Jacobians, and is up to a hundred times slower.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._graph import Evaluator, Flow, Graph, Node, Values, Var, While
from .._graph.primitives import DECOMPOSITIONS, JOINS, POINTWISE
from .builder import BINARY

_MOST_SLICES = 4

# These name the axes that they act on, and leave a further one alone.
_BY_AXIS = {
    "concatenate",
    "squeeze",
    "split",
    "rev",
    "stack",
    "unstack",
    "argmax",
    "argmin",
    *JOINS,
}


class BatchLast(Evaluator):
    """The variables that are `batched` have a last axis of this `size`.

    `always` is true, but XLA cannot tell that it is.
    """

    marks = False

    def __init__(self, graph: Graph, batched: Sequence[Var], size: int, always: Any):
        self.graph, self.size, self.always = graph, size, always
        self.batched = Flow(graph.block).after(batched)

    def __call__(self, *arguments: Any) -> list[Any]:
        values = self._run(*arguments)
        return [self._wide(var, values) for var in self.graph.outputs]

    def _run(self, *arguments: Any) -> Values:
        values = Values(zip(self.graph.inputs, arguments, strict=True))
        self.block(self.graph.block, values)
        return values

    def _wide(self, var: Var, values: Values, shape: tuple[int, ...] | None = None) -> Any:
        """The value with a batch axis, and broadcast to `shape` if there is one."""
        value, shape = values[var], (*(var.shape if shape is None else shape), self.size)
        if jnp.shape(value) == shape and var in self.batched:
            return value
        axes = (*range(len(var.shape)), *[len(shape) - 1] * (var in self.batched))
        return lax.broadcast_in_dim(value, shape, axes)

    def handed(self, var: Var, to: Var, values: Values) -> Any:
        return self._wide(var, values) if to in self.batched else values[var]

    def operation(self, node: Node, values: Values) -> Sequence[Any]:
        if self.batched.isdisjoint(node.inputs):
            return super().operation(node, values)
        op, params, shape = node.op, node.params, node.outputs[0].shape
        if op in POINTWISE:
            return node.apply(*(self._wide(var, values, shape) for var in node.inputs))
        if op == "optimization_barrier":
            return _stored([self._wide(var, values) for var in node.inputs], self.always)
        if isinstance(node, While):
            return self._while(node, values)
        if op == "bitcast_convert_type" and shape == node.inputs[0].shape:
            return node.apply(values[node.inputs[0]])
        if op in JOINS and len(params["axes"]) == 1 and _is_short(node):
            return [_reduce_by_slices(node, values[node.inputs[0]])]
        if op == "dot_general" and not self.batched.issuperset(node.inputs):
            return [self._product(node, values)]
        if op in ("reduce_sum", "reduce_or", "reduce_and") and _suits_product(node):
            return [_reduce_by_product(node, values[node.inputs[0]])]
        if op in _BY_AXIS:
            return node.apply(*(self._wide(var, values) for var in node.inputs))
        x, last = values[node.inputs[0]], len(node.inputs[0].shape)
        if op == "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(shape))
            return [lax.broadcast_in_dim(x, (*shape, self.size), axes)]
        if op == "reshape" and params["dimensions"] is None:
            return [lax.reshape(x, (*shape, self.size))]
        if op == "transpose":
            return [lax.transpose(x, (*params["permutation"], last))]
        if op == "slice":
            ends = (*params["start_indices"], 0), (*params["limit_indices"], self.size)
            return [lax.slice(x, *ends, params["strides"] and (*params["strides"], 1))]
        if op in DECOMPOSITIONS and node.inputs[0] in self.batched:
            return self._in_turn(node, values)
        axes = [len(var.shape) if var in self.batched else None for var in node.inputs]
        return jax.vmap(node.apply, axes, -1)(*(values[var] for var in node.inputs))

    def _product(self, node: Node, values: Values) -> Any:
        """A product with one batched operand. That goes on the right, so the batch stays last."""
        a, b = (values[var] for var in node.inputs)
        summed, shared = node.params["dimension_numbers"]
        options = {name: node.params[name] for name in ("precision", "preferred_element_type")}
        if node.inputs[1] in self.batched:
            return lax.dot_general(a, b, (summed, shared), **options)
        rows = a.shape[:-2]
        if rows and summed[0] == (len(rows),) and b.ndim == 2 and not shared[0]:
            # One product for each row of `a`, since one for all would need two slow transposes.
            each = tuple(range(len(rows)))
            if math.prod(rows) * b.size <= a.size:
                axes = ((len(rows) + summed[1][0],), summed[0]), (each, each)
                return lax.dot_general(jnp.broadcast_to(b, rows + b.shape), a, axes, **options)
        swapped = lax.dot_general(b, a, (summed[::-1], shared[::-1]), **options)
        start, stop = len(shared[0]), len(node.inputs[1].shape) - len(summed[1])
        last = swapped.ndim - 1
        return swapped.transpose(*range(start), *range(stop, last), *range(start, stop), last)

    def _in_turn(self, node: Node, values: Values) -> Sequence[Any]:
        """One run after another: a batched LAPACK call in a loop can deadlock the thread pool."""
        rows = {var: jnp.moveaxis(values[var], -1, 0) for var in node.inputs if var in self.batched}

        def one(row: list) -> list:
            own = dict(zip(rows, row, strict=True))
            return list(
                node.apply(*(own[var] if var in own else values[var] for var in node.inputs))
            )

        return [jnp.moveaxis(result, 0, -1) for result in lax.map(one, list(rows.values()))]

    def _while(self, loop: While, values: Values) -> Sequence[Any]:
        shared, carried = loop.inputs[: -len(loop.outputs)], loop.inputs[-len(loop.outputs) :]
        wide = _batched_inputs(loop, [var in self.batched for var in loop.inputs])
        test, body = (
            BatchLast(graph, list(itertools.compress(graph.inputs, wide)), self.size, self.always)
            for graph in (loop.test, loop.body)
        )
        outside, entering = [values[var] for var in shared], loop.body.inputs[len(shared) :]

        def going(state: list) -> Any:
            return test._run(*outside, *state)[loop.test.outputs[0]]

        def step(state: list) -> list:
            local, pairs = (
                body._run(*outside, *state),
                zip(entering, loop.body.outputs, strict=True),
            )
            return [body.handed(new, old, local) for old, new in pairs]

        def step_some(pair: tuple[Any, list]) -> tuple[Any, list]:
            flags, old = pair
            pairs = zip(step(old), old, strict=True)
            new = [lax.select(jnp.broadcast_to(flags, a.shape), a, b) for a, b in pairs]
            return going(new), new

        pairs = zip(carried, wide[len(shared) :], strict=True)
        start = [self._wide(var, values) if batched else values[var] for var, batched in pairs]
        if loop.test.outputs[0] in test.batched:
            return lax.while_loop(lambda pair: pair[0].any(), step_some, (going(start), start))[1]
        last = Values(zip(entering, lax.while_loop(going, step, start), strict=True))
        return [body._wide(var, last) for var in entering]


def _batched_inputs(loop: While, wide: list[bool]) -> list[bool]:
    """Which of a loop's inputs come to differ between runs: all its variables, if its test does."""
    flows, count = [Flow(loop.test.block), Flow(loop.body.block)], len(loop.outputs)
    while True:
        test, body = (
            flow.after(itertools.compress(graph.inputs, wide))
            for flow, graph in zip(flows, (loop.test, loop.body), strict=True)
        )
        pairs = zip(wide[-count:], loop.body.outputs, strict=True)
        carried = [old or new in body or loop.test.outputs[0] in test for old, new in pairs]
        if carried == wide[-count:]:
            return wide
        wide = wide[:-count] + carried


def _stored(arrays: list[Any], always: Any) -> list[Any]:
    """A barrier to fusion that holds on a CPU, where some versions of XLA drop the usual one."""
    return lax.cond(always, lambda: arrays, lambda: [jnp.zeros_like(x) for x in arrays])


def _is_short(node: Node) -> bool:
    return 0 < node.inputs[0].shape[node.params["axes"][0]] <= _MOST_SLICES


def _reduce_by_slices(node: Node, x: Any) -> Any:
    """These fuse with their neighbours, where a reduction would be a slow call of its own."""
    (axis,) = node.params["axes"]
    slices = (lax.index_in_dim(x, k, axis, keepdims=False) for k in range(x.shape[axis]))
    return functools.reduce(BINARY[JOINS[node.op]], slices)


def _suits_product(node: Node) -> bool:
    dtype, leading = node.inputs[0].dtype, tuple(range(len(node.params["axes"])))
    return dtype in (jnp.float32, jnp.float64, jnp.bool_) and node.params["axes"] == leading


def _reduce_by_product(node: Node, x: Any) -> Any:
    """On a CPU a product with ones is three times faster than a reduction."""
    flags, count = x.dtype == bool, len(node.params["axes"])
    terms = (x if node.op == "reduce_or" else ~x).astype(jnp.float32) if flags else x
    total = jnp.tensordot(jnp.ones(x.shape[:count], terms.dtype), terms, count, precision="highest")
    return total if not flags else total > 0 if node.op == "reduce_or" else total == 0
