"""Baselines that depend on the state and on the other inputs.

A step's weight w has mean zero over that step's own inputs, whatever all the other inputs are. So
from the result h in the term `h w` we may take off any function b of those others, and the best b
is a forecast of h. Here it is a ridge regression, for each step, on

- the state before the step, and what the earlier steps have put out so far;
- the main effects of the inputs that the state has not yet seen, other than the step's own.

It is fitted on pilot draws. Fitted on the draws that it is applied to, it would bring a bias.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._graph import table, take_rows
from ..._switches import Point
from .main_effects import Effects, main_effects, polynomials

_MOST_ELEMENTS = 24  # A larger array of the state is described by its mean and mean square only.
_MOST_FEATURES = 64
_MOST_CROSSED = 20  # Features, up to which each is also taken times each flag.
_MOST_FLAGS = 2
_ITERATIONS = 16  # Of conjugate gradients. Directions that they do not reach matter little.


class Weights(NamedTuple):
    """One run's weights, for each step and each group of inputs that moves alone in a step.

    Attributes:
        relevance: A rough guide to the size of each step's weights, which is cheaper to compute.
        features: What is known before each step, or else owes nothing to its inputs.
        flags: Those of the features, such as `alive`, under which the others count differently.
        bearings: For a field in stages, where each switch is; see `crossings/sharp_draws.py`.
    """

    weights: Float[Array, "steps blocks"]
    relevance: Float[Array, " steps"]
    features: Float[Array, "steps features"]
    flags: Float[Array, "steps flags"]
    bearings: Int[Array, "steps rows blocks"] | None = None

    @staticmethod
    def alone(weight: Float[Array, ""]) -> "Weights":
        return Weights(weight.reshape(1, 1), jnp.ones(1), jnp.zeros((1, 0)), jnp.zeros((1, 0)))


@dataclasses.dataclass(frozen=True)
class Layout:
    """The inputs that each step reads, and the block that owns each column of them, or -1."""

    inputs: Int[np.ndarray, "steps columns"]
    owners: Int[np.ndarray, " columns"]
    blocks: int = 1

    @staticmethod
    def none() -> "Layout":
        return Layout(np.zeros((1, 0), int), np.zeros(0, int))


def describe(states: list[Array], outputs: list[Array]) -> tuple[Array, Array, Array]:
    """Of one step: features of the state before it, its flags, and the sums of its outputs."""
    features, flags = [jnp.zeros(0)], [jnp.zeros(0)]
    for state in states:
        x = jnp.ravel(state).astype(float)
        features += [x] if x.size <= _MOST_ELEMENTS else []
        features += [x.mean()[None]] if x.size > _MOST_ELEMENTS else []
        features += [] if state.dtype == bool else [jnp.mean(x * x)[None]]
        flags += [x] if state.dtype == bool and x.size == 1 else []
    sums = [jnp.sum(output.astype(float))[None] for output in outputs]
    return jnp.concatenate(features), jnp.concatenate(flags), jnp.concatenate([jnp.zeros(0), *sums])


def so_far(steps: Float[Array, "steps ..."]) -> Float[Array, "steps ..."]:
    """For each step, the sum over those before it."""
    return (
        jnp.cumsum(jnp.concatenate([jnp.zeros_like(steps[:1]), steps[:-1]]), axis=0)
        if steps.size
        else steps
    )


def weights_of(
    weights: Array, relevance: Array, features: Array, flags: Array, sums: Array
) -> Weights:
    """From `describe` for every step."""
    features = jnp.concatenate([so_far(sums), features], axis=1)
    return Weights(weights, relevance, features[:, :_MOST_FEATURES], flags[:, :_MOST_FLAGS])


class Baseline(NamedTuple):
    """The forecast of one output. `low` and `high` keep it within what the pilot saw."""

    effects: Effects
    level: Float[Array, " steps"]
    centre: Float[Array, "steps terms"]
    coefficients: Float[Array, "steps terms"]
    low: Float[Array, ""]
    high: Float[Array, ""]

    def __call__(self, layout: Layout, run: Weights, z: Point) -> Float[Array, "steps blocks"]:
        terms = jnp.sum(self.effects * polynomials(take_rows(z, layout.inputs)), axis=0)
        ahead = _ahead(layout, terms)
        known, factors = _terms(run)
        count = known.shape[1]
        level = self.level + jnp.sum(
            self.coefficients[:, :count] * (known - self.centre[:, :count]), axis=1
        )
        level -= jnp.sum(self.coefficients[:, count:] * self.centre[:, count:], axis=1)
        b = (
            level[:, None]
            + jnp.sum(self.coefficients[:, count:] * factors, axis=1)[:, None] * ahead
        )
        return jnp.where(jnp.isfinite(b), jnp.clip(b, self.low, self.high), self.level[:, None])


def _terms(run: Weights) -> tuple[Float[Array, "steps terms"], Float[Array, "steps factors"]]:
    """The regressors from the state, and the factors by which the main effects enter."""
    steps, count = run.features.shape
    crossed = run.flags[:, :, None] * run.features[:, None, : count * (count <= _MOST_CROSSED)]
    known = jnp.concatenate([run.features, crossed.reshape(steps, crossed[0].size)], axis=1)
    return known, jnp.concatenate([jnp.ones((steps, 1)), run.flags], axis=1)


def _ahead(layout: Layout, terms: Float[Array, "steps columns"]) -> Float[Array, "steps blocks"]:
    """For each block, the sum of the terms from its step on, without its own."""
    if not terms.size:
        return jnp.zeros((len(terms), layout.blocks))
    totals = terms.sum(axis=1)
    later = so_far(totals[::-1])[::-1]
    if layout.blocks == 1:
        return (later + jnp.sum(jnp.where((layout.owners < 0)[None], terms, 0), axis=1))[:, None]
    columns = table(layout.owners, layout.blocks)
    own = jnp.where((columns >= 0)[..., None], take_rows(terms.T, np.maximum(columns, 0)), 0)
    return (later + totals)[:, None] - own.sum(axis=0).T


def fit(
    layout: Layout, runs: Weights, z: Float[Array, "runs inputs"], h: Float[Array, " runs"]
) -> Baseline:
    h = jnp.nan_to_num(h, posinf=0, neginf=0)

    effects, terms = main_effects(jax.vmap(lambda z: take_rows(z, layout.inputs))(z), h)
    ahead = jax.vmap(lambda terms: _ahead(layout, terms).mean(axis=1))(terms)
    known, factors = jax.vmap(_terms)(runs)
    x = jnp.concatenate([known, factors * ahead[..., None]], axis=2)
    x = jnp.where(jnp.abs(x) < jnp.finfo(x.dtype).max ** 0.4, x, 0)

    # A forecast matters only in the runs and steps where there is a weight for it to multiply.
    shares = jnp.where(runs.relevance > 0, runs.relevance, 0) + 1e-4
    shares /= shares.sum(axis=0, keepdims=True)
    level, centre = jnp.sum(shares * h[:, None], axis=0), jnp.sum(shares[..., None] * x, axis=0)
    x = (x - centre[None]) * jnp.sqrt(shares)[..., None]
    y = (h[:, None] - level[None]) * jnp.sqrt(shares)
    gram = jnp.einsum("nsi,nsj->sij", x, x, precision="highest")
    variances = jnp.diagonal(gram, axis1=1, axis2=2)
    varies = (
        variances > (64 * jnp.finfo(x.dtype).eps * centre) ** 2 + jnp.finfo(x.dtype).tiny ** 0.5
    )
    unit = jnp.where(varies, jax.lax.rsqrt(variances), 0)
    ridge = 0.2 * x.shape[2] * jnp.sum(shares**2, axis=0)  # Grows with terms per effective run.
    target = unit * jnp.sum(x * y[..., None], axis=0)
    coefficients = unit * _solve(unit[:, :, None] * gram * unit[:, None, :], ridge, target)
    return Baseline(effects, level, centre, coefficients, h.min(), h.max())


def _solve(gram: Float[Array, "steps n n"], ridge: Float[Array, " steps"], target: Array) -> Array:
    """Conjugate gradients, for all steps at once. A batched LAPACK call could deadlock a CPU."""

    def ratio(a: Array, b: Array) -> Array:
        return jnp.where(b > 0, a / b, 0)[:, None]

    def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        solution, residual, heading = state
        image = jnp.sum(gram * heading[:, None, :], axis=2) + ridge[:, None] * heading
        before = jnp.sum(residual**2, axis=1)
        length = ratio(before, jnp.sum(heading * image, axis=1))
        residual = residual - length * image
        turn = ratio(jnp.sum(residual**2, axis=1), before)
        return solution + length * heading, residual, residual + turn * heading

    start = jnp.zeros_like(target), target, target
    return jax.lax.fori_loop(0, min(_ITERATIONS, gram.shape[1] + 1), step, start)[0]
