"""Long runs of a threshold rule, in which each decision changes the later ones."""

import jax.numpy as jnp
from jax import lax, random

from .simulators import Simulator


def reordering(theta, key):
    """The daily cost of an (s, S) stock, over 1,000 days."""

    def day(level, z):
        order = level < theta["s"]
        level = jnp.where(order, theta["S"], level) - theta["demand"] * jnp.exp(0.5 * z)
        return level, 20 * order + 0.3 * jnp.maximum(level, 0) + 5 * jnp.maximum(-level, 0)

    return lax.scan(day, 30.0, random.normal(key, (1000,)))[1].mean()


def balking(theta, key):
    """The share of 2,000 customers who find too long a wait, and leave."""

    def customer(work, times):
        work = jnp.maximum(work - times[0], 0)
        joins = work < theta["limit"]
        return work + joins * times[1] / theta["rate"], ~joins

    return lax.scan(customer, 0.0, random.exponential(key, (2000, 2)))[1].mean()


def maintenance(theta, key):
    """The daily cost of renewing 20 machines as they wear, over a year."""

    def day(wear, z):
        wear += theta["wear"] * jnp.exp(0.7 * z)
        renewed = wear > theta["limit"]
        return jnp.where(renewed, 0.0, wear), jnp.sum(1.0 * renewed + 5.0 * (wear > 10))

    return lax.scan(day, jnp.linspace(0, 6, 20), random.normal(key, (365, 20)))[1].mean()


def hedging(theta, key):
    """A year's fees and squared errors, if a hedge is reset whenever it leaves a band."""

    def day(state, z):
        price, held = state[0] * jnp.exp(theta["vol"] * z / 252**0.5), state[1]
        delta = lax.logistic(8 * jnp.log(price))
        trades = jnp.abs(delta - held) > theta["band"]
        return (price, jnp.where(trades, delta, held)), 0.002 * trades + 0.1 * (delta - held) ** 2

    return lax.scan(day, (1.0, 0.5), random.normal(key, (252,)))[1].sum()


def repression(theta, key):
    """The mean level, over 1,000 steps, of a protein that turns its own gene off."""

    def step(x, z):
        rna = x[0] + 0.05 * (theta["rate"] * (x[1] < theta["level"]) - x[0]) + 0.15 * z[0]
        protein = x[1] + 0.05 * (rna - 0.5 * x[1]) + 0.1 * z[1]
        return jnp.stack([rna, protein]), protein

    return lax.scan(step, jnp.zeros(2), random.normal(key, (1000, 2)))[1].mean()


def reservoir(theta, key):
    """The daily release over three years, less a fine on the days when the water runs short."""

    def day(level, z):
        level = jnp.minimum(level + theta["inflow"] * jnp.exp(z), 30)
        release = jnp.where(level > theta["level"], 2.2, 1.0)
        return jnp.maximum(level - release, 0), release - 3 * (level < release)

    return lax.scan(day, 10.0, random.normal(key, (1095,)))[1].mean()


def bonus_malus(theta, key):
    """An insurer's yearly margin on 100 drivers, whose claims raise their premiums, in 30 years."""

    def year(classes, key):
        size, chance = random.split(key)
        losses = theta["size"] * random.exponential(size, (100,))
        losses *= random.uniform(chance, (100,)) < 0.3
        claims = losses > theta["excess"]
        classes = jnp.clip(classes + jnp.where(claims, 2, -1), 0, 8)
        return classes, jnp.mean(1 + 0.2 * classes - claims * losses)

    return lax.scan(year, jnp.full(100, 3), random.split(key, 30))[1].mean()


THETAS = {
    reordering: {"s": 8.0, "S": 30.0, "demand": 4.0},
    balking: {"limit": 3.0, "rate": 1.1},
    maintenance: {"wear": 0.4, "limit": 8.5},
    hedging: {"vol": 0.2, "band": 0.05},
    repression: {"level": 2.0, "rate": 2.0},
    reservoir: {"inflow": 1.0, "level": 12.0},
    bonus_malus: {"size": 1.0, "excess": 0.5},
}
SIMULATORS = {sim.__name__: Simulator(sim, theta, {}) for sim, theta in THETAS.items()}
