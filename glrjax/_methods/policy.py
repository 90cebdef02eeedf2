"""The general estimator, which suits any model. Every rule and number that shapes it is here.

The rules rest on the model's graph, so they apply before anything is compiled. The one exception
is conditioning, which is tried first where it can win and gives way if the draws speak against it.
Nothing here can make an answer wrong: every estimator below is unbiased, or refuses.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._switches import Switch, Switches, Twin
from .base import Attempt, Wrt, refuse_order
from .conditional.search import Search
from .fields.transport import Holder
from .first_order import FirstOrder
from .localized.dense import hold_all, hold_threshold_last
from .localized.exact import Exact
from .localized.stages import Stages
from .localized.staging import Staging, plan_stages
from .model import Model

# Conditioning finds every root along a line, at some ten simulations each. With up to this many
# jumps moving, counting "on every date" as one, that costs less than the noise that it removes.
FEW_ROOTS = 3

# Below this many runs, conditioning does not repay its compiling, unless the call is made often.
# Even then it needs as many as its pilot has, and enough to show when it must give way.
ENOUGH_TO_CONDITION, ENOUGH_IF_TUNED = 1024, 256

# Up to this many moving jumps, one field over all inputs has less noise than one for each step.
FEW_JUMPS = 8

# Stages are at their best when they hold every moving jump, each with room to move. If they must
# hold several jumps with their kinks, or more than a step has inputs, or leave some to the leak,
# then on a path this short crossings alone had half the variance over random models, and compile
# in a third of the time. On a longer one, or behind a square root, a jump's speed varies too much
# for them.
SHORT_PATH = 16

# From this many jumps, their noise in each other's terms is worth a twin's passes, given
# enough runs to repay its pilot.
MANY_EVENTS, ENOUGH_FOR_A_TWIN = 64, 4096

# In a sum of independent parts, crossings are sampled in every part at once, and their variance
# grows with the number of parts. A field's grows with its square, and is the larger past this many.
FEW_PARTS = 8

# A search for roots, or for a crossing, is repeated for each point of `at`, while a field's solve
# is shared. Past this many points only a field is affordable.
SMALL_GRID = 8

# Multiplications in a run for one field over all inputs: what costs no more than a small model
# itself, what is cheaper than sampling crossings, and what is bearable when nothing else will do.
LIGHT, CHEAP, BEARABLE = 5e3, 2e5, 2e8

# The same for the stages' solves, for each row that they hold. A stage of many rows and few inputs
# is both slow and noisy, and crossings then do better alone.
MOST_STAGE_ROWS, MOST_STAGE_WORK = 8, 600
MOST_EXACT_ROWS = 64

# A field's estimate rests on the runs that fall between two close jumps. With this product about 30
# do, and with fewer its error bar is not to be trusted, so crossings then do all the work.
LEAST_GAP_TIMES_RUNS = 75

# A run of the leak costs about this many of the main term, and a trial sets its share of the runs.
# A leak that seems small is often one that is rare, like the stalls of Heston's path, and a trial
# then misses most of it. So it gets a fair share, unless the field holds every jump that was tried.
LEAK_COST, LEAST_LEAK, LEAST_LEAK_IF_NIL = 6.0, 1 / 16, 1 / 128

# How far from a jump a field acts, in standard deviations. In one stage the pilot picks among
# three, since a narrow field gains much near a stationary point. Along a path the best lies between
# 1, for one barrier, and 2, for a count of many jumps; one in between is nearly as good for both.
ONE_STAGE_WIDTHS, PATH_WIDTH = (1.0, 0.5, 0.25), 1.4


def general(model: Model, wrt: Wrt, *, tuned: bool = False) -> list[Attempt]:
    """A `tuned` statistic is to be called often, so under `jit` both are worth compiling."""
    attempts = _Choice(model, wrt, None, True, smoothed=True, tuned=tuned).attempts()
    return [*_conditioning(model, wrt, attempts[0].staged, tuned), *attempts]


def moves_a_jump(model: Model, wrt: Wrt) -> bool:
    """Or a kink, for a derivative of second order."""
    switches = model.program.switches(scoring=True, kinks="none" if len(wrt) == 1 else "all")
    return bool(switches.rows(lambda site: site.moved_by & {*wrt}).any())


def has_few_jumps(model: Model, wrt: Wrt) -> bool:
    """Whether it conditions, or holds them with ease."""
    if len(wrt) > 1:
        # Two switches that are held exactly, twice over, in each step take minutes to compile.
        return sum(site.size > FEW_JUMPS for site in model.program.switches(kinks="all").sites) < 2
    few = _moving_jumps(model.program.switches(scoring=True), wrt) <= FEW_JUMPS
    return (few and model.program.switches().size <= FEW_JUMPS) or bool(
        _conditioning(model, wrt, True)
    )


def _conditioning(model: Model, wrt: Wrt, staged: bool, tuned: bool = False) -> list[Attempt]:
    program = model.program
    if len(wrt) > 1 or model.layout.size < 2 or model.grid > SMALL_GRID:
        return []
    if model.runs < (ENOUGH_IF_TUNED if tuned else ENOUGH_TO_CONDITION):
        return []
    # Where stages will do, a path with kinks is not worth the try: a line meets it at all angles.
    if staged and not all(site.jumps for site in program.switches(form="spread").sites):
        return []
    # A ranking or a look-up in a table has a root for each pair or entry, however few its rows.
    if not all(site.side is None for site in program.switches(kinks="none").sites):
        return []
    # A line through the inputs would cross the discrete draws that are better left to the score.
    (scored, carried), counted = program.discrete(scoring=True), program.discrete(scoring=False)[0]
    if carried or (scored != counted).any():
        return []
    search = Search(model, wrt, quick=True)
    awkward = any(site.periodic or site.in_solver for site in search.switches.sites)
    if not 0 < search.moving.sum() <= FEW_ROOTS or awkward:
        return []
    # Switches that do not move are crossed too, and one may be crossed more than once.
    slots = int(np.clip(search.switches.size + 1, 3, 2 * FEW_ROOTS + 1))
    reason = "few jumps move, and trial runs found a direction that crosses them squarely"
    return [search.attempt(slots)._replace(reason=reason, optional=not tuned)]


def crossings(
    model: Model, wrt: Wrt, *, scoring: bool, reason: str, baseline: bool = True
) -> Attempt:
    """No field: the pathwise derivative and the scores, and crossings if any jump moves."""
    moves = _moving_jumps(model.program.switches(scoring=scoring), wrt) > 0
    estimator = FirstOrder(model, wrt[0], scoring, moves, baseline=baseline)
    name = "Crossings" if moves else "the pathwise derivative"
    return Attempt(
        name + estimator.with_scores, estimator.prepare, reason if moves else "no jump moves"
    )


def crossings_of_few_events(model: Model, wrt: Wrt) -> Attempt | None:
    """A rival to stages where all tests make up a few events, as "ruin in any week" is one. A step
    with little noise of its own has huge weights, while few crossings change such a result."""
    if len(wrt) > 1 or model.grid > SMALL_GRID or _conditioning(model, wrt, True):
        return None
    program = model.program
    if _moving_jumps(program.switches(scoring=True), wrt) <= FEW_JUMPS:
        return None
    if _moving_jumps(program.switches(kinks="none", form="folded"), wrt) > FEW_JUMPS:
        return None
    return crossings(model, wrt, scoring=True, reason="many tests make up few events")


def localized(model: Model, wrt: Wrt, *, width: float | None, baseline: bool) -> list[Attempt]:
    return _Choice(model, wrt, width, baseline).attempts()


def _moving_jumps(switches: Switches, names: Wrt) -> int:
    return int(switches.rows(lambda site: site.jumps and site.moved_by & {*names}).sum())


class _Field(NamedTuple):
    description: str
    reason: str
    holder: Holder | None


@dataclasses.dataclass(frozen=True)
class _Choice:
    """Picks a field. The switches come in two forms: `plain`, as the model writes them, and
    `spread`, in which a test of a maximum is one test for each of its elements."""

    model: Model
    wrt: Wrt
    width: float | None
    baseline: bool
    smoothed: bool = False
    tuned: bool = False

    def attempts(self) -> list[Attempt]:
        """The best localized field for this derivative, and any to fall back on."""
        if len(self.wrt) > 1:
            return self.higher_order()
        attempts, carried = self.first_order(), self.model.program.discrete(scoring=True)[1]
        return [*attempts, self.spare] if carried and len(attempts) == 1 else attempts

    def _widths(self, usual: tuple[float, ...]) -> tuple[float, ...]:
        return usual if self.width is None else (self.width,)

    def _work(self, switches: Switches) -> int:
        """About the multiplications for one field over all inputs, its divergence included."""
        rows, inputs = switches.size, self.model.layout.size
        return rows * inputs * min(rows, inputs) * min(rows + 1, inputs)

    def _one_stage(self, plain: Switches, spread: Switches) -> tuple[Switches, _Field]:
        """The form with fewer switches. A lone threshold in `at` is held so that a grid shares
        the work."""
        lone = self.model.level is not None and plain.rows(lambda s: "at" in s.moved_by).sum() == 1
        switches = plain if lone or plain.size <= spread.size else spread
        holder = functools.partial(hold_threshold_last if lone else hold_all, switches)
        return switches, _Field("Localized in one stage", "the switches are few", holder)

    def _exactly(self, fields: list[_Field], leaks: bool = False) -> Attempt:
        holders, widths = [field.holder for field in fields], self._widths(ONE_STAGE_WIDTHS)
        least_gap = LEAST_GAP_TIMES_RUNS / self.model.actual_runs
        estimator = Exact(self.model, self.wrt, holders, widths, self.baseline, leaks, least_gap)
        description = ", then ".join(dict.fromkeys(field.description for field in fields))
        return Attempt(description + " with crossings" * leaks, estimator.prepare, fields[0].reason)

    def _no_field(self, reason: str) -> Attempt:
        return crossings(self.model, self.wrt, scoring=True, reason=reason, baseline=self.baseline)

    @property
    def spare(self) -> Attempt:
        """For a decision whose own noise has too little say to be scored or moved."""
        plain = FirstOrder(self.model, self.wrt[0], False, leaks=True, baseline=self.baseline)
        return Attempt("Crossings", plain.prepare, "a decision is nearly certain", optional=True)

    def first_order(self) -> list[Attempt]:
        """The first that applies of: no field, a field for a large grid, stages, one stage."""
        model, program = self.model, self.model.program
        plain = program.switches(scoring=True)
        if reason := self._against_any_field(plain):
            return [self._no_field(reason)]

        spread = program.switches(form="spread", scoring=True)
        dense, one_stage = self._one_stage(plain, spread)
        discrete, carried = program.discrete(scoring=True)
        cheap = (self._work(dense) <= CHEAP or dense.size == 1) and not carried
        few = _moving_jumps(spread, self.wrt) <= FEW_JUMPS
        if model.grid > SMALL_GRID and not discrete.any():
            return self._on_a_grid(spread, dense, one_stage if cheap else None)
        if not (cheap and few) and (attempts := self._along_a_path(spread)):
            return [attempt._replace(staged=attempt.staged and not few) for attempt in attempts]
        if self.width is None and _crowded(dense, model.layout.size):
            return [self._no_field("the jumps and kinks outnumber the inputs")]
        if not cheap:
            return [self._no_field("the switches are many, and have no inputs of their own")]
        leaks = dense.size > 1  # A lone switch is held exactly.
        if discrete.any():
            return [self._with_scores(one_stage, leaks)]
        return [self._exactly([one_stage], leaks)]

    def _against_any_field(self, plain: Switches) -> str | None:
        program, moving = self.model.program, _moving_jumps(plain, self.wrt)
        if not moving:
            return "no jump moves"
        if program.differentiable_once or any(site.in_solver for site in plain.sites):
            return "a field would need a solver's or a function's second derivatives"
        many = moving > FEW_PARTS and self.model.grid <= SMALL_GRID
        if many and self.width is None and program.sides(scoring=True).parts.count > FEW_PARTS:
            return "the result is a sum of many independent parts"
        return None

    def _on_a_grid(
        self, spread: Switches, dense: Switches, one_stage: _Field | None
    ) -> list[Attempt]:
        """After a recursion with many kinks, the last step alone holds a threshold with several
        times the variance of one stage, for a hundredth of the work."""
        attempts = []
        heavy = self._work(dense) > LIGHT
        if heavy and (last := self._in_stages(spread, self.wrt, lambda site: site.jumps)):
            attempts.append(self._exactly([last]))
        if one_stage is None:
            return [*attempts, self._no_field("no field suits the grid")]
        return [*attempts, self._exactly([one_stage])]

    def _along_a_path(self, spread: Switches) -> list[Attempt]:
        """Stages, if the model has them and they are affordable; crossings if those do better."""
        model, wrt = self.model, self.wrt
        staging = plan_stages(model, spread, lambda site: site.jumps, {*wrt}, exact=False)
        if staging is None:
            return []
        short = staging.stepwise.stages <= SHORT_PATH and not model.program.has_roots
        if short and self.width is None and not _has_room(staging, wrt):
            return [self._no_field("the path is short, and its switches crowd each other")]
        if not _affordable(staging):
            return []
        estimator = FirstOrder(
            model,
            wrt[0],
            scoring=True,
            leaks=staging.may_leak,
            field=Stages(staging, exact=False),
            layout=staging.layout,
            width=self.width or PATH_WIDTH,
            baseline=self.baseline,
        )
        name = f"Localized in {_count(staging)} stages" + " with crossings" * estimator.leaks
        name += estimator.with_scores
        staged = Attempt(name, estimator.prepare, "each switch has inputs of its own", staged=True)
        attempts = [staged] if estimator.leaks else [staged, self.spare]
        if staging.stepwise.has_flags or (twin := self._twin()) is None:
            return attempts
        # A twin may give NaN where the model does not, so the stages alone come after it.
        smoothed = staged._replace(
            description=name + ", and a smoothed twin",
            prepare=dataclasses.replace(estimator, twin=twin).prepare,
            optional=not self.tuned,
        )
        return [smoothed, *attempts]

    def _twin(self) -> Twin | None:
        """For a path with many events, and no flag that ends them, as a barrier's does. Where the
        likelihood ratio applies, the twin is its."""
        model, program = self.model, self.model.program
        if not self.smoothed or model.runs < ENOUGH_FOR_A_TWIN or model.grid * program.size > 1:
            return None
        events = _moving_jumps(program.switches(kinks="none", form="folded"), self.wrt)
        if events < MANY_EVENTS or model.scored or program.discrete(scoring=True)[0].any():
            return None
        return None if program.held(self.wrt[0], 1) else program.twin()

    def _with_scores(self, field: _Field, leaks: bool) -> Attempt:
        estimator = FirstOrder(
            self.model,
            self.wrt[0],
            scoring=True,
            leaks=leaks,
            field=field.holder,
            width=self.width or ONE_STAGE_WIDTHS[0],
            baseline=self.baseline,
        )
        name = field.description + " with crossings" * leaks + estimator.with_scores
        return Attempt(name, estimator.prepare, field.reason)

    def _in_stages(
        self,
        switches: Switches,
        names: Wrt,
        binding: Callable[[Switch], bool],
        held: Callable[[Switch], bool] | None = None,
    ) -> _Field | None:
        staging = plan_stages(self.model, switches, binding, {*names}, exact=True, held=held)
        if staging is None or staging.most_rows > MOST_EXACT_ROWS:
            return None
        name = (
            f"Localized in {_count(staging)} stages"
            if staging.blocks
            else "Localized on the last step"
        )
        return _Field(name, "each switch has inputs of its own", Stages(staging, exact=True))

    def higher_order(self) -> list[Attempt]:
        """Crossings are of first order, so here every switch must be held, in each order."""
        program = self.model.program
        if program.differentiable_once or any(site.in_solver for site in program.switches().sites):
            reason = (
                "a solver's steps, or `gammainc` in its shape, have none. Difference "
                "the gradient, with one key on both sides."
            )
            raise refuse_order("Localized", self.wrt, reason)
        orders = [
            self._exact_fields(later=False),
            *[self._exact_fields(later=True)] * (len(self.wrt) - 1),
        ]
        rounds = range(max(map(len, orders)))
        return [self._exactly([each[min(k, len(each) - 1)] for each in orders]) for k in rounds]

    def _exact_fields(self, *, later: bool) -> list[_Field]:
        """The first order holds the jumps. Its term jumps at kinks, so later orders hold those."""
        program, names = self.model.program, self.wrt[1:] if later else self.wrt[:1]
        kinks, fields = "all" if later else "feeding", []

        def binding(site: Switch) -> bool:
            return site.jumps or later

        plain = program.switches(kinks=kinks)
        if not plain.rows(lambda site: binding(site) and site.moved_by & {*names}).any():
            return [_Field("the pathwise derivative", "no jump moves", None)]
        spread = program.switches(kinks=kinks, form="spread")
        dense, one_stage = self._one_stage(plain, spread)
        many = spread.rows(lambda site: site.jumps and site.moved_by & {*names}).sum() > FEW_JUMPS

        # A first order in `at` moves the last step alone, and leaves a term that jumps at that
        # step's kinks only. So the kinks of the earlier steps need not be held.
        lone = self.wrt[0] == "at" and len(self.wrt) == 2 and program.size == 1
        lone = lone and program.switches(kinks="none", form="spread").size == 1
        if lone and self._work(dense) > LIGHT:
            fields += [self._in_stages(spread, names, binding, lambda site: site.jumps)]
        elif many or self._work(dense) > CHEAP:
            fields += [self._in_stages(spread, names, binding)]
        fields += [one_stage] if self._work(dense) <= BEARABLE else []
        if not any(fields):
            reason = (
                f"the {dense.size} jumps and kinks fall into no steps, and are too many to hold at "
                "once. Take a finite difference of the gradient, with one key on both sides."
            )
            raise refuse_order("Localized", self.wrt, reason)
        return [field for field in fields if field]


def _count(staging: Staging) -> int:
    return staging.stepwise.stages * (staging.blocks.rows.shape[1] if staging.blocks else 1)


def _crowded(switches: Switches, inputs: int) -> bool:
    """Where more switches meet than there are inputs, no field holds them all, and one that tries
    has huge weights. Jumps alone are often parallel, but a kink meets the jump that it bends."""
    bent = not all(site.jumps for site in switches.sites)
    return bent and switches.size > max(inputs, FEW_JUMPS)


def _has_room(staging: Staging, wrt: Wrt) -> bool:
    """Whether a stage holds one switch, or else all moving jumps: a lone one with its kinks, as in
    a queue, or several that each have an input of their own."""
    assert staging.blocks is not None
    held = {staging.stepwise.sites[k] for k in staging.lags}
    left = [site for k, site in enumerate(staging.sites) if k not in held]
    leaves_one = any(site.jumps and site.moved_by & {*wrt} for site in left)
    rows, inputs = len(staging.blocks.rows), len(staging.blocks.inputs)
    roomy = staging.held.sum() == 1 or (rows <= inputs and all(staging.held))
    return rows == 1 or (roomy and not leaves_one)


def _affordable(staging: Staging) -> bool:
    assert staging.blocks is not None
    rows, inputs = len(staging.blocks.rows), len(staging.blocks.inputs)
    return (
        rows <= MOST_STAGE_ROWS
        and rows * min(rows, inputs) * min(inputs, rows + 8) ** 2 <= MOST_STAGE_WORK
    )
