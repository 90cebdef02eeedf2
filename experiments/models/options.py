"""Options: a digital, an up-and-out call, a barrier on a jump diffusion, and Merton's put."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

import glrjax as glr

from .numerics import gauss_grid, normal_pdf, poisson_pmf, slope

Theta = dict[str, Any]
Draw = dict[str, Array]

DIGITAL = {"spot": 100.0, "strike": 105.0, "vol": 0.2}


def digital(theta: Theta, z: Array) -> Array:
    end = theta["spot"] * jnp.exp(theta["vol"] * z - theta["vol"] ** 2 / 2)
    return jnp.where(end > theta["strike"], 1.0, 0.0)


def digital_price(theta: Theta) -> Array:
    """In JAX, so that it has derivatives of any order."""
    d = jnp.log(theta["spot"] / theta["strike"]) / theta["vol"] - theta["vol"] / 2
    return jax.scipy.stats.norm.cdf(d)


def digital_greeks() -> dict[str, float]:
    """At `DIGITAL`, to float64's precision whatever JAX's is."""
    with jax.enable_x64(True):
        return jax.tree.map(float, jax.grad(digital_price)(DIGITAL))


# An up-and-out call for a year, watched on len(z) equal dates, in three spellings.
BARRIER = {"barrier": 120.0, "spot": 100.0, "strike": 100.0, "vol": 0.2}
INTEREST = 0.05


def barrier_returns(theta: Theta, z: Any, dates: int) -> Any:
    return (INTEREST - theta["vol"] ** 2 / 2) / dates + theta["vol"] * z / dates**0.5


def _call(theta: Theta, alive: Array, price: Array) -> Array:
    return jnp.where(alive, np.exp(-INTEREST) * jnp.maximum(price - theta["strike"], 0.0), 0.0)


def barrier_with_flag(theta: Theta, z: Array) -> Array:
    def step(state: tuple, noise: Array) -> tuple[tuple, None]:
        price = state[1] * jnp.exp(barrier_returns(theta, noise, len(z)))
        return (state[0] & (price < theta["barrier"]), price), None

    return _call(theta, *jax.lax.scan(step, (True, theta["spot"]), z)[0])


def barrier_after_scan(theta: Theta, z: Array) -> Array:
    def step(price: Array, noise: Array) -> tuple[Array, ...]:
        return (price * jnp.exp(barrier_returns(theta, noise, len(z))),) * 2

    last, path = jax.lax.scan(step, theta["spot"], z)
    return _call(theta, path.max() < theta["barrier"], last)


def barrier_with_cumsum(theta: Theta, z: Array) -> Array:
    path = theta["spot"] * jnp.exp(jnp.cumsum(barrier_returns(theta, z, len(z))))
    return _call(theta, jnp.all(path < theta["barrier"]), path[-1])


def _survivors(
    start: float, step_pdf: Callable, steps: int, grid: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """The mass at each node of the random walks that stay within the grid for `steps` steps."""
    nodes, weights = grid
    kernel, mass = step_pdf(nodes - nodes[:, None]) * weights, step_pdf(nodes - start) * weights
    for _ in range(steps - 1):
        mass = mass @ kernel
    return mass


def barrier_price(theta: Theta, dates: int) -> float:
    """By quadrature over the log price up to the last date but one, then in closed form."""
    mean, deviation = barrier_returns(theta, 0.0, dates), theta["vol"] / dates**0.5
    top, step_pdf = np.log(theta["barrier"]), lambda x: normal_pdf(x, mean, deviation)
    # A path that falls 1.2 below the barrier all but never ends in the money. The nodes are closer
    # than a step's deviation.
    grid = gauss_grid(top - 1.2, top, 32 + int(16 * dates**0.5))
    mass = _survivors(np.log(theta["spot"]), step_pdf, dates - 1, grid)

    def paid_above(level: float) -> np.ndarray:
        d = (grid[0] + mean - np.log(level)) / deviation
        forward = np.exp(grid[0] + mean + deviation**2 / 2)
        return forward * ndtr(d + deviation) - theta["strike"] * ndtr(d)

    payoffs = paid_above(theta["strike"]) - paid_above(theta["barrier"])
    return float(np.exp(-INTEREST) * mass @ payoffs)


@functools.cache
def barrier_greeks(dates: int) -> dict[str, float]:
    """The price's gradient at `BARRIER`."""

    def greek(name: str) -> float:
        at = BARRIER[name]
        return slope(lambda x: barrier_price(BARRIER | {name: x}, dates), at, 1e-5 * at)

    return {name: greek(name) for name in BARRIER}


@functools.cache
def barrier_gamma(dates: int, spot: float = BARRIER["spot"]) -> float:
    spots = spot + np.array([-0.01, 0, 0.01])
    low, middle, high = (barrier_price(BARRIER | {"spot": spot}, dates) for spot in spots)
    return (low - 2 * middle + high) / 0.01**2


# The up-and-out call of Peng et al., on ten dates of a jump diffusion. Theta is the spot.
JUMP_DIFFUSION = {
    "z": glr.Normal(shape=10),
    "n": glr.Poisson(1.0, shape=10),
    "j": glr.Normal(shape=10),
}
JUMP_SPOT, JUMP_STRIKE, JUMP_BARRIER, JUMP_DISCOUNT = 100.0, 100.0, 120.0, np.exp(-0.01)
_DRIFT, _JUMP_SIZE = 0.001 - 0.5, 0.01


def jump_diffusion_returns(x: Draw) -> Array:
    """The log returns from the start to each date."""
    return jnp.cumsum(_DRIFT + x["z"] + _JUMP_SIZE * jnp.sqrt(x["n"]) * x["j"])


def jump_diffusion_payoff(spot: Array, x: Draw) -> Array:
    path = spot * jnp.exp(jump_diffusion_returns(x))
    paid = JUMP_DISCOUNT * jnp.maximum(path[-1] - JUMP_STRIKE, 0)
    return jnp.where(jnp.all(path < JUMP_BARRIER), paid, 0)


def _jump_diffusion_cdf(z: float, spot: float) -> float:
    """By quadrature. Given its number of jumps, a step is normal."""
    jumps, top = np.arange(12), np.log(JUMP_BARRIER)
    chances, deviations = poisson_pmf(jumps, 1.0), np.sqrt(1 + _JUMP_SIZE**2 * jumps)

    def step_pdf(x: np.ndarray) -> np.ndarray:
        return normal_pdf(x[..., None], _DRIFT, deviations) @ chances

    grid = gauss_grid(top - 16, top, 64)
    mass = _survivors(np.log(spot), step_pdf, 9, grid)
    ends, weights = gauss_grid(np.log(JUMP_STRIKE + z / JUMP_DISCOUNT), top, 8)
    return float(1 - mass @ step_pdf(ends - grid[0][:, None]) @ weights)


@functools.cache
def jump_diffusion_truth(z: float) -> dict[str, float]:
    """The payoff's cdf and density at `z`, and the cdf's derivative in the spot."""
    return {
        "F": _jump_diffusion_cdf(z, JUMP_SPOT),
        "f": slope(lambda z: _jump_diffusion_cdf(z, JUMP_SPOT), z, 1e-2),
        "dF/dθ": slope(lambda spot: _jump_diffusion_cdf(z, spot), JUMP_SPOT, 1e-2),
    }


# A put that matures at 1 under Merton's model, valued at time t given that the price is then 10.
MERTON_SPOT, MERTON_GIVEN = 40.0, 10.0


def merton_periods(t: Any) -> dict[str, Any]:
    """The diffusion, the number of jumps and their noise, before t and after it."""
    spans = jnp.stack([t, 1 - t])
    noise = glr.Normal(0.0, jnp.sqrt(0.05 * spans))
    return {"w": noise, "n": glr.Poisson(5 * spans), "j": glr.Normal(shape=2)}


def merton_returns(t: Any, x: Draw) -> Array:
    """The log returns from the start, to t and to maturity."""
    jumps = -0.025 * x["n"] + jnp.sqrt(0.05 * x["n"]) * x["j"]
    return 0.055 * jnp.stack([t, 1.0]) + jnp.cumsum(x["w"] + jumps)


def merton_put(t: Any, x: Draw) -> Array:
    end = MERTON_SPOT * jnp.exp(merton_returns(t, x)[1])
    return jnp.exp(-0.08 * (1 - t)) * jnp.maximum(45 - end, 0)


def merton_value(t: float) -> float:
    """Merton's series: a Black–Scholes put for each number of jumps."""
    jumps = np.arange(60)
    mean = np.log(MERTON_GIVEN) + 0.055 * (1 - t) - 0.025 * jumps
    deviation = np.sqrt(0.05 * (1 - t + jumps))
    d = (np.log(45) - mean) / deviation
    puts = 45 * ndtr(d) - np.exp(mean + deviation**2 / 2) * ndtr(d - deviation)
    return float(np.exp(-0.08 * (1 - t)) * poisson_pmf(jumps, 5 * (1 - t)) @ puts)
