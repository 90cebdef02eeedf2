"""A model's result together with the log probabilities of its discrete draws, step by step."""

import dataclasses
import functools
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._errors import ModelError
from ..._graph import Constants, Graph, Scan, Var, is_key, primitives, pruned
from ..editing import Editor
from .chains import Use, find_uses
from .decisions import Decision
from .parts import Parts, find_parts
from .uniforms import given_uniforms

# With fewer parts, a baseline that forecasts the whole result may take off more noise.
_LEAST_PARTS = 5


class Steps(NamedTuple):
    """The discrete draws of one outermost loop in one run. Outside any loop there is one step.

    Attributes:
        states: The loop's variables before each step.
        outputs: What each step puts out, such as a reward.
    """

    log_probability: Float[Array, " steps"]
    states: list[Array]
    outputs: list[Array]


class Scores:
    """
    Attributes:
        own: For each group of `Steps`, the inputs that its draws use up in each step.
        others: For each group, the other inputs that each step reads.
    """

    def __init__(self, editor: Editor, decisions: list[Decision], moving: set[Var]):
        """Only the draws whose parameters are `moving` have a score."""
        every, decisions = decisions, [d for d in decisions if not moving.isdisjoint(d.parameters)]
        _refuse_shared_draws(editor, decisions, every)
        groups: dict[Scan | None, list[Decision]] = defaultdict(list)
        for decision in decisions:
            groups[decision.loops[0] if decision.loops else None].append(decision)

        found, impossible, every_log = [], [], {}
        self.own: list[Int[np.ndarray, "steps inputs"]] = []
        self.others: list[Int[np.ndarray, "steps others"]] = []
        uses = find_uses(editor, Constants(editor.graph.block)) if groups else []
        for loop, group in groups.items():
            steps = loop.length if loop else 1
            states, outputs = _history(editor, loop) if loop and not loop.reverse else ([], [])
            logs = []
            for decision in group:
                each, zero = decision.log_probability()
                # A loop then stores one number a step, unless the parts want them all.
                in_a_step = editor.emit(decision.loops, jnp.sum, each)
                every_log[decision], log, zero = (
                    editor.lift(v, decision.place, decision.loops) for v in (each, in_a_step, zero)
                )
                logs.append(log)
                impossible.append(zero)
            total = editor.emit(
                (), lambda *xs, n=steps: sum(x.reshape(n, -1).sum(1) for x in xs), *logs
            )
            found.append((total, states, outputs))
            self.own.append(
                np.concatenate(
                    [d.inputs.reshape(steps, d.inputs.size // steps) for d in group], axis=1
                )
            )
            self.others.append(_other_inputs(uses, loop, self.own[-1], editor.draws[0].size))
        variables, self._structure = jax.tree.flatten((editor.graph.outputs[0], found, impossible))
        self._graph = pruned(editor.graph, variables)
        self._parts = functools.partial(ScoredParts.of, editor, every_log, impossible)

    @functools.cached_property
    def parts(self) -> "ScoredParts | None":
        return self._parts()

    def __call__(self, *arguments: PyTree) -> tuple[Array, list[Steps], Float[Array, ""]]:
        """The result, the draws, and a sum of the probabilities that are exactly zero."""
        results = self._graph(*jax.tree.leaves(arguments))
        value, groups, impossible = jax.tree.unflatten(self._structure, map(jnp.asarray, results))
        return (
            value,
            [Steps(*group) for group in groups],
            sum(map(jnp.sum, impossible), jnp.zeros(())),
        )


@dataclasses.dataclass(frozen=True)
class ScoredParts:
    """A result that is a sum of parts, each of which is changed by discrete draws of its own.

    Attributes:
        owners: For each array of log probabilities, the part of each.
        fallible: For each array, whether it may hold a NaN. An interval's length cannot.
    """

    owners: list[Int[np.ndarray, " draws"]]
    fallible: list[bool]
    _parts: Parts
    _graph: Graph

    @staticmethod
    def of(
        editor: Editor, logs: dict[Decision, Var], impossible: list[Var]
    ) -> "ScoredParts | None":
        (point,), graph = editor.draws, editor.graph
        draws = [_one_input_each(decision) for decision in logs]
        if not logs or [log.size for log in logs.values()] != [*map(len, draws)]:
            return None
        scored = np.isin(np.arange(point.size), np.concatenate([d.inputs.ravel() for d in logs]))
        outcomes = [editor.lift(node.outputs[0], node, d.loops) for d in logs for node in d.nodes]
        parts = find_parts(graph, point, outcomes, scored)
        if parts.total is None or parts.count < _LEAST_PARTS:
            return None
        zero = editor.emit((), lambda *xs: sum(map(jnp.sum, xs)), *impossible)
        outputs = [*graph.outputs, zero, *logs.values(), *parts.total.terms, *parts.total.constants]
        owners = [parts.owners[inputs] for inputs in draws]
        fallible = [decision.place.op not in primitives.ORDERINGS for decision in logs]
        return ScoredParts(owners, fallible, parts, given_uniforms(pruned(graph, outputs), point))

    def __call__(self, *arguments: PyTree) -> tuple[tuple, Float[Array, "outputs parts"]]:
        """The result, the log probabilities and a sum of those that are zero; and the parts.

        The last argument is the inputs as uniforms.
        """
        value, impossible, *rest = map(jnp.asarray, self._graph(*jax.tree.leaves(arguments)))
        total, terms, count = self._parts.total, self._parts.terms, len(self.owners)
        assert total is not None and terms is not None
        shares = total.split(jax.lax.stop_gradient(rest[count:]), terms)
        return (value, [log.ravel() for log in rest[:count]], impossible), shares


def _one_input_each(decision: Decision) -> Int[np.ndarray, " draws"]:
    """A choice by Gumbel noise reads several."""
    if (node := decision.place).op != "argmax":
        return decision.inputs.ravel()
    inputs = decision.inputs.reshape(-1, *node.inputs[0].shape)
    return inputs.take(0, node.params["axes"][0] + 1).ravel()


def _other_inputs(uses: list[Use], loop: Scan | None, own: np.ndarray, size: int) -> np.ndarray:
    if loop is None:
        return np.setdiff1d(np.arange(size), own)[None]
    read = [u.chain.inputs.reshape(loop.length, -1) for u in uses if u.chain.loops[:1] == (loop,)]
    columns = np.unique(np.concatenate([own, *read], axis=1), axis=1)
    return columns[:, ~np.isin(columns, own).any(axis=0) & np.diff(columns, axis=0).all(axis=0)]


def _history(editor: Editor, loop: Scan) -> tuple[list[Any], list[Any]]:
    outputs = [outer for outer, _ in loop.stacked if outer in editor.live and describes(outer)]
    carries = [c for c in loop.carries if c.entering in editor.live and describes(c.entering)]
    return [loop.stack(carry.entering) for carry in carries], outputs


def describes(var: Var) -> bool:
    """Whether a variable may say something about a run, as a key or an empty array does not."""
    plain = not is_key(var) and var.dtype != np.uint32
    return plain and var.size > 0 and not jnp.issubdtype(var.dtype, jnp.complexfloating)


def _refuse_shared_draws(editor: Editor, scored: list[Decision], every: list[Decision]) -> None:
    """A score is right only if nothing else in the run reads the input behind its draw."""
    times = np.bincount(np.concatenate([np.zeros(0, int), *(d.inputs.ravel() for d in every)]))
    for decision in scored:
        if not (times[decision.inputs] > 1).any():
            continue
        rivals = [d.inputs.ravel() for d in every if not _exclusive(editor, decision, d)]
        if (np.bincount(np.concatenate(rivals))[decision.inputs] > 1).any():
            raise ModelError(
                f"The count at {decision.place.source.line} shares its key with another, and their "
                "joint probability is not known. Give each its own key, or draw the count once "
                "and use the number twice."
            )


def _exclusive(editor: Editor, first: Decision, second: Decision) -> bool:
    """Whether they stand in different branches of one `cond`, whose guards are `index == k`."""

    def branches(decision: Decision) -> dict[Var, Var]:
        tests = (editor.producer.get(guard) for guard in decision.place.guards)
        return {test.inputs[0]: test.outputs[0] for test in tests if test and test.op == "eq"}

    ours, theirs = branches(first), branches(second)
    # In a loop another step may take the other branch, so each step needs inputs of its own.
    in_step = first.loops == second.loops and np.array_equal(first.inputs, second.inputs)
    return in_step and any(ours[index] is not theirs[index] for index in ours.keys() & theirs)
