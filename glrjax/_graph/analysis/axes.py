"""The axes along which an operation does not mix the elements of an operand."""

from ..._inputs import DRAW, UNIFORM_DRAW
from .. import primitives
from ..graph import Node


def kept_axes(node: Node, position: int) -> dict[int, int]:
    """For each such axis of the operand at `position`, the axis of the results that it becomes."""
    op, params = node.op, node.params
    shape, result = node.inputs[position].shape, node.outputs[0].shape
    axes = range(len(shape))
    scores = op in (DRAW, UNIFORM_DRAW) and position == len(node.inputs) - 1
    if scores or op in primitives.ELEMENTWISE | primitives.POINTWISE:
        lead = len(result) - len(shape)
        fits = lead >= 0 and all(shape[a] in (1, result[a + lead]) for a in axes)
        return {a: a + lead for a in axes if fits and shape[a] == result[a + lead]}
    if op.startswith(("reduce_", "argm")) and "axes" in params:
        return {a: k for k, a in enumerate(a for a in axes if a not in params["axes"])}
    if op in primitives.CUMULATIVE or op in ("sort", "top_k"):
        mixed = params.get("dimension", params.get("axis", -1)) % len(shape)
        return {a: a for a in axes if a != mixed}
    if op == "concatenate":
        return {a: a for a in axes if a != params["dimension"]}
    if op == "stack":
        return {a: a + (a >= params["axis"]) for a in axes}
    if op in ("cholesky", "triangular_solve"):
        return {a: a for a in axes[:-2]}
    if op in ("dynamic_slice", "dynamic_update_slice"):
        return {a: a for a in axes if shape[a] == result[a]}
    if op == "dot_general":
        return _of_product(node, position)
    if op == "gather":
        return _of_positions(node) if position else _of_gather(node)
    if op.startswith("scatter") and position != 1:
        return _of_updates(node) if position else {a: a for a in axes}
    return {}


def _of_product(node: Node, position: int) -> dict[int, int]:
    contracted, batch = (pair[position] for pair in node.params["dimension_numbers"])
    free = [a for a in range(len(node.inputs[position].shape)) if a not in (*contracted, *batch)]
    start = len(node.outputs[0].shape) - len(free) if position else len(batch)
    return {a: k for k, a in enumerate(batch)} | {a: k for k, a in enumerate(free, start)}


def _of_gather(node: Node) -> dict[int, int]:
    numbers, shape, result = node.params["dimension_numbers"], node.inputs[0].shape, node.outputs[0]
    batch = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    indexed = [k for k in range(len(result.shape)) if k not in numbers.offset_dims]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    sliced = (a for a in range(len(shape)) if a not in dropped)
    slices = zip(sliced, numbers.offset_dims, strict=True)
    whole = {a: k for a, k in slices if shape[a] == result.shape[k]}
    return {a: indexed[k] for a, k in batch} | whole


def _of_positions(node: Node) -> dict[int, int]:
    """Each position that a gather reads decides one slice of its result."""
    windows = node.params["dimension_numbers"].offset_dims
    return dict(enumerate(k for k in range(len(node.outputs[0].shape)) if k not in windows))


def _of_updates(node: Node) -> dict[int, int]:
    numbers, shape, result = node.params["dimension_numbers"], node.inputs[2].shape, node.outputs[0]
    batch = zip(numbers.scatter_indices_batching_dims, numbers.operand_batching_dims, strict=True)
    indexed = [a for a in range(len(shape)) if a not in numbers.update_window_dims]
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    written = (k for k in range(len(result.shape)) if k not in dropped)
    windows = zip(numbers.update_window_dims, written, strict=True)
    whole = {a: k for a, k in windows if shape[a] == result.shape[k]}
    return {indexed[a]: k for a, k in batch} | whole
