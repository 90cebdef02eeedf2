"""Which key each draw gets in each step, found by running the keys' own part of the program.

Two draws from one key are one draw. The keys follow from the run's key by `split` and `fold_in`,
so running those on any one key shows which are equal. Where the run's state or its data has a say,
as in a key that only one branch splits or one for each customer number, the key is taken to be new.
`reuse.py` checks that it is.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._graph import (
    Block,
    Flow,
    Graph,
    Loops,
    Node,
    Scan,
    Source,
    Var,
    emit,
    is_key,
    pruned,
    put,
    run_now,
    scans,
    walk,
)
from .counts import RANDOM_COUNT
from .loops import FREEZE

DRAWS = ("random_bits", "random_gamma", RANDOM_COUNT)


class Site(NamedTuple):
    """An operation that draws from a key, its first operand, and the loops around it."""

    node: Node
    loops: Loops

    @property
    def shape(self) -> tuple[int, ...]:
        return (*(loop.length for loop in self.loops), *self.node.outputs[0].shape)


class Renewal(NamedTuple):
    """The line of a key that is taken to be new, and whether data decides it, with no draw."""

    line: str
    by_data: bool


def _holds_keys(var: Var) -> bool:
    return is_key(var) or var.dtype == np.uint32


def part_streams(node: Node) -> Node | Block:
    """Makes newer JAX's several streams of bits from one key into one draw for each."""
    if node.op != "random_bits" or len(node.outputs) == 1:
        return node
    (key,), nodes = node.inputs, []
    for k, bits in enumerate(node.outputs):
        # A stream is known by a key of its own, but a fixed key must give JAX's numbers.
        fold = jnp.vectorize(lambda key, k=k: jax.random.fold_in(key, 2**31 - 1 - k))
        inputs, apply = [emit(nodes, fold, key), key], functools.partial(_stream, node.apply, k)
        nodes.append(node.but(inputs=inputs, outputs=[bits], apply=apply))
    return nodes


def _stream(apply: Callable[..., Sequence[Any]], number: int, _: Any, key: Any) -> list:
    return [apply(key)[number]]


def made_from(block: Block, roots: Sequence[Var]) -> set[Var]:
    """The keys, typed or raw, that descend from `roots` with no draw in between."""
    flow = Flow(block)
    drawn = {var for node, _ in walk(block) if node.op in DRAWS for var in node.outputs}
    return flow.after(roots, through=lambda var: _holds_keys(var) and var not in drawn)


def find_sites(block: Block, roots: Sequence[Var]) -> list[Site]:
    keys = made_from(block, roots)
    return [
        Site(*place) for place in walk(block) if place[0].op in DRAWS and place[0].inputs[0] in keys
    ]


def stacked(var: Var, loops: Loops) -> Var:
    for loop in reversed(loops):
        var = loop.stack(var)
    return var


def key_words(graph: Graph, site: Site) -> Var:
    """Add to the graph the raw words of a site's keys, over all steps."""
    block = site.loops[-1].body if site.loops else graph.block
    return stacked(emit(block, jax.random.key_data, site.node.inputs[0]), site.loops)


def static_keys(
    graph: Graph, roots: Sequence[int], random: Sequence[int]
) -> tuple[list[np.ndarray], Renewal | None]:
    """Each site's key words, and a key that is taken to be new if there is one.

    Among the graph's inputs, `roots` are the positions of the runs' keys, and `random` those of all
    that differ from run to run.
    """
    graph = graph.copy()
    root_keys = [graph.inputs[position] for position in roots]
    sites, keys = find_sites(graph.block, root_keys), made_from(graph.block, root_keys)
    words = [key_words(graph, site) for site in sites]
    unknown = [var for var in graph.inputs if var not in root_keys]
    draws = [var for node, _ in walk(graph.block) if node.op in DRAWS for var in node.outputs]
    draws += [graph.inputs[position] for position in random if position not in roots]
    unknown += draws
    unknown += _let_loops_run(graph.block, unknown)

    # What the state decides, other than keys: where one of those meets a key, a new key starts.
    flow = Flow(graph.block)
    state = flow.after(unknown, through=lambda var: var not in keys)
    data = state - flow.after(draws, through=lambda var: var not in keys)
    numbers, renewed = itertools.count(1), {}
    for node, loops in list(walk(graph.block)):
        if not keys.isdisjoint(node.outputs) and not state.isdisjoint(node.inputs):
            # An operation that glrjax added, such as the choice between two branches, has no line.
            source = sites[-1].node.source if node.source.line == Source().line else node.source
            new = _renewed(node, next(numbers), [_step_number(loops, k) for k in range(len(loops))])
            renewed[new] = Renewal(source.line, by_data=not data.isdisjoint(node.inputs))
            put(loops[-1].body if loops else graph.block, node, new)

    part = pruned(Graph(root_keys, graph.block, words))
    # A new key hides those before it from `part`, so one by data counts wherever it stands.
    found = [renewed[node] for node, _ in walk(part.block) if node in renewed]
    found += [renewal for renewal in renewed.values() if found and renewal.by_data]
    renewal = max(found, key=lambda each: (each.by_data, len(each.line)), default=None)

    def run() -> list:
        seeds = [jax.random.key(number) for number in range(len(roots))]
        pairs = zip(seeds, root_keys, strict=True)
        return part(*(key if is_key(var) else jax.random.key_data(key) for key, var in pairs))

    return run_now(run), renewal


def _let_loops_run(block: Block, unknown: list[Var]) -> list[Var]:
    """Make each capped loop whose end is random go on to its cap, and return what it leaves.

    A step then has the same keys in all the runs that reach it, whatever the cap.
    """
    left: list[Var] = []
    for parent in [block, *(loop.body for loop in scans(block))]:
        for loop in [node for node in parent if isinstance(node, Scan) and node.op == "capped"]:
            going = loop.carries[0].entering
            if going not in Flow(block).after(unknown + left):
                continue
            for node in loop.body:
                if isinstance(node, Node) and node.op == FREEZE and node.inputs[0] is going:
                    put(loop.body, node, node.but(inputs=node.inputs[1:2], apply=lambda new: [new]))
            # Each last value passes through an operation that also takes the random flag.
            for k, carry in enumerate(loop.carries[1:], 1):
                loop.carries[k] = carry._replace(last=carry.last.twin())
                inputs = [loop.carries[k].last, loop.carries[0].last]
                node = Node("last", {}, inputs, [carry.last], lambda x, _: [x], _source(loop))
                parent.insert(parent.index(loop) + 1, node)
            left.append(loop.carries[0].last)
    return left


def _source(loop: Scan) -> Any:
    goes_on = loop.carries[0].leaving
    return next(node for node, _ in walk(loop.body) if goes_on in node.outputs).source


def _step_number(loops: Loops, depth: int) -> Var:
    """The step that `loops[depth]` is in, as a variable in the body of the innermost."""
    steps = np.arange(loops[depth].length, dtype=np.uint32)
    var = loops[depth].slice(Var(steps.shape, steps.dtype, steps))
    for loop in loops[depth + 1 :]:
        var = loop.share(var)
    return var


def _renewed(node: Node, number: int, steps: list[Var]) -> Node:
    """An operation in this one's place that gives keys that are unlike all others, in each step."""
    outputs = node.outputs

    def apply(*steps: Any) -> list:
        key = jax.random.key(2**30 + number)
        for step in steps:
            key = jax.random.fold_in(key, step)
        return [
            jax.random.split(part, var.shape)
            if is_key(var)
            else jax.random.bits(part, var.shape, jnp.uint32).astype(var.dtype)
            for var, part in zip(outputs, jax.random.split(key, len(outputs)), strict=True)
        ]

    return node.but(op="new_key", inputs=steps, apply=apply)
