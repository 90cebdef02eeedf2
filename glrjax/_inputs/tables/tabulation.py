"""Tables of the quantile function of a log-concave density, and of its parameter derivatives."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..gaussian import normal_quantile
from ..numerics import LOG_SQRT_2PI

# The tables cover normal scores in [-REACH, REACH]. The density falls by exp(-_DEPTH) just beyond.
REACH = 11
_DEPTH = 70.0

# A derivative is named by the sorted positions of its parameters: (), (0,), (0, 0), (0, 1), ...
Derivative = tuple[int, ...]
Tables = dict[Derivative, Float[Array, "*batch cells 4"]]


class Family(NamedTuple):
    """Densities exp(log_peak(*theta) - deviance(y, *theta)), log-concave with their mode at 0."""

    deviance: Callable[..., Array]
    log_peak: Callable[..., Array]

    def quantile_slope(self, z: Array, y: Array, *theta: Array) -> Array:
        """dy/dz at y = icdf(Phi(z)). From f(y) dy = phi(z) dz, it is phi(z) / f(y)."""
        constant = self.log_peak(*theta) + LOG_SQRT_2PI
        return jnp.exp(self.deviance(y, *theta) - z * z / 2 - constant)


@functools.partial(jax.jit, static_argnums=0)
def tabulate(family: Family, theta: tuple[Array, ...]) -> Tables:
    """Cubics for y = icdf(Phi(z)) and its first two derivatives in theta, on equal cells of z.

    The parameters have a common shape. The first and last cell are straight lines, for the
    scores that are out of reach.
    """
    batch, size = theta[0].shape, len(theta)
    tables = jax.vmap(functools.partial(_tabulate, family))(jnp.stack(theta, -1).reshape(-1, size))
    return {name: table.reshape(batch + table.shape[1:]) for name, table in tables.items()}


def _tabulate(family: Family, theta: Float[Array, " size"]) -> Tables:
    """The tables for one value of the parameters."""
    # The error of a cubic falls as the fourth power of the width of its cell.
    per_unit = 32 if theta.dtype == jnp.float32 else 64
    z = jnp.arange(-REACH * per_unit, REACH * per_unit + 1, dtype=theta.dtype) / per_unit

    # Each pass starts from the nodes nearest to the scores and cubes their error. All passes share
    # one loop body, since compiling it costs far more than running it.
    def improve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        y = state[0]
        actual, log_total = _scores(family, y, theta)
        nearest = jnp.searchsorted((actual[1:] + actual[:-1]) / 2, z)
        return _step(family, z, y[nearest], actual[nearest], log_total, theta), None

    rough = _rough_nodes(family, theta, len(z))
    (y, slope), _ = jax.lax.scan(improve, (rough, rough), length=3)

    # One more step no longer moves the nodes, but it tells how they move with theta.
    def nodes(theta: Array) -> Array:
        return jnp.stack(_step(family, z, y, *_scores(family, y, theta), theta))

    def slopes(theta: Array) -> tuple[Array, Array]:
        first = jax.jacfwd(nodes)(theta)
        return first, first

    second, first = jax.jacfwd(slopes, has_aux=True)(theta)
    positions = range(len(theta))
    pairs = itertools.combinations_with_replacement(positions, 2)
    columns: dict[Derivative, Array] = {(): jnp.stack([y, slope])}
    columns |= {(i,): first[..., i] for i in positions}
    columns |= {(i, j): second[..., i, j] for i, j in pairs}
    return {name: _hermite(column[0], column[1] / per_unit) for name, column in columns.items()}


def _rough_nodes(family: Family, theta: Array, count: int) -> Array:
    """Nodes that span the distribution, evenly near the mode and geometrically far from it."""
    sides = jnp.array([-1, 1], theta.dtype)

    def halve(log_end: Array, step: Array) -> tuple[Array, None]:
        short = family.deviance(sides * jnp.exp(log_end), *theta) < _DEPTH
        return jnp.where(short, log_end + step, log_end - step), None

    # Bisect for where the deviance reaches _DEPTH, at a distance between exp(-32) and exp(32).
    steps = jnp.asarray(16 * 0.5 ** np.arange(18), theta.dtype)
    ends = jnp.exp(jax.lax.scan(halve, jnp.zeros_like(theta, shape=2), steps)[0])
    s = jnp.linspace(-1, 1, count, dtype=theta.dtype)
    end = jnp.where(s < 0, ends[0], ends[1])
    unit = jnp.minimum(end, 1)
    return unit * jnp.sinh(s * jnp.arcsinh(end / unit))


def _scores(family: Family, y: Array, theta: Array) -> tuple[Array, Array]:
    """Phi^-1(cdf(y)) at increasing nodes, and the log of the integral of exp(-deviance)."""
    points, weights = (jnp.asarray(x[:, None], y.dtype) for x in np.polynomial.legendre.leggauss(3))
    middle, half = (y[1:] + y[:-1]) / 2, (y[1:] - y[:-1]) / 2
    density = jnp.exp(-family.deviance(middle[None] + points * half[None], *theta))
    cells = half * jnp.sum(weights * density, axis=0)
    # Beyond the ends the density falls about exponentially, at the rate of the last cell.
    ends = family.deviance(jnp.concatenate([y[:2], y[-2:]]), *theta)
    left = jnp.exp(-ends[0]) * (2 * half[0] / (ends[0] - ends[1]))
    right = jnp.exp(-ends[3]) * (2 * half[-1] / (ends[3] - ends[2]))
    masses = jnp.concatenate([left[None], cells, right[None]])
    total = jnp.sum(masses)
    below, above = jnp.cumsum(masses)[:-1], jax.lax.cumsum(masses, reverse=True)[1:]
    return normal_quantile(below / total, above / total), jnp.log(total)


def _step(
    family: Family, z: Array, y: Array, actual: Array, log_total: Array, theta: Array
) -> tuple[Array, Array]:
    """Move the nodes `y` from their `actual` scores to `z`. Returns them, and dy/dz there."""
    # From f(y) dy = phi(z) dz, y' = phi(z) / f(y) and y'' = y' (deviance'(y) y' - z). A step of
    # second order is exact for the first two derivatives in theta once the gap has closed.
    deviance, rate = jax.jvp(lambda y: family.deviance(y, *theta), (y,), (jnp.ones_like(y),))
    slope = jnp.exp(deviance - actual**2 / 2 + (log_total - LOG_SQRT_2PI))
    gap = z - actual
    y = y + gap * slope * (1 + gap * (rate * slope - actual) / 2)
    return y, jnp.exp(family.deviance(y, *theta) - z**2 / 2 + (log_total - LOG_SQRT_2PI))


def _hermite(y: Array, slope: Array) -> Float[Array, "cells 4"]:
    """The cubics with these values and slopes at the nodes, and a line beyond each end."""
    rise, start, end = y[1:] - y[:-1], slope[:-1], slope[1:]
    cubics = jnp.stack([y[:-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise], -1)
    lines = jnp.pad(jnp.array([[y[0] - slope[0], slope[0]], [y[-1], slope[-1]]]), ((0, 0), (0, 2)))
    return jnp.concatenate([lines[:1], cubics, lines[1:]])
