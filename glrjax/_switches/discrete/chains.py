"""Follows each input through the operations that can be undone, to where it is really used.

A chain starts at the normal scores. It passes through indexing and into loops, which only move
elements about, and from a uniform draw on also through arithmetic with a known inverse.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ..._graph import Constants, Loops, Node, Scan, Var, scans
from ..._inputs import UNIFORM_DRAW
from ..editing import Editor

# For an operation and the position of the operand that is followed: that operand, from the
# result and the other operand.
INVERSES: dict[tuple[str, int], Callable[..., Any]] = {
    ("add", 0): lambda y, other: y - other,
    ("add", 1): lambda y, other: y - other,
    ("sub", 0): lambda y, other: y + other,
    ("sub", 1): lambda y, other: other - y,
    ("mul", 0): lambda y, other: y / other,
    ("mul", 1): lambda y, other: y / other,
    ("div", 0): lambda y, other: y * other,
    ("neg", 0): jnp.negative,
    ("log", 0): jnp.exp,
    ("log1p", 0): jnp.expm1,
    ("exp", 0): jnp.log,
}
_LONGEST = 14  # Arithmetic steps in a chain. A Gumbel draw with a temperature takes ten.
_MOST_CHAINS = 50_000  # Past this many, inputs count as continuous, which is right but noisier.


class Step(NamedTuple):
    """An operation on a chain, and which of its operands the chain is."""

    node: Node
    position: int
    result: int = 0

    @property
    def others(self) -> list[Var]:
        return [var for k, var in enumerate(self.node.inputs) if k != self.position]

    @property
    def is_arithmetic(self) -> bool:
        return (self.node.op, self.position) in INVERSES


@dataclasses.dataclass(frozen=True, eq=False)
class Chain:
    """A variable, each element of which is a monotone function of one input.

    Attributes:
        inputs: Which input, with a leading axis for each of the loops around the variable.
        steps: The operations since the uniform draw. None if there has been no such draw.
    """

    var: Var
    loops: Loops
    inputs: Int[np.ndarray, "..."]
    steps: tuple[Step, ...] | None = None


class Use(NamedTuple):
    """The end of a chain. With no operation, it is a result or goes round a loop."""

    chain: Chain
    node: Node | None
    position: int = 0


def find_uses(editor: Editor, known: Constants) -> list[Use]:
    """Every use of the continuous inputs that reaches the result."""
    passes: dict[Var, list[tuple[Scan, Var, bool]]] = defaultdict(list)
    kept = set(editor.graph.outputs)
    for loop in scans(editor.graph.block):
        for outer, inner in loop.shared + loop.sliced:
            if inner in editor.live:
                passes[outer].append((loop, inner, (outer, inner) in loop.sliced))
        kept.update(inner for outer, inner in loop.stacked if outer in editor.live)
        for carry in loop.carries:
            if editor.live & {carry.entering, carry.last}:
                kept.update((carry.first, carry.leaving))

    (z,) = editor.draws
    uses, pending, count = [], [Chain(z, (), np.arange(z.size))], 0
    while pending:
        chain, count = pending.pop(), count + 1
        if chain.var in kept or count > _MOST_CHAINS:
            uses.append(Use(chain, None))
            continue
        for loop, inner, sliced in passes[chain.var]:
            steps = [step for step in chain.steps or () if step.is_arithmetic]
            if all(is_number(known, var) for step in steps for var in step.others):
                pending.append(_into(chain, loop, inner, sliced))
            else:
                uses.append(Use(chain, None))
        for node in dict.fromkeys(editor.consumers[chain.var]):
            for position, var in enumerate(node.inputs):
                if var is chain.var and not editor.live.isdisjoint(node.outputs):
                    longer = list(_extended(chain, Step(node, position), known))
                    pending += [each for each in longer if each.var in editor.live]
                    uses += [] if longer else [Use(chain, node, position)]
    return uses


def read_in_one_step(uses: list[Use], loop: Scan | None, size: int) -> Int[np.ndarray, "steps _"]:
    """Of `size` inputs, for each step of an outermost loop, those that nothing else reads."""
    if loop is None or loop.reverse:
        return np.zeros((loop.length if loop else 1, 0), int)
    inside = [use.chain.inputs for use in uses if use.chain.loops[:1] == (loop,)]
    read = [np.zeros((loop.length, 0), int), *(x.reshape(loop.length, -1) for x in inside)]
    columns = np.unique(np.concatenate(read, axis=1), axis=1)
    times = np.bincount(columns.ravel(), minlength=size)
    for use in uses:
        times[use.chain.inputs] += use.chain.loops[:1] != (loop,)
    return columns[:, (times[columns] == 1).all(axis=0)]


def is_number(known: Constants, var: Var) -> bool:
    return known.number(var) is not None


def _into(chain: Chain, loop: Scan, inner: Var, sliced: bool) -> Chain:
    inputs, depth = chain.inputs, len(chain.loops)
    if not sliced:
        shape = (*inputs.shape[:depth], loop.length, *inner.shape)
        inputs = np.broadcast_to(np.expand_dims(inputs, depth), shape)
    return Chain(inner, (*chain.loops, loop), inputs, chain.steps)


def _extended(chain: Chain, step: Step, known: Constants) -> Iterator[Chain]:
    node, steps = step.node, chain.steps
    outer, result = chain.inputs.shape[: len(chain.loops)], node.outputs[0]
    short = sum(step.is_arithmetic for step in steps or ()) < _LONGEST
    if step.position == 0 and (placement := known.placement(node)) is not None:
        for k, (var, positions) in enumerate(zip(node.outputs, placement, strict=True)):
            inputs = chain.inputs.reshape(*outer, chain.var.size)[..., positions]
            longer = None if steps is None else (*steps, step._replace(result=k))
            yield Chain(var, chain.loops, inputs, longer)
    elif node.op in ("convert_element_type", "copy", "stop_gradient") and result.is_float:
        yield dataclasses.replace(chain, var=result)
    elif node.op == UNIFORM_DRAW and steps is None:
        yield Chain(result, chain.loops, chain.inputs, ())
    elif steps is not None and step.is_arithmetic and not node.assumed_smooth and short:
        yield Chain(result, chain.loops, spread_over(chain, result.shape), (*steps, step))


def spread_over(chain: Chain, shape: tuple[int, ...]) -> Int[np.ndarray, "..."]:
    """A chain's `inputs`, once an elementwise operation has broadcast it to this shape."""
    outer = chain.inputs.shape[: len(chain.loops)]
    own = chain.var.shape or (1,) * len(shape)
    return np.broadcast_to(chain.inputs.reshape(outer + own), outer + shape)
