"""Localized fields that move all the inputs at once, to hold the switches that are near.

In normal scores z, with g the switches, r their rates of change and c a width,

    shift = -J' (J J' + diag(g^2 / c^2))^-1 r,    weight = div shift - z . shift.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._switches import Params, Point, Switches
from ..base import Direction, along
from ..fields.blocks import Blocks
from ..fields.solving import Jacobian, Rows, hold_near, slack
from ..fields.transport import Move, Run


def gaps(values: Array, periodic: Bool[np.ndarray, "..."]) -> Array:
    """Signed distances, in a row's own units, to its zero or to the nearest whole number."""
    if not periodic.any():
        return values
    # Up to its sign this is sin(pi y) / pi, whose square is smooth.
    return jnp.where(periodic, jnp.sin(jnp.pi * (values - jnp.round(values))) / jnp.pi, values)


def finite(values: Rows, rates: Rows, jacobian: Jacobian) -> tuple[Rows, Rows, Jacobian]:
    """Zero the rows that are infinite, which are nowhere near their switch."""
    ok = ~jnp.isinf(values)
    return jnp.where(ok, values, 0), jnp.where(ok, rates, 0), jnp.where(ok[:, None], jacobian, 0)


def weight(basis: Array, slopes: Array, z: Array, shift: Array) -> Float[Array, ""]:
    """div(f shift) / f for the standard normal density f."""
    return jnp.sum(basis * slopes) - jnp.sum(z * shift)


def hold_all(switches: Switches, params: Params, z: Point, direction: Direction, run: Run) -> Move:
    rows = functools.partial(switches, discrete=run.discrete)
    periodic = switches.rows(lambda site: site.periodic)
    return hold_rows(rows, periodic, np.arange(len(z)), params, z, direction, run)


def hold_rows(
    rows: Callable[[Params, Point], Float[Array, " rows"]],
    periodic: Bool[np.ndarray, " rows"],
    inputs: Int[np.ndarray, " moved"],
    params: Params,
    z: Point,
    direction: Direction,
    run: Run,
    earlier: Point | None = None,
) -> Move:
    """Hold the rows by moving these `inputs`, when others have already moved by `earlier`."""
    blocks = Blocks.single(len(periodic), inputs, len(z))

    def local(z: Point) -> tuple[Array, Jacobian]:
        values, jacobian = blocks.jacobian(lambda z: rows(params, z)[:, None], z)
        if earlier is None:
            rates = along(lambda params: rows(params, z), params, direction)[1]
        else:
            rates = along(rows, params, direction, (z, earlier))[1]
        values, rates, jacobian = finite(values, rates[:, None], jacobian)
        return hold_near(jacobian, gaps(values, periodic[:, None]) / run.width, -rates), jacobian

    shift, basis, slopes = blocks.slopes(local, z, run.signs)
    return Move(blocks.scatter(shift), weight(basis, slopes, blocks.gather(z), shift), {})


def hold_threshold_last(
    switches: Switches, params: Params, z: Point, direction: Direction, run: Run
) -> Move:
    """`hold_all` when one row alone depends on `at`, arranged so that a grid shares the work.

    Let that row have value g, gradient a and rate r, and let `rest` be the shift that holds all the
    other rows. Adding one row to the solve is a rank-one update, by Sherman and Morrison:

        shift = rest + scale * axis,    scale = -(r + a . rest) / (a . axis + (g - at)^2 / c^2),

    where `axis` is a, less what the other rows forbid of it. Only `scale` depends on `at`. The
    weight is linear in the shift, and div(scale * axis) = scale div axis + axis . grad scale. So
    the vectors and their divergences are worked out once, and each `at` costs a few scalars.
    """
    last = switches.rows(lambda site: "at" in site.moved_by)
    blocks = Blocks.single(switches.size, np.arange(len(z)), len(z))
    periodic = switches.rows(lambda site: site.periodic)[~last, None]
    origin = params | {"at": jnp.zeros(())}

    def rows(params: Params, z: Point) -> Rows:
        values = switches.by_site(params, z, run.discrete)
        pairs = sorted(
            zip(switches.sites, values, strict=True), key=lambda p: "at" in p[0].moved_by
        )
        return jnp.concatenate([value for _, value in pairs])[:, None]

    def local(z: Point) -> tuple[Any, Jacobian]:
        values, jacobian = blocks.jacobian(lambda z: rows(origin, z), z)
        rates = along(lambda params: rows(params, z), origin, direction)[1]
        values, rates, jacobian = finite(values, rates, jacobian)
        # The last row is brought to length about 1, so that its fourth power does not underflow.
        size = jax.lax.stop_gradient(jnp.abs(jacobian[-1]).sum())
        size = jnp.where(size > jnp.finfo(z.dtype).tiny ** 0.35, size, 1)
        others, a = jacobian[:-1], jacobian[-1] / size
        rest, axis = jnp.zeros_like(a), a
        if len(others):
            targets = jnp.stack([rates[:-1], jnp.sum(others * a[None], axis=1)])
            near = gaps(values[:-1], periodic)
            rest, bound = jax.vmap(lambda target: hold_near(others, near, -target))(targets)
            axis = a + bound
        miss = -rates[-1, 0] / size - jnp.sum(a * rest)
        scalars = values[-1, 0], size, miss, jnp.sum(a * axis), jnp.sum(a * a)
        return (rest, axis, scalars), jacobian

    def scale(level: Array, size: Array, miss: Array, free: Array, length: Array) -> Array:
        return miss / (free + slack((level - params["at"]) * (1 / size) * (1 / run.width), length))

    (rest, axis, scalars), basis, slopes = blocks.slopes(local, z, run.signs)
    # The axis lies in the span of the basis, so these are the scalars' derivatives along it.
    shares = jnp.sum(basis * axis[None], axis=(1, 2))
    rates = tuple(jnp.sum(shares * slope) for slope in slopes[2])
    along_axis = weight(basis, slopes[1], blocks.gather(z), axis)
    # Without this barrier XLA would work these out again for each point of a grid.
    scalars, rates, along_axis = jax.lax.optimization_barrier((scalars, rates, along_axis))
    amount, change = jax.jvp(scale, scalars, rates)
    total = change + amount * along_axis
    if switches.size == 1 or "at" in direction:  # No other row moves, so `rest` is zero.
        return Move(None, total, {}, amount, blocks.scatter(axis))
    total += weight(basis, slopes[0], blocks.gather(z), rest)
    return Move(blocks.scatter(rest), total, {}, amount, blocks.scatter(axis))
