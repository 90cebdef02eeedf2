"""Checks that run beside an estimator, and the search for the line that makes a NaN."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._average import Noisy
from ..._errors import IMPOSSIBLE, NOT_FINITE, Fault, Faults, merge
from ..._methods import (
    AT_A_JUMP,
    AbstractMethod,
    Attempt,
    Direction,
    Estimator,
    Model,
    Sample,
    Spacing,
    Wrt,
    along,
    closest_at,
    find_hidden_jumps,
    first,
    misplacement,
    over,
    parted,
    typical,
)
from ..._switches import Params, Sides

# With fewer runs than this, as in an optimizer's steps, a search for hidden jumps would cost
# more than they do. It is then made only if there is an operation behind which a jump could hide.
_ALWAYS_SEARCHED = 1024
_FEW_RUNS, _MANY_RUNS = 32, 128  # Of the pilot, to be searched.

CUT_SHORT = Fault("A loop reached its cap.", "warning")

_TOO_CLOSE = Fault(
    "The precision is running out for this method: two jumps run side by side, or rounding moves "
    "one, within the distance that it can resolve. Leave "
    'out `method=`, or use jax.config.update("jax_enable_x64", True).',
    "retry",
)

_INFINITE = Fault(
    "The derivative is infinite: theta moves the argument of a square root or another root where "
    "it is exactly zero, or that of arcsin or arccos where it is 1. Keep it away from there."
)


def _is_read(model: Model, method: AbstractMethod) -> bool:
    return method.reads_model and model.phi is None and model.readable


def _sides(model: Model, method: AbstractMethod) -> Sides | None:
    """The switches to watch, unless the method looks for none, or the model can have none."""
    if not _is_read(model, method) or model.program.scores_only or not model.layout.size:
        return None
    return model.program.sides(scoring=True, kinks="feeding", form="listed")


def examine(
    model: Model, method: AbstractMethod, params: Params, pilot: Sample, jumps: bool
) -> tuple[Faults, Spacing]:
    """What the pilot's runs say about a model and, if asked, its `jumps`, for every derivative."""
    faults = _infinite_slopes(model, params, pilot) if _is_read(model, method) else {}
    if not jumps or (sides := _sides(model, method)) is None:
        return faults, Spacing()
    search = model.runs >= _ALWAYS_SEARCHED or bool(model.program.doubtful_lines)
    runs = first(pilot, _MANY_RUNS if model.runs >= 8 * _ALWAYS_SEARCHED else _FEW_RUNS)
    more, spacing = find_hidden_jumps(model, sides, params, runs, search=search)
    return faults | more, spacing


def _infinite_slopes(model: Model, params: Params, pilot: Sample) -> Faults:
    if not model.program.has_roots or (graph := model.program.exposing_infinite_slopes()) is None:
        return {}
    runs = first(pilot, _MANY_RUNS if model.runs >= _ALWAYS_SEARCHED else _FEW_RUNS)
    # Each parameter moves by itself times a power of two, unlike its neighbours'. A tangent then
    # rounds as its value does, so that of `end - n * (end / n)` is zero wherever that is.
    sizes, count = [leaf.size for leaf in params["theta"]], len(runs.noise)
    powers = np.split(2.0 ** (np.arange(sum(sizes)) % 17 - 8), np.cumsum(sizes)[:-1])
    direction = {
        "theta": [
            jnp.where(leaf == 0, 1, leaf) * power.reshape(leaf.shape).astype(leaf.dtype)
            for leaf, power in zip(params["theta"], powers, strict=True)
        ]
    }

    def result(run: tuple[Sample, Array]) -> Array:
        point, change = model.split(params, run[0]), jax.tree.map(lambda x: run[1] * x, direction)
        return along(lambda p: graph(*jax.tree.leaves((p, *point)))[0], params, change)[0]

    # Each run is made with theta standing still and moving, by the same code, which rounds alike.
    twice = jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf]), runs)
    still, moving = jnp.split(over((twice, jnp.arange(2 * count) >= count), result), 2)
    # One run may land on zero by rounding.
    return {_INFINITE: jnp.sum(jnp.any((still != moving) & (still == still), axis=1)) > 1}


class Audit:
    """Applies the `findings` of `examine` to the estimators of one derivative."""

    def __init__(
        self, model: Model, method: AbstractMethod, wrt: Wrt, findings: tuple[Faults, Spacing]
    ):
        self._model, self._wrt, self._read = model, wrt, _is_read(model, method)
        self._method, (self._faults, spacing) = method, findings
        if "theta" not in wrt:
            self._faults = {
                f: n for f, n in self._faults.items() if f not in (_INFINITE, AT_A_JUMP)
            }
        # Jumps that coincide need to be parted only for a derivative in theta.
        self._spacing = parted(spacing) if "theta" in wrt else spacing._replace(nudge=None)

    def watched(self, estimator: Estimator, params: Params) -> Estimator:
        """The estimator, adapted to the spacing of the jumps, and also running the model's
        assertions, which its program leaves out."""
        if estimator.adapted:
            estimator = estimator.adapted(self._spacing)
        if not (self._read and self._model.program.asserts):
            return estimator

        def term(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
            value, faults = estimator.term(sample, directions)
            return value, merge(
                faults, {NOT_FINITE: jnp.isnan(self._model.run(params, sample)).any()}
            )

        return estimator._replace(term=term)

    def too_close(self, estimator: Estimator) -> Faults:
        """An estimator with a leak makes up for most of the confusion itself."""
        if estimator.leak or not estimator.resolution:
            return {}
        blurred = self._spacing.blur > estimator.most_blur
        return {_TOO_CLOSE: (_confusion(estimator, self._spacing.closest) > 0.003) | blurred}

    def widened(self, mean: Noisy, estimator: Estimator, params: Params, pilot: Sample) -> Noisy:
        """With an error bar that also holds what rounding may do.

        A jump that is misplaced by a small part of a standard deviation has a density that is off
        by about that share of itself.
        """
        model, spacing, closest = self._model, self._spacing, self._spacing.closest
        if model.grid > 1 and (sides := _sides(model, self._method)):
            # The findings are those of the grid's middle. This point may be beside another jump.
            closest = closest_at(model, sides, params, first(pilot, _FEW_RUNS), spacing.blur)
        share = misplacement(spacing) + jnp.minimum(4 * _confusion(estimator, closest), 1)
        return mean.widened(share * jnp.abs(mean.value))

    def faults(self, mean: Noisy) -> Faults:
        faults = dict(self._faults)
        if "theta" in self._wrt and self._model.scored:
            faults[IMPOSSIBLE] = _moves_the_impossible(self._model)
        return faults


def _confusion(estimator: Estimator, closest: Array | float) -> Array:
    """The share of two close jumps that the estimator credits to the wrong one."""
    return jnp.square(estimator.resolution / closest)


def _moves_the_impossible(model: Model) -> Bool[Array, ""]:
    def masses(params: Params) -> list[Array]:
        return [part.law.impossible() for part in model.draws(params).discrete]

    rates = along(masses, model.params, typical(model.params, "theta"))[1]
    return jnp.stack([jnp.any(rate != 0) for rate in rates]).any()


def diagnosis(model: Model, wrt: Wrt) -> Attempt:
    """In place of an estimator: counts, line by line, the NaNs that reach the result or a test."""

    def prepare(params: Params, pilot: Sample) -> Estimator:
        lines, born = model.program.first_nans() if model.readable else ([], None)

        def term(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
            value, point = model.run(params, sample), model.split(params, sample)
            bad = ~jnp.isfinite(value).all()
            if born and wrt:
                bad |= jnp.isnan(model.program.switches(kinks="none")(params, *point)).any()
            short = jnp.asarray(False)
            if model.cut_short:
                short = model.cut_short(params, model.draw(params, sample))
            bad &= ~short
            flags = born(params, *point) & bad if born else jnp.zeros(0, bool)
            named = [{_made_at(line): flags[k]} for k, line in enumerate(lines)]
            unnamed = Fault(NOT_FINITE.message + " ")  # It sorts after every named one.
            return jnp.zeros_like(value), merge(
                *named, {unnamed: bad & ~flags.any(), CUT_SHORT: short}
            )

        return Estimator(term, {})

    return Attempt("a search for NaN", prepare)


def _made_at(line: str) -> Fault:
    return Fault(
        f"In {{count}} samples the operation at {line} gives NaN or infinity, which reaches the "
        "result or a comparison. Keep its argument inside its domain, as by jnp.maximum(x, 0), or "
        "choose another value there with jnp.where."
    )
