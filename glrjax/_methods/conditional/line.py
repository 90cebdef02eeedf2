"""Integrals along one line through the inputs' normal scores, the rest of a run being fixed."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from ..._inputs import normal_quantile, normal_tails
from ..._switches import Point
from ..fields.blocks import each
from .roots import REACH, Roots, Scalar

# Points on a line, and their weights in an expectation over a standard normal position.
Quadrature = tuple[Float[Array, " nodes"], Float[Array, " nodes"]]

# The default precision of a product on a GPU is only three digits.
_dot = functools.partial(jnp.dot, precision="highest")

# Quadrature also breaks at these, so that no piece is long beside the normal density's own scale.
_CELLS = (-5.0, -3.0, -1.5, 0.0, 1.5, 3.0, 5.0)


@dataclasses.dataclass(frozen=True)
class Line:
    """The points that differ from `z` along the unit vector `axis` only, by their position."""

    z: Point
    axis: Point

    @property
    def own(self) -> Scalar:
        return jnp.sum(self.z * self.axis)

    def __call__(self, t: Scalar) -> Point:
        return (self.z - self.own * self.axis) + t * self.axis


def _edges(places: Float[Array, " slots"]) -> Float[Array, " slots+2"]:
    return jnp.pad(places, 1, constant_values=(-REACH, REACH))


def _midpoints(roots: Roots) -> Float[Array, " slots+1"]:
    """A point in each piece between roots, as near the centre as it is safe to be."""
    edges = _edges(roots.place)
    margin = jnp.minimum(jnp.diff(edges) / 2, 1)
    return jnp.clip(0, edges[:-1] + margin, edges[1:] - margin)


def _masses(roots: Roots) -> tuple[Float[Array, " slots+2"], Float[Array, " slots+1"]]:
    """The probability beyond each edge, away from the centre, and that of each piece."""
    edges = _edges(roots.place)
    tail = jnp.where(jnp.abs(edges) < REACH, erfc(jnp.abs(edges) / 2**0.5) / 2, 0)
    above = (edges > 0).astype(edges.dtype)
    return tail, jnp.diff(above) + jnp.diff((1 - 2 * above) * tail)


def by_cdf(roots: Roots, own: Scalar) -> Quadrature:
    """Exact for what is constant between the roots."""
    return _midpoints(roots), _masses(roots)[1]


def by_strata(roots: Roots, own: Scalar) -> Quadrature:
    """One point in each piece, at the same quantile as the run's own: cheap, and unbiased."""
    edges, (tail, masses) = _edges(roots.place), _masses(roots)
    u, uc = normal_tails(own)
    below = jnp.where(edges > 0, 1 - tail, tail)[:-1] + u * masses
    above = jnp.where(edges > 0, tail, 1 - tail)[1:] + uc * masses
    return jnp.clip(normal_quantile(below, above), edges[:-1], edges[1:]), masses


def by_quadrature(roots: Roots, own: Scalar) -> Quadrature:
    """Gauss-Legendre, for what is smooth between the roots."""
    edges = _edges(jnp.sort(jnp.concatenate([roots.place, jnp.asarray(_CELLS)])))
    order = 6 if edges.dtype == jnp.float32 else 10
    x, w = (a.astype(edges.dtype)[None] for a in np.polynomial.legendre.leggauss(order))
    half = jnp.diff(edges)[:, None] / 2
    points = (edges[:-1, None] + half * (x + 1)).ravel()
    return points, (half * w).ravel() * norm.pdf(points)


def integrate(
    fn: Callable[[Scalar], Array], rule: Quadrature, own: Scalar
) -> Float[Array, " outputs"]:
    points, weights = rule
    # An empty piece lies far out, where a model may overflow.
    return jnp.sum(weights[:, None] * jax.vmap(fn)(jnp.where(weights > 0, points, own)), axis=0)


def side_step() -> float:
    """How far from a root its one-sided limits are extrapolated from, in standard deviations.

    It must be well clear of the rounding errors in the root's place, while its square is the
    extrapolation's error.
    """
    return 2.0**-9 if jnp.result_type(float) == jnp.float32 else 2.0**-20


def jumps(
    fn: Callable[[Scalar], Array], roots: Roots, constant: bool
) -> Float[Array, "slots outputs"]:
    """The limit of `fn` from the left of each root, less that from its right."""
    real = roots.row[:, None] >= 0
    if constant:
        return jnp.where(real, -jnp.diff(jax.vmap(fn)(_midpoints(roots)), axis=0), 0)
    room = jnp.minimum(jnp.diff(_edges(roots.place)) / 2, side_step())

    def limit(place: Scalar, offset: Scalar) -> Array:
        value, change = jax.jvp(fn, (place + offset,), (offset,))
        return value - change

    places = jnp.where(roots.row >= 0, roots.place, _midpoints(roots)[0])
    sides = jax.vmap(limit)(jnp.tile(places, 2), jnp.concatenate([-room[:-1], room[1:]]))
    return jnp.where(real, sides[: len(places)] - sides[len(places) :], 0)


def flows(
    slopes_and_rates: Callable[[Scalar], tuple[Array, Array]], roots: Roots
) -> Float[Array, " slots"]:
    """The probability that each root sweeps over in moving to the right."""
    real, safe = roots.row >= 0, _midpoints(roots)[0]

    def speed(root: Any) -> Scalar:
        slopes, rates = slopes_and_rates(root[0])
        mine = jnp.arange(len(slopes)) == root[1]
        slope = jnp.sum(jnp.where(mine, slopes, 0))
        return -jnp.sum(jnp.where(mine, rates, 0)) / jnp.where(slope == 0, jnp.inf, slope)

    both = jnp.stack([jnp.where(real, roots.anchor, safe), roots.row.astype(safe.dtype)], axis=1)
    return each(speed, both) * norm.pdf(roots.place)


def choose_axis(
    values: Float[Array, "runs rows"],
    gradients: Float[Array, "runs rows inputs"],
    discrete: Bool[np.ndarray, " inputs"],
) -> tuple[Point, Bool[Array, ""]]:
    """The input or direction that crosses the switches most squarely, on pilot draws.

    Also whether it crosses them all well clear of a tangent.
    """
    lengths = jnp.linalg.norm(gradients, axis=2)
    usable = (lengths > 0) & jnp.isfinite(lengths) & jnp.isfinite(values)
    normals = jnp.where(usable[..., None], gradients / lengths[..., None], 0)
    closeness = jnp.where(usable, 1 / (1 + (values / lengths) ** 2), 0)
    closeness = (closeness / jnp.maximum(closeness.sum(axis=0, keepdims=True), 1e-30)).ravel()
    flat = normals.reshape(-1, normals.shape[2])

    mean = flat[jnp.argmax(closeness)]
    for _ in range(3):  # A normal's sign is arbitrary, so turn them all the way of their mean.
        mean = jnp.sum(
            jnp.where(_dot(flat, mean) < 0, -closeness, closeness)[:, None] * flat, axis=0
        )
    evened = jnp.sign(mean) * jnp.sqrt(jnp.abs(mean))
    pair = jnp.stack([v / jnp.maximum(jnp.linalg.norm(v), 1e-30) for v in (mean, evened)])

    # A root moves at a speed of 1 / cosine, which is what the estimator's variance grows with.
    cosines = jnp.concatenate([_dot(flat, pair.T), flat], axis=1)
    speeds = jnp.sum(closeness[:, None] / (jnp.abs(cosines) + 1e-4), axis=0)
    best = jnp.argmin(jnp.where(np.append([False, False], discrete), jnp.inf, speeds))
    single = (
        jnp.arange(flat.shape[1]) == jnp.where(best < 2, np.argmin(discrete), best - 2)
    ).astype(flat.dtype)
    axis = jnp.where((best < 2) & usable.any(), pair[jnp.minimum(best, 1)], single)

    chosen = cosines[:, best].reshape(values.shape)
    near = usable & (jnp.abs(values) < 2 * lengths)
    # A row that rises and falls between flat pieces can hide a pair of roots from the search.
    hidden = (
        jnp.any(chosen > 0, axis=0) & jnp.any(chosen < 0, axis=0) & jnp.any(lengths == 0, axis=0)
    )
    return axis, usable.any() & ~jnp.any(near & (jnp.abs(chosen) < 0.05)) & ~hidden.any()
