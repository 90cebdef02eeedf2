"""A jaxpr with its calls inlined: small enough to rewrite, and the same on every JAX version.

Variables and operations never change. A pass returns a new graph (`rewriting.py`), or adds to the
blocks of a copy that it alone holds. So a graph that has been handed on stays as it is.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from .._inputs import SMOOTH_SCOPE


@dataclasses.dataclass(frozen=True, eq=False)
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


@dataclasses.dataclass(frozen=True, eq=False)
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
    inputs: Sequence[Var]
    outputs: Sequence[Var]
    apply: Callable[..., Sequence[Any]]
    source: Source = Source()
    assumed_smooth: bool = False
    guards: tuple[Var, ...] = ()

    @staticmethod
    def copy(source: Var, target: Var, *, assumed_smooth: bool = False) -> "Node":
        return Node("copy", {}, [source], [target], lambda x: [x], assumed_smooth=assumed_smooth)

    def but(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


@dataclasses.dataclass(frozen=True, eq=False)
class While(Node):
    """An open-ended loop. Its test and body both take its inputs, the loop variables last."""

    test: "Graph" = dataclasses.field(kw_only=True)
    body: "Graph" = dataclasses.field(kw_only=True)

    @staticmethod
    def of(
        test: "Graph", body: "Graph", inputs: Sequence[Var], outputs: Sequence[Var], **rest: Any
    ) -> "While":
        def apply(*values: Any) -> list[Any]:
            shared, start = values[: -len(outputs)], list(values[-len(outputs) :])
            return jax.lax.while_loop(
                lambda state: test(*shared, *state)[0], lambda state: body(*shared, *state), start
            )

        return While("while", {}, inputs, outputs, apply, test=test, body=body, **rest)

    def with_parts(self, test: "Graph", body: "Graph") -> "While":
        apply = While.of(test, body, self.inputs, self.outputs).apply
        return self.but(test=test, body=body, apply=apply)


class Carry(NamedTuple):
    """A loop variable: before the loop, entering a step, leaving it, and after the loop."""

    first: Var
    entering: Var
    leaving: Var
    last: Var


@dataclasses.dataclass(frozen=True, eq=False)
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

    @property
    def step(self) -> "Graph":
        """The body, from what stands for `inputs` in it to what stands for `outputs`."""
        inputs = [inner for _, inner in self.shared + self.sliced]
        outputs = [c.leaving for c in self.carries] + [inner for _, inner in self.stacked]
        return Graph(inputs + [c.entering for c in self.carries], self.body, outputs)

    def but(self, **changes: Any) -> "Scan":
        """It shares none of its lists with this loop."""
        own = {name: list(x) for name, x in vars(self).items() if isinstance(x, list)}
        return dataclasses.replace(self, **own | changes)

    def stack(self, inner: Var) -> Var:
        """Collect a variable of the body over all steps."""
        outer = Var((self.length, *inner.shape), inner.dtype)
        self.stacked.append((outer, inner))
        return outer

    def slice(self, outer: Var) -> Var:
        """Hand the body one row of a variable in each step."""
        self.sliced.append((outer, inner := Var(outer.shape[1:], outer.dtype)))
        return inner

    def share(self, outer: Var) -> Var:
        """Hand the body a variable whole."""
        self.shared.append((outer, inner := outer.twin()))
        return inner


Block = list[Node | Scan]
Loops = tuple[Scan, ...]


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


class Values(dict[Var, Any]):
    def __missing__(self, var: Var) -> Any:
        if var.constant is None:
            raise KeyError(var)
        return var.constant


class Evaluator:
    """Computes a block's variables. A subclass gives the operations another meaning."""

    marks = True  # Whether smooth operations stay marked, if this run is traced and read again.

    def block(self, block: Block, values: Values) -> None:
        for node in block:
            marked = self.marks and node.assumed_smooth
            with jax.named_scope(SMOOTH_SCOPE) if marked else contextlib.nullcontext():
                if isinstance(node, Scan):
                    results = self.loop(node, values)
                else:
                    results = self.operation(node, values)
            values.update(zip(node.outputs, results, strict=True))

    def operation(self, node: Node, values: Values) -> Sequence[Any]:
        return node.apply(*(values[var] for var in node.inputs))

    def handed(self, var: Var, to: Var, values: Values) -> Any:
        """The value that a loop hands from one variable `to` another."""
        return values[var]

    def step(self, loop: Scan, values: Values) -> None:
        self.block(loop.body, values)

    def loop(self, loop: Scan, values: Values) -> Sequence[Any]:
        shared = [values[outer] for outer, _ in loop.shared]

        def step(carried: list, rows: list) -> tuple[list, list]:
            local = Values(zip(loop.step.inputs, [*shared, *rows, *carried], strict=True))
            self.step(loop, local)
            leaving = [self.handed(c.leaving, c.entering, local) for c in loop.carries]
            return leaving, [self.handed(inner, outer, local) for outer, inner in loop.stacked]

        last, stacks = jax.lax.scan(
            jax.checkpoint(step, prevent_cse=False) if loop.recomputes else step,
            [self.handed(c.first, c.entering, values) for c in loop.carries],
            [values[outer] for outer, _ in loop.sliced],
            length=loop.length,
            reverse=loop.reverse,
        )
        return [*last, *stacks]


# JAX prints each function that it is given to trace, so this one has no `repr` of its own.
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Graph:
    inputs: Sequence[Var]
    block: Block
    outputs: Sequence[Var]

    def __call__(self, *arguments: Any) -> list[Any]:
        values = Values(zip(self.inputs, arguments, strict=True))
        Evaluator().block(self.block, values)
        return [values[var] for var in self.outputs]

    def but(self, **changes: Any) -> "Graph":
        return dataclasses.replace(self, **changes)

    def renamed(self, rename: Callable[[Var], Var]) -> "Graph":
        block = [_renamed(node, rename) for node in self.block]
        return Graph([*map(rename, self.inputs)], block, [*map(rename, self.outputs)])

    def copy(self) -> "Graph":
        """The same function in new variables, free to be added to."""
        inputs, block = [var.twin() for var in self.inputs], []
        return Graph(inputs, block, self.inline(inputs, block))

    def inline(self, arguments: Sequence[Var], block: Block) -> list[Var]:
        """Append a copy of the operations to `block`, and return the results' variables."""
        names = dict(zip(self.inputs, arguments, strict=True))

        def rename(var: Var) -> Var:
            if var not in names:
                names[var] = Var(var.shape, var.dtype, var.constant)
            return names[var]

        copy = self.renamed(rename)
        block += copy.block
        return list(copy.outputs)


def _renamed(node: Node | Scan, rename: Callable[[Var], Var]) -> Node | Scan:
    guards = tuple(map(rename, node.guards))
    if isinstance(node, Node):
        inputs, outputs = ([*map(rename, side)] for side in (node.inputs, node.outputs))
        return node.but(inputs=inputs, outputs=outputs, guards=guards)
    shared, sliced, stacked = (
        [(rename(outer), rename(inner)) for outer, inner in pairs]
        for pairs in (node.shared, node.sliced, node.stacked)
    )
    carries = [Carry(*map(rename, carry)) for carry in node.carries]
    body = [_renamed(inner, rename) for inner in node.body]
    parts = {"shared": shared, "carries": carries, "sliced": sliced, "stacked": stacked}
    return node.but(**parts, body=body, guards=guards)
