"""Lets a function that is backed by a graph be read as a part of a larger one.

Tracing the graph's execution would give its operations again, but not their source lines, nor
which branch each is in. So while a model is being read, a graph is traced as one placeholder,
which `to_graph` replaces with a copy of it.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import Primitive

from ..graph import Graph

SPLICE = "glrjax_graph"

_reading = contextvars.ContextVar("reading", default=False)
_placeholder = Primitive(SPLICE)
_placeholder.multiple_results = True


@_placeholder.def_abstract_eval
def _results(*_: Any, graph: Graph, avals: tuple) -> tuple:
    return avals


@contextlib.contextmanager
def splicing() -> Iterator[None]:
    """Within this, a trace may be given to `to_graph` but not transformed or run."""
    token = _reading.set(True)
    try:
        yield
    finally:
        _reading.reset(token)


def is_splicing() -> bool:
    return _reading.get()


def splice(graph: Graph, *arguments: Any) -> list[Any]:
    """The results of `graph`, as a placeholder."""
    avals = jax.make_jaxpr(lambda *xs: xs)(*(var.abstract for var in graph.outputs)).out_avals
    return _placeholder.bind(*arguments, graph=graph, avals=tuple(avals))
