"""Operations on arrays that are known while tracing, in NumPy, which compiles nothing."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from ..flow import Flow, keep
from ..graph import Block, Graph, Node, Var, scans, walk
from ..primitives import SELECTIONS
from ..running.compiling import run_now

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "convert_element_type": np.asarray,
    "copy": np.asarray,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "stop_gradient": np.asarray,
    "sub": np.subtract,
}


def rearranged(node: Node, arrays: Sequence[np.ndarray], shape: tuple[int, ...]) -> list | None:
    """The results of an operation that only moves elements, the first of which has this shape."""
    op, params, first = node.op, node.params, arrays[0]
    if op == "squeeze" or (op == "reshape" and params["dimensions"] is None):
        return [first.reshape(shape)]
    if op == "transpose":
        return [first.transpose(params["permutation"])]
    if op == "rev":
        return [np.flip(first, params["dimensions"])]
    if op == "concatenate":
        return [np.concatenate(arrays, params["dimension"])]
    if op == "stack":
        return [np.stack(arrays, params["axis"])]
    if op == "unstack":
        return [np.moveaxis(first, params["axis"], 0)[k, ...] for k in range(len(node.outputs))]
    if op == "split":
        return np.split(first, np.cumsum(params["sizes"])[:-1], params["axis"])
    if op == "slice":
        strides = params["strides"] or [1] * first.ndim
        return [first[*map(slice, params["start_indices"], params["limit_indices"], strides), ...]]
    if op == "broadcast_in_dim":
        new = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
        return [np.broadcast_to(np.expand_dims(first, new), shape)]
    if op == "pad" and all(min(config) >= 0 for config in params["padding_config"]):
        result, pairs = np.full(shape, arrays[1]), zip(params["padding_config"], shape, strict=True)
        result[tuple(slice(low, n - high, gap + 1) for (low, high, gap), n in pairs)] = first
        return [result]
    if op in ("dynamic_slice", "dynamic_update_slice"):
        sizes = shape if op == "dynamic_slice" else arrays[1].shape
        starts = np.clip(arrays[len(arrays) - first.ndim :], 0, np.subtract(first.shape, sizes))
        window = tuple(map(slice, starts, starts + sizes))
        if op == "dynamic_slice":
            return [first[window]]
        result = first.copy()
        result[window] = arrays[1]
        return [result]
    return None


def folded(node: Node, arrays: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """The results of the commonest operations on constants."""
    output = node.outputs[0]
    if node.op == "iota":
        others = [axis for axis in range(len(output.shape)) if axis != node.params["dimension"]]
        results = [np.expand_dims(np.arange(output.shape[node.params["dimension"]]), others)]
    elif node.op in _ELEMENTWISE:
        with np.errstate(all="ignore"):
            results = [np.asarray(_ELEMENTWISE[node.op](*arrays)).astype(output.dtype)]
    else:
        return rearranged(node, arrays, output.shape) if arrays else None
    return [np.broadcast_to(results[0].astype(output.dtype), output.shape)]


class Constants:
    """The values of a block's variables that follow from concrete constants alone."""

    def __init__(self, block: Block):
        self._outside = {inner: outer for loop in scans(block) for outer, inner in loop.shared}
        self._producers = {var: node for node, _ in walk(block) for var in node.outputs}
        self._found: dict[Var, np.ndarray | None] = {}

    def __call__(self, var: Var) -> np.ndarray | None:
        """None for any other variable, and for one that changes from step to step of a loop."""
        if var not in self._found:
            self._found[var] = self._evaluate(var)
        return self._found[var]

    def number(self, var: Var) -> Any:
        """The variable's value if it is one known number throughout, or else None."""
        value = self(var)
        uniform = value is not None and value.size > 0 and (value == value.flat[0]).all()
        return value.flat[0].item() if value is not None and uniform else None

    def _evaluate(self, var: Var) -> np.ndarray | None:
        if var in self._outside:
            return self(self._outside[var])
        if var.constant is not None:
            return (
                None
                if isinstance(var.constant, Tracer) or is_key(var)
                else np.asarray(var.constant)
            )
        if (node := self._producers.get(var)) is None or is_key(var) or "callback" in node.op:
            return None
        arrays = []
        for operand in node.inputs:
            if (array := self(operand)) is None:
                return None
            arrays.append(array)
        if (results := folded(node, arrays)) is None:
            with jax.ensure_compile_time_eval():
                results = node.apply(*arrays)
        return np.asarray(results[node.outputs.index(var)])

    def placement(self, node: Node) -> list[np.ndarray] | None:
        """For an operation that only moves the elements of its first operand, where each comes
        from: arrays shaped like its results, of positions in the flattened operand."""
        if node.op not in SELECTIONS:
            return None
        indices = [index for var in node.inputs[1:] if (index := self(var)) is not None]
        if len(indices) < len(node.inputs) - 1:
            return None
        first = node.inputs[0]
        positions = moved(node, [np.arange(first.size).reshape(first.shape), *indices])
        return positions if all((part >= 0).all() for part in positions) else None


def moved(node: Node, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """A rearrangement of arrays of whole numbers from 0 up. An element that it fills in is -1."""
    if results := rearranged(node, arrays, node.outputs[0].shape):
        return results
    with jax.ensure_compile_time_eval():
        if node.op != "gather":
            return [np.asarray(result) for result in node.apply(*arrays)]
        params = {name: node.params[name] for name in ("dimension_numbers", "slice_sizes", "mode")}
        return [np.asarray(_gather(arrays[0].astype(np.int32), arrays[1], **params))]


@functools.partial(jax.jit, static_argnames=("dimension_numbers", "slice_sizes", "mode"))
def _gather(operand: Any, positions: Any, **params: Any) -> Any:
    return jax.lax.gather(operand, positions, **params, fill_value=-1)


def is_key(var: Var) -> bool:
    return jnp.issubdtype(var.dtype, jax.dtypes.extended)


def evaluate_closed(
    block: Block, inputs: Sequence[Var], wanted: list[Var]
) -> list[np.ndarray] | None:
    """The values of some variables, loops included, if they need no input and nothing traced."""
    needed = Flow(block).before(wanted)
    if not needed.isdisjoint(inputs) or any(isinstance(v.constant, Tracer) for v in needed):
        return None
    return run_now(Graph([], keep(block, needed), wanted)) if wanted else []
