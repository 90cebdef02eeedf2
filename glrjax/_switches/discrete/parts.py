"""Splits a result that is a sum into parts that share no input.

The error rate of a batch is a sum over its items, and each item has noise of its own. A jump in one
item then changes that item's term only, whatever the others do. So one run can look for a crossing
in every item at once, and the other items' noise stays out of each one's estimate.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from ..._graph import (
    Flow,
    Graph,
    Node,
    Pattern,
    TooDense,
    Var,
    components,
    dependence_pattern,
    is_key,
    pruned,
    table,
    take,
)

_MOVES = {"broadcast_in_dim", "concatenate", "copy", "reshape", "slice", "squeeze", "stack"}
_MOVES |= {"transpose"}
_SUMS = {"add", "add_any", "neg", "reduce_sum", "sub"}

# The parts are padded to one size. If that wastes more than this factor, they are kept as one.
_MOST_PADDING = 4
_MOST_IN_ONE = 0.8  # They are also if one row needs this share of the inputs, which is soon seen.
_MOST_COEFFICIENTS = 100_000


@dataclasses.dataclass(frozen=True)
class Sum:
    """A result as a linear function of some `terms`, with coefficients that no draw changes.

    Attributes:
        graph: From the terms and then the `constants` to the result, all as floats.
    """

    terms: list[Var]
    constants: list[Var]
    graph: Graph

    @staticmethod
    def of(graph: Graph, drawn: set[Var]) -> "Sum":
        """Walks back from the result for as long as the operations are linear in what is drawn."""
        (result,) = graph.outputs
        wanted, nodes = {result}, []
        for node in reversed(graph.block):
            if (
                isinstance(node, Node)
                and wanted & drawn & {*node.outputs}
                and is_linear(node, drawn)
            ):
                converts = node.op == "convert_element_type"
                nodes.append(node.but(apply=lambda x: [x]) if converts else node)
                wanted = wanted - {*node.outputs} | {*node.inputs}
        leaves = sorted(wanted, key=lambda var: var.number)
        terms, constants = ([v for v in leaves if (v in drawn) is side] for side in (True, False))
        return Sum(terms, constants, Graph([*terms, *constants], nodes[::-1], [result]))

    def coefficients(self, constants: Sequence[Any]) -> list[Float[Array, "outputs ..."]]:
        """Those of each term."""
        constants = [jnp.asarray(value).astype(float) for value in constants]
        zeros = [jnp.zeros(term.shape) for term in self.terms]
        return jax.jacrev(lambda terms: self.graph(*terms, *constants)[0])(zeros)

    def split(self, values: Sequence[Any], places: np.ndarray) -> Float[Array, "outputs parts"]:
        """What the terms at each column of `places` add to the result."""
        terms, constants = values[: len(self.terms)], values[len(self.terms) :]
        flat = jnp.concatenate([jnp.asarray(term).astype(float).ravel() for term in terms])
        rows = jnp.concatenate(
            [x.reshape(len(x), -1) for x in self.coefficients(constants)], axis=1
        )
        chosen = jax.vmap(lambda row: take(row, places))(rows)
        return jnp.sum(jnp.where(chosen == 0, 0, chosen * take(flat, places)[None]), axis=1)


def is_linear(node: Node, drawn: set[Var]) -> bool:
    random, result = [var in drawn for var in node.inputs], node.outputs[0]
    if node.op == "convert_element_type":  # Rounding to a whole number is not.
        (operand,) = node.inputs
        exact = result.is_float or (result.dtype != bool and not operand.is_float)
        return exact and not jnp.issubdtype(operand.dtype, jnp.complexfloating)
    if node.op in _MOVES:
        return not is_key(result)
    if not jnp.issubdtype(result.dtype, jnp.floating):
        return node.op in _SUMS and result.dtype.itemsize >= 4  # A narrow integer may wrap round.
    if node.op in ("mul", "dot_general"):
        return sum(random) == 1
    return node.op in _SUMS or (node.op == "div" and not random[1])


@dataclasses.dataclass(frozen=True)
class Parts:
    """Each table has a column for each part, padded with -1.

    Attributes:
        owners: The part of each input. One that no jump depends on is put with the first.
        total: With `terms`, how to split the result. None if there is one part.
    """

    rows: Int[np.ndarray, "rows parts"]
    owners: Int[np.ndarray, " inputs"]
    total: Sum | None = None
    terms: Int[np.ndarray, "terms parts"] | None = None

    @property
    def count(self) -> int:
        return self.rows.shape[1]

    @staticmethod
    def whole(rows: int, inputs: int) -> "Parts":
        return Parts(np.arange(rows)[:, None], np.zeros(inputs, int))


def find_parts(
    graph: Graph, point: Var, sides: Sequence[Var], continuous: Bool[np.ndarray, " inputs"]
) -> Parts:
    """The finest split in which each row of `sides`, and each term, depends on one part only."""
    count, total = sum(var.size for var in sides), Sum.of(graph, Flow(graph.block).after([point]))
    terms, whole = sum(var.size for var in total.terms), Parts.whole(count, point.size)
    if min(terms, count) < 2 or terms * graph.outputs[0].size > _MOST_COEFFICIENTS:
        return whole
    try:
        patterns = dependence_pattern(pruned(graph, [*sides, *total.terms]), point, continuous)
    except TooDense:
        return whole
    pattern = Pattern(sparse.vstack(patterns))
    if np.diff(pattern.indptr).max() > _MOST_IN_ONE * continuous.sum():
        return whole
    labels, owners = components(pattern)
    used = np.unique(labels[:count][np.diff(pattern.indptr)[:count] > 0])
    if len(used) < 2:
        return whole
    labels, owners = (
        np.where(np.isin(x, used), np.searchsorted(used, x), -1) for x in (labels, owners)
    )
    tables = [table(x, len(used)) for x in (labels[:count], labels[count:], owners)]
    if any(each.size > _MOST_PADDING * max((each >= 0).sum(), len(used)) for each in tables):
        return whole
    return Parts(tables[0], np.maximum(owners, 0), total, tables[1])
