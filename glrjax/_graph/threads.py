"""Runs a program on a CPU in pieces, so that its long sums use every core.

XLA gives a loop over small batches one core. So outside the user's `jit` the program is cut at each
sum that `shared_sum` has marked, and one thread for each core calls that sum's executable on its
own share of the terms. The pieces are also compiled side by side, and those between the sums, which
take little of the time, with less effort.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .compiling import Effort, compile_later, cores, make_room
from .fingerprints import primitives_in
from .flow import Flow, pruned
from .graph import Block, Graph, Node, Values, Var
from .primitives import DECOMPOSITIONS
from .tracing import top_level

_MOST_THREADS = 16  # Each holds a batch in memory, and a container may see more cores than it has.


def runs_in_pieces() -> bool:
    """An accelerator is busy with one batch, and several devices are for `mesh=` to share."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def shared_sum(share: Callable[..., PyTree], most: int) -> Callable[..., PyTree]:
    """`share(worker, workers, *arguments)` gives one worker's part of a sum, for `most` workers.

    The result takes the arguments and gives the whole sum. Traced, it is the call for one worker.
    """

    def sum_among_threads(arguments: tuple, most: Any, worker: Any, workers: Any) -> PyTree:
        return share(worker, workers, *arguments)

    marked = jax.jit(sum_among_threads)
    return lambda *arguments: marked(arguments, np.int32(most), np.int32(0), np.int32(1))


def jit_in_pieces(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`jax.jit(fn, static_argnums=0)`, for concrete arguments."""

    # The plan is a static result of a `jit`, which thereby keeps it as long as it would keep code.
    @functools.partial(jax.jit, static_argnums=0)
    def plan(static: Any, *arguments: PyTree) -> _Plan:
        return _Plan(*jax.make_jaxpr(functools.partial(fn, static), return_shape=True)(*arguments))

    def call(static: Any, *arguments: PyTree) -> PyTree:
        found = plan(static, *arguments)
        if not found.called and make_room():  # That has dropped this plan from the cache too.
            found = plan(static, *arguments)
        return found(jax.tree.leaves(arguments))

    return call


class _Piece(NamedTuple):
    """With several `workers`, the last two inputs are a worker's number and how many there are."""

    inputs: list[Var]
    outputs: list[Var]
    executable: Future
    workers: int = 1

    def __call__(self, arguments: list[Any]) -> Sequence[Any]:
        run = self.executable.result()
        if self.workers == 1:
            return run(*arguments)
        # A thread of its own would not know whether this one has 64-bit numbers enabled.
        common = [x if isinstance(x, jax.Array) else jax.device_put(x) for x in arguments[:-2]]

        def share(worker: int) -> list[np.ndarray]:
            return [np.asarray(x) for x in run(*common, np.int32(worker), np.int32(self.workers))]

        with ThreadPoolExecutor(self.workers - 1) as pool, np.errstate(all="ignore"):
            others = pool.map(share, range(1, self.workers))
            return [sum(parts[1:], parts[0]) for parts in zip(share(0), *others, strict=True)]


@jax.tree_util.register_static
class _Plan:
    """A traced program as a list of pieces, which are compiled when it is first called."""

    def __init__(self, closed: Any, shapes: PyTree):
        self._structure, self._graph = jax.tree.structure(shapes), pruned(top_level(closed))
        # What no argument enters is copied into each piece that needs it, for XLA to simplify.
        self._varying = Flow(self._graph.block).after(self._graph.inputs)
        self._fixed = [node for node in self._graph.block if not self._varies(node)]
        self._sums: dict[tuple, Future] = {}
        self.called = False
        # An output may be a constant or an argument, so the last piece returns each one anew.
        self._results = [var.twin() for var in self._graph.outputs]

    def __call__(self, arguments: list[Any]) -> PyTree:
        values, self.called = Values(zip(self._graph.inputs, arguments, strict=True)), True
        for piece in self._pieces:
            results = piece([values[var] for var in piece.inputs])
            values.update(zip(piece.outputs, results, strict=True))
        return jax.tree.unflatten(self._structure, [values[var] for var in self._results])

    def _varies(self, node: Any) -> bool:
        return not self._varying.isdisjoint(node.inputs)

    @functools.cached_property
    def _pieces(self) -> list[_Piece]:
        """The sums, and before, between and after them the rest."""
        blocks: list[Block] = [[]]
        for node in filter(self._varies, self._graph.block):
            if _is_shared_sum(node):
                blocks += [[node], []]
            else:
                blocks[-1].append(node)

        pieces = []
        for index, block in enumerate(blocks):
            later = itertools.chain(*blocks[index + 1 :])
            needed = {*self._graph.outputs, *(var for node in later for var in node.inputs)}
            if index % 2:
                pieces.append(self._sum(block))
            elif index == len(blocks) - 1:
                last = self._between(block, self._graph.outputs)
                pieces.append(last._replace(outputs=self._results))
            elif outputs := [var for node in block for var in node.outputs if var in needed]:
                pieces.append(self._between(block, outputs))
        return pieces

    def _between(self, block: Block, outputs: list[Var]) -> _Piece:
        made = {var for node in block for var in node.outputs}
        read = dict.fromkeys([*(var for node in block for var in node.inputs), *outputs])
        inputs = [var for var in read if var in self._varying and var not in made]
        return _Piece(inputs, outputs, self._compiled(inputs, block, outputs, Effort.MODEST))

    def _sum(self, block: Block) -> _Piece:
        (node,) = block
        assert isinstance(node, Node)
        # Its scalar constants are passed in, so that calls which differ in them share their code.
        fixed = [var for var in node.inputs if var not in self._varying]
        built_in = tuple(var for var in fixed if var.shape or var.constant is None)
        inputs = [var for var in node.inputs if var not in built_in]
        key = node.params["jaxpr"], built_in
        if key not in self._sums:
            self._sums[key] = self._compiled(inputs, block, node.outputs, Effort.FULL)
        workers = min(int(node.inputs[-3].constant), cores(), _MOST_THREADS)
        alone = _leaves_xla(node.params["jaxpr"])
        return _Piece(inputs, node.outputs, self._sums[key], 1 if alone else workers)

    def _compiled(
        self, inputs: list[Var], block: Block, outputs: list[Var], effort: Effort
    ) -> Future:
        graph = pruned(Graph(inputs, [*self._fixed, *block], outputs))
        return compile_later(jax.jit(graph).trace(*(var.abstract for var in inputs)), effort)


def _is_shared_sum(node: Any) -> bool:
    return node.op == "jit" and node.params["name"] == "sum_among_threads"


def _leaves_xla(closed: Any) -> bool:
    """A callback may be unsafe in two threads, and two calls of LAPACK can wait for each other."""
    return any("callback" in op or op in DECOMPOSITIONS for op in primitives_in(closed))
