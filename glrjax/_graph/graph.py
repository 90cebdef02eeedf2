"""A jaxpr with its calls inlined: small enough to rewrite, and the same on every JAX version."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._inputs import SMOOTH_SCOPE

_LONG_STEP = 48  # Operations.


@dataclasses.dataclass(eq=False)
class Var:
    """An array of the program. Two variables are the same only if they are one object."""

    shape: tuple[int, ...]
    dtype: Any
    constant: Any = None
    number: int = dataclasses.field(default_factory=itertools.count().__next__)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_float(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.inexact)

    @property
    def abstract(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype)

    def twin(self) -> "Var":
        """Another variable of this shape and type."""
        return Var(self.shape, self.dtype)


class Source(NamedTuple):
    """Where an operation was written.

    Attributes:
        line: The user's line, with the library call on it, as an error message quotes it.
        by_user: Whether the user wrote the operation, as against JAX, glrjax or a solver.
        samplers: The functions of `jax.random` that the operation is a part of.
        in_solver: Whether it is inside an iteration with a derivative rule, such as an ODE solve.
        in_input: Whether it is a part of a declared input's transform from a normal score.
        interpolates: Whether it is a part of `jnp.interp`.
    """

    line: str = "glrjax"
    by_user: bool = False
    samplers: frozenset[str] = frozenset()
    in_solver: bool = False
    in_input: bool = False
    interpolates: bool = False


@dataclasses.dataclass(eq=False)
class Node:
    """One operation, which `apply` computes from the values of its inputs.

    Attributes:
        assumed_smooth: Whether it belongs to a smooth function, whose comparisons only choose
            between formulas and so are no switches.
        guards: For each `cond` or capped loop around it, within its own loop, whether the run
            really takes this operation.
    """

    op: str
    params: dict[str, Any]
    inputs: list[Var]
    outputs: list[Var]
    apply: Callable[..., Sequence[Any]]
    source: Source = Source()
    assumed_smooth: bool = False
    guards: tuple[Var, ...] = ()


@dataclasses.dataclass(eq=False)
class Carry:
    """A loop variable: before the loop, entering a step, leaving it, and after the loop."""

    first: Var
    entering: Var
    leaving: Var
    last: Var


@dataclasses.dataclass(eq=False)
class Scan:
    """A loop of fixed length.

    `shared`, `sliced` and `stacked` pair a variable outside with one in the body: the same in
    every step, one row a step going in, and one row a step coming out. If `op` is "capped", the
    loop stands for an open-ended one, and its first carry says whether that is still going. If it
    `recomputes`, a reverse pass stores only the carries, and takes each step again.
    """

    length: int
    reverse: bool
    shared: list[tuple[Var, Var]]
    carries: list[Carry]
    sliced: list[tuple[Var, Var]]
    stacked: list[tuple[Var, Var]]
    body: list["Node | Scan"]
    assumed_smooth: bool = False
    guards: tuple[Var, ...] = ()
    op: str = "scan"
    recomputes: bool = False

    @property
    def inputs(self) -> list[Var]:
        return [outer for outer, _ in self.shared + self.sliced] + [c.first for c in self.carries]

    @property
    def outputs(self) -> list[Var]:
        return [c.last for c in self.carries] + [outer for outer, _ in self.stacked]

    def stack(self, inner: Var) -> Var:
        """Collect a variable of the body over all steps."""
        outer = Var((self.length, *inner.shape), inner.dtype)
        self.stacked.append((outer, inner))
        return outer

    def slice(self, outer: Var) -> Var:
        """Hand the body one row of a variable in each step."""
        self.sliced.append((outer, inner := Var(outer.shape[1:], outer.dtype)))
        return inner

    def step(
        self, values: "Values", carried: Sequence[Any], rows: Sequence[Any]
    ) -> tuple[list, list]:
        local = Values({inner: values[outer] for outer, inner in self.shared})
        local.update(zip((c.entering for c in self.carries), carried, strict=True))
        local.update(zip((inner for _, inner in self.sliced), rows, strict=True))
        execute(self.body, local)
        return [local[c.leaving] for c in self.carries], [local[v] for _, v in self.stacked]

    def run(self, values: "Values") -> list[Any]:
        def step(carried: list, rows: list) -> tuple[list, list]:
            return self.step(values, carried, rows)

        last, stacks = jax.lax.scan(
            jax.checkpoint(step, prevent_cse=False) if self.recomputes else step,
            [values[c.first] for c in self.carries],
            [values[outer] for outer, _ in self.sliced],
            length=self.length,
            reverse=self.reverse,
        )
        return [*last, *stacks]


@dataclasses.dataclass(eq=False)
class While(Node):
    """An open-ended loop. Its test and body both take its inputs, the loop variables last."""

    test: "Graph" = dataclasses.field(kw_only=True)
    body: "Graph" = dataclasses.field(kw_only=True)

    @staticmethod
    def of(test: "Graph", body: "Graph", inputs: list[Var], outputs: list[Var]) -> "While":
        def apply(*values: Any) -> list[Any]:
            shared, start = values[: -len(outputs)], list(values[-len(outputs) :])
            return jax.lax.while_loop(
                lambda state: test(*shared, *state)[0], lambda state: body(*shared, *state), start
            )

        return While("while", {}, inputs, outputs, apply, test=test, body=body)


Block = list[Node | Scan]
Loops = tuple[Scan, ...]


class Values(dict[Var, Any]):
    def __missing__(self, var: Var) -> Any:
        if var.constant is None:
            raise KeyError(var)
        return var.constant


def execute(block: Block, values: Values) -> None:
    for node in block:
        # The scope keeps an operation marked if this execution is itself traced into a graph.
        with jax.named_scope(SMOOTH_SCOPE) if node.assumed_smooth else contextlib.nullcontext():
            if isinstance(node, Scan):
                results = node.run(values)
            else:
                results = node.apply(*(values[var] for var in node.inputs))
        values.update(zip(node.outputs, results, strict=True))


def walk(block: Block, loops: Loops = ()) -> Iterator[tuple[Node, Loops]]:
    """Every operation in program order, with the scans around it, outermost first."""
    for node in block:
        if isinstance(node, Scan):
            yield from walk(node.body, (*loops, node))
        else:
            yield node, loops


def walk_deep(block: Block) -> Iterator[Node]:
    """Every operation, those inside open-ended loops included."""
    for node, _ in walk(block):
        yield node
        if isinstance(node, While):
            yield from walk_deep(node.test.block + node.body.block)


def scans(block: Block) -> Iterator[Scan]:
    """Every scan, each before those inside it."""
    for node in block:
        if isinstance(node, Scan):
            yield node
            yield from scans(node.body)


def recompute_steps(block: Block) -> None:
    """For a reverse pass through long steps. To store all their parts is slower, and far larger."""
    for loop in scans(block):
        loop.recomputes = len(loop.body) >= _LONG_STEP


@dataclasses.dataclass(eq=False, repr=False)  # JAX prints each function that it is given to trace.
class Graph:
    inputs: list[Var]
    block: Block
    outputs: list[Var]

    def __call__(self, *arguments: Any) -> list[Any]:
        values = Values(zip(self.inputs, arguments, strict=True))
        execute(self.block, values)
        return [values[var] for var in self.outputs]

    def copy(self) -> "Graph":
        """The same function in new variables, free to be edited."""
        inputs, block = [var.twin() for var in self.inputs], []
        return Graph(inputs, block, self.inline(inputs, block))

    def inline(self, arguments: Sequence[Var], block: Block) -> list[Var]:
        """Append a copy of the operations to `block`, and return the results' variables."""
        names = dict(zip(self.inputs, arguments, strict=True))

        def rename(var: Var) -> Var:
            if var not in names:
                names[var] = Var(var.shape, var.dtype, var.constant)
            return names[var]

        block += [_renamed(node, rename) for node in self.block]
        return [rename(var) for var in self.outputs]


def _renamed(node: Node | Scan, rename: Callable[[Var], Var]) -> Node | Scan:
    guards = tuple(map(rename, node.guards))
    if isinstance(node, Node):
        inputs, outputs = ([*map(rename, side)] for side in (node.inputs, node.outputs))
        return dataclasses.replace(node, inputs=inputs, outputs=outputs, guards=guards)
    shared, sliced, stacked = (
        [(rename(outer), rename(inner)) for outer, inner in pairs]
        for pairs in (node.shared, node.sliced, node.stacked)
    )
    carries = [Carry(*map(rename, vars(carry).values())) for carry in node.carries]
    body = [_renamed(inner, rename) for inner in node.body]
    parts = {"shared": shared, "carries": carries, "sliced": sliced, "stacked": stacked}
    return dataclasses.replace(node, **parts, body=body, guards=guards)
