"""Means of a method's terms: what every statistic is put together from."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from ..._average import (
    FEW_RUNS,
    MOST_PER_RUN,
    Allocation,
    Averaging,
    Noisy,
    Ranked,
    Stream,
    WeightedRanks,
    linear_averaging,
    mean_of_remainder,
)
from ..._errors import NOT_FINITE, Fault, Faults, merge, occurred
from ..._methods import (
    LEAK_COST,
    LEAST_LEAK,
    LEAST_LEAK_IF_NIL,
    Attempt,
    Estimator,
    Model,
    Sample,
    Spacing,
    Term,
    Wrt,
    across,
    first,
    over,
    short_pilot,
    typical,
    weighted_sample,
)
from ..._samplers import MonteCarlo
from ..._switches import Params
from ..options import Options
from .auditing import Audit, diagnosis, examine

Grid = dict[str, Array]

# A leak's search costs far more than its gradient, and is fastest on a whole batch. So its
# gradient is held for each run up to this length.
_MOST_PER_LEAK_RUN = 1024

# On a longer grid, few runs at its ends are to be expected, and the error bars show it.
_MOST_WATCHED = 2

_PILOT_SEED = 0x9E3779B9


class Settings(NamedTuple):
    """What earlier tries of a call have taught.

    Attributes:
        caps: The steps allowed to each open-ended loop.
        skipped: The labels of the attempts that were found wanting.
        diagnose: Whether to look for the source of a NaN, in place of estimating anything.
        traced: Whether this is under the user's `jit`, so that there is no second try.
        threaded: Whether the call is run in pieces, with its sums shared among threads.
        choice: The default method's candidate to take.
        measured: Whether its variance is wanted, even if the call asks for no error.
        only_runs: If the program is for one trial only, its runs. It is then compiled in haste.
    """

    caps: tuple[int, ...] = ()
    skipped: frozenset[str] = frozenset()
    diagnose: bool = False
    traced: bool = False
    threaded: bool = False
    choice: str | None = None
    measured: bool = False
    only_runs: int = 0


def n_groups(options: Options, elements: int, parameters: int) -> int:
    """The independent groups of runs whose spread gives the error of a result of this size.

    Each group holds a copy of the result, so a large result has few, but at least 64.
    """
    if options.sampler.replicates > 1:
        return options.sampler.replicates
    most = 64 if parameters > MOST_PER_RUN else min(max(2**18 // elements, 64), 4096)
    return 2 ** min(most.bit_length() - 1, (options.n_samples - 1).bit_length())


def pilot_draws(params: Params, dim: int, count: int, head: int) -> Sample:
    """They are the same for every key, so what is learnt from them can be kept for the next.

    The `head` runs are made apart, so that XLA can drop the others if no more are used.
    """
    # Tied to the parameters, or XLA would work the draws out as it compiles, and slowly.
    seed = jax.lax.optimization_barrier((np.uint32(_PILOT_SEED), params))[0]
    key = jax.random.key(seed, impl="threefry2x32")

    def runs(start: int, stop: int) -> Sample:
        bits = MonteCarlo().bits(key, dim, count, start, stop - start)
        return jax.vmap(Sample.of, 1, axis_size=stop - start)(bits)

    if not 0 < 8 * head <= count:
        return runs(0, count)
    return jax.tree.map(lambda *xs: jnp.concatenate(xs), runs(0, head), runs(head, count))


def pilot_bits(key: PRNGKeyArray, dim: int, count: int) -> Array:
    return MonteCarlo().bits(jax.random.fold_in(key, 1), dim, count, 0, count).T


class Moments:
    """One call's draws. Every mean that it takes comes from the same ones.

    If `pooled`, no error is wanted, so a mean may be summed in one group.
    """

    def __init__(
        self,
        options: Options,
        key: PRNGKeyArray,
        params: Params,
        dim: int,
        groups: int,
        pooled: bool,
        settings: Settings,
        runs: Array | None,
    ):
        self.options, self.settings, self._pooled = options, settings, pooled
        axes = () if options.mesh is None else options.mesh.axis_names
        self.stream = Stream(
            options.sampler,
            key,
            dim,
            options.n_samples,
            groups,
            options.batch_size,
            axes,
            options.progress,
            settings.threaded,
            runs,
        )
        # A thirty-second of the runs, within bounds, and fewer of a model with many inputs.
        size = max(min(options.n_samples // 32, 4096, max(2**18 // dim, 512), 2**23 // dim), 256)
        head = short_pilot(options.n_samples)
        self.pilot = pilot_draws(params, dim, 2 ** (size.bit_length() - 1), head)
        self.watched = False  # Whether the error bars are wanted, and so are to be tested.
        self.faults: Faults = {}
        self.taken: list[tuple[Model, Wrt, Grid, Attempt]] = []
        self._findings: dict[tuple[Model, bool], tuple[Faults, Spacing]] = {}

    def flag(self, fault: Fault, count: Array) -> None:
        self.faults = merge(self.faults, {fault: count})

    def rank(self, model: Model) -> Ranked:
        """The model's `level` in every run."""
        level = functools.partial(model.level or model.outcome, model.params)

        def run(bits: Array) -> tuple[Array, Array | None]:
            centres = model.centres
            sample, weight = (
                (Sample.of(bits), None) if centres is None else weighted_sample(centres, bits)
            )
            return level(model.draw(model.params, sample)), weight

        ranked = (Ranked if model.centres is None else WeightedRanks)(self.stream, run)
        self.faults = merge(self.faults, self._final(ranked.faults))
        return ranked

    def mean(self, model: Model, wrt: Wrt, grid: Grid | None = None) -> Noisy:
        """A derivative of the model's mean, with axes (grid, outputs, one for each order)."""
        method, settings = self.options.method, self.settings
        attempts = [diagnosis(model, wrt)] if settings.diagnose else method.plan(model, wrt)
        labelled = [(attempt, f"{len(self.taken)}: {k}") for k, attempt in enumerate(attempts)]
        left = [
            (attempt, label)
            for attempt, label in labelled
            if settings.diagnose
            or not (label in settings.skipped or (settings.traced and attempt.optional))
        ]
        self.taken.append((model, wrt, grid or {}, left[0][0]))
        audit = self._audit(model, wrt, grid or {}, any(each.finds_jumps for each, _ in left))

        def run(index: int) -> tuple[Noisy, Faults]:
            attempt, label = left[index]
            last = index == len(left) - 1
            mean, faults = _over(grid, lambda at: self._run(model, wrt, attempt, audit, at, last))
            return mean, self._final(faults) if last else _superseded(faults, label)

        mean, faults = run(0)
        for index in range(1, len(left) if settings.traced else 0):
            retry = occurred(faults, "retry")
            kept = {fault: count for fault, count in faults.items() if fault.kind != "retry"}
            mean, faults = _only_if(retry, functools.partial(run, index), mean)
            faults = merge(kept, faults)
        self.faults = merge(self.faults, faults, self._final(audit.faults(mean)) if audit else {})
        return mean

    def _audit(self, model: Model, wrt: Wrt, grid: Grid, search: bool) -> Audit | None:
        if not wrt or self.settings.diagnose:
            return None
        method = self.options.method
        if (model, search) not in self._findings:
            middle = {name: values[len(values) // 2] for name, values in grid.items()}
            params = model.params | middle
            self._findings[model, search] = examine(model, method, params, self.pilot, search)
        return Audit(model, method, wrt, self._findings[model, search])

    def _run(
        self,
        model: Model,
        wrt: Wrt,
        attempt: Attempt,
        audit: Audit | None,
        point: Params,
        last: bool,
    ) -> tuple[Noisy, Faults]:
        # Each point of a grid has a pilot of its own, so a large grid takes a small one.
        pilot = first(self.pilot, max(256, 2**14 >> model.grid.bit_length()))
        params = model.params | point
        estimator = attempt.prepare(params, pilot)
        faults = estimator.faults
        if audit:
            estimator = audit.watched(estimator, params)
            faults = merge(faults, audit.too_close(estimator))
        directions = [typical(model.params, name) for name in wrt]
        # On a grid, a loop that could stop early would make each point draw its own uniforms.
        stop = None if last or model.grid > 1 else occurred(merge(faults), "retry")
        watched = self.watched and model.grid <= _MOST_WATCHED
        usual = 0.0 if wrt or model.centres is None else _usual(model, params, pilot)

        def averaging(term: Term, stream: Stream, most_per_run: int = MOST_PER_RUN) -> Averaging:
            of_bits = on_bits(term, estimator, model, usual)
            return linear_averaging(
                stream,
                of_bits,
                directions,
                _backwards(model, wrt),
                model.grid,
                stop,
                most_per_run,
                watched,
            )

        mean, more = self._averaged(estimator, averaging)
        mean = mean._replace(value=mean.value + usual)
        if audit:
            mean = audit.widened(mean, estimator, params, pilot)
        return mean, merge(faults, more)

    def _averaged(self, estimator: Estimator, averaging: Callable) -> tuple[Noisy, Faults]:
        if estimator.leak is not None:
            mean, faults = averaging(estimator.term, self.stream)(self.stream.runs)
            leak, more = mean_of_remainder(
                self.stream,
                functools.partial(averaging, estimator.leak, most_per_run=_MOST_PER_LEAK_RUN),
                mean,
                Allocation(LEAK_COST, LEAST_LEAK, LEAST_LEAK_IF_NIL),
            )
            # It is the part with more of the variance whose error bar must be sound.
            larger = jnp.sum(leak.spread > mean.spread) > jnp.sum(leak.spread < mean.spread)
            for counts, matters in ((faults, ~larger), (more, larger)):
                counts.update({FEW_RUNS: counts[FEW_RUNS] * matters} if FEW_RUNS in counts else {})
            return Noisy(mean.value + leak.value, mean.deviations + leak.deviations), merge(
                faults, more
            )
        if not self._pooled:
            return averaging(estimator.term, self.stream)(self.stream.runs)
        pooled = dataclasses.replace(self.stream, groups=1)
        mean, faults = averaging(estimator.term, pooled)(pooled.runs)
        return Noisy(mean.value, jnp.zeros((self.stream.groups, *mean.value.shape))), faults

    def _final(self, faults: Faults) -> Faults:
        """With no attempt left, a call to retry is an error."""

        def final(fault: Fault) -> Fault:
            if fault == NOT_FINITE and self.settings.traced and self.settings.caps:
                return Fault(
                    "In {count} samples a while_loop reached its cap of "
                    f"{max(self.settings.caps):,} steps, or the model gave NaN. "
                    "Under `jit` the cap cannot be raised: pass a "
                    "larger `max_steps=`, or call the statistic once outside `jit`, to find the "
                    "cap or the line that makes the NaN."
                )
            return fault.final

        return {final(fault): count for fault, count in faults.items()}


def _usual(model: Model, params: Params, pilot: Sample) -> Array:
    """What most runs give. Unless it is taken off, the weights' noise would drown 1 - 1e-6."""
    return jnp.median(over(first(pilot, 64), functools.partial(model.run, params)), axis=0)


def on_bits(term: Term, estimator: Estimator, model: Model, usual: Array | float = 0.0) -> Callable:
    """One of the estimator's terms on a run's uniforms; with centres, less `usual` and weighted."""
    if model.centres is None or term is estimator.leak:
        return lambda bits, directions: term(Sample.of(bits), directions)
    centres = across(model.centres, estimator.integrated)

    def weighted(bits: Array, directions: Sequence) -> tuple[Array, Faults]:
        sample, weight = weighted_sample(centres, bits)
        value, faults = term(sample, directions)
        return weight * (value if directions else value - usual), faults

    return weighted


def _backwards(model: Model, wrt: Wrt) -> int | None:
    """Reverse mode takes one pass for each result, and forward mode one for each parameter."""
    parameters = sum(leaf.size for leaf in model.params["theta"])
    results = model.grid * math.prod(jax.eval_shape(model.run, model.params, model.example).shape)
    return wrt.index("theta") if "theta" in wrt and results <= parameters else None


def _over(grid: Grid | None, fn: Callable[[Params], tuple[Noisy, Faults]]) -> tuple[Noisy, Faults]:
    if grid and len(grid["at"]) > 1:
        mean, faults = jax.vmap(fn)(grid)
        return Noisy(mean.value, mean.deviations.swapaxes(0, 1)), merge(faults)
    mean, faults = fn({name: values[0] for name, values in (grid or {}).items()})
    return Noisy(mean.value[None], mean.deviations[:, None]), faults


def _superseded(faults: Faults, label: str) -> Faults:
    """If this attempt gives way, that alone is reported."""
    retry = occurred(faults, "retry")
    kept = {f: jnp.where(retry, 0, count) for f, count in faults.items() if f.kind != "retry"}
    return merge(kept, {Fault(label, "retry"): retry})


def _only_if(
    needed: Bool[Array, ""], fn: Callable[[], tuple[Noisy, Faults]], otherwise: Noisy
) -> tuple[Noisy, Faults]:
    # Under `vmap` a `cond` runs both branches, while a loop runs only if some element needs it.
    faults: Sequence[Fault] = jax.eval_shape(fn := jax.jit(fn, inline=True))[1]
    start = needed, (otherwise, dict.fromkeys(faults, jnp.zeros((), jnp.uint32)))
    return jax.lax.while_loop(lambda s: s[0], lambda _: (jnp.asarray(False), fn()), start)[1]
