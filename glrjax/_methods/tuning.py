"""Baselines and widths, chosen on pilot draws so that they bring no bias.

A weight has mean zero, so any multiple of it may be taken off a term. A recipe says which
multiples, by mixing the outcome with a control before the derivative is taken.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._errors import Faults
from .base import over, total
from .model import Sample


class Recipe(Protocol):
    """Only a localized field has a use for the width."""

    @property
    def width(self) -> Float[Array, ""]: ...

    def mix(self, value: Array, control: Array) -> Array: ...

    def offset(self, spans: Float[Array, " spans"]) -> Array | float: ...


class Tuning(NamedTuple):
    """The estimator: one baseline, and a correction to it for each span of a path."""

    width: Float[Array, ""]
    baseline: Float[Array, "#outputs"]
    corrections: Float[Array, "spans #outputs"] | None = None

    def mix(self, value: Array, control: Array) -> Array:
        return value - self.baseline * control

    def offset(self, spans: Float[Array, " spans"]) -> Array | float:
        return 0.0 if self.corrections is None else jnp.sum(self.corrections * spans[:, None], 0)


class Control(NamedTuple):
    """The weight alone."""

    width: Float[Array, ""]

    def mix(self, value: Array, control: Array) -> Array:
        return control

    def offset(self, spans: Float[Array, " spans"]) -> float:
        return 0.0


class Apart(NamedTuple):
    """The bare term, the weight and its spans, one above the other."""

    width: Float[Array, ""]
    spans: int = 0

    def mix(self, value: Array, control: Array) -> Array:
        return jnp.pad(jnp.stack([value, control]), ((0, self.spans), (0, 0)))

    def offset(self, spans: Float[Array, " spans"]) -> Array:
        return -jnp.pad(spans, (2, 0))[:, None]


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


def _fit(trial: Trial, baseline: bool) -> tuple[Array, Array, Array]:
    """The baseline, its corrections, and what they leave of the terms."""
    terms, controls, spans = trial.parts[:, 0], trial.parts[:, 1], trial.parts[:, 2:]
    b = baseline * fit_baseline(trial.values, terms, controls)
    left = terms - b[None] * controls
    # The spans are uncorrelated, so each is fitted alone. A quiet one is drawn towards zero.
    energies = jnp.sum(spans**2, axis=0)
    ridge = 0.02 * energies.sum(axis=0, keepdims=True)
    corrections = baseline * jnp.nan_to_num(
        jnp.sum(left[:, None] * spans, axis=0) / (energies + ridge), posinf=0, neginf=0
    )
    return b, corrections, left - jnp.sum(corrections[None] * spans, axis=1)


def tune(
    pilot: Sample,
    run: Callable[[Sample, Array], tuple[Trial, Faults]],
    widths: Sequence[float],
    baseline: bool,
    last_only: bool,
) -> tuple[Tuning, Faults]:
    """The first of the widths, unless another has clearly less variance."""
    choices = jnp.asarray(widths, float)
    runs = jax.tree.map(lambda leaf: jnp.concatenate([leaf] * len(widths)), pilot)
    trials, faults = over((runs, jnp.repeat(choices, len(pilot.noise))), lambda pair: run(*pair))
    trials = jax.tree.map(
        lambda x: x.reshape(len(widths), -1, *x.shape[1:])[..., -last_only:], trials
    )
    b, corrections, left = jax.vmap(lambda trial: _fit(trial, baseline))(trials)

    left -= left.mean(axis=1, keepdims=True)
    squares = jnp.nan_to_num(left / jnp.abs(left).max(axis=(0, 1), keepdims=True)) ** 2
    # A narrow field that few runs enter looks quiet, so each variance is raised by its own error.
    bounds = squares.sum(axis=1) + 2 * jnp.sqrt(jnp.sum(squares**2, axis=1))
    entered = jnp.sum(squares > 0.01 * squares.max(axis=1, keepdims=True), axis=1).max(axis=1)
    scores = jnp.nan_to_num(bounds / bounds[:1], nan=1).mean(axis=1) / choices**0.25
    best = jnp.argmin(jnp.where((entered >= 8) | (choices == choices[0]), scores, jnp.inf))
    multiple = b[best, 0] if last_only else b[best]
    return Tuning(choices[best], multiple, corrections[best] if corrections.size else None), total(
        faults
    )
