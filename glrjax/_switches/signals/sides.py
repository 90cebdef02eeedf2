"""Which side of each switch a run is on, and the order in which the program meets them."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._graph import Block, Graph, Loops, Node, Scan, Var, primitives, pruned, take
from ..discrete.decisions import Decision
from ..discrete.parts import Parts, find_parts
from ..editing import Editor
from ..switch import Switch
from .ties import rests_on_a_whole


class Sides:
    """A row for each switch, and then for each discrete draw that the continuous inputs can flip.

    A row's side is an integer, which is 0 only where its signal is zero. Between two nearby runs
    many rows may differ, but all follow from the one that the program meets first.

    Attributes:
        order: When the program meets each row.
        count: How many of the rows are switches.
        jumps: Whether each row is a jump.
        periodic: Whether its signal is a whole number on the switch, rather than zero.
        signed: Whether its side is its signal's sign. If not, as for the two entries of a table
            around a value, its signal may start afresh where another row of its site is crossed.
        continuous: Which inputs are continuous, and so free to move.
    """

    def __init__(
        self,
        editor: Editor,
        switches: Sequence[Switch],
        decisions: Sequence[Decision],
        continuous: Bool[np.ndarray, " inputs"],
        times: dict[Node | Scan, tuple[int, int]],
    ):
        self.continuous = continuous
        values = [editor.lift(s.signal, s.node, s.loops) for s in switches]
        places = [(s.node, s.loops, _side(editor, s)) for s in switches]
        self._decisions = [d for d in decisions if not editor.varying.isdisjoint(d.parameters)]
        places += [(n, d.loops, n.outputs[0]) for d in self._decisions for n in d.nodes]
        sides = [editor.lift(side, node, loops) for node, loops, side in places]
        self._editor, self._rows = editor, sides
        self._signals = pruned(editor.graph, values)
        self._everything = pruned(editor.graph, [*editor.graph.outputs, *values, *sides])
        self._sites = len(values)
        self.dtype = np.int32 if any(var.dtype.itemsize > 1 for var in sides) else np.int8

        sizes = [var.size for var in sides]
        orders = [
            _order(times, node, loops, var)
            for (node, loops, _), var in zip(places, sides, strict=True)
        ]
        self.order = np.concatenate([np.zeros(0, np.int32), *orders])
        draws = [False] * (len(places) - len(switches))
        self.jumps = np.repeat(np.array([s.jumps for s in switches] + draws, bool), sizes)
        self.periodic = np.repeat(np.array([s.periodic for s in switches] + draws, bool), sizes)
        self.signed = np.repeat(np.array([s.side is None for s in switches] + draws, bool), sizes)
        self.count = sum(sizes[: len(switches)])

    @functools.cached_property
    def parts(self) -> Parts:
        editor = self._editor
        return find_parts(editor.graph, editor.draws[0], self._rows, self.continuous)

    def by_part(
        self, *arguments: PyTree
    ) -> tuple[Float[Array, "outputs parts"], Int[Array, "rows parts"]]:
        """Each part's share of the model's result, and its sides."""
        graph, parts, count = self._editor.graph, self.parts, len(self._rows)
        shares = [*parts.total.terms, *parts.total.constants] if parts.total else graph.outputs
        values = pruned(graph, [*self._rows, *shares])(*jax.tree.leaves(arguments))
        sides = take(_joined(values[:count], self.dtype), parts.rows)
        if parts.total is None or parts.terms is None:
            return jnp.asarray(values[count])[:, None], sides
        return parts.total.split(values[count:], parts.terms), sides

    def first_crossed(self, a: Int[Array, " rows"], b: Int[Array, " rows"]) -> Bool[Array, " rows"]:
        """Of the rows whose sides differ between two runs, those that the program meets first."""
        last = self.order.max(initial=0)
        return (a != b) & (self.order == jnp.min(jnp.where(a != b, self.order, last), initial=last))

    def with_log_probabilities(self, *arguments: PyTree) -> tuple[Array, Array]:
        """The sides, and for each discrete draw's row the log probability of its outcome."""
        values, count = self._with_logs(*jax.tree.leaves(arguments)), len(self._rows)
        return _joined(values[:count], self.dtype), _joined(values[count:], float)

    @functools.cached_property
    def _with_logs(self) -> Graph:
        editor, logs = self._editor, []
        for decision in self._decisions:
            log = decision.log_probability()[0]
            for node, shape in zip(decision.nodes, decision.shapes, strict=True):
                spread = functools.partial(_spread, shape, node.outputs[0].shape)
                logs.append(
                    editor.lift(editor.emit(decision.loops, spread, log), node, decision.loops)
                )
        return pruned(editor.graph, [*self._rows, *logs])

    def signals(self, *arguments: PyTree) -> Float[Array, " count"]:
        return _joined(self._signals(*jax.tree.leaves(arguments)), float)

    def everything(self, *arguments: PyTree) -> tuple[Array, Array, Array]:
        """The model's result, the signals and the sides."""
        value, *rest = self._everything(*jax.tree.leaves(arguments))
        signals, sides = rest[: self._sites], rest[self._sites :]
        return jnp.asarray(value), _joined(signals, float), _joined(sides, self.dtype)


def _spread(own: tuple[int, ...], shape: tuple[int, ...], values: Array) -> Array:
    return jnp.broadcast_to(values.reshape(own), shape)


def _joined(arrays: Sequence[Any], dtype: Any) -> Array:
    rows = [jnp.ravel(array).astype(dtype) for array in arrays]
    return jnp.concatenate(rows) if rows else jnp.zeros(0, dtype)


def _side(editor: Editor, switch: Switch) -> Var:
    if switch.node.op in primitives.ORDERINGS:
        # XLA may fuse a product into the signal's subtraction, which then changes its sign a
        # rounding away from where the model's own comparison does.
        return editor.emit(switch.loops, _compared, *switch.node.inputs)
    return switch.side or editor.emit(
        switch.loops, _cell if switch.periodic else _sign, switch.signal
    )


def _compared(a: Any, b: Any) -> Any:
    return (a > b).astype(jnp.int8) - (a < b).astype(jnp.int8)


def _sign(signal: Any) -> Any:
    return _compared(signal, 0)


def _cell(signal: Any) -> Any:
    cell = jnp.fmod(jnp.floor(signal), 2**29)  # It must fit a side, and `%` would round it.
    return jnp.where(rests_on_a_whole(signal), 0, 2 * cell.astype(jnp.int32) + 1)


def program_times(block: Block) -> dict[Node | Scan, tuple[int, int]]:
    """For each operation, how many come before it in its block; for a loop, also in one step."""
    times: dict[Node | Scan, tuple[int, int]] = {}

    def visit(block: Block) -> int:
        now = 0
        for node in block:
            step = visit(node.body) if isinstance(node, Scan) else 1
            times[node] = now, step
            now += step * node.length if isinstance(node, Scan) else 1
        return now

    visit(block)
    return times


def _order(times: dict, node: Node, loops: Loops, var: Var) -> Int[np.ndarray, " rows"]:
    order = np.asarray(times[node][0])
    for loop in reversed(loops):
        start, step = times[loop]
        order = np.add.outer(
            start + step * np.arange(loop.length)[:: -1 if loop.reverse else 1], order
        )
    return np.repeat(order.ravel(), var.size // max(order.size, 1)).astype(np.int32)
