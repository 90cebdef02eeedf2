"""Solves comparisons for their own inputs, by undoing the operations on a route one by one."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from ..._graph import take
from ..._inputs import DRAW, UNIFORM_DRAW, normal_quantile, normal_tails
from ..._switches import INVERSES, Route
from ..model import Draws

# An input that moves its comparison by a share s of the usual amount comes near the root in that
# share of the runs, and gives terms of size 1 / s. Below this share they could all be missed.
LEAST_SHARE = 1 / 300

_FARTHEST = 12.0  # A normal density is below 1e-31 here.

_INVERSES: dict[tuple[str, int], Callable[..., Array]] = INVERSES | {
    ("expm1", 0): jnp.log1p,
    ("log1p", 0): lambda y: jnp.exp(y) - 1,  # The slope of expm1 is lost in an exponential's tail.
    ("logistic", 0): jax.scipy.special.logit,
    ("sqrt", 0): lambda y: jnp.where(y < 0, jnp.nan, y * y),
    ("tanh", 0): jnp.arctanh,
}


class Roots(NamedTuple):
    """Of each comparison, given all inputs but its own.

    Attributes:
        probability: A number that has the derivative of the probability that it is true.
        score: The normal score of its own input at which it flips; NaN if there is none.
        rising: Whether it is true above that.
        stalled: Whether its own input hardly moves it, though others do.
        density: That of the operand that its route starts from, at the other operand.
    """

    probability: Float[Array, " rows"]
    score: Float[Array, " rows"]
    rising: Bool[Array, " rows"]
    stalled: Bool[Array, " rows"]
    density: Float[Array, " rows"]

    @property
    def nearness(self) -> Float[Array, " rows"]:
        return jnp.where(jnp.isnan(self.score), 0, jnp.exp(-(self.score**2) / 2))


def solve(route: Route, others: list, draws: Draws) -> Roots:
    """`others` has the other operand of each link."""

    def probability(others: list) -> tuple[Array, tuple]:
        roots, *rest = _undone(route, others, lambda x: _cdf(route, draws, x))
        return roots.probability.sum(), (roots, *rest)

    # Where there is no root the arithmetic makes NaN. So the slopes in the operands are taken
    # first, and only those that are real pass a derivative on.
    slopes, found = jax.grad(probability, has_aux=True, allow_int=True)(stop_gradient(others))
    roots, real, draw = stop_gradient(found)
    total = jnp.zeros(real.shape)
    for slope, other in zip(slopes, others, strict=True):
        if other is not None and other.dtype != bool:
            total += jnp.where(real, stop_gradient(slope), 0) * jnp.where(real, other, 0)
    if draw is not None:
        below = jnp.where(real, _cdf(route, draws, jnp.where(real, draw, 1)), 0)
        total += jnp.where(roots.rising, -below, below)
    score = jnp.where(real, roots.score, jnp.nan)
    density = jnp.where(real, jnp.abs(stop_gradient(slopes[0])), 0).astype(float)
    return roots._replace(
        probability=total.astype(float), score=score.astype(float), density=density
    )


def outcomes_at(
    roots: Roots, root: Array, own: Array, chosen: Array, earlier: Any, outcome: Array | bool
) -> Float[Array, "..."]:
    """With an input at the `root` of the `chosen` comparison, the outcomes of those whose `own`
    input it is, as signs.

    They may share the root too, as `x > 1` and `x <= 1` do. Flipped in a fixed order, in which some
    are `earlier`, their jumps add up to that of flipping them all.
    """
    passed = (roots.score < root) | ((roots.score == root) & earlier)
    true = jnp.where(chosen, outcome, passed == roots.rising)
    return jnp.where(own & ~jnp.isnan(roots.score), 2.0 * true - 1, 0)


def _cdf(route: Route, draws: Draws, x: Array) -> Array:
    """That of the declared distribution in which the route ends."""
    inputs = np.asarray(route.inputs)
    law, place = next(p for p in draws.continuous if p.place.start <= inputs[0] < p.place.stop)
    rows = np.full(math.prod(law.shape), -1)
    rows[inputs - place.start] = np.arange(len(inputs))
    return take(law.cdf(take(x, rows).reshape(law.shape)).ravel(), inputs - place.start)


def _undone(route: Route, others: list, cdf: Callable) -> tuple[Roots, Array, Array | None]:
    """The roots, which of them are real, and a declared distribution's draws there."""
    (test, *links), y = route.links, others[0]
    rising = jnp.full(y.shape, (test.op in ("gt", "ge")) == (test.position == 0))
    stalled, real, below, draw = jnp.zeros(y.shape, bool), jnp.ones(y.shape, bool), None, None
    for (op, position, _, drawn), other in zip(links, others[1:], strict=True):
        real &= jnp.isfinite(y)
        if op in ("max", "min"):
            # With the root on the bound itself, it flips unless a tie counts as the far side does.
            flips = (rising == (op == "max")) != (test.op in ("ge", "le"))
            real &= (y > other if op == "max" else y < other) | ((y == other) & flips)
        elif op in (UNIFORM_DRAW, DRAW):
            draw, below = (y, cdf(y)) if op == DRAW else (None, y)
            real &= (below > 0) & (below < 1)
            y = normal_quantile(below, 1 - below)
            if other is not None:  # A declared uniform may be mirrored.
                y, below = jnp.where(other, -y, y), jnp.where(other, 1 - below, below)
                rising ^= other
        else:
            if op in ("mul", "div"):
                size = jnp.abs(other if op == "mul" else 1 / other)
                least = LEAST_SHARE * jnp.mean(size) if drawn else 0
                stalled |= (size <= least) & real & route.stalls
                rising ^= other < 0
            rising ^= op == "neg" or (op, position) == ("sub", 1)
            y = _INVERSES[op, position](y, *([] if other is None else [other]))
    if below is None:
        real, below = real & (jnp.abs(y) < _FARTHEST), normal_tails(y)[0]
    probability, no_density = jnp.where(rising, 1 - below, below), jnp.zeros_like(y)
    return Roots(probability, y, rising, stalled, no_density), real, draw
