"""A function that draws from keys or loops until something happens, made fit to differentiate."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, Int, PyTree

from .._errors import Fault, Faults, ModelError
from .._graph import (
    Constants,
    Flow,
    Graph,
    Node,
    Var,
    While,
    by_block,
    by_node,
    emit,
    emitted,
    is_key,
    is_splicing,
    pruned,
    replacing,
    run_now,
    splice,
    take_rows,
    to_graph,
    walk_deep,
)
from . import keys, reuse, slots
from .counts import RANDOM_COUNT, name_counts
from .loops import cap_loops, longest_runs, numbered, open_loops
from .samplers import bits_of, replace_draw, salt_of

_MOST_NUMBERS = 20_000_000  # Read in one run, counting a number each time that it is read.
_FEW_TRIALS = 8  # Runs that every call searches for equal keys, if data decides the keys.


class Simulator:
    """The graph of `fn(*arguments)`, where the arguments at the positions `roots` are run keys.

    Those at the positions `random` differ from run to run.

    Attributes:
        closed_over: Values of an outer trace that `fn` uses. They are the graph's last inputs.
        loops: The open-ended loops, each before those inside it.
    """

    def __init__(
        self,
        fn: Callable[..., PyTree],
        arguments: Sequence[Any],
        roots: Sequence[int],
        random: Sequence[int],
    ):
        self.random = random
        closed, self.shapes = jax.make_jaxpr(fn, return_shape=True)(*arguments)
        self.closed_over = [const for const in closed.consts if isinstance(const, Tracer)]
        graph, self.roots = _taking(to_graph(closed), self.closed_over), list(roots)
        graph = by_node(by_block(graph, name_counts), keys.part_streams)
        self.graph = numbered(by_node(pruned(graph, guards=True), _pruned_inside))
        self.loops = open_loops(self.graph.block)

    @property
    def fixed_draws(self) -> list[str]:
        """The lines of the draws that owe nothing to the run's key, and are alike in all runs."""
        if not any(node.op in keys.DRAWS for node in walk_deep(self.graph.block)):
            return []
        graph = pruned(self._capped([1] * len(self.loops))[0])
        return [node.source.line for node in self._fixed(graph)]

    def _fixed(self, graph: Graph) -> list:
        drawn = Flow(graph.block).after(graph.inputs[position] for position in self.random)
        nodes = walk_deep(graph.block)
        return [node for node in nodes if node.op in keys.DRAWS and node.inputs[0] not in drawn]

    def needs(self, positions: Sequence[int]) -> bool:
        """Whether the result depends on any of these arguments."""
        needed = Flow(self.graph.block).before(self.graph.outputs)
        return any(self.graph.inputs[position] in needed for position in positions)

    def steps(self, arguments: Sequence[Any]) -> Int[Array, " loops"]:
        """The most steps that each open-ended loop takes in one run."""
        if not self.loops:
            return jnp.zeros(0, jnp.int32)
        return longest_runs(self.graph, len(self.loops), [*arguments, *self.closed_over])

    @property
    def loop_lines(self) -> list[tuple[str, bool]]:
        """Where each open-ended loop is, and whether it is inside another."""
        inner = {node for loop in self.loops for node in walk_deep([loop]) if node is not loop}
        return [(loop.source.line, loop in inner) for loop in self.loops]

    @functools.cached_property
    def calls_back(self) -> bool:
        return any("callback" in node.op for node in walk_deep(self.graph.block))

    @property
    def has_counts(self) -> bool:
        return bool(self.roots) and any(
            node.op == RANDOM_COUNT for node in walk_deep(self.graph.block)
        )

    def _capped(self, caps: Sequence[int]) -> tuple[Graph, list[Var]]:
        graph, cut_short = self.graph.copy(), []
        return graph.but(block=cap_loops(graph.block, caps, cut_short)), cut_short


def _taking(graph: Graph, tracers: Sequence[Any]) -> Graph:
    """With these of its constants as its last inputs."""
    used = [*(var for node in graph.block for var in node.inputs), *graph.outputs]
    found = [next((var for var in used if var.constant is t), None) for t in tracers]
    variables = [var or Var(t.shape, t.dtype) for var, t in zip(found, tracers, strict=True)]
    return graph.but(inputs=[*graph.inputs, *variables]).copy() if tracers else graph


def _pruned_inside(node: Node) -> Node:
    if not isinstance(node, While):
        return node
    return node.with_parts(pruned(node.test, guards=True), pruned(node.body, guards=True))


@dataclasses.dataclass(frozen=True)
class Lifted:
    """A simulator whose draws come from one vector of normal scores, and whose loops have caps.

    A run that a cap cuts short has NaN for every result, and integer results become floats so
    that they can show it.
    """

    simulator: Simulator
    caps: Sequence[int]
    places: Sequence[np.ndarray]  # Among the scores: for each site, then for each root key.
    size: int
    renewal: keys.Renewal | None

    def __call__(self, arguments: Sequence[Any], z: Float[Array, " size"]) -> PyTree:
        """The entries of `arguments` for the root keys are ignored."""
        values, graph = self._values(arguments, z), self._graph
        results = splice(graph, *values) if is_splicing() else graph(*values)
        return jax.tree.unflatten(jax.tree.structure(self.simulator.shapes), results[:-1])

    def cut_short(self, arguments: Sequence[Any], z: Float[Array, " size"]) -> Array:
        """Whether a loop of this run would have gone on past its cap."""
        return jnp.asarray(self._graph(*self._values(arguments, z))[-1])

    def _values(self, arguments: Sequence[Any], z: Array) -> list:
        values = [x for position, x in enumerate(arguments) if position not in self.simulator.roots]
        return [*values, *self.simulator.closed_over, z]

    def _drawing_from_scores(self, graph: Graph, sites: Sequence[keys.Site]) -> Var:
        """Rewrite the sites, and return the variable for the scores."""
        z, known, head = Var((self.size,), jnp.result_type(float)), Constants(graph.block), []
        for site, places in zip(sites, self.places, strict=False):
            own = [emit(head, functools.partial(take_rows, index=places), z)]
            if slots.family(site) == "bits":
                own.append(Var(places.shape, np.dtype(np.uint32), salt_of(places)))
            for loop in site.loops:
                own = [loop.slice(var) for var in own]
            replace_draw(site, own, site.loops[-1].body if site.loops else graph.block, known)
        graph.block[:0] = head
        return z

    @functools.cached_property
    def _graph(self) -> Graph:
        graph, cut_short = self.simulator._capped(self.caps)
        roots = [graph.inputs[position] for position in self.simulator.roots]
        if roots:  # Beside the run's key, a fixed one only makes data, and is no mistake.
            fixed = self.simulator._fixed(graph)
            graph = replacing(graph, {node: node.but(assumed_smooth=True) for node in fixed})
        sites = keys.find_sites(graph.block, roots)
        z = self._drawing_from_scores(graph, sites)

        for root, places in zip(
            roots, self.places[len(sites) :] or [None] * len(roots), strict=True
        ):
            head, key = emitted(functools.partial(_root_key, root, places), z)
            graph.block[:0] = [*head, Node.copy(key, root, assumed_smooth=True)]
        flag = emit(graph.block, lambda *flags: jnp.any(jnp.asarray(flags, bool)), *cut_short)
        outputs = [
            emit(graph.block, _spoiled, var, flag) if self.caps else var for var in graph.outputs
        ]
        inputs = [var for var in graph.inputs if var not in roots]
        return pruned(Graph([*inputs, z], graph.block, [*outputs, flag]), guards=True)

    def faults(self, arguments: Sequence[Any]) -> Faults:
        """Keys that are used twice, where the draws from them would not be as in JAX."""
        graph, sites = _sites(self.simulator, self.caps)
        faults: Faults = {}
        if line := reuse.coupled_rejections(graph.block, sites, self.places):
            message = (
                f"The gamma, Poisson or binomial draw at {line} shares its key with one of other "
                "parameters. Each has its right law, but they are more closely related than in "
                "JAX. Give each its own key."
            )
            faults[Fault(message, "warning")] = jnp.asarray(True)
        if self.renewal and self.renewal.by_data:
            message = (
                f"The key at {self.renewal.line} depends on data or on theta, and with these "
                "values one key is drawn from twice. To share a number on purpose, draw one for "
                "each id and index them: `jax.random.normal(key, (n,))[ids]`. Otherwise give each "
                "draw a number of its own. Note that `fold_in(key, i)` is `split(key)[i]`."
            )
            faults[Fault(message)] = self._reuses_keys([*arguments, *self.simulator.closed_over])
        return faults

    def refuse_reuse(self, line: str) -> None:
        """Try the model on made-up arguments: where draws decide a key, those seldom matter."""
        if run_now(
            lambda: self._reuses_keys([stand_in(v, 0.5) for v in self.simulator.graph.inputs])
        ):
            raise ModelError(
                f"The key at {line} depends on the run's state, and some runs draw from one "
                "key twice. Which draws are equal is then random, and that cannot be "
                "differentiated. Split a new key in every step, outside any `cond` or `where`. "
                "A Brownian tree must be asked for the same times in every run: use fixed steps."
            )

    def _reuses_keys(self, arguments: Sequence[Any]) -> Array:
        graph, sites = _sites(self.simulator, self.caps)
        watched, places = reuse.watch(graph, sites), self.places[: len(sites)]
        graph = graph.but(inputs=[*graph.inputs, self._drawing_from_scores(graph, sites)])
        if sum(var.size for var in watched) <= 2:
            return jnp.asarray(False)

        def trials(test: Callable, count: int) -> Any:
            def trial(key: Any) -> Any:
                values, (key, *parts) = list(arguments), jax.random.split(key, 1 + len(roots))
                for root, part in zip(roots, parts, strict=True):
                    values[root] = part if is_key(graph.inputs[root]) else jax.random.key_data(part)
                return test(graph, watched, places, values, key)

            roots = self.simulator.roots
            return jax.lax.map(trial, jax.random.split(jax.random.key(0), count), batch_size=16)

        def shows() -> Array:
            return trials(reuse.reuse_shows, reuse.TRIAL_RUNS).any()

        if not (self.renewal and self.renewal.by_data):
            return shows()
        suspect = trials(reuse.equal_keys, _FEW_TRIALS)[1].any()
        return jax.lax.cond(suspect, shows, lambda: jnp.asarray(False))


def _sites(simulator: Simulator, caps: Sequence[int]) -> tuple[Graph, list[keys.Site]]:
    """A fresh copy of the graph with its loops capped, and the draws in it."""
    graph, _ = simulator._capped(caps)
    return graph, keys.find_sites(graph.block, [graph.inputs[root] for root in simulator.roots])


def _root_key(root: Var, places: np.ndarray | None, z: Array) -> Any:
    words = bits_of(z[:1].repeat(2) if places is None else take_rows(z, places), 0, jnp.uint32)
    key = jax.random.fold_in(jax.random.key(words[0]), words[1])
    return key if is_key(root) else jax.random.key_data(key)


def _spoiled(value: Array, cut_short: Array) -> Array:
    value = value if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(float)
    return value + jnp.where(cut_short, jnp.nan, 0).astype(value.dtype)


def stand_in(like: Any, size: float) -> Any:
    """A concrete array in place of one whose value is not known yet."""
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return jax.random.split(jax.random.key(0), like.shape)
    return np.full(
        like.shape, size if jnp.issubdtype(like.dtype, jnp.inexact) else math.ceil(size), like.dtype
    )


def lift(simulators: Sequence[Simulator], caps: Sequence[int]) -> list[Lifted]:
    """The simulators, which get the same keys, on one vector of scores.

    `caps` are for all their loops in turn.
    """
    ends = np.cumsum([len(simulator.loops) for simulator in simulators])
    own_caps = [tuple(part.tolist()) for part in np.split(np.asarray(caps, int), ends[:-1])]
    found = [_numbers(*pair) for pair in zip(simulators, own_caps, strict=True)]
    places, size = slots.assign_places([each for numbers, _ in found for each in numbers])
    results = []
    for simulator, own, (numbers, renewal) in zip(simulators, own_caps, found, strict=True):
        results.append(Lifted(simulator, own, places[: len(numbers)], max(size, 1), renewal))
        places = places[len(numbers) :]
        if renewal and not renewal.by_data:
            results[-1].refuse_reuse(renewal.line)
    return results


def _numbers(
    simulator: Simulator, caps: Sequence[int]
) -> tuple[list[slots.Numbers], keys.Renewal | None]:
    """What each site reads, and a key that is taken to be new if there is one."""
    graph, sites = _sites(simulator, caps)
    roots = [graph.inputs[position] for position in simulator.roots]
    if sum(math.prod(site.shape) for site in sites) > _MOST_NUMBERS:
        largest = max(sites, key=lambda site: math.prod(site.shape))
        raise ModelError(
            f"One run draws over {_MOST_NUMBERS:,} numbers, "
            f"the most at {largest.node.source.line}. "
            "Write the model for a single run, and leave the repetitions to n_samples."
        )
    words, renewal = (
        keys.static_keys(graph, simulator.roots, simulator.random) if sites else ([], None)
    )
    numbers = [slots.numbers_of(*pair) for pair in zip(sites, words, strict=True)]

    # If a key also goes somewhere else than into draws, such as a callback, it must really exist.
    graph = replacing(graph, {node: node.but(inputs=node.inputs[1:]) for node, _ in sites})
    if not Flow(graph.block).before(graph.outputs).isdisjoint(roots):
        numbers += [slots.numbers_of_key(number) for number in range(len(roots))]
    return numbers, renewal
