"""Which inputs some elements of a variable may depend on, step by step in a loop."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..._graph import Graph, Pattern, Scan, TooDense, Var, dependence_pattern, pruned
from ..editing import Editor

_MOST_ENTRIES, _LONGEST_LAG = 20_000_000, 3


class Elements(NamedTuple):
    """Some elements of a variable. In a `loop`, they are counted through all its steps."""

    var: Var
    loop: Scan | None
    places: Int[np.ndarray, " rows"]

    @staticmethod
    def all(var: Var, loop: Scan | None) -> "Elements":
        return Elements(var, loop, np.arange(var.size * (loop.length if loop else 1)))

    @property
    def steps(self) -> Int[np.ndarray, " rows"]:
        return self.places // self.var.size

    @property
    def within_step(self) -> Int[np.ndarray, " rows"]:
        return self.places % self.var.size

    def subset(self, rows: np.ndarray) -> "Elements":
        return self._replace(places=self.places[rows])

    def traced_to(self, source: Var, positions: np.ndarray) -> "Elements":
        """The elements of `source` in the same steps, given the position that each is made from."""
        positions = np.broadcast_to(positions, self.var.shape).ravel()
        return Elements(source, self.loop, self.steps * source.size + positions[self.within_step])

    def operand(self, source: Var) -> "Elements":
        """Those that an elementwise operation makes these from."""
        return self.traced_to(source, np.arange(source.size).reshape(source.shape))


class Dependence:
    """Every answer errs towards dependence, and a discrete dependence counts as any other."""

    def __init__(self, editor: Editor):
        self._editor, (self._z,) = editor, editor.draws
        self.drawn = editor.flow.after(editor.draws)
        self._patterns: dict[tuple[Var, Var], Pattern] = {}

    def _on(self, source: Var, var: Var, loop: Scan | None = None) -> Pattern:
        if (source, var) not in self._patterns:
            graph = pruned(Graph([], loop.body if loop else self._editor.graph.block, [var]))
            (self._patterns[source, var],) = dependence_pattern(graph, source, np.ones(source.size))
        return self._patterns[source, var]

    def direct(self, elements: Elements) -> Pattern:
        """For each element its inputs, except those that come from its loop's earlier steps."""
        var, loop, index = elements
        total = Pattern((len(index), self._z.size), dtype=bool)
        if var not in self.drawn:
            return total
        if loop is None:
            return self._on(self._z, var)[index]
        before = self._editor.flow.before([var]) & self.drawn
        for outer, inner in loop.sliced:
            if inner in before:
                local = self._on(inner, var, loop)
                total += _in_steps(elements, inner, local) @ self._on(self._z, outer)
        for outer in [outer for outer, _ in loop.shared] + [c.first for c in loop.carries]:
            if outer in before:
                row = Pattern(Pattern(np.ones((1, outer.size), bool)) @ self._on(self._z, outer))
                if row.nnz * len(index) > _MOST_ENTRIES:
                    raise TooDense
                total += row[np.zeros(len(index), int)]
        return total

    def carries(self, elements: Elements, inputs: Int[np.ndarray, " rows"]) -> bool:
        """Whether any element may depend, through an earlier step, on the input listed for it."""
        var, loop, _ = elements
        before = self._editor.flow.before([var]) & self.drawn
        if loop is None or before.isdisjoint(c.entering for c in loop.carries):
            return False
        first_read = np.full(self._z.size, loop.length)
        for outer, inner in loop.sliced:
            if inner in before:
                read = self._on(self._z, outer).tocoo()
                np.minimum.at(first_read, read.col, read.row // inner.size)
        return bool((first_read[inputs] + self._lag(loop, var) <= elements.steps).any())

    def _lag(self, loop: Scan, var: Var) -> int:
        """At least so many steps pass before a draw reaches the variable through the state."""
        flow = self._editor.flow
        reached = {inner for _, inner in loop.sliced} & self.drawn
        entering = {carry.entering for carry in loop.carries}
        for lag in range(_LONGEST_LAG):
            reached = flow.after(reached, through=lambda var: var not in entering)
            if lag and var in reached:
                return lag
            reached = {carry.entering for carry in loop.carries if carry.leaving in reached}
        return _LONGEST_LAG

    def readings(
        self, loop: Scan, inputs: Int[np.ndarray, " rows"], others: list[Var]
    ) -> tuple[Int[np.ndarray, " inputs"], list[Pattern]]:
        """For each input, the one step of the loop that reads it; -1 if there are more, or if the
        loop's other operands or these `others` depend on it. And for each row that the loop is
        handed, which of these `inputs` each element is made from in some step."""
        size, own = self._z.size, []
        first, last = np.full(size, loop.length), np.full(size, -1)
        for outer, inner in loop.sliced:
            read = self._on(self._z, outer).tocoo()
            np.minimum.at(first, read.col, read.row // inner.size)
            np.maximum.at(last, read.col, read.row // inner.size)
            kept = np.isin(read.col, inputs)
            places = read.row[kept] % inner.size, read.col[kept]
            own.append(Pattern((read.data[kept], places), (inner.size, size)))
        outside = [outer for outer, _ in loop.shared] + [carry.first for carry in loop.carries]
        for var in self.drawn.intersection([*outside, *others]):
            last[self._on(self._z, var).indices] = -1
        return np.where(first == last, last, -1), own

    def of_several(self, elements: Elements, source: Var, local: Pattern) -> Pattern:
        """For each, the `direct` inputs of the elements of `source` in its row of `local`."""
        return _in_steps(elements, source, local) @ self.direct(Elements.all(source, elements.loop))


def _in_steps(elements: Elements, source: Var, local: Pattern) -> Pattern:
    """The elements' rows of one step's pattern, with `source` counted through all steps."""
    width, steps = source.size, elements.loop.length if elements.loop else 1
    found = local[elements.within_step].tocoo()
    columns = found.col + elements.steps[found.row] * width
    return Pattern((found.data, (found.row, columns)), (len(elements.places), steps * width))
