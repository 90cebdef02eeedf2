"""Checks that no key is used twice in a way that the normal scores cannot follow.

A key that depends on the run's state or on data is taken to be new. But a frozen state may hold one
that is drawn from again and again, with the draws thrown away, and padded data may do the same.
That is harmless. So in each trial run two draws with equal keys are changed, one at a time, and the
model is refused only if both changes show.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._graph import Block, Constants, Graph, Node, Var, emit, is_key, pruned, walk
from .keys import Site, stacked

TRIAL_RUNS = 256


def watch(graph: Graph, sites: Sequence[Site]) -> list:
    """Add to the graph, for each site and step, a digest of each key and whether it is used."""
    watched = []
    for site in sites:
        block = site.loops[-1].body if site.loops else graph.block
        var = emit(block, _digest, site.node.inputs[0])
        for depth, holder in reversed(list(enumerate((*site.loops, site.node)))):
            block = site.loops[depth - 1].body if depth else graph.block
            var = var if holder is site.node else stacked(var, site.loops[depth : depth + 1])
            for taken in holder.guards:
                var = emit(block, lambda taken, x: jnp.where(taken, x, np.uint32(0)), taken, var)
        watched.append(var)
    return watched


def _digest(key: Any) -> Any:
    """Two words, the first of which is never zero."""
    words = jax.random.key_data(key)
    return jnp.stack([words[..., 0] | np.uint32(1), words[..., -1]], axis=-1)


def equal_keys(
    graph: Graph, watched: list, places: Sequence[np.ndarray], arguments: Sequence[Any], key: Any
) -> tuple[Any, Any]:
    """In one trial run of a graph whose last input is the scores, with the keys in sorted order:
    the place of each one's first number, and whether the next is equal but has other numbers."""
    z = jax.random.normal(key, graph.inputs[-1].shape)
    digests = jnp.concatenate([x.reshape(-1, 2) for x in pruned(graph, watched)(*arguments, z)])
    leading = jnp.asarray(np.concatenate([rows[:, 0] for rows in _by_key(places, watched)]))
    first, second, leading = jax.lax.sort((*digests.T, leading), num_keys=3)
    equal = (first[1:] == first[:-1]) & (second[1:] == second[:-1]) & (first[1:] != 0)
    return leading, equal & (leading[1:] != leading[:-1])


def _by_key(places: Sequence[np.ndarray], watched: list) -> list[np.ndarray]:
    return [p.reshape(var.size // 2, -1) for p, var in zip(places, watched, strict=True)]


def reuse_shows(
    graph: Graph, watched: list, places: Sequence[np.ndarray], arguments: Sequence[Any], key: Any
) -> Any:
    """Whether, in that trial run, two draws with equal keys both have an effect."""
    states = [var for node in graph.block if node.op in ("scan", "capped") for var in node.outputs]
    effects = pruned(
        graph,
        [
            var
            for var in (*graph.outputs, *states)
            if not is_key(var) and var.dtype != np.uint32 and var not in watched
        ],
    )
    first, second, third = jax.random.split(key, 3)
    z, other = (jax.random.normal(k, graph.inputs[-1].shape) for k in (first, second))
    leading, twice = equal_keys(graph, watched, places, arguments, first)
    owner = np.zeros(len(z), int)
    for rows in _by_key(places, watched):
        owner[rows] = rows[:, :1]

    pick = jnp.argmax(jnp.where(twice, jax.random.uniform(third, twice.shape), -1))
    changed = owner[None] == jnp.stack([-1, leading[pick], leading[pick + 1]])[:, None]
    results = jax.vmap(lambda z: effects(*arguments, z))(jnp.where(changed, other[None], z[None]))
    shows = [((x[1:] != x[:1]) & (x[:1] == x[:1])).reshape(2, -1).any(axis=1) for x in results]
    return twice.any() & jnp.stack(shows).any(axis=0).all()


def coupled_rejections(
    block: Block, sites: Sequence[Site], places: Sequence[np.ndarray]
) -> str | None:
    """The line of a gamma or a count that shares its key with one of other parameters.

    JAX makes these by rejection, so two of them from one key are only loosely related. Here they
    are the same quantile of their two laws.
    """
    known = Constants(block)
    producers = {var: node for node, _ in walk(block) for var in node.outputs}

    def name(var: Var, depth: int = 8) -> Hashable:
        """Equal for two variables that are computed alike."""
        if (value := known(var)) is not None:
            return value.tobytes()
        if not depth or not isinstance(node := producers.get(var), Node):
            return var
        operands = (name(operand, depth - 1) for operand in node.inputs)
        return node.op, repr(node.params), node.outputs.index(var), *operands

    pairs = [(s.node, p) for s, p in zip(sites, places, strict=False) if s.node.op != "random_bits"]
    readers: dict[int, Node] = {}
    for node, own in pairs:
        fixed = all(known.number(var) is not None for var in node.inputs[1:])
        if not fixed and len(np.unique(own)) < own.size:
            return node.source.line
        for other in {readers.setdefault(place, node) for place in own.ravel().tolist()} - {node}:
            in_two_branches = node.guards and other.guards and node.guards != other.guards
            parameters = ([name(var) for var in each.inputs[1:]] for each in (node, other))
            if not in_two_branches and next(parameters) != next(parameters):
                return node.source.line
    return None
