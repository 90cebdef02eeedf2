import dataclasses

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from glrjax._graph import by_node, to_graph, walk_deep


def nested(x):
    def step(total, _):
        return lax.while_loop(lambda y: y < 10, lambda y: y * 2, total + 1), None

    return lax.scan(step, x * 3, length=2)[0]


def test_a_pass_reaches_into_loops_and_leaves_the_old_graph_as_it_is():
    graph = to_graph(jax.make_jaxpr(nested)(1.0))
    added = by_node(graph, lambda n: n.but(apply=lambda a, b: [a + b]) if n.op == "mul" else n)
    assert added(jnp.asarray(1.0)) == [12]
    assert graph(jnp.asarray(1.0)) == [17]
    with pytest.raises(dataclasses.FrozenInstanceError):
        next(walk_deep(graph.block)).apply = None
