"""The models, their true gradients, and the papers' hand-derived estimators in NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import glrjax as glr


class Case(NamedTuple):
    """`plain(key, theta, n)` draws `inputs` with jax.random, the runs on the last axis.

    `by_hand(generator, n)` is the papers' estimate of the first element of the gradient.
    """

    fn: Callable
    inputs: Any
    plain: Callable
    theta: list[float]
    truth: list[float]
    by_hand: Callable[[np.random.Generator, int], float] | None = None
    fastest: Callable | None = None  # How the rivals write `fn`, if there is a faster way.


def normals(*shape: int) -> tuple[Any, Callable]:
    return glr.Normal(shape=shape), lambda key, theta, n: jax.random.normal(key, (*shape, n))


def digital(theta: jax.Array, z: jax.Array) -> jax.Array:
    spot, strike, vol = theta
    return jnp.where(spot * jnp.exp(vol * z - vol**2 / 2) > strike, 1.0, 0.0)


def _returns(vol: jax.Array, z: jax.Array, dates: int) -> jax.Array:
    return (0.05 - vol**2 / 2) / dates + vol * z / dates**0.5


def barrier_scan(theta: jax.Array, z: jax.Array) -> jax.Array:
    spot, strike, vol, barrier = theta

    def step(state: tuple, noise: jax.Array) -> tuple:
        price = state[1] * jnp.exp(_returns(vol, noise, len(z)))
        return (state[0] & (price < barrier), price), None

    alive, price = jax.lax.scan(step, (True, spot), z)[0]
    return jnp.where(alive, np.exp(-0.05) * jnp.maximum(price - strike, 0), 0)


def barrier_cumsum(theta: jax.Array, z: jax.Array) -> jax.Array:
    spot, strike, vol, barrier = theta
    path = spot * jnp.exp(jnp.cumsum(_returns(vol, z, len(z))))
    return jnp.where(jnp.all(path < barrier), np.exp(-0.05) * jnp.maximum(path[-1] - strike, 0), 0)


def barrier(fn: Callable, dates: int) -> Case:
    def delta(generator: np.random.Generator, n: int) -> float:
        z = generator.standard_normal((dates, n))
        path = np.cumsum(_returns(0.2, z, dates), axis=0)
        payoff = (path.max(axis=0) < np.log(1.2)) * np.maximum(100 * np.exp(path[-1]) - 100, 0)
        return np.exp(-0.05) * np.mean(payoff * z[0]) * dates**0.5 / 20

    truth = {
        12: [-0.010058, -0.229185, -15.0120, 0.214780],
        252: [-0.022029, -0.183818, -13.8124, 0.182596],
    }
    return Case(
        fn, *normals(dates), [100.0, 100.0, 0.2, 120.0], truth.get(dates, []), delta, barrier_scan
    )


RATES, LOSSES = np.arange(1, 11) / 10, np.arange(10, 0, -1) / 10


def default_times(theta: jax.Array, v: jax.Array) -> jax.Array:
    return -jnp.log(v) / RATES


def tranche_loss(times: jax.Array) -> jax.Array:
    return jnp.minimum(jnp.sum(LOSSES * (times < 1)), 1.65)


def clayton(key: jax.Array, theta: jax.Array, n: int) -> jax.Array:
    frailty_key, key = jax.random.split(key)
    frailty = jax.random.gamma(frailty_key, 1 / theta[0], (n,))
    return (1 + jax.random.exponential(key, (10, n)) / frailty) ** (-1 / theta[0])


def tranche_by_hand(generator: np.random.Generator, n: int, theta: float = 0.5) -> float:
    y = generator.standard_gamma(1 / theta, n)
    e = generator.standard_exponential((10, n))
    logs = np.log1p(e / y)
    loss = np.minimum(LOSSES @ (logs < theta * RATES[:, None]), 1.65)
    divergence = (10 + ((1 - e - y) * logs).sum(axis=0)) / theta
    return np.mean(loss * (divergence - (np.log(y) - special.digamma(1 / theta)) / theta**2))


def longest_path(y: Any, xp: Any = jnp) -> Any:
    return xp.maximum(y[0] + y[3], xp.maximum(y[1], y[0] + y[2]) + y[4]) + y[5]


def network_time(theta: Any, x: tuple) -> jax.Array:
    return longest_path([*x[0], *x[1]])


def activities(key: jax.Array, theta: jax.Array, n: int) -> tuple:
    first, second = jax.random.split(key)
    return jax.random.exponential(first, (3, n)), jax.random.lognormal(second, shape=(3, n))


def network_by_hand(generator: np.random.Generator, n: int) -> float:
    y = [*generator.standard_exponential((3, n)), *np.exp(generator.standard_normal((3, n)))]
    done = [np.mean(longest_path(v, np) <= 5) for v in ([0, *y[1:]], [y[0], 0, *y[2:]], y)]
    return done[0] + done[1] - 2 * done[2]


def short_wait(theta: jax.Array, z: jax.Array) -> jax.Array:
    steps = jnp.exp(theta[0] + z[0]) - jnp.exp(z[1])
    return jax.lax.scan(lambda wait, step: (jnp.maximum(wait + step, 0), None), 0.0, steps)[0] <= 3


def queue_by_hand(generator: np.random.Generator, n: int) -> float:
    z, wait = generator.standard_normal((2, 9, n)), 0
    for step in np.exp(z[0]) - np.exp(z[1]):
        wait = np.maximum(wait + step, 0)
    return np.mean((wait <= 3) * z[0].sum(axis=0))


def run_length(theta: jax.Array, z: jax.Array) -> jax.Array:
    def step(state: tuple, noise: jax.Array) -> tuple:
        y, done, length = state
        y = 0.8 * y + 0.2 * (0.5 + noise)
        return (y, done | (jnp.abs(y) >= theta[0]), length + ~done), None

    return jax.lax.scan(step, (0.0, False, 0), z)[0][2]


def _digital_greeks() -> list[float]:
    d = np.log(100 / 105) / 0.2 - 0.1
    return list(np.exp(-d * d / 2) / np.sqrt(2 * np.pi) * np.array([1 / 20, -1 / 21, -d / 0.2 - 1]))


ACTIVITIES = glr.Exponential(shape=3), glr.LogNormal(shape=3)
CASES = {
    "digital": Case(digital, *normals(), [100.0, 105.0, 0.2], _digital_greeks()),
    "barrier 12, scan": barrier(barrier_scan, 12),
    "barrier 12, cumsum": barrier(barrier_cumsum, 12),
    "barrier 252, scan": barrier(barrier_scan, 252),
    "barrier 252, cumsum": barrier(barrier_cumsum, 252),
    "tranche": Case(
        lambda theta, v: tranche_loss(default_times(theta, v)),
        lambda theta: glr.ClaytonCopula(theta[0], 10),
        clayton,
        [0.5],
        [-0.210531],
        tranche_by_hand,
    ),
    "network density": Case(
        lambda at, x: network_time(None, x) <= at[0],
        ACTIVITIES,
        activities,
        [5.0],
        [0.16317],
        network_by_hand,
    ),
    "queue": Case(short_wait, *normals(2, 9), [0.0], [-0.7552], queue_by_hand),
    "control chart": Case(run_length, *normals(100), [0.8], [68.623]),
}
