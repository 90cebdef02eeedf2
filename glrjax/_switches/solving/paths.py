"""One step of a loop whose rewards add up to the result, for copies of a run that flip a test."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree
from scipy import sparse

from ..._graph import (
    Carry,
    Flow,
    Graph,
    Node,
    Pattern,
    Scan,
    Var,
    components,
    emit,
    pruned,
    replacing,
    step_pattern,
    table,
    walk,
)
from ..discrete.parts import Sum
from ..editing import Editor
from .dependence import Dependence
from .flips import overridden
from .roots import Route


class Labels(NamedTuple):
    """For each array of a step, the part that each element is in; -1 if no flip can change it."""

    rows: list[Int[np.ndarray, "..."]]
    state: list[Int[np.ndarray, "..."]]
    tests: list[Int[np.ndarray, "..."]]
    terms: list[Int[np.ndarray, "..."]]


class Path:
    """The routes' comparisons, one route after another, are called the flips.

    Attributes:
        flips: With axes (rank, step, part), those whose own input is read there, padded with -1.
        places: For each test, the flip of each of its elements in each step, or -1.
        lags: For each flip, the steps from its input to its test.
    """

    def __init__(
        self,
        editor: Editor,
        loop: Scan,
        total: Sum,
        tests: Sequence[Node],
        routes: Sequence[tuple[int, Route]],
        read_at: Int[np.ndarray, " inputs"],
        own: list[Pattern],
    ):
        self._total, self._loop = total, (loop := loop.but())
        self._handed = pruned(editor.graph, [*loop.inputs, *total.constants])
        totals = [c for c in loop.carries if c.last in total.terms and _only_adds(loop, c)]
        self._is_total = [carry in totals for carry in loop.carries]
        self._carries = [carry for carry in loop.carries if carry not in totals]

        # The step earns a linear function of what it puts out, whose coefficients it is handed.
        step, size = loop.step, editor.graph.outputs[0].size
        made = dict(zip(loop.outputs, step.outputs, strict=True))
        earned = [made[var] for var in total.terms if var in made]
        factors = [Var((size, *var.shape), jnp.result_type(float)) for var in earned]
        reward = emit(step.block, _reward, *factors, *earned)
        rows, state = [inner for _, inner in loop.sliced], [c.entering for c in self._carries]
        seeds = [var for var, mask in zip(rows, own, strict=True) if mask.nnz]
        changed = _changed(step, seeds, loop.carries)
        self._reward = Sum.of(step.but(outputs=[reward]), changed)

        leaving, outcomes = [c.leaving for c in self._carries], [n.outputs[0] for n in tests]
        signs = [Var(var.shape, jnp.result_type(float)) for var in outcomes]
        forced = replacing(step, dict(zip(tests, map(overridden, tests, signs), strict=True)))
        results = [*leaving, *self._reward.terms, *self._reward.constants]
        self._step = pruned(forced.but(inputs=[*step.inputs, *factors, *signs]), results)

        self.places = [np.full((loop.length, *var.shape), -1) for var in outcomes]
        count = 0
        for number, route in routes:
            self.places[number].flat[route.rows] = count + np.arange(len(route.rows))
            count += len(route.rows)
        wanted = pruned(step, [*leaving, *outcomes, *self._reward.terms])
        self.labels = _parts(wanted, rows, state, len(tests), own)
        self.parts = 1 + max(int(labels.max()) for labels in self.labels.tests)
        inputs = np.concatenate([np.asarray(route.inputs) for _, route in routes])
        steps = np.concatenate([route.rows // outcomes[k].size for k, route in routes])
        parts = [self.labels.tests[k].flat[r.rows % outcomes[k].size] for k, r in routes]
        slots = read_at[inputs] * self.parts + np.concatenate(parts)
        self.flips = table(slots, loop.length * self.parts).reshape(-1, loop.length, self.parts)
        self.lags = steps - read_at[inputs]

    @property
    def entering(self) -> list[Var]:
        return [carry.entering for carry in self._carries]

    @staticmethod
    def of(
        editor: Editor, tests: Sequence[tuple[Node, Any]], routes: Sequence[tuple[int, Route]]
    ) -> "Path | None":
        """None unless the result is linear in what one loop puts out, the tests are in that loop
        and change its state, and each own input is read by one of its steps and by nothing else."""
        loops, dependence = tests[0][1], Dependence(editor)
        if not loops or any(others != loops for _, others in tests):
            return None
        (loop,), total = loops, Sum.of(editor.graph, dependence.drawn)
        others = [var for var in total.terms if var not in loop.outputs]
        if not editor.flow.after(loop.outputs).isdisjoint(others):
            return None
        flipped = editor.flow.after(node.outputs[0] for node, _ in tests)
        if all(c.entering not in flipped or _only_adds(loop, c) for c in loop.carries):
            return None
        inputs = np.concatenate([np.asarray(route.inputs) for _, route in routes])
        read_at, own = dependence.readings(loop, inputs, others)
        if (read_at[inputs] < 0).any():
            return None
        return Path(editor, loop, total, [node for node, _ in tests], routes, read_at, own)

    def handed(self, *arguments: PyTree) -> tuple[list, list[Array], list[Array]]:
        """From the model's arguments, the loop's: those that are the same in every step, those
        with a row for each, and the coefficients of each step's reward."""
        loop, values = self._loop, self._handed(*jax.tree.leaves(arguments))
        shared, rows = len(loop.shared), len(loop.sliced)
        coefficients = self._total.coefficients(values[len(loop.inputs) :])
        at_the_end = np.arange(loop.length) == loop.length - 1
        lasts = {c.last: total for c, total in zip(loop.carries, self._is_total, strict=True)}
        factors = [
            jnp.moveaxis(x, 1, 0)
            if var not in lasts
            else jnp.tensordot((at_the_end | lasts[var]).astype(x.dtype), x, 0)
            for var, x in zip(self._total.terms, coefficients, strict=True)
            if var in loop.outputs
        ]
        return values[:shared], [*map(jnp.asarray, values[shared : shared + rows])], factors

    def step(
        self, shared: list, rows: list, state: list, factors: list, signs: list
    ) -> tuple[list[Array], list[Array]]:
        """The next state, and what `gap` needs. A sign other than zero overrides its test."""
        given, pairs = iter(state), zip(self._loop.carries, self._is_total, strict=True)
        carried = [jnp.zeros_like(c.first.abstract) if total else next(given) for c, total in pairs]
        results = [*map(jnp.asarray, self._step(*shared, *rows, *carried, *factors, *signs))]
        return results[: len(state)], results[len(state) :]

    def gap(self, high: list[Array], low: list[Array]) -> Float[Array, "outputs parts"]:
        """By how much one copy's step has earned more than the other's."""
        count = len(self._reward.terms)
        pairs = zip(high[:count], low[:count], strict=True)
        gaps = [jnp.where(a == b, 0, a.astype(float) - b.astype(float)) for a, b in pairs]
        labels = np.concatenate([each.ravel() for each in self.labels.terms])
        return self._reward.split([*gaps, *high[count:]], table(labels, self.parts))


def _reward(*arrays: Any) -> Any:
    pairs = zip(arrays[: len(arrays) // 2], arrays[len(arrays) // 2 :], strict=True)
    return sum((a * x.astype(a.dtype)[None]).reshape(len(a), -1).sum(axis=1) for a, x in pairs)


def _only_adds(loop: Scan, carry: Carry) -> bool:
    """Whether the loop variable is a running total, which nothing but its own update reads."""
    if jnp.issubdtype(carry.first.dtype, jnp.unsignedinteger):  # From zero it could wrap round.
        return False
    reached = Flow(loop.body).after([carry.entering])

    def passes_on(node: Node) -> bool:
        found = [var in reached for var in node.inputs]
        if node.op in ("select_n", "freeze"):
            return not found[0] and all(found[1:])
        adds = node.op == "add" or (node.op == "sub" and found[0]) or node.op == "copy"
        return adds and sum(found) == 1 and node.outputs[0].shape == carry.first.shape

    nodes = [(n, inside) for n, inside in walk(loop.body) if not reached.isdisjoint(n.inputs)]
    exits = [var for var in loop.step.outputs if var in reached]
    return exits == [carry.leaving] and all(passes_on(n) and not inside for n, inside in nodes)


def _changed(step: Graph, seeds: list[Var], carries: list[Carry]) -> set[Var]:
    """The variables of a step that the seeds can change, in that step or a later one."""
    flow = Flow(step.block)
    changed = flow.after(seeds)
    while more := {carry.entering for carry in carries if carry.leaving in changed} - changed:
        changed |= flow.after(more)
    return changed


def _parts(step: Graph, rows: list[Var], state: list[Var], tests: int, own: list) -> Labels:
    """The finest split in which a flip changes one part only. The step's outputs are the next
    state, the tests' outcomes and the rewards' terms."""
    pattern = Pattern(sparse.vstack(step_pattern(step, [*rows, *state])))
    size, start = sum(var.size for var in state), sum(var.size for var in rows)
    # A row is an element that the step makes, the next state first, and a column one that it reads.
    sources = Pattern(sparse.vstack([*own, Pattern((size, own[0].shape[1]), dtype=bool)]))
    changed = sources.sum(axis=1) > 0
    while (more := (pattern[:size] @ changed) & ~changed[start:]).any():
        changed[start:] |= more
    # Each element of the state is linked to its next value, and each drawn one to its input.
    pattern += sparse.eye_array(len(pattern.indptr) - 1, start + size, k=start, dtype=bool)
    linked = Pattern(sparse.vstack([pattern, sources.T]))[:, changed]
    made, read = components(linked)
    used, columns = np.unique(read), np.full(len(changed), -1)
    made = np.where(np.isin(made, used), np.searchsorted(used, made), -1)
    columns[changed] = np.searchsorted(used, read)

    def shaped(labels: np.ndarray, variables: Sequence[Var]) -> list[np.ndarray]:
        pieces = np.split(labels, np.cumsum([var.size for var in variables]))
        return [piece.reshape(var.shape) for piece, var in zip(pieces, variables, strict=False)]

    entering, rest = shaped(columns, [*rows, *state]), shaped(made, step.outputs)[len(state) :]
    return Labels(entering[: len(rows)], entering[len(rows) :], rest[:tests], rest[tests:])
