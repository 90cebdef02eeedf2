"""Plans a field in stages: which switches each stage holds, and which of its inputs it moves."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree
from scipy import sparse

from ..._graph import (
    Pattern,
    TooDense,
    components,
    jacobian_pattern,
    primitives,
    simplified,
    table,
    take,
    take_rows,
)
from ..._switches import Arguments, Params, Point, Program, Stepwise, Switch, Switches
from ..fields.blocks import Blocks
from ..fields.regression import Layout
from ..model import Model


class Stage(NamedTuple):
    """A stage's own arguments, and the slices of the stages that it looks ahead to."""

    arguments: Arguments
    ahead: list[list[list[Array]]]


class Last(NamedTuple):
    """The rows that the last stage holds, when there are switches after the loop."""

    rows: Callable[..., Float[Array, " rows"]]
    periodic: Bool[np.ndarray, " rows"]
    binding: Bool[np.ndarray, " rows"]
    inputs: Int[np.ndarray, " inputs"]


@dataclasses.dataclass(eq=False)
class Staging:
    """A stage moves along `size` coordinates. Each is one of its inputs or, in a stage of several
    steps, one draw of all those steps together.

    Attributes:
        lags: For each site that is held, by its position in the stepwise function, how many
            stages ahead it is. A position feels a push only a step after the velocity does.
        coordinate: For each column of the stage's inputs, its coordinate; -1 if it stays.
        example: The shapes of one stage's arguments.
        blocks: The groups of rows and coordinates that can be solved apart.
    """

    stepwise: Stepwise
    sites: list[Switch]
    lags: dict[int, int]
    coordinate: Int[np.ndarray, " columns"]
    example: Stage
    blocks: Blocks | None = None
    last: Last | None = None

    @property
    def size(self) -> int:
        return int(self.coordinate.max(initial=-1)) + 1

    @property
    def lag(self) -> int:
        return max(self.lags.values(), default=0)

    @property
    def most_rows(self) -> int:
        """In any one solve."""
        return max(
            len(self.blocks.rows) if self.blocks else 0, len(self.last.periodic) if self.last else 0
        )

    @property
    def lines(self) -> str:
        return "; ".join(dict.fromkeys(site.line for site in self.sites if site.jumps))

    @functools.cached_property
    def _scale(self) -> Float[np.ndarray, " columns"]:
        """A unit step along a coordinate, in each of its columns."""
        counts = np.bincount(self.coordinate + 1)[self.coordinate + 1]
        return (counts**-0.5 * (self.coordinate >= 0)).astype(jnp.result_type(float))

    def move(self, offset: Float[Array, " size"]) -> Callable[[np.ndarray], Array | None]:
        def columns(which: np.ndarray) -> Array | None:
            places = self.coordinate[which]
            return take(offset, places) * self._scale[which] if (places >= 0).any() else None

        return columns

    def coordinates(self, z: Float[Array, " columns"]) -> Float[Array, " size"]:
        return take(z * self._scale, table(self.coordinate, self.size)).sum(axis=0)

    def places(self, count: int) -> Int[np.ndarray, " count"]:
        """For each of a run's inputs, its place among all stages' coordinates; -1 if it stays."""
        moved, places = self.coordinate >= 0, np.full(count, -1)
        starts = self.size * np.arange(self.stepwise.stages)[:, None]
        places[self.stepwise.inputs[:, moved]] = starts + self.coordinate[moved]
        return places

    def spread(self, count: int) -> Float[np.ndarray, " count"]:
        moved, scales = self.coordinate >= 0, np.ones(count, self._scale.dtype)
        scales[self.stepwise.inputs[:, moved]] = self._scale[moved]
        return scales

    def moving(self, leaves: Sequence[bool], *, draws: bool) -> Stage:
        """Which of a stage's arguments have tangents; see `Stepwise.moving`."""
        own, ahead = (self.stepwise.moving(leaves, draws=d) for d in (draws, False))
        return Stage(own, [ahead.slices] * self.lag)

    def signals(self, stage: Stage, offset: Float[Array, " size"]) -> list[Array]:
        """Those of the sites that are held, each at its lag."""
        results = [self.stepwise(stage.arguments, self.move(offset))]
        for slices in stage.ahead:
            results.append(
                self.stepwise(Arguments(stage.arguments.shared, results[-1].state, slices), None)
            )
        return [results[lag].signals[k].ravel().astype(float) for k, lag in self.lags.items()]

    @functools.cached_property
    def _within(self) -> Switches:
        """The switches on the way from a stage's inputs to its signals.

        The field is built from the signals' slopes, which jump there. Unless those switches are
        held too, it would carry runs into them from one side faster than out of the other. They
        are then rows themselves, so the kinks that feed them are held as well.
        """
        signals = jax.make_jaxpr(lambda offset, stage: jnp.concatenate(self.signals(stage, offset)))
        return Program(signals(jnp.zeros(self.size), self.example), {}).switches(kinks="all")

    def rows(self, stage: Stage, offset: Float[Array, " size"]) -> Float[Array, " rows"]:
        return jnp.concatenate([*self.signals(stage, offset), self._within({}, offset, stage)])

    @functools.cached_property
    def simple_rows(self) -> Callable[[Stage, Float[Array, " size"]], Float[Array, " rows"]]:
        return simplified(
            self.rows, self.example, jax.ShapeDtypeStruct((self.size,), self._scale.dtype)
        )

    @functools.cached_property
    def advance(self) -> Callable[[Stage, Float[Array, " size"]], tuple[list, list]]:
        """The state after a stage, and its outputs."""

        def advance(stage: Stage, offset: Array) -> tuple[list, list]:
            result = self.stepwise(stage.arguments, self.move(offset))
            return result.state, result.outputs

        return simplified(
            advance, self.example, jax.ShapeDtypeStruct((self.size,), self._scale.dtype)
        )

    @property
    def first_size(self) -> int:
        """The rows of the first site."""
        return int(np.sum(self._row_sites[1] == 0))

    @functools.cached_property
    def _row_sites(self) -> tuple[list[Switch], Int[np.ndarray, " rows"]]:
        """The sites of `rows`, and which one each row belongs to."""
        held = [self.sites[self.stepwise.sites[k]] for k in self.lags]
        sizes = [len(self.stepwise.last_rows[k]) for k in self.lags]
        sizes += [site.size for site in self._within.sites]
        return held + self._within.sites, np.repeat(np.arange(len(sizes)), sizes)

    @property
    def held(self) -> Bool[np.ndarray, " rows"]:
        """Which rows are the signals themselves, as against switches on the way to them."""
        return self._row_sites[1] < len(self.lags)

    @property
    def periodic(self) -> Bool[np.ndarray, " rows"]:
        sites, which = self._row_sites
        return np.array([site.periodic for site in sites])[which]

    @property
    def loose(self) -> Bool[np.ndarray, " rows"]:
        """The rows that need no exact hold: the signals that are smooth across their own switch."""
        sites, which = self._row_sites
        return self.held & np.array([site.node.op in primitives.ORDERINGS for site in sites])[which]

    @property
    def may_leak(self) -> bool:
        """Not if every jump is held, alone, by noise that is added to it and so cannot stall."""
        assert self.blocks is not None
        stepwise, held = self.stepwise, {self.stepwise.sites[k]: k for k in self.lags}

        def always_held(site: Switch, k: int | None) -> bool:
            if k is None or site.size != stepwise.stages * len(stepwise.last_rows[k]):
                return False
            return stepwise.is_additive(k)

        rows = self.blocks.rows
        alone = rows.shape == (1, len(self.held)) and (rows >= 0).all() and self.held.all()
        jumps = [(site, held.get(index)) for index, site in enumerate(self.sites) if site.jumps]
        return not (alone and all(always_held(*pair) for pair in jumps))

    def pooled(self, values: Float[Array, "rows blocks"]) -> Float[Array, "rows blocks"]:
        """Sums over the rows of one site in one block, which may trade places at a switch."""
        assert self.blocks is not None
        sites = np.append(self._row_sites[1], -1)[self.blocks.rows]
        same = sites[:, None] == sites[None]
        alone = same.sum() == sites.size
        return values if alone else jnp.sum(jnp.where(same, values[None], 0), axis=1)

    @property
    def layout(self) -> Layout:
        assert self.blocks is not None
        block = np.full(self.size + 1, -1)
        block[self.blocks.inputs] = np.arange(self.blocks.inputs.shape[1])
        block[-1] = -1
        return Layout(self.stepwise.inputs, block[self.coordinate], self.blocks.inputs.shape[1])


def plan_stages(
    model: Model,
    switches: Switches,
    binding: Callable[[Switch], bool],
    names: set[str],
    *,
    exact: bool,
    held: Callable[[Switch], bool] | None = None,
) -> Staging | None:
    """A plan, if there is one, to hold the `binding` sites as the parameters `names` move.

    If it need not be `exact`, it holds those that it can. With `held`, only those sites are held
    before the last stage.
    """
    # The kink of sqrt(y ** 2) shows in the model's own graph only, so it is passed on from there.
    wanted = [exact or binding(site) or site.node.op == "sqrt" for site in switches.sites]
    stepwise = Stepwise(switches, wanted)
    sites = [switches.sites[k] for k in stepwise.sites]
    lags = {
        k: lag
        for k, lag in enumerate(stepwise.lags())
        if (held or binding)(sites[k]) or sites[k].node.op == "sqrt"
    }
    after = [k for k, site in enumerate(switches.sites) if k not in stepwise.sites]
    if exact:
        # Looking ahead is exact only if no draw comes in between, nor before the first stage.
        fresh, early = stepwise.reads_own_draws(), stepwise.starts_at_random
        if any(lag and (lag > 1 or fresh[k] or early) for k, lag in lags.items()):
            return None
        lags = {k: lag or 0 for k, lag in lags.items()}
    else:
        # A count that the move flips in a later stage would be a jump that the field cannot see.
        most = 0 if model.program.discrete(scoring=False)[1] else stepwise.stages - 1
        lags = {k: lag for k, lag in lags.items() if lag is not None and lag <= most}
    if not any(sites[k].moved_by & names for k in lags):
        lags = {}

    whole = jax.eval_shape(stepwise.arguments, model.params, *model.shapes)
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), whole.slices)
    example = Stage(whole._replace(slices=one), [one] * max(lags.values(), default=0))
    columns = np.where(stepwise.movable, np.cumsum(stepwise.movable) - 1, -1)
    staging = Staging(stepwise, switches.sites, lags, columns, example)
    if not staging.size:
        return None
    try:
        if lags:
            if staging.size > 1 or stepwise.has_thresholds:
                staging = dataclasses.replace(staging, coordinate=_choose_coordinates(staging))
            if not staging.size:
                return None
            staging.blocks = _find_blocks(staging)
    except TooDense:
        return None
    if exact and any(binding(switches.sites[k]) for k in after):
        staging.last = _last_stage(switches, stepwise, after, binding)
    return staging if staging.blocks or staging.last else None


def _choose_coordinates(staging: Staging) -> Int[np.ndarray, " columns"]:
    """For each row, move those of its inputs that disturb the least else.

    An input that many rows share, like a common factor, would tie them into one large solve. One
    that feeds a kink would have to hold that too. One that sets the chance of a discrete draw in
    the same stage stays, since the field and that draw's score would no longer be independent.
    """

    def effects(offset: Array, stage: Stage) -> list[Array]:
        result = staging.stepwise(stage.arguments, staging.move(offset))
        flat = [
            jnp.concatenate(
                [
                    offset[:0],
                    *(
                        x.ravel().astype(float)
                        for x in part
                        if jnp.issubdtype(x.dtype, jnp.floating)
                    ),
                ]
            )
            for part in (result.state, result.thresholds)
        ]
        return [staging.rows(stage, offset), *flat]

    rows, state, thresholds = jacobian_pattern(effects, jnp.zeros(staging.size), staging.example)
    free = thresholds.sum(axis=0) == 0
    cost = rows.sum(axis=0) + state.sum(axis=0)
    row, column = Pattern(rows[np.flatnonzero(staging.held)]).nonzero()
    row, column = row[free[column]], column[free[column]]
    least = np.full(len(rows.indptr) - 1, np.inf)
    np.minimum.at(least, row, cost[column])
    chosen = np.unique(column[cost[column] == least[row]])

    # The same draw in the successive steps of a stage moves as one, if it moves the same rows.
    columns, by_column, labels = np.flatnonzero(staging.coordinate >= 0), rows.tocsc(), {}
    coordinate = np.full(len(staging.coordinate), -1)
    for k in chosen:
        moves = by_column.indices[by_column.indptr[k] : by_column.indptr[k + 1]]
        label = staging.stepwise.series[columns[k]], np.sort(moves).tobytes()
        coordinate[columns[k]] = labels.setdefault(label, len(labels))
    return coordinate


def _find_blocks(staging: Staging) -> Blocks:
    def rows(offset: Array, stage: Stage) -> Array:
        return staging.simple_rows(stage, offset)

    (pattern,) = jacobian_pattern(rows, jnp.zeros(staging.size), staging.example)
    row_labels, labels = components(Pattern(sparse.csr_array(pattern)))
    used = np.unique(labels)
    row_labels = np.where(pattern.sum(axis=1) > 0, np.searchsorted(used, row_labels), -1)
    return Blocks(
        table(row_labels, len(used)), table(np.searchsorted(used, labels), len(used)), staging.size
    )


def _last_stage(
    switches: Switches, stepwise: Stepwise, after: list[int], binding: Callable[[Switch], bool]
) -> Last:
    """It holds the sites that come `after` the loop, and its own rows of all the others."""
    own = {k: np.arange(switches.sites[k].size) for k in after}
    own |= {
        k: rows[rows < switches.sites[k].size]
        for k, rows in zip(stepwise.sites, stepwise.last_rows, strict=True)
    }

    def rows(params: Params, z: Point, discrete: PyTree) -> Array:
        signals = switches.by_site(params, z, discrete)
        return jnp.concatenate(
            [take_rows(signals[k], index) for k, index in own.items() if len(index)]
        )

    sites, sizes = [switches.sites[k] for k in own], [len(index) for index in own.values()]
    periodic = np.repeat([site.periodic for site in sites], sizes)
    binds = np.repeat([binding(site) for site in sites], sizes)
    return Last(rows, periodic, binds, stepwise.inputs[-1, stepwise.movable])
