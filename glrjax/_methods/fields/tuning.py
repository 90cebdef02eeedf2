"""Baselines and widths, chosen on pilot draws so that they bring no bias.

A weight has mean zero, so any multiple of it may be taken off a term. That is done by mixing the
outcome with a control, whose mean has no derivative, before the derivative is taken.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._errors import Faults
from ..base import over, total
from ..model import Sample


class Mixture(Protocol):
    """What to differentiate, made from the outcome and the control, and the field's width."""

    @property
    def width(self) -> Float[Array, ""]: ...

    def mix(self, value: Array, control: Array) -> Array: ...


class Tuned(NamedTuple):
    """The estimator itself."""

    width: Float[Array, ""]
    baseline: Float[Array, "#outputs"]

    def mix(self, value: Array, control: Array) -> Array:
        return value - self.baseline * control


class WeightOnly(NamedTuple):
    """The control alone, for a check that its mean is zero."""

    width: Float[Array, ""]

    def mix(self, value: Array, control: Array) -> Array:
        return control


class BothParts(NamedTuple):
    """The outcome above the control, for fitting the baseline."""

    width: Float[Array, ""]

    def mix(self, value: Array, control: Array) -> Array:
        return jnp.stack([value, control])


class Trial(NamedTuple):
    values: Float[Array, "*runs outputs"]
    parts: Float[Array, "*runs parts outputs"]


def fit_baseline(
    values: Float[Array, "runs outputs"],
    terms: Float[Array, "runs outputs"],
    controls: Float[Array, "runs outputs"],
) -> Float[Array, " outputs"]:
    """The `b` within the range of `values` for which `terms - b * controls` varies least."""
    usable = jnp.isfinite(terms) & jnp.isfinite(controls)
    terms, controls = jnp.where(usable, terms, 0), jnp.where(usable, controls, 0)
    size = jnp.max(jnp.abs(controls), axis=0, keepdims=True)
    controls = controls / jnp.where(size > 0, size, 1)
    b = jnp.sum(terms * controls, axis=0) / (jnp.sum(controls**2, axis=0) * size[0])
    b = jnp.clip(jnp.where(size[0] > 0, b, values.mean(axis=0)), values.min(0), values.max(0))
    return jnp.where(jnp.isfinite(b), b, 0)


def tune(
    pilot: Sample,
    run: Callable[[Sample, Array], tuple[Trial, Faults]],
    widths: Sequence[float],
    baseline: bool,
    shared: bool,
) -> tuple[Tuned, Faults]:
    """The first of the widths, unless another has clearly less variance, and its baseline.

    If the baseline is `shared`, it is fitted to the last output and serves for all.
    """
    # The pilot is repeated for each width in one batch, so that the estimator is compiled once.
    choices = jnp.asarray(widths, float)
    runs = jax.tree.map(lambda leaf: jnp.concatenate([leaf] * len(widths)), pilot)
    trials, faults = over((runs, jnp.repeat(choices, len(pilot.noise))), lambda pair: run(*pair))
    outputs = slice(-1, None) if shared else slice(None)
    values, parts = (x.reshape(len(widths), -1, *x.shape[1:])[..., outputs] for x in trials)

    # With a baseline b, a run's estimate is `term - b * control`.
    terms, controls = parts[:, :, 0], parts[:, :, 1]
    b = jax.vmap(fit_baseline)(values, terms, controls) * float(baseline)
    best = least_variance(terms - b[:, None] * controls, choices)
    return Tuned(choices[best], b[best, 0] if shared else b[best]), total(faults)


def least_variance(terms: Float[Array, "widths runs outputs"], widths: Array) -> Array:
    """A narrow field that few runs enter looks good on a pilot, so it is given three handicaps."""
    terms -= terms.mean(axis=1, keepdims=True)
    squares = jnp.nan_to_num(terms / jnp.abs(terms).max(axis=(0, 1), keepdims=True)) ** 2
    # Each variance is raised by two of its own standard errors,
    bounds = squares.sum(axis=1) + 2 * jnp.sqrt(jnp.sum(squares**2, axis=1))
    # and by a fifth for each halving of the width, which also makes Sobol points help less;
    scores = jnp.nan_to_num(bounds / bounds[:1], nan=1).mean(axis=1) / widths**0.25
    # and at least eight runs must come within a tenth of the largest term.
    entered = jnp.sum(squares > 0.01 * squares.max(axis=1, keepdims=True), axis=1).max(axis=1)
    return jnp.argmin(jnp.where((entered >= 8) | (widths == widths[0]), scores, jnp.inf))
