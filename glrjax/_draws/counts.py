"""Poisson and binomial draws, each as one operation on a key and its parameters.

JAX makes them by rejection, in loops whose comparisons say nothing of use about the derivative.
Their probabilities are known, so they get the score instead.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its submodules are slow to import, and load on first use.

from .._errors import ModelError
from .._graph import Block, Graph, Node, Var, While, emit, is_key, primitives, put, walk_deep
from .._inputs import binomial_log_mass, binomial_variate, poisson_log_mass, poisson_variate

RANDOM_COUNT = "random_count"
_LAYOUT = ("broadcast_in_dim", "transpose")


class CountLaw(NamedTuple):
    """
    Attributes:
        variate: The count as an integer, from a normal score and the parameters.
        value: JAX's result, from that integer and the parameters, with no slope in those.
        log_mass: Its log probability, from the count and the parameters.
        impossible: Those probabilities that are exactly zero, with their derivatives.
        tails: In NumPy, the probabilities up to each of some counts, and beyond it.
    """

    variate: Callable[..., Any]
    value: Callable[..., Any]
    log_mass: Callable[..., Any]
    impossible: Callable[..., Any]
    tails: Callable[..., tuple[np.ndarray, np.ndarray]]


def _poisson_tails(counts: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    return scipy.special.pdtr(counts, rate), scipy.special.pdtrc(counts, rate)


def _binomial_tails(counts: np.ndarray, n: float, p: float) -> tuple[np.ndarray, np.ndarray]:
    shapes = counts + 1, np.maximum(n - counts, 1)
    below, above = scipy.special.betaincc(*shapes, p), scipy.special.betainc(*shapes, p)
    return np.where(counts < n, below, 1), np.where(counts < n, above, 0)


# A binomial count is a float in JAX, and may not fit an integer. It is then held in units of this
# many, to which a float of that size is rounded anyway.
_UNIT = 64


def _binomial_unit(n: Any, p: Any) -> Any:
    """NaN for invalid parameters, as in JAX, and for a mean that is too large even so."""
    share = n * p / float(jnp.iinfo(jnp.result_type(int)).max)
    valid = (n >= 0) & (p >= 0) & (p <= 1) & (share < _UNIT / 2)
    return jnp.where(valid, jnp.where(share < 0.5, 1.0, _UNIT), jnp.nan)


POISSON = CountLaw(
    poisson_variate,
    lambda count, rate: count,
    poisson_log_mass,
    lambda rate: jnp.where(rate == 0, rate, 0),
    _poisson_tails,
)
BINOMIAL = CountLaw(
    lambda z, n, p: binomial_variate(z, n, p, _binomial_unit(n, p)),
    lambda count, n, p: count * _binomial_unit(n, p),
    binomial_log_mass,
    lambda n, p: jnp.where((n > 0) & (p == 0), p, jnp.where((n > 0) & (p == 1), 1 - p, 0)),
    _binomial_tails,
)


def name_counts(block: Block) -> Block:
    """Makes each Poisson and binomial draw a `RANDOM_COUNT`, leaving its old parts unused."""
    loops = [n for n in block if isinstance(n, While) and "binomial" in n.source.samplers]
    # Each binomial draw has one loop for small and one for large means.
    for pair in zip(loops[::2], loops[1::2], strict=False):
        _binomial(block, *pair)
    for node in [n for n in block if isinstance(n, Node) and n.op == "random_poisson"]:
        _poisson(block, node)
    return block


def _poisson(block: Block, node: Node) -> None:
    key, rate = node.inputs
    if "graph" not in node.params:  # Newer JAX's own primitive, whose keys' axes lead the rate's.
        return _replace(block, node, POISSON, key, rate.shape[len(key.shape) :], [(rate, [])])
    inner: Graph = node.params["graph"]
    steps = _layout_steps(inner.block, inner.inputs[1], inner.outputs[0], node)
    _replace(block, node, POISSON, key, _own_shape(inner.block), [(rate, steps)])


def _binomial(block: Block, first: While, second: While) -> None:
    before = [n for n in block[: block.index(first)] if isinstance(n, Node)][::-1]
    count = next(node for node in before if node.op == "floor").outputs[0]
    halves = (n for n in before if n.op == "lt" and np.array_equal(n.inputs[1].constant, 0.5))
    chance = next(halves).inputs[0]

    # The draw is what is left after a series of selections that deal with special cases.
    last, made = second, set(second.outputs)
    for node in block[block.index(second) + 1 :]:
        if isinstance(node, Node) and "binomial" in node.source.samplers:
            cases = node.inputs[node.op == "select_n" :]
            if node.op in ("select_n", *_LAYOUT) and not made.isdisjoint(cases):
                last, made = node, set(node.outputs)
    key = next(var for var in first.inputs if is_key(var))
    parameters = [(v, _layout_steps(block, v, last.outputs[0], last)) for v in (count, chance)]
    _replace(block, last, BINOMIAL, key, _own_shape(first.body.block), parameters)


def _own_shape(block: Block) -> tuple[int, ...]:
    """The shape of a sampler's draw for one key, as against the axes that a `vmap` added."""
    return next(node for node in walk_deep(block) if node.op == "random_bits").params["shape"]


def _layout_steps(block: Block, start: Var, end: Var, draw: Node) -> list[Node]:
    """The transpositions and broadcasts that line a parameter up with the draw, under `vmap`."""
    steps: dict[Var, list[Node]] = {start: []}
    for node in block:
        known = [steps[var] for var in node.inputs if var in steps]
        if known and isinstance(node, Node) and node.op in (*_LAYOUT, *primitives.POINTWISE):
            steps[node.outputs[0]] = known[0] + [node] * (node.op in _LAYOUT)
    if end not in steps:
        raise _unreadable(draw)
    return steps[end]


def _unreadable(draw: Node) -> ModelError:
    return ModelError(
        f"The keys and parameters of the draw at {draw.source.line} cannot be matched with its "
        "elements. Take it out of `vmap`, and draw all the elements in one call with `shape=`."
    )


def _replace(
    block: Block,
    old: Node,
    law: CountLaw,
    key: Var,
    shape: tuple[int, ...],
    parameters: Sequence[tuple[Var, list[Node]]],
) -> None:
    (result,), nodes = old.outputs, []
    batch = result.shape[: len(result.shape) - len(shape)]
    if key.shape not in ((), batch):
        raise _unreadable(old)

    def lined_up(steps: list[Node], value: Any) -> Any:
        for step in steps:
            (value,) = step.apply(value)
        return jnp.broadcast_to(value, result.shape).astype(float)

    def apply(keys: Any, *parameters: Any) -> list:
        z = jax.vmap(lambda key: jax.random.normal(key, shape))(keys.ravel())
        return [law.variate(z.reshape(result.shape), *parameters)]

    operands = [emit(nodes, lambda key: jnp.broadcast_to(key, batch), key)]
    operands += [emit(nodes, lambda x, s=steps: lined_up(s, x), var) for var, steps in parameters]
    count = Var(result.shape, jnp.result_type(int))
    params = {"law": law, "dtype": parameters[-1][0].dtype}  # The type that JAX computes it in.
    nodes.append(Node(RANDOM_COUNT, params, operands, [count], apply, old.source))
    value, dtype = emit(nodes, law.value, count, *operands[1:]), result.dtype
    cast = {"new_dtype": dtype}, [value], [result], lambda x: [x.astype(dtype)]
    nodes.append(Node("convert_element_type", *cast))
    put(block, old, *(node.but(guards=old.guards) for node in nodes))
