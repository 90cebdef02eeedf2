"""What a user would write by hand for the simulators, in place of calling glrjax.

Each function repeats one of `experiments.models`, with the same draws from the same key.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.lax import stop_gradient
from jax.nn import log_softmax, sigmoid

from experiments.models.full_size import LEVELS, MIXING, RULE
from experiments.models.simulators import CONTACTS, Theta, fixed

# Score functions. Each returns a run's result, and the log probability of its discrete draws.
Scored = Callable[[Theta, Array], tuple[Array, Array]]


def scored_inventory(theta: Theta, key: Array) -> tuple[Array, Array]:
    """No draw's law depends on theta here, so a change of variables first makes one.

    An order is placed when the demand since the last one exceeds a gap: the position after that
    order less the reorder point. With each demand measured in gaps, theta moves no decision.
    """

    def day(state: tuple, key: Array) -> tuple[tuple, tuple]:
        stock, pipeline, gap = state
        some, size, delay = random.split(key, 3)
        stock, pipeline = stock + pipeline[0], jnp.append(pipeline[1:], 0.0)
        position = stock + pipeline.sum()
        low = position < theta["reorder"]
        order = jnp.where(low, theta["up_to"] - position, 0.0)
        pipeline = pipeline.at[jnp.minimum(random.poisson(delay, 1.0), 3)].add(order)
        gap = jnp.where(low, theta["up_to"] - theta["reorder"], gap)
        stretch, demanded = gap / stop_gradient(gap), random.bernoulli(some, 0.7)
        demand = stretch * random.gamma(size, 2.0)
        log_density = jnp.log(demand) - demand + jnp.log(stretch)  # Gamma(2), and the Jacobian.
        stock = stock - demanded * demand
        cost = 8.0 * low + 0.3 * jnp.maximum(stock, 0) + 3 * jnp.maximum(-stock, 0)
        return (stock, pipeline, gap), (cost, demanded * log_density)

    start = 8.0, jnp.zeros(4), 8.0 - theta["reorder"]
    costs, logs = lax.scan(day, start, random.split(key, 60))[1]
    return costs.mean(), logs.sum()


def scored_birth_and_death(theta: Theta, key: Array) -> tuple[Array, Array]:
    """With the likelihood of the whole path up to time 2, the waits included."""

    def event(state: tuple) -> tuple:
        time, count, log_prob, key = state
        key, wait, which = random.split(key, 3)
        rates = jnp.array([theta["birth"], theta["death"] * count])
        total = rates.sum()
        later = time + stop_gradient(random.exponential(wait) / total)
        change = random.choice(which, jnp.array([1, -1]), p=stop_gradient(rates / total))
        log_prob -= total * (jnp.minimum(later, 2) - time)
        log_prob += jnp.where(later < 2, jnp.log(jnp.where(change == 1, *rates)), 0.0)
        return later, jnp.where(later < 2, count + change, count), log_prob, key

    return lax.while_loop(lambda state: state[0] < 2, event, (0.0, 0, 0.0, key))[1:3]


def _log_chance(possible: Array, happened: Array, chance: Array) -> Array:
    return jnp.log(jnp.where(possible, jnp.where(happened, chance, 1 - chance), 1.0)).sum()


def scored_epidemic(theta: Theta, key: Array) -> tuple[Array, Array]:
    def day(state: Array, key: Array) -> tuple[Array, Array]:
        catch, recover = random.split(key)
        chance = 1 - jnp.exp(jnp.log1p(-theta["spread"]) * (CONTACTS @ (state == 1)))
        caught = (state == 0) & random.bernoulli(catch, chance)
        recovered = (state == 1) & (random.uniform(recover, (100,)) < theta["recovery"])
        log_prob = _log_chance(state == 0, caught, chance)
        log_prob += _log_chance(state == 1, recovered, theta["recovery"])
        return state + caught + recovered, log_prob

    end, logs = lax.scan(day, (jnp.arange(100) < 5).astype(int), random.split(key, 20))
    return jnp.sum(end > 0), logs.sum()


def scored_pole(theta: Theta, key: Array) -> tuple[Array, Array]:
    """REINFORCE. The pushes after the fall are left out of the score."""

    def step(state: tuple, key: Array) -> tuple[tuple, tuple]:
        angle, spin, alive = state
        hidden = jnp.tanh(theta["hidden"] @ jnp.array([5 * angle, spin]) + theta["bias"])
        logits = theta["out"] @ hidden
        action = random.categorical(key, logits)
        torque = 15 * jnp.sin(angle) - 1.4 * 10.0 * (2 * action - 1) * jnp.cos(angle)
        angle, spin = angle + 0.02 * spin, spin + 0.02 * torque
        log_prob = alive * log_softmax(logits)[action]
        return (angle, spin, alive & (jnp.abs(angle) < 0.21)), (alive, log_prob)

    start, key = random.split(key)
    angle, spin = random.uniform(start, (2,), minval=-0.05, maxval=0.05)
    alive, logs = lax.scan(step, (angle, spin, True), random.split(key, 100))[1]
    return alive.sum(), logs.sum()


def scored_particle_filter(theta: Theta, key: Array) -> tuple[Array, Array]:
    def step(particles: Array, item: tuple) -> tuple[Array, tuple]:
        key, seen = item
        move, pick = random.split(key)
        particles = theta["memory"] * particles + theta["noise"] * random.normal(move, (16,))
        weights = jax.scipy.stats.norm.logpdf(seen, particles, 1.0)
        parents, total = random.categorical(pick, weights, shape=(16,)), jax.nn.logsumexp(weights)
        return particles[parents], (total, jnp.sum(weights[parents] - total))

    items = random.split(key, 10), 1.5 * fixed(1, 10)
    totals, logs = lax.scan(step, jnp.zeros(16), items)[1]
    return totals.sum(), logs[:-1].sum()  # The last resampling changes nothing.


def scored_metropolis(theta: Theta, key: Array) -> tuple[Array, Array]:
    def energy(x: Array) -> Array:
        return (x - theta["mean"]) ** 2 / (2 * theta["scale"] ** 2)

    def step(x: Array, key: Array) -> tuple[Array, tuple]:
        move, accept = random.split(key)
        proposal = x + random.normal(move)
        log_chance = jnp.minimum(energy(x) - energy(proposal), 0)
        accepted = jnp.log(random.uniform(accept)) < log_chance
        log_refusal = jnp.log(-jnp.expm1(jnp.where(accepted, -1.0, log_chance)))
        x = jnp.where(accepted, proposal, x)
        return x, (x**2, jnp.where(accepted, log_chance, log_refusal))

    squares, logs = lax.scan(step, 0.0, random.split(key, 50))[1]
    return squares.mean(), logs.sum()


SCORED: dict[str, Scored] = {
    "inventory": scored_inventory,
    "birth_and_death": scored_birth_and_death,
    "epidemic": scored_epidemic,
    "pole": scored_pole,
    "particle_filter": scored_particle_filter,
    "metropolis": scored_metropolis,
}

# Smoothed payoffs. Each test becomes a sigmoid whose `width` is a share of the spot.
Smoothed = Callable[[Theta, Array, Array], Array]


def smoothed_heston_barrier(theta: Theta, key: Array, width: Array) -> Array:
    """With one sigmoid, of the path's maximum."""

    def step(state: tuple, key: Array) -> tuple[tuple, None]:
        x, v, highest = state
        z = random.normal(key, (2,))
        root = jnp.sqrt(jnp.maximum(v, 0) / 50)
        x = x + (0.03 - jnp.maximum(v, 0) / 2) / 50 + root * (0.714 * z[0] - 0.7 * z[1])
        v = v + 1.5 * (0.04 - jnp.maximum(v, 0)) / 50 + 0.6 * root * z[1]
        return (x, v, jnp.maximum(highest, x)), None

    x, _, highest = lax.scan(step, (0.0, 0.04, -jnp.inf), random.split(key, 50))[0]
    alive = sigmoid((jnp.log(theta["barrier"] / theta["spot"]) - highest) / width)
    return alive * jnp.maximum(theta["spot"] * jnp.exp(x) - 100, 0)


def smoothed_worst_of_autocall(theta: Theta, key: Array, width: Array) -> Array:
    z = random.normal(key, (48, 4))
    returns = theta["vol"] / 48**0.5 * (0.6 * z[:, :1] + 0.8 * z[:, 1:]) - theta["vol"] ** 2 / 96
    worst = theta["spot"] * jnp.exp(jnp.cumsum(returns, axis=0)[5::6].min(axis=1))
    value = 1 + sigmoid((0.7 - worst[-1]) / width) * (worst[-1] - 1)
    for date in reversed(range(8)):
        called = sigmoid((worst[date] - theta["trigger"]) / width)
        value += called * (1 + 0.02 * (date + 1) - value)
    return value


def smoothed_target_redemption(theta: Theta, key: Array, width: Array) -> Array:
    rates = theta["spot"] * jnp.exp(jnp.cumsum(0.1 / 12**0.5 * random.normal(key, (12,))))
    gains, losses = jnp.maximum(rates - 1, 0), 2 * jnp.maximum(1 - rates, 0)
    alive = sigmoid((theta["target"] - jnp.cumsum(gains)) / width)
    return jnp.sum(alive * (gains - losses) * jnp.exp(-0.03 * jnp.arange(1, 13) / 12))


def smoothed_phoenix(theta: Theta, key: Array, width: Array) -> Array:
    """The knock-in is one sigmoid, of the lowest that the worst asset has been."""

    def day(state: tuple, item: tuple) -> tuple[tuple, None]:
        (x, alive, lowest, missed, paid), (z, n) = state, item
        column, share = jnp.divmod(n * 5 / 252, 1)
        column = column.astype(int)
        smile = (1 - share) * theta["grid"][:, column] + share * theta["grid"][:, column + 1]
        vol = jax.vmap(jnp.interp, (0, None, 0))(x, LEVELS, smile)
        x = x + (0.03 - vol**2 / 2) / 252 + vol * (MIXING @ z) / 252**0.5
        worst, observed = jnp.exp(x.min()), (n + 1) % 63 == 0
        coupon, called = (observed * sigmoid((worst - level) / width) for level in (0.8, 1))
        paid += (
            alive * jnp.exp(-0.03 * (n + 1) / 252) * (2.5 * (1 + missed) * coupon + 100 * called)
        )
        missed = (1 - coupon) * (missed + observed)
        return (x, alive * (1 - called), jnp.minimum(lowest, worst), missed, paid), None

    start = jnp.log(theta["spot"] / 100), 1.0, jnp.inf, 0.0, 0.0
    items = random.normal(key, (252, 3)), jnp.arange(252)
    x, alive, lowest, _, paid = lax.scan(day, start, items)[0]
    loss = sigmoid((0.65 - lowest) / width) * jnp.maximum(1 - jnp.exp(x.min()), 0)
    return paid + jnp.exp(-0.03) * alive * 100 * (1 - loss)


def smoothed_bermudan(theta: Theta, key: Array, width: Array) -> Array:
    def date(state: tuple, item: tuple) -> tuple[tuple, None]:
        (s, alive, paid), (z, rule, n) = state, item
        s = s * jnp.exp((0.06 - theta["vol"] ** 2 / 2) / 50 + theta["vol"] * z / 50**0.5)
        gain = jnp.minimum(40 - s, 40 - s - jnp.polyval(rule, s / 40 - 1))
        now = alive * sigmoid(gain / (40 * width))
        return (s, alive - now, paid + now * jnp.exp(-0.06 * n / 50) * (40 - s)), None

    items = random.normal(key, (50,)), RULE, jnp.arange(1, 51)
    return lax.scan(date, (theta["spot"], 1.0, 0.0), items)[0][2]


def smoothed_range_accrual(theta: Theta, key: Array, width: Array) -> Array:
    def day(s: Array, z: Array) -> tuple[Array, Array]:
        s = s * jnp.exp(theta["vol"] * s**-0.3 * z / 252**0.5)
        return s, sigmoid((s - theta["low"]) / width) * sigmoid((1.1 - s) / width)

    s, inside = lax.scan(day, 1.0, random.normal(key, (252,)))
    return inside.mean() * sigmoid((s - 0.85) / width)


SMOOTHED: dict[str, Smoothed] = {
    "heston_barrier": smoothed_heston_barrier,
    "worst_of_autocall": smoothed_worst_of_autocall,
    "target_redemption": smoothed_target_redemption,
    "phoenix": smoothed_phoenix,
    "bermudan": smoothed_bermudan,
    "range_accrual": smoothed_range_accrual,
}
