"""A model all of whose moving jumps are comparisons that can be solved for inputs of their own."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree
from scipy import sparse

from ..._graph import Graph, Loops, Node, Pattern, TooDense, Var, primitives, pruned, take, walk
from ..discrete.uniforms import given_uniforms
from ..editing import Editor
from ..program import Program
from ..signals.finding import find_switches
from .dependence import Elements
from .flips import add_overrides, add_tangents, find_tail, is_additive
from .paths import Path
from .roots import Route, Router, outer_elements

# Each takes code of its own, and so time to compile. A loop in Python makes one for each step.
_MOST_ROUTES = 24

Test = tuple[Node, Loops]


class Run(NamedTuple):
    """
    Attributes:
        undefined: Whether a NaN was compared.
        outcomes: For each route, whether its comparisons are true.
        jumps: For each route, about what each adds to the result by being true.
        others: For each route, the other operand of each link.
        states: If the model has a `Path`, its state before each step.
    """

    value: Float[Array, " outputs"]
    undefined: Bool[Array, ""]
    outcomes: list[Bool[Array, " rows"]]
    jumps: list[Float[Array, "outputs rows"]]
    others: list[list[Array | None]]
    states: list[Array]


class Solvable:
    """
    Attributes:
        exact: Whether a run's `jumps` are those at the roots, whatever the run's own inputs.
        doubtful: Whether a flip can change later comparisons, so that `jumps` may be far off, or a
            factor on a route may well rest at zero.
        path: If flips change the state of one loop, whose rewards add up to the result, that loop.
        steps: The length of the longest loop or running sum; 0 if there is none.
    """

    def __init__(
        self, program: Program, name: str, editor: Editor, tests: list[Test], routes: list
    ):
        self._program, self._name = program, name
        self._numbers, self.routes = [n for n, _ in routes], [route for _, route in routes]
        lengths = [loop.length for _, loops in editor.nodes for loop in loops[:1]]
        sums = [n.inputs[0].shape[n.params["axis"]] for n, _ in editor.nodes if n.op == "cumsum"]
        self.steps: int = max([0, *lengths, *sums])
        self.doubtful = _is_doubtful(editor, tests, self.routes)
        self.path = _path(editor, tests, routes)
        states = [tests[0][1][0].stack(var) for var in self.path.entering] if self.path else []
        self._tail = tail = find_tail(editor, tests)
        (result,) = editor.graph.outputs
        total = tail.inputs[0] if tail else result
        self.exact = is_additive(editor, tests, total) and (
            not tail or (_rounds_alike(tail) and _apart(editor, tests, self.routes))
        )
        self._others = [[k.other and _outside(k.other) for k in r.links] for r in self.routes]

        flags = [
            editor.lift(editor.emit(loops, _either_nan, *n.inputs), n, loops) for n, loops in tests
        ]
        undefined = editor.emit((), lambda *xs: jnp.stack([x.any() for x in xs]).any(), *flags)
        outcomes = [loops[0].stack(n.outputs[0]) if loops else n.outputs[0] for n, loops in tests]
        operands = [[other and other.var for other in each] for each in self._others]
        self._shapes = [var.shape for var in outcomes]
        wanted = result, undefined, outcomes, operands, tail.inputs if tail else [], states
        variables, self._structure = jax.tree.flatten((add_tangents(editor, tests, total), wanted))
        self._linearized = given_uniforms(pruned(editor.graph, variables), *editor.draws)

    @staticmethod
    def of(program: Program, name: str) -> "Solvable | None":
        """None unless the jumps that the parameters `name` move are all of this kind."""
        editor, tests = _moving_tests(program, name)
        if not tests:
            return None
        router, routes = Router(editor), []
        try:
            for number, (node, loops) in enumerate(tests):
                own = router.routes(
                    node, Elements.all(node.outputs[0], loops[0] if loops else None)
                )
                if own is None or len(routes := routes + [(number, r) for r in own]) > _MOST_ROUTES:
                    return None
        except TooDense:
            return None
        # Two comparisons on one surface are told apart only if they are solved for one input.
        if not routes or _mutual([route for _, route in routes], editor.draws[0].size):
            return None
        return Solvable(program, name, editor, tests, routes)

    @property
    def inputs(self) -> Int[np.ndarray, " rows"]:
        """Each comparison's own input, one route after another."""
        return np.concatenate([np.asarray(route.inputs) for route in self.routes])

    def run(self, *arguments: PyTree, uniforms: Array) -> Run:
        def linearized(changes: list[Array]) -> tuple[Array, tuple]:
            results = map(
                jnp.asarray, self._linearized(*jax.tree.leaves(arguments), *changes, uniforms)
            )
            change, rest = jax.tree.unflatten(self._structure, results)
            return change.ravel(), rest

        def by_route(arrays: list[Array]) -> list[Array]:
            pairs = zip(self._numbers, self.routes, strict=True)
            return [take(arrays[number].ravel(), route.rows) for number, route in pairs]

        slopes, rest = jax.jacrev(linearized, has_aux=True)([*map(jnp.zeros, self._shapes)])
        value, undefined, outcomes, operands, ends, states = rest
        outcomes, jumps = by_route(outcomes), jax.vmap(by_route)(slopes)
        if self._tail:
            through = jax.vmap(functools.partial(_through, self._tail, ends), out_axes=1)
            jumps = [through(true, slope[0]) for true, slope in zip(outcomes, jumps, strict=True)]
        others = [
            [at and take(x.ravel(), at.places) for x, at in zip(*pair, strict=True)]
            for pair in zip(operands, self._others, strict=True)
        ]
        return Run(value, undefined, outcomes, jax.lax.stop_gradient(jumps), others, states)

    @functools.cached_property
    def _overridden(self) -> Graph:
        editor, tests = _moving_tests(self._program, self._name)
        add_overrides(editor, tests)
        return pruned(editor.graph)

    def overridden(self, signs: Float[Array, " rows"], *arguments: PyTree) -> Array:
        """The result, with each route's comparison true or false if its sign is not zero."""
        places, start = [np.full(shape, -1) for shape in self._shapes], 0
        for number, route in zip(self._numbers, self.routes, strict=True):
            places[number].flat[route.rows] = start + np.arange(len(route.rows))
            start += len(route.rows)
        arrays = [take(signs, each) for each in places]
        return jnp.asarray(self._overridden(*jax.tree.leaves(arguments), *arrays)[0])


def _through(tail: Graph, inputs: list[Array], true: Array, slope: Array) -> Array:
    """The jump in the result, if one comparison adds `slope` to the tail's first input."""
    total, *rest = inputs
    other = (total.astype(float) + jnp.where(true, -slope, slope)).astype(total.dtype)
    return jnp.where(true, -1, 1) * (tail(other, *rest)[0] - tail(total, *rest)[0])


def _path(editor: Editor, tests: list[Test], routes: list) -> Path | None:
    try:
        return Path.of(editor, tests, routes)
    except TooDense:
        return None


def _is_doubtful(editor: Editor, tests: list[Test], routes: list[Route]) -> bool:
    flipped = editor.flow.after(node.outputs[0] for node, _ in tests)
    floors = (node.outputs[0] for node, _ in editor.nodes if node.op in ("max", "select_n"))
    resting = editor.flow.after(editor.varying.intersection(floors), smoothly=True)
    factors = [k.other.var for r in routes for k in r.links if k.other and k.op == "mul"]
    return any(flipped & {*node.inputs} for node, _ in tests) or bool(resting & {*factors})


def _mutual(routes: list[Route], size: int) -> bool:
    """Whether two routes each depend on the other's input."""
    needs = sparse.vstack([route.needs for route in routes]).tocoo()
    inputs = np.concatenate([np.asarray(route.inputs) for route in routes])
    edges = Pattern((needs.data, (inputs[needs.row], needs.col)), (size, size))
    return bool(edges.multiply(edges.T).sum())


def _apart(editor: Editor, tests: list[Test], routes: list[Route]) -> bool:
    """Whether each route's input reaches the result through that one comparison alone."""
    inputs = np.concatenate([np.asarray(route.inputs) for route in routes])
    seeds = {node.outputs[0] for node, _ in tests}
    bypassing = editor.flow.after(editor.draws, through=lambda var: var not in seeds)
    if bypassing & {*editor.graph.outputs} or any(loops for _, loops in editor.nodes):
        return False
    distinct = len(np.unique(inputs)) == sum(var.size for var in seeds)
    return distinct and not any(route.needs[:, inputs].sum() for route in routes)


def _rounds_alike(tail: Graph) -> bool:
    """Whether rounding in its first input cannot matter, as it does in `sum(0.6 * hits) > 6`."""
    nodes = [node for node, _ in walk(tail.block)]
    jumps = any(node.op in primitives.JUMPS or not node.outputs[0].is_float for node in nodes)
    return not (jumps and tail.inputs[0].is_float)


def _either_nan(a: Any, b: Any) -> Any:
    return jnp.any(jnp.isnan(a)) | jnp.any(jnp.isnan(b))


def _outside(elements: Elements) -> Elements:
    var, loop, index = elements
    found = outer_elements(elements)
    return found or Elements(loop.stack(var) if loop else var, None, index)


def _moving_tests(program: Program, name: str) -> tuple[Editor, list[Test]]:
    """A copy of the graph, and its moving jumps if they are plain comparisons in a plain loop."""
    editor = program.editor()
    jumps = [switch for switch in find_switches(editor, "plain", set()) if switch.jumps]
    moved = editor.flow.after(program.leaves(editor.graph, name), smoothly=True)
    tests = [(s.node, s.loops) for s in jumps if not moved.isdisjoint(s.node.inputs)]
    for node, loops in tests:
        plain = node.op in ("lt", "le", "gt", "ge") and not node.source.in_solver
        if not plain or len(loops) > 1 or any(loop.reverse for loop in loops):
            return editor, []
    if len(tests) > _MOST_ROUTES:
        return editor, []
    tests = [(part, loops) for node, loops in tests for part in _split(editor, node, loops)]
    editor = Editor(editor.graph, editor.draws)
    return editor, [test for test in tests if not editor.varying.isdisjoint(test[0].inputs)]


def _split(editor: Editor, node: Node, loops: Loops, depth: int = 0) -> list[Node]:
    """Rewrite a test of a maximum, a minimum or an absolute value as tests of its candidates."""
    makers = [editor.producer.get(var) if var in editor.varying else None for var in node.inputs]
    splits = ("max", "min", "abs", *primitives.EXTREMES)
    sides = [k for k, maker in enumerate(makers) if maker and maker.op in splits]
    if (
        not sides
        or depth > 3
        or not (maker := makers[sides[0]])
        or maker.inputs[0].dtype != maker.outputs[0].dtype
    ):
        return [node]
    side, block = sides[0], editor.block(loops)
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
        tests.append(node.but(inputs=inputs, outputs=outputs))
    block += tests
    either = ((node.op in ("gt", "ge")) == (side == 0)) != maker.op.endswith("min")
    join, reduce = (jnp.logical_or, jnp.any) if either else (jnp.logical_and, jnp.all)
    outcomes = [test.outputs[0] for test in tests]
    joined = editor.emit(loops, (lambda x: reduce(x, axes)) if axes else join, *outcomes)
    block.append(Node.copy(joined, result))

    added, position = block[start:], block.index(node)
    block[position:] = added + block[position + 1 : start]
    return [part for test in tests for part in _split(editor, test, loops, depth + 1)]
