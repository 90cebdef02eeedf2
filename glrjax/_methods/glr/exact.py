"""The field of the papers: it holds some functions of the inputs fixed everywhere.

With J their Jacobian in the pivots and r their rates of change, shift = -J^-1 r. Where the
support of a pivot ends, the flow through that face, shift times density, adds a term.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._errors import Fault
from ..._graph import Pattern, TooDense, components, jacobian_pattern, table, take
from ..._inputs import smooth
from ..._switches import Params, Point
from ..base import Direction, along
from ..fields.blocks import Blocks
from ..fields.solving import Jacobian, Rows, hold_exactly
from ..fields.transport import Move
from .chart import Anchor, Chart, Landmarks


@dataclasses.dataclass(frozen=True)
class Invariants:
    """Functions to hold, and what to say if that cannot be done.

    A row that is `optional` need be held only where the pivots can move it.
    """

    rows: Callable[[Params, Point, Anchor], Float[Array, " rows"]]
    optional: Bool[np.ndarray, " rows"]
    inner: Bool[np.ndarray, " rows"]  # Switches inside the functions, as against their results.
    unmet: Fault
    crossed: Fault


class ExactField:
    def __init__(self, chart: Chart, held: Invariants, pivots: Int[np.ndarray, " pivots"]):
        self.chart, self.held, self.pivots = chart, held, pivots
        offset, anchor = chart.example
        count = len(held.optional)
        self.blocks = Blocks.single(count, pivots, chart.size)
        try:
            (pattern,) = jacobian_pattern(
                lambda x, params, anchor: held.rows(params, x, anchor),
                offset,
                chart.model.params,
                anchor,
            )
        except TooDense:
            return
        pattern = Pattern(pattern[:, pivots])
        used = pattern.sum(axis=0) > 0
        self.pivots = pivots[used]
        rows, inputs = components(Pattern(pattern[:, used]))
        rows = np.where(held.optional & (pattern.sum(axis=1) == 0), -1, rows)
        labels = np.unique(rows[rows >= 0])
        owners = np.full(chart.size, -1)
        owners[self.pivots] = np.searchsorted(labels, inputs)
        rows = np.where(rows >= 0, np.searchsorted(labels, rows), -1)
        blocks = max(1, len(labels))
        self.blocks = Blocks(table(rows, blocks), table(owners, blocks), chart.size)

    def _solve(
        self, params: Params, offset: Point, anchor: Anchor, direction: Direction, spread: Point
    ) -> tuple[Array, Bool[Array, "rows blocks"], Jacobian]:
        blocks = self.blocks

        def rows(params: Params, offset: Point) -> Rows:
            return take(self.held.rows(params, offset, anchor), blocks.rows)

        jacobian = blocks.jacobian(lambda offset: rows(params, offset), offset)[1]
        rates = along(lambda params: rows(params, offset), params, direction)[1]
        optional = np.append(self.held.optional, False)[blocks.rows]
        return *_least_move(jacobian, rates, optional, blocks.gather(spread)), jacobian

    def __call__(
        self,
        anchor: Anchor,
        spread: Point,
        signs: Callable[[tuple[int, ...]], Array],
        params: Params,
        offset: Point,
        direction: Direction,
    ) -> Move:
        def local(offset: Point) -> tuple[Any, Jacobian]:
            shift, unmet, jacobian = self._solve(params, offset, anchor, direction, spread)
            return (shift, unmet), jacobian

        (shift, unmet), basis, (slopes, _) = self.blocks.slopes(local, offset, signs)
        shift = self.blocks.scatter(shift)
        score = along(
            lambda params, offset: self.chart.log_density(params, offset, anchor),
            params,
            direction,
            (offset, shift),
        )[1]
        inner = np.append(self.held.inner, False)[self.blocks.rows]
        faults = {self.held.unmet: jnp.any(unmet & ~inner)}
        if inner.any():
            faults[self.held.crossed] = jnp.any(unmet & inner)
        return Move(shift, score + jnp.sum(basis * slopes), faults)

    def flux(
        self,
        params: Params,
        anchor: Anchor,
        direction: Direction,
        marks: Landmarks,
        face: Int[Array, ""],
    ) -> tuple[Float[Array, ""], Anchor]:
        """The flow in through a face, and the run moved there.

        Faces 2i and 2i + 1 are the lower and upper ends of the i-th pivot. Those from twice the
        number of pivots on are the same again, a little way in.
        """
        count = 2 * len(self.pivots)
        mark = 2 * (face // count) + face % 2
        here = jnp.arange(self.chart.size) == jnp.asarray(self.pivots)[face % count // 2]
        start = jnp.where(here, marks.start[mark], anchor.start)
        moved = Anchor(start, jnp.where(here, marks.rest[mark], anchor.rest), anchor.discrete)
        density, origin = jnp.where(here, marks.density[mark], 0), jnp.zeros_like(start)

        # Far out in a heavy tail a model may overflow. With no density left there, nothing flows.
        sizes = jnp.abs(self.held.rows(params, origin, moved))
        empty = jnp.sum(density * marks.spread) < 1e-5
        lost = empty & ~jnp.all(sizes < jnp.finfo(sizes.dtype).max ** 0.5)
        moved = jax.tree.map(lambda own, there: jnp.where(lost, own, there), anchor, moved)
        shift = self._solve(params, origin, moved, direction, marks.spread)[0]
        flow = jnp.sum(jnp.where(here & ~lost, self.blocks.scatter(shift) * density, 0))
        return jnp.where(face % 2, -flow, flow), moved


@smooth
def _least_move(
    jacobian: Jacobian, rates: Rows, optional: Bool[np.ndarray, "rows blocks"], metric: Array
) -> tuple[Array, Bool[Array, "rows blocks"]]:
    if optional.any():
        rates = jnp.where(optional & jnp.all(jacobian == 0, axis=1), 0, rates)
    rows, inputs, _ = jacobian.shape
    if rows == inputs == 1:
        return hold_exactly(jacobian, -rates)
    if rows > 1:
        # One long column makes all the rows look parallel. If the solution is unique, bring the
        # columns to one size. If not, only shorten the long ones: a short one would move too far.
        lengths = jnp.sum((jacobian * metric[None]) ** 2, axis=0)
        safe = jnp.where(lengths > 0, lengths, 1)
        usual = jnp.mean(jnp.where(lengths > 0, safe**0.125, 0), axis=0, keepdims=True) ** 8
        lengths += 0 if rows >= inputs else 16 * usual
        metric = metric * jax.lax.rsqrt(jnp.where(lengths > 0, lengths, 1))
    shift, unmet = hold_exactly(jacobian * metric[None], -rates)
    return shift * metric, unmet
