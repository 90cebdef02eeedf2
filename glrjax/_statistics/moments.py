"""Means of a method's terms: what every statistic is put together from."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from .._average import MOST_PER_RUN, Noisy, Ranked, Stream, linear_mean
from .._errors import Fault, Faults, merge, occurred
from .._methods import Attempt, Model, Sample, Wrt, along, first, typical
from .._samplers import MonteCarlo
from .._switches import Params
from .options import Options

Grid = dict[str, Array]

# The attempts already found wanting, or None to have the compiled code try each in turn.
Skip = frozenset[str] | None


_IMPOSSIBLE = Fault(
    "theta moves a probability that is exactly 0 or 1. No run draws the outcome that it would make "
    "possible, so its derivative cannot be estimated. Keep the probability strictly inside (0, 1)."
)


def n_groups(options: Options, elements: int, parameters: int) -> int:
    """The independent groups of runs whose spread gives the error of a result of this size."""
    if options.sampler.replicates > 1:
        return options.sampler.replicates
    most = 64 if parameters > MOST_PER_RUN else min(max(2**18 // elements, 64), 4096)
    return 2 ** min(most.bit_length() - 1, (options.n_samples - 1).bit_length())


def pilot_draws(key: PRNGKeyArray, dim: int, count: int) -> Sample:
    bits = MonteCarlo().bits(jax.random.fold_in(key, 1), dim, count, 0, count)
    return jax.vmap(Sample.of, 1, axis_size=count)(bits)


class Moments:
    """One call's draws. Every mean that it takes comes from the same ones."""

    def __init__(self, options: Options, key: PRNGKeyArray, dim: int, groups: int, skip: Skip):
        self.options, self.skip = options, skip
        axes = () if options.mesh is None else options.mesh.axis_names
        self.stream = Stream(
            options.sampler,
            jax.random.fold_in(key, 0),
            dim,
            options.n_samples,
            groups,
            options.batch_size,
            axes,
            options.progress,
        )
        size = 2 ** (min(max(options.n_samples // 64, 256), 1024).bit_length() - 1)
        self.pilot = pilot_draws(key, dim, size)
        self.faults: Faults = {}
        self.taken: list[tuple[Model, Wrt, Grid, Attempt]] = []

    def flag(self, fault: Fault, count: Array) -> None:
        self.faults = merge(self.faults, {fault: count})

    def rank(self, model: Model) -> Ranked:
        """The model's `level` in every run."""
        level = functools.partial(model.level or model.outcome, model.params)
        ranked = Ranked(self.stream, lambda bits: level(model.draw(model.params, Sample.of(bits))))
        self.faults = merge(self.faults, _final(ranked.faults))
        return ranked

    def mean(self, model: Model, wrt: Wrt, grid: Grid | None = None) -> Noisy:
        """A derivative of the model's mean, with axes (grid, outputs, one for each order)."""
        attempts = self.options.method.plan(model, wrt)
        if "theta" in wrt and model.scored:
            self.flag(_IMPOSSIBLE, _moves_the_impossible(model))
        labels = [f"{len(self.taken)}: {index}" for index in range(len(attempts))]
        left = [(a, b) for a, b in zip(attempts, labels, strict=True) if b not in (self.skip or ())]
        self.taken.append((model, wrt, grid or {}, left[0][0]))

        def run(index: int) -> tuple[Noisy, Faults]:
            attempt, label = left[index]
            last = index == len(left) - 1
            mean, faults = _over(grid, lambda point: self._run(model, wrt, attempt, point, last))
            return mean, _final(faults) if last else _superseded(faults, label)

        mean, faults = run(0)
        for index in range(1, len(left) if self.skip is None else 0):
            retry = occurred(faults, "retry")
            kept = {fault: count for fault, count in faults.items() if fault.kind != "retry"}
            mean, faults = _only_if(retry, functools.partial(run, index), mean)
            faults = merge(kept, faults)
        self.faults = merge(self.faults, faults)
        return mean

    def _run(
        self, model: Model, wrt: Wrt, attempt: Attempt, point: Params, last: bool
    ) -> tuple[Noisy, Faults]:
        params = model.params | point
        term, faults, _ = attempt.prepare(
            params, first(self.pilot, max(256, 2**14 >> model.grid.bit_length()))
        )
        directions = [typical(model.params, name) for name in wrt]
        mean, more = linear_mean(
            self.stream,
            lambda bits, directions: term(Sample.of(bits), directions),
            directions,
            _backwards(model, wrt),
            model.grid,
            None if last else occurred(merge(faults), "retry"),
        )
        return mean, merge(faults, more)


def _moves_the_impossible(model: Model) -> Bool[Array, ""]:
    def masses(params: Params) -> list[Array]:
        return [part.law.impossible() for part in model.draws(params).discrete]

    rates = along(masses, model.params, typical(model.params, "theta"))[1]
    return jnp.stack([jnp.any(rate != 0) for rate in rates]).any()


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


def _final(faults: Faults) -> Faults:
    """With no attempt left, a call to retry is an error."""
    return {
        dataclasses.replace(fault, kind="error") if fault.kind == "retry" else fault: count
        for fault, count in faults.items()
    }


def _superseded(faults: Faults, label: str) -> Faults:
    """If this attempt gives way, that alone is reported."""
    retry = occurred(faults, "retry")
    kept = {f: jnp.where(retry, 0, count) for f, count in faults.items() if f.kind != "retry"}
    return merge(kept, {Fault(label, "retry"): retry})


def _only_if(
    needed: Bool[Array, ""], fn: Callable[[], tuple[Noisy, Faults]], otherwise: Noisy
) -> tuple[Noisy, Faults]:
    # Under `vmap` a `cond` runs both branches, while a loop still runs only if some lane needs it.
    faults: Sequence[Fault] = jax.eval_shape(fn := jax.jit(fn, inline=True))[1]
    start = needed, (otherwise, dict.fromkeys(faults, jnp.zeros((), jnp.uint32)))
    return jax.lax.while_loop(lambda s: s[0], lambda _: (jnp.asarray(False), fn()), start)[1]
