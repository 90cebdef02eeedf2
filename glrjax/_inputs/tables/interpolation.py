"""Quantiles read from tables, with derivatives that never differentiate the lookup."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from ..gaussian import FAR_SCORE
from ..numerics import aligned, polynomial, promoting
from .searching import lookup
from .tabulation import REACH, Derivative, Family, Tables, tabulate

Theta = tuple[Array, ...]


def quantile(family: Family, z: Array, *theta: Array) -> Array:
    """y = icdf(Phi(z)). Derivatives are right to any order in z, and to the second in theta."""
    return _read(family, (), *_prepare(family, z, theta))


def score(family: Family, y: Array, *theta: Array) -> Array:
    """z = Phi^-1(cdf(y)), the inverse of `quantile`. Beyond the tables it is ±FAR_SCORE."""
    y, theta, tables = _prepare(family, y, theta)
    low, high = tables[()][..., 1, 0], tables[()][..., -1, 0]
    low, high, y = aligned(low, high, y)
    outside = (y < low) | (y > high)
    z = _invert(family, jnp.where(outside, 0.0, y), theta, tables)
    return jnp.where(outside, jnp.where(y < 0, -FAR_SCORE, FAR_SCORE), z)


@promoting
def _prepare(family: Family, x: Array, theta: Theta) -> tuple[Array, Theta, Tables]:
    """The arguments in one type, and the tables. Derivatives in theta come from `_read_jvp`."""
    x, *rest = aligned(x, *theta)
    dtype = jnp.promote_types(jnp.result_type(x, *rest), jnp.float32)
    theta = tuple(jnp.broadcast_arrays(*(value.astype(dtype) for value in rest)))
    x = jnp.broadcast_to(x.astype(dtype), jnp.broadcast_shapes(x.shape, theta[0].shape))
    return x, theta, tabulate(family, jax.lax.stop_gradient(theta))


def _interpolate(table: Array, z: Array) -> Array:
    """Evaluate the cubic of the cell that holds z. The two outer cells reach to infinity."""
    cells = table.shape[-2] - 2
    position = z * (cells / (2 * REACH))
    cell = jnp.clip(jnp.floor(position), -cells // 2 - 1, cells // 2)
    start = 4 * (cell.astype(jnp.int32) + (cells // 2 + 1))
    flat = table.reshape(*table.shape[:-2], -1)
    return polynomial([lookup(flat, start + power) for power in range(4)], position - cell)


def _partial(fn: Callable[[Theta], Array], i: int) -> Callable[[Theta], Array]:
    """The elementwise derivative of `fn` in the i-th parameter."""

    def derivative(theta: Theta) -> Array:
        def along(value: Array) -> Array:
            return fn((*theta[:i], value, *theta[i + 1 :]))

        return jax.jvp(along, (theta[i],), (jnp.ones_like(theta[i]),))[1]

    return derivative


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _read(family: Family, name: Derivative, z: Array, theta: Theta, tables: Tables) -> Array:
    """The derivative `name` of the quantile, from its own table."""
    return _interpolate(tables[name], z)


def _read_jvp(family: Family, name: Derivative, primals, tangents):
    # Each tangent is multiplied by a partial derivative of this draw, so reverse mode has no
    # gather to transpose into a scatter.
    (z, theta, tables), (dz, dtheta, _) = primals, tangents
    value = _read(family, name, z, theta, tables)
    terms = [
        _read(family, tuple(sorted((*name, i))), z, theta, tables) * tangent
        for i, tangent in enumerate(dtheta)
        if len(name) < 2 and not isinstance(tangent, SymbolicZero)
    ]
    if not isinstance(dz, SymbolicZero):

        def slope(theta: Theta) -> Array:
            return family.quantile_slope(z, _read(family, (), z, theta, tables), *theta)

        terms.append(functools.reduce(_partial, name, slope)(theta) * dz)
    return value, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(value)


_read.defjvp(_read_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _invert(family: Family, y: Array, theta: Theta, tables: Tables) -> Array:
    """The z whose quantile is y, by bisection down to the last bit."""

    def halve(z: Array, step: Array) -> tuple[Array, None]:
        return jnp.where(_interpolate(tables[()], z) < y, z + step, z - step), None

    steps = REACH * 0.5 ** jnp.arange(1, jnp.finfo(y.dtype).nmant + 6, dtype=y.dtype)
    return jax.lax.scan(halve, jnp.zeros_like(y), steps)[0]


@_invert.defjvp
def _invert_jvp(family: Family, primals, tangents):
    # Differentiate y = quantile(z, theta) and solve for dz.
    (y, theta, tables), (dy, dtheta, _) = primals, tangents
    z = _invert(family, y, theta, tables)
    for i, tangent in enumerate(dtheta):
        dy = dy - _read(family, (i,), z, theta, tables) * tangent
    return z, dy * (1 / family.quantile_slope(z, y, *theta))
