"""A model all of whose moving jumps are comparisons that can be solved for inputs of their own."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._graph import Graph, Loops, Node, TooDense, Var, primitives, pruned, take_rows
from .dependence import Elements
from .editing import Editor
from .finding import find_signals
from .flips import add_overrides, add_tangents
from .program import Program
from .roots import Route, Router, outer_elements

# Each takes code of its own, and so time to compile. A loop in Python makes one for each step.
_MOST_ROUTES = 24

Test = tuple[Node, Loops]


@dataclasses.dataclass(frozen=True)
class Solvable:
    """
    Attributes:
        shapes: Those of the comparisons, with a leading axis for a loop.
        routes: Each with the number of its comparison.
        drawn: For each link of each route, whether its other operand differs between runs.
    """

    shapes: list[tuple[int, ...]]
    routes: list[tuple[int, Route]]
    drawn: list[list[bool]]
    _others: list[list[Elements | None]]
    _linearized: Graph
    _overridden: Graph

    @staticmethod
    def of(program: Program, name: str) -> "Solvable | None":
        """None unless the jumps that the parameters `name` move are all of this kind."""
        if (found := _moving_tests(program, name)) is None:
            return None
        editor, tests = found
        router, routes = Router(editor), []
        try:
            for number, (node, loops) in enumerate(tests):
                own = router.routes(node, Elements.all(node.outputs[0], loops[0] if loops else None))
                if own is None or len(routes := routes + [(number, r) for r in own]) > _MOST_ROUTES:
                    return None
            # Two comparisons on one surface are told apart only if they are solved for one input.
            pairs = [(k.other, r.inputs) for _, r in routes for k in r.links if k.other is not None]
            if not routes or router.dependence.mutual(pairs):  # pyright: ignore[reportArgumentType]
                return None
        except TooDense:
            return None

        drawn = [[bool(k.other) and k.other.var in router.dependence.drawn for k in r.links] for _, r in routes]
        others = [[k.other and _outside(k.other) for k in route.links] for _, route in routes]
        flags = [
            editor.lift(editor.emit(loops, _either_nan, *node.inputs), node, loops)
            for node, loops in tests
        ]
        count, change = len(editor.graph.inputs), add_tangents(editor, tests)
        shapes = [var.shape for var in editor.graph.inputs[count:]]
        operands = [other.var for each in others for other in each if other]
        undefined = editor.emit((), lambda *xs: jnp.stack([x.any() for x in xs]).any(), *flags)
        linearized = pruned(editor.graph, [change, *editor.graph.outputs, undefined, *operands])

        editor, tests = _moving_tests(program, name) or found
        add_overrides(editor, tests)
        return Solvable(shapes, routes, drawn, others, linearized, pruned(editor.graph))

    def linearized(
        self, changes: list[Array], *arguments: PyTree
    ) -> tuple[Float[Array, " outputs"], tuple[Float[Array, " outputs"], Bool[Array, ""], list]]:
        """The result's change for these in the comparisons, to first order; and then the result,
        whether a NaN was compared, and for each link of each route its other operand."""
        results = self._linearized(*jax.tree.leaves(arguments), *changes)
        change, value, undefined = map(jnp.asarray, results[:3])
        operands = iter(results[3:])
        others = [
            [other and take_rows(jnp.ravel(next(operands)), other.index) for other in each]
            for each in self._others
        ]
        return change, (value, undefined, others)

    def overridden(self, signs: list[Array], *arguments: PyTree) -> Float[Array, " outputs"]:
        """The result, with each comparison true where its sign is positive, false where negative."""
        return jnp.asarray(self._overridden(*jax.tree.leaves(arguments), *signs)[0])


def _either_nan(a: Any, b: Any) -> Any:
    return jnp.any(jnp.isnan(a)) | jnp.any(jnp.isnan(b))


def _outside(elements: Elements) -> Elements:
    var, loop, index = elements
    found = outer_elements(elements)
    return found or Elements(loop.stack(var) if loop else var, None, index)


def _moving_tests(program: Program, name: str) -> tuple[Editor, list[Test]] | None:
    """A copy of the graph, and its moving jumps if they are plain comparisons in a plain loop."""
    editor = program.editor()
    signals = [signal for signal in find_signals(editor, "plain", set()) if signal.jumps]
    moved = editor.flow.after(program.leaves(editor.graph, name), smoothly=True)
    tests = [(s.node, s.loops) for s in signals if not moved.isdisjoint(s.node.inputs)]
    for node, loops in tests:
        plain = node.op in ("lt", "le", "gt", "ge") and not node.source.in_solver
        if not plain or len(loops) > 1 or any(loop.reverse for loop in loops):
            return None
    if not 0 < len(tests) <= _MOST_ROUTES:
        return None
    tests = [(part, loops) for node, loops in tests for part in _split(editor, node, loops)]
    editor = Editor(editor.graph, editor.draws)
    return editor, [test for test in tests if not editor.varying.isdisjoint(test[0].inputs)]


def _split(editor: Editor, node: Node, loops: Loops, depth: int = 0) -> list[Node]:
    """Rewrite a test of a maximum, a minimum or an absolute value as tests of its candidates."""
    makers = [editor.producer.get(var) if var in editor.varying else None for var in node.inputs]
    splits = ("max", "min", "abs", *primitives.EXTREMES)
    sides = [k for k, maker in enumerate(makers) if maker and maker.op in splits]
    if not sides or depth > 3 or not (maker := makers[sides[0]]) or maker.inputs[0].dtype != maker.outputs[0].dtype:
        return [node]
    side, block = sides[0], loops[-1].body if loops else editor.graph.block
    bound, candidates, start = node.inputs[1 - side], maker.inputs, len(block)
    (result,), axes = node.outputs, maker.params.get("axes", ())
    if axes and maker.outputs[0].shape != result.shape:
        return [node]
    if maker.op == "abs":
        candidates = [*candidates, Var(candidates[0].shape, candidates[0].dtype)]
        block.append(Node("neg", {}, candidates[:1], candidates[1:], lambda x: [-x]))
    elif axes and bound.shape:
        bound = editor.emit(loops, lambda x: jnp.expand_dims(x, axes), bound)

    tests = []
    for var in candidates:
        inputs = [bound, var] if side else [var, bound]
        outputs = [Var(jnp.broadcast_shapes(var.shape, bound.shape), result.dtype)]
        tests.append(dataclasses.replace(node, inputs=inputs, outputs=outputs))
    block += tests
    either = ((node.op in ("gt", "ge")) == (side == 0)) != maker.op.endswith("min")
    join, reduce = (jnp.logical_or, jnp.any) if either else (jnp.logical_and, jnp.all)
    outcomes = [test.outputs[0] for test in tests]
    joined = editor.emit(loops, (lambda x: reduce(x, axes)) if axes else join, *outcomes)
    block.append(Node("copy", {}, [joined], [result], lambda x: [x]))

    added, position = block[start:], block.index(node)
    block[position:] = added + block[position + 1 : start]
    return [part for test in tests for part in _split(editor, test, loops, depth + 1)]
