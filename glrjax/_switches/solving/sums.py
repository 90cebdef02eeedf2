"""An operation that adds elements up, as a table of the terms in each of its results."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..._graph import Constants, Node, Var

_MOST_TERMS = 5_000_000


class Terms(NamedTuple):
    """A row for each result: the positions in `source` and in any `factors` of its terms."""

    source: Var
    positions: Int[np.ndarray, "results terms"]
    present: Bool[np.ndarray, "results terms"]
    factors: Var | None = None
    factor_positions: Int[np.ndarray, "results terms"] | None = None

    @property
    def last(self) -> tuple[np.ndarray, np.ndarray]:
        """The index of each row's last term."""
        columns = self.present.shape[1] - 1 - self.present[:, ::-1].argmax(axis=1)
        return np.arange(len(columns)), columns


def terms_of(node: Node, drawn: set[Var], known: Constants) -> Terms | None:
    """For a sum, a running sum, or a product with a matrix that is the same in every run."""
    source, size = node.inputs[0], node.outputs[0].size
    if node.op == "reduce_sum":
        positions = _by_rows(source, node.params["axes"])
        return Terms(source, positions, np.ones(positions.shape, bool))
    if node.op == "cumsum" and not node.params["reverse"]:
        axis, index = node.params["axis"], np.indices(source.shape, sparse=True)
        if size * source.shape[axis] > _MOST_TERMS:
            return None
        steps = np.broadcast_to(index[axis], source.shape).reshape(size, 1)
        back, stride = (
            steps - np.arange(source.shape[axis]),
            np.prod(source.shape[axis + 1 :], dtype=int),
        )
        return Terms(source, np.arange(size)[:, None] - back * stride, back >= 0)
    if node.op != "dot_general" or drawn.issuperset(node.inputs):
        return None
    summed, shared = node.params["dimension_numbers"]
    left, right = map(_by_rows, node.inputs, summed)
    if shared[0] or left.size * len(right) > _MOST_TERMS:
        return None
    tables = [np.repeat(left, len(right), axis=0), np.tile(right, (len(left), 1))]
    k = int(node.inputs[1] in drawn)
    matrix = known(node.inputs[1 - k])
    present = (
        np.ones(tables[k].shape, bool) if matrix is None else matrix.ravel()[tables[1 - k]] != 0
    )
    return Terms(node.inputs[k], tables[k], present, node.inputs[1 - k], tables[1 - k])


def _by_rows(var: Var, axes: tuple[int, ...]) -> Int[np.ndarray, "kept summed"]:
    positions = np.moveaxis(np.arange(var.size).reshape(var.shape), axes, range(-len(axes), 0))
    return positions.reshape(-1, np.prod([var.shape[axis] for axis in axes], dtype=int))
