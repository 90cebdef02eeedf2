"""Runs a program on a CPU in pieces, so that the host drives its long sums.

XLA gives a loop over small batches one core, and cannot be interrupted. So outside the user's `jit`
the program is cut at each sum that `shared_sum` has marked. The host hands stretches of that sum to
one thread for each core, and adds up what they return. The pieces are compiled side by side, and
those between the sums, which take little of the time, with less effort. What does not depend on the
key, such as a pilot's fit, is a piece of its own, and is not computed again for the same values.
"""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..analysis.work import NOMINAL_STEPS, work_of
from ..flow import Flow, pruned
from ..graph import Block, Graph, Node, Scan, Values, Var
from ..primitives import DECOMPOSITIONS
from ..reading.fingerprints import primitives_in
from ..reading.tracing import top_level
from .compiling import Effort, compile_later, cores

_STRETCH_WORK = 5e8  # Some tenths of a second.
_WORTH_REMEMBERING = 2e6
_MOST_THREADS = 16  # Each holds a batch in memory, and a container may see more cores than it has.


def runs_in_pieces() -> bool:
    """An accelerator is busy with one batch, and several devices are for `mesh=` to share."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def shared_sum(share: Callable[..., PyTree], batch: int) -> Callable[..., PyTree]:
    """`share(start, stop, *arguments)` adds up those terms, in a loop over batches of this size.

    The result takes the number of terms and the arguments, and gives the whole sum.
    """

    def sum_among_threads(arguments: tuple, batch: Any, start: Any, stop: Any) -> PyTree:
        return share(start, stop, *arguments)

    marked = jax.jit(sum_among_threads)

    def total(count: Any, *arguments: Any) -> PyTree:
        count = np.uint32(count) if isinstance(count, int) else jnp.asarray(count, jnp.uint32)
        return marked(arguments, np.uint32(batch), np.uint32(0), count)

    return total


@dataclasses.dataclass
class Ledger:
    """What the host keeps of the sums in some calls.

    Attributes:
        progress: If there is one, it is told a sum's terms so far, and their whole number.
        kept: If it is a dictionary, each sum's whole batches, for a call with more terms to add to.
        work: That of the terms which have been computed.
    """

    progress: Callable[[int, int], None] | None = None
    kept: dict[Any, tuple[list, int, list]] | None = None
    work: float = 0.0


class _Piece(NamedTuple):
    inputs: Sequence[Var]
    outputs: Sequence[Var]
    executable: Future

    def __call__(self, arguments: list[Any], ledger: Ledger) -> Sequence[Any]:
        return self.executable.result()(*arguments)


@dataclasses.dataclass(eq=False)
class _Remembered:
    """A piece with its last arguments, as bytes, and its results for those."""

    inputs: Sequence[Var]
    outputs: Sequence[Var]
    executable: Future
    last: tuple[list[bytes], Sequence[Any]] | None = None

    def __call__(self, arguments: list[Any], ledger: Ledger) -> Sequence[Any]:
        values, last = [*map(_bytes, arguments)], self.last
        if last is None or last[0] != values:
            self.last = last = values, self.executable.result()(*arguments)
        return last[1]


@dataclasses.dataclass(frozen=True, eq=False)
class _Sum:
    """Its last two inputs are where it starts and stops. `work` is that of one `batch`."""

    inputs: Sequence[Var]
    outputs: Sequence[Var]
    executable: Future
    batch: int
    work: float
    alone: bool

    def __call__(self, arguments: list[Any], ledger: Ledger) -> Sequence[Any]:
        # A thread of its own would not know whether this one has 64-bit numbers enabled.
        common = [x if isinstance(x, jax.Array) else jax.device_put(x) for x in arguments[:-2]]
        counts = np.asarray(arguments[-1])  # Under `vmap`, each copy of the sum has its own.
        count, start, totals = int(counts.max()), 0, [0] * len(self.outputs)
        if ledger.kept and self in ledger.kept:
            before, done, sums = ledger.kept[self]
            if done <= counts.min() and [*map(_bytes, before)] == [*map(_bytes, common)]:
                start, totals = done, sums
        ledger.work += self.work * (count - start) / self.batch
        # The stretches are added in order and in 64 bits, so timing does not change the sum.
        for stop, parts in self._stretches(common, start, counts):
            with np.errstate(all="ignore"):
                totals = [a + _widened(b) for a, b in zip(totals, parts, strict=True)]
            if ledger.kept is not None and stop % self.batch == 0 and stop <= counts.min():
                ledger.kept[self] = common, stop, totals
            if ledger.progress:
                ledger.progress(stop, count)
        with np.errstate(over="ignore"):
            return [np.asarray(x, v.dtype) for x, v in zip(totals, self.outputs, strict=True)]

    def _stretches(self, common: list, start: int, counts: Any) -> Iterator[tuple[int, list]]:
        count = int(counts.max())
        run, threads = self.executable.result(), 1 if self.alone else _threads()
        batches = -(-(count - start) // self.batch)
        rounds = max(-(-batches * self.work // (_STRETCH_WORK * threads)), 1)
        size = max(-(-batches // int(rounds * threads)), 1) * self.batch

        def stretch(start: int) -> tuple[int, list]:
            stop = min(start + size, count)
            sums = run(*common, np.uint32(start), np.minimum(counts, np.uint32(stop)))
            return stop, [np.asarray(x) for x in sums]

        starts = range(start, count, size)
        in_this_thread = self.alone or (len(starts) == 1 and self.batch > 1)
        return map(stretch, starts) if in_this_thread else _pool().map(stretch, starts)


def _threads() -> int:
    return min(cores(), _MOST_THREADS)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_threads(), "glrjax")


def _widened(x: np.ndarray) -> np.ndarray:
    return x.astype(np.float64) if x.dtype == np.float32 else x


def _bytes(x: Any) -> bytes:
    is_key = jnp.issubdtype(jnp.result_type(x), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(x) if is_key else x).tobytes()


class Pieces:
    """`fn` for arguments like these, whose last leaf is the key. It is compiled in other threads.

    If it is `brief`, its sums too will run for too short a time to repay XLA's full effort.
    """

    def __init__(self, fn: Callable[..., PyTree], *arguments: PyTree, brief: bool = False):
        self._effort = Effort.MODEST if brief else Effort.FULL
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*arguments)
        self._structure, whole = jax.tree.structure(shapes), top_level(closed)
        self._graph = pruned(whole)
        self._is_pure = not any("callback" in op for op in primitives_in(closed))
        self._work = dict(zip(whole.block, map(work_of, closed.jaxpr.eqns), strict=True))
        # What no argument enters is copied into each piece that needs it, for XLA to simplify.
        self._varying = Flow(self._graph.block).after(self._graph.inputs)
        self._fixed = [node for node in self._graph.block if not self._varies(node)]
        self._sums: dict[tuple, Future] = {}
        # An output may be a constant or an argument, so the last piece returns each one anew.
        self._results = [var.twin() for var in self._graph.outputs]
        self._pieces = self._cut()

    def __call__(self, *arguments: PyTree, ledger: Ledger | None = None) -> PyTree:
        values = Values(zip(self._graph.inputs, jax.tree.leaves(arguments), strict=True))
        for piece in self._pieces:
            results = piece([values[var] for var in piece.inputs], ledger or Ledger())
            values.update(zip(piece.outputs, results, strict=True))
        return jax.tree.unflatten(self._structure, [values[var] for var in self._results])

    def _varies(self, node: Any) -> bool:
        return not self._varying.isdisjoint(node.inputs)

    def _cut(self) -> list[_Piece | _Remembered | _Sum]:
        """In rounds: all else that can be computed by then, and the sums that can follow it."""
        ready: dict[Var, int] = defaultdict(int)  # The first round in which each is known.
        others: dict[int, Block] = defaultdict(list)
        sums: dict[int, Block] = defaultdict(list)
        for node in filter(self._varies, self._graph.block):
            turn, is_sum = max(ready[var] for var in node.inputs), _is_shared_sum(node)
            (sums if is_sum else others)[turn].append(node)
            ready.update(dict.fromkeys(node.outputs, turn + is_sum))

        pieces: list[_Piece | _Remembered | _Sum] = []
        keyed = Flow(self._graph.block).after(self._graph.inputs[-1:])
        keyless = [node for node in others[0] if keyed.isdisjoint(node.inputs)]
        if self._is_pure and sum(self._work[node] for node in keyless) >= _WORTH_REMEMBERING:
            pieces += [_Remembered(*piece) for piece in self._between(keyless)]
            others[0] = [node for node in others[0] if not keyed.isdisjoint(node.inputs)]
        for turn in range(len(sums)):
            pieces += [*self._between(others[turn]), *map(self._sum, sums[turn])]
        last = self._piece(others[len(sums)], self._graph.outputs)
        return [*pieces, last._replace(outputs=self._results)]

    def _between(self, block: Block) -> list[_Piece]:
        """The piece for those of the block's results that are needed elsewhere, if any are."""
        rest = set(self._graph.block).difference(block)
        needed = {var for node in rest for var in node.inputs}.union(self._graph.outputs)
        outputs = [var for node in block for var in node.outputs if var in needed]
        return [self._piece(block, outputs)] if outputs else []

    def _piece(self, block: Block, outputs: Sequence[Var]) -> _Piece:
        made = {var for node in block for var in node.outputs}
        read = dict.fromkeys([*(var for node in block for var in node.inputs), *outputs])
        inputs = [var for var in read if var in self._varying and var not in made]
        return _Piece(inputs, outputs, self._compiled(inputs, block, outputs, Effort.MODEST))

    def _sum(self, node: Node | Scan) -> _Sum:
        assert isinstance(node, Node)
        # Its scalar constants are passed in, so that calls which differ in them share their code.
        fixed = [var for var in node.inputs if var not in self._varying]
        built_in = tuple(var for var in fixed if var.shape or var.constant is None)
        inputs = [var for var in node.inputs if var not in built_in]
        key = node.params["jaxpr"], built_in
        if key not in self._sums:
            self._sums[key] = self._compiled(inputs, [node], node.outputs, self._effort)
        batch, each = int(node.inputs[-3].constant), self._work[node] / NOMINAL_STEPS
        alone = _leaves_xla(node.params["jaxpr"])
        return _Sum(inputs, node.outputs, self._sums[key], batch, each, alone)

    def _compiled(
        self, inputs: Sequence[Var], block: Block, outputs: Sequence[Var], effort: Effort
    ) -> Future:
        graph = pruned(Graph(inputs, [*self._fixed, *block], outputs))
        return compile_later(jax.jit(graph).trace(*(var.abstract for var in inputs)), effort)


def _is_shared_sum(node: Any) -> bool:
    return node.op == "jit" and node.params["name"] == "sum_among_threads"


def _leaves_xla(closed: Any) -> bool:
    """A callback may be unsafe in two threads, and two calls of LAPACK can wait for each other."""
    return any("callback" in op or op in DECOMPOSITIONS for op in primitives_in(closed))
