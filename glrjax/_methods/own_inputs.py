"""Conditions every moving comparison on all inputs but one of its own.

Given the other inputs, comparison k flips where its own input passes a root, so the probability
P_k that it is true is known in closed form. If J_k is what the flip adds to the result there,

    d/dtheta E[h] = E[ pathwise derivative + sum_k J_k dP_k/dtheta ].

That is smoothed perturbation analysis. It has no weight that multiplies a whole run's noise, so
its variance falls with a path's length as a bump's does. But each J_k takes two simulations. So
the main term has approximations A_k, all from one reverse pass, and the leak makes up for their
errors: it picks one k with probability p_k, simulates both sides, and gives (J_k - A_k) dP_k / p_k.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from .._errors import NOT_FINITE, Fault, Faults
from .._graph import take
from .._inputs import DRAW, UNIFORM_DRAW, normal_quantile, normal_tails
from .._switches import INVERSES, Params, Route, Solvable
from .base import Attempt, Direction, Estimator, Wrt, along, first, over, typical
from .model import Model, Sample

_MOST_OUTPUTS = 16  # Each takes a reverse pass.

# An input that moves its comparison by a share s of the usual amount finds the root in that share
# of the runs, and gives terms of size 1 / s. Below this share they would be missed.
_LEAST_SHARE = 1 / 300

_CHOICE = 66  # The stream of a sample's extra noise that picks the comparison.

_STALLED = Fault(
    "In some runs a comparison hardly moves with the newest input that it depends on, so it cannot "
    "be conditioned on the others. Leave out `method=`.",
    "retry",
)

_INVERSES: dict[tuple[str, int], Callable[..., Array]] = INVERSES | {
    ("expm1", 0): jnp.log1p,
    ("logistic", 0): jax.scipy.special.logit,
    ("sqrt", 0): lambda y: jnp.where(y < 0, jnp.nan, y * y),
    ("tanh", 0): jnp.arctanh,
}


def on_own_inputs(model: Model, wrt: Wrt) -> Attempt | None:
    """The estimator, if the graph shows that it is right for this derivative."""
    if len(wrt) != 1 or model.phi is not None or not model.readable or not model.layout.size:
        return None
    program, (name,) = model.program, wrt
    if program.size > _MOST_OUTPUTS or (name == "theta" and model.scored):
        return None
    if model.has_counts and program.scores(name, scoring=False, carried=False).own:
        return None
    if (solvable := Solvable.of(program, name)) is None:
        return None
    reason = "each moving jump can be solved for an input of its own"
    prepare = _Conditioned(model, name, solvable).prepare
    return Attempt("conditioning on each jump's own input", prepare, reason, optional=True, staged=True)


class _Roots(NamedTuple):
    """Of each comparison, given all inputs but its own.

    Attributes:
        score: The normal score of that input at which it flips; NaN if there is none.
        rising: Whether it is true above that.
        outcome: Whether it is true in this run, as far as it has a root.
    """

    probability: Float[Array, " rows"]
    score: Float[Array, " rows"]
    rising: Bool[Array, " rows"]
    stalled: Bool[Array, " rows"]


@dataclasses.dataclass(frozen=True)
class _Conditioned:
    model: Model
    name: str
    solvable: Solvable

    @functools.cached_property
    def _inputs(self) -> Int[np.ndarray, " rows"]:
        return np.concatenate([np.asarray(route.inputs) for _, route in self.solvable.routes])

    def _run(self, params: Params, sample: Sample) -> tuple[tuple, tuple]:
        """The result and the probabilities; then the roots, the approximate jumps and faults."""
        solvable, point = self.solvable, self.model.split(params, sample)
        slopes, (value, undefined, others) = jax.jacrev(solvable.linearized, has_aux=True)(
            [jnp.zeros(shape) for shape in solvable.shapes], params, *point
        )
        jumps, roots = [], []
        for (number, route), operands, drawn in zip(solvable.routes, others, solvable.drawn, strict=True):
            jumps.append(jax.vmap(lambda x, rows=route.rows: take(x.ravel(), rows))(slopes[number]))
            cdf = functools.partial(self._cdf, params, np.asarray(route.inputs))
            roots.append(_roots(route, operands, drawn, cdf))
        jumps = [jnp.nan_to_num(stop_gradient(each), posinf=0, neginf=0) for each in jumps]
        faults = {
            NOT_FINITE: undefined | ~jnp.isfinite(value).all(),
            _STALLED: jnp.stack([each.stalled.any() for each in roots]).any(),
        }
        return (value, [each.probability for each in roots]), (roots, jumps, faults)

    def _cdf(self, params: Params, inputs: np.ndarray, x: Array) -> Array:
        """That of a declared distribution, for these of its elements."""
        parts = self.model.draws(params).continuous
        law, place = next(part for part in parts if part.place.start <= inputs[0] < part.place.stop)
        rows = np.full(math.prod(law.shape), -1)
        rows[inputs - place.start] = np.arange(len(inputs))
        return take(law.cdf(take(x, rows).reshape(law.shape)).ravel(), inputs - place.start)

    def _along(self, params: Params, sample: Sample, direction: Direction) -> tuple[tuple, tuple]:
        def run(moving: Params) -> tuple[tuple, tuple]:
            return self._run(params | moving, sample)

        return jax.jvp(run, ({self.name: params[self.name]},), (direction,), has_aux=True)[1:]

    def prepare(self, params: Params, pilot: Sample) -> Estimator:
        def term(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
            (change, rates), (_, jumps, faults) = self._along(params, sample, directions[0])
            terms = (jnp.sum(a * rate[None], axis=1) for a, rate in zip(jumps, rates, strict=True))
            return sum(terms, change), faults

        leak = functools.partial(self._correction, params)
        return Estimator(term, {_STALLED: self._too_narrow(params, pilot)}, leak=leak)

    def _too_narrow(self, params: Params, pilot: Sample) -> Bool[Array, ""]:
        """Whether some comparisons often differ between runs, but seldom hang on their own input."""
        return jnp.asarray(False)

    def _correction(
        self, params: Params, sample: Sample, directions: Sequence[Direction]
    ) -> tuple[Array, Faults]:
        (_, speeds), (roots, jumps, faults) = self._along(
            params, sample, typical(params, self.name, sample)
        )
        roots = _Roots(*map(jnp.concatenate, zip(*roots, strict=True)))
        jumps = jnp.concatenate(jumps, axis=1)
        chances = _chances(jnp.concatenate(speeds), roots.score, jumps)
        ends, rows = jnp.cumsum(chances), jnp.arange(len(chances))
        row = jnp.sum(ends < ends[-1] * sample.uniforms((), _CHOICE, jnp.zeros(())))

        def picked(x: Array | np.ndarray) -> Array:
            return jnp.sum(jnp.where(jnp.broadcast_to(rows == row, x.shape), x, 0), axis=-1)

        chance, root, own = picked(chances), picked(roots.score), picked(self._inputs)
        z, discrete = self.model.split(params, sample)
        z = jnp.where((jnp.arange(len(z)) == own) & (chance > 0), root, z)

        # Comparisons that share the input may share the root too, as `x > 1` and `x <= 1` do.
        # Taken in a fixed order, their jumps add up to that of flipping them all.
        passed = (roots.score < root) | ((roots.score == root) & (rows < row))
        known = (self._inputs == own) & ~jnp.isnan(roots.score)

        def side(outcome: Array) -> Array:
            true = jnp.where(rows == row, outcome, passed == roots.rising)
            signs = jnp.where(known, jnp.where(true, 1.0, -1.0), 0)
            return self.solvable.overridden(self._laid_out(signs), params, z, discrete)

        low, high = jax.lax.map(side, jnp.array([False, True]))
        error = jnp.where(chance > 0, (high - low - picked(jumps)) * ends[-1] / chance, 0)
        rates = along(lambda p: self._run(p, sample)[0][1], params, directions[0])[1]
        return error * picked(jnp.concatenate(rates)), faults

    def _laid_out(self, values: Float[Array, " rows"]) -> list[Array]:
        """An array for each comparison, with zero for its elements that have no route."""
        places, start = [np.full(shape, -1) for shape in self.solvable.shapes], 0
        for number, route in self.solvable.routes:
            places[number].flat[route.rows] = start + np.arange(len(route.rows))
            start += len(route.rows)
        return [take(values, each) for each in places]


def _chances(speeds: Array, scores: Array, jumps: Float[Array, "outputs rows"]) -> Array:
    """About in proportion to the terms, and positive wherever a term could be other than zero."""

    def shares(x: Array) -> Array:
        return x / jnp.maximum(x.sum(axis=-1, keepdims=True), jnp.finfo(x.dtype).tiny ** 0.5)

    density = jnp.where(jnp.isnan(scores), 0, jnp.exp(-(scores**2) / 2))
    sizes = shares(jnp.abs(speeds)) + 0.1 * shares(density)
    return shares(sizes[None] * jnp.abs(jumps)).mean(axis=0) + 0.5 * sizes


def _roots(route: Route, others: list, drawn: list[bool], cdf: Callable[[Array], Array]) -> _Roots:
    frozen = _undone(route, stop_gradient(others), drawn, lambda x: stop_gradient(cdf(x)))
    real = ~jnp.isnan(frozen.probability)

    # Where there is no root the arithmetic makes NaN, which only a selection keeps from a derivative.
    def kept(x: Array) -> Array:
        return jnp.where(real, x, stop_gradient(x)) if x.dtype != bool else x

    roots = _undone(route, jax.tree.map(kept, others), drawn, lambda x: cdf(jnp.where(real, x, 1)))
    probability, score = jnp.where(real, roots.probability, 0), jnp.where(real, frozen.score, jnp.nan)
    return frozen._replace(probability=probability, score=score)


def _undone(route: Route, others: list, drawn: list[bool], cdf: Callable[[Array], Array]) -> _Roots:
    """Solves the comparison for its input. Where there is no root, the probability is NaN."""
    (test, *links), y = route.links, others[0]
    rising = jnp.full(y.shape, (test.op in ("gt", "ge")) == (test.position == 0))
    stalled, below = jnp.zeros(y.shape, bool), None
    for (op, position, _), other, varies in zip(links, others[1:], drawn[1:], strict=True):
        if op in ("max", "min"):
            # At a root on the bound itself, it flips unless a tie counts as the far side does.
            flips = (rising == (op == "max")) != (test.op in ("ge", "le"))
            free = (y > other if op == "max" else y < other) | ((y == other) & flips)
            y = jnp.where(free, y, jnp.nan)
        elif op in (UNIFORM_DRAW, DRAW):
            below = y if op == UNIFORM_DRAW else cdf(y)
            below = jnp.where((below > 0) & (below < 1) & jnp.isfinite(y), below, jnp.nan)
            y = normal_quantile(below, 1 - below)
            if other is not None:
                y, below = jnp.where(other, -y, y), jnp.where(other, 1 - below, below)
                rising ^= other
        else:
            if op in ("mul", "div"):
                size = jnp.abs(other if op == "mul" else 1 / other)
                least = _LEAST_SHARE * jnp.mean(size) if varies else 0
                stalled |= (size <= least) & jnp.isfinite(y) & route.stalls
                rising ^= other < 0
            rising ^= op == "neg" or (op, position) == ("sub", 1)
            y = _INVERSES[op, position](y, *([] if other is None else [other]))
    if below is None:
        below = jnp.where(jnp.abs(y) < 12, normal_tails(y)[0], jnp.nan)
    return _Roots(jnp.where(rising, 1 - below, below).astype(float), y.astype(float), rising, stalled)
