"""Ten simulators at the size at which people run them: `sim(theta, key)`.

True values are as in `simulators.py`. An error of 0 marks an exact one. The others come from a
central difference of 2% on a common key, so allow 1% of the value for its bias.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random

from .simulators import Simulator, fixed

LEVELS = np.linspace(-0.8, 0.5, 11, dtype="f")
MIXING = np.linalg.cholesky(0.5 * np.eye(3) + 0.5).astype("f")


def phoenix(theta, key):
    """A year's note on the worst of three assets, under local volatility.

    It has quarterly coupons and calls, and a daily knock-in.
    """

    def day(state, item):
        (x, alive, knocked, missed, paid), (z, n) = state, item
        column, share = jnp.divmod(n * 5 / 252, 1)
        column = column.astype(int)
        smile = (1 - share) * theta["grid"][:, column] + share * theta["grid"][:, column + 1]
        vol = jax.vmap(jnp.interp, (0, None, 0))(x, LEVELS, smile)
        x = x + (0.03 - vol**2 / 2) / 252 + vol * (MIXING @ z) / 252**0.5
        worst, observed = jnp.exp(x.min()), (n + 1) % 63 == 0
        coupon, called = alive & observed & (worst > 0.8), alive & observed & (worst > 1)
        paid += jnp.exp(-0.03 * (n + 1) / 252) * (2.5 * (1 + missed) * coupon + 100 * called)
        return (
            x,
            alive & ~called,
            knocked | (worst < 0.65),
            jnp.where(coupon, 0, missed + observed),
            paid,
        ), None

    start = jnp.log(theta["spot"] / 100), True, False, 0.0, 0.0
    x, alive, knocked, _, paid = lax.scan(
        day, start, (random.normal(key, (252, 3)), jnp.arange(252))
    )[0]
    return paid + np.exp(-0.03) * alive * 100 * jnp.where(
        knocked, jnp.minimum(jnp.exp(x.min()), 1), 1
    )


def exercise_rule():
    z = np.random.default_rng(0).standard_normal((50, 100_000))
    paths, rule = 36 * np.exp(np.cumsum(0.04 / 50 + 0.2 * z / 50**0.5, 0)), np.zeros((50, 4), "f")
    cash = np.maximum(40 - paths[-1], 0)
    for n in range(48, -1, -1):
        cash, s = cash * np.exp(-0.06 / 50), paths[n]
        rule[n] = np.polyfit(s[s < 40] / 40 - 1, cash[s < 40], 3)
        cash = np.where((s < 40) & (40 - s > np.polyval(rule[n], s / 40 - 1)), 40 - s, cash)
    return rule


RULE = exercise_rule()


def bermudan(theta, key):
    """A put with 50 dates, under Longstaff and Schwartz's rule. Its gamma is 0.0865."""

    def date(state, item):
        (s, alive, paid), (z, rule, n) = state, item
        s = s * jnp.exp((0.06 - theta["vol"] ** 2 / 2) / 50 + theta["vol"] * z / 50**0.5)
        now = alive & (s < 40) & (40 - s > jnp.polyval(rule, s / 40 - 1))
        return (s, alive & ~now, paid + now * jnp.exp(-0.06 * n / 50) * (40 - s)), None

    return lax.scan(
        date, (theta["spot"], True, 0.0), (random.normal(key, (50,)), RULE, jnp.arange(1, 51))
    )[0][2]


def range_accrual(theta, key, length=252):
    def day(s, z):
        s = s * jnp.exp(theta["vol"] * s**-0.3 * z / length**0.5)
        return s, (s > theta["low"]) & (s < 1.1)

    s, inside = lax.scan(day, 1.0, random.normal(key, (length,)))
    return inside.mean() * (s > 0.85)


def call_centre(theta, key):
    """Ten agents and an event calendar, for some 1,200 events: callers lost in a unit of time."""

    def event(state):
        _, arrival, done, quits, since, lost, key = state
        key, sub = random.split(key)
        gap, talk, bears = random.exponential(sub, (3,))
        agent, caller = jnp.argmin(done), jnp.argmin(quits)
        times = jnp.stack([arrival, done[agent], quits[caller]])
        now = times.min()

        def arrive():
            idle, free = jnp.isinf(done), jnp.isinf(quits)
            place, waits = jnp.argmax(free), ~idle.any() & free.any()
            return (
                now + gap / theta["calls"],
                jnp.where(
                    idle.any(), done.at[jnp.argmax(idle)].set(now + talk / theta["speed"]), done
                ),
                jnp.where(waits, quits.at[place].set(now + bears * theta["patience"]), quits),
                jnp.where(waits, since.at[place].set(now), since),
                lost,
            )

        def finish():
            head = jnp.argmin(since)
            until = jnp.where(jnp.isfinite(since[head]), now + talk / theta["speed"], jnp.inf)
            return (
                arrival,
                done.at[agent].set(until),
                quits.at[head].set(jnp.inf),
                since.at[head].set(jnp.inf),
                lost,
            )

        def hang_up():
            return (
                arrival,
                done,
                quits.at[caller].set(jnp.inf),
                since.at[caller].set(jnp.inf),
                lost + (now < 60),
            )

        return now, *lax.switch(jnp.argmin(times), [arrive, finish, hang_up]), key

    key, sub = random.split(key)
    start = (
        0.0,
        random.exponential(sub) / theta["calls"],
        *(jnp.full(n, jnp.inf) for n in (10, 24, 24)),
        0.0,
        key,
    )
    return lax.while_loop(lambda state: state[0] < 60, event, start)[5] / 60


def tandem_line(theta, key, length=400):
    """Three stations that block each other: the share of 400 jobs that are late."""

    def job(state, draws):
        now, left = (
            state[0] + draws[0],
            state[1],
        )  # left[k] is when the job k + 1 places ahead left each station.
        work = draws[1:] / theta["speeds"]
        first = jnp.maximum(jnp.maximum(now, left[0, 0]) + work[0], left[2, 1])
        second = jnp.maximum(jnp.maximum(first, left[0, 1]) + work[1], left[2, 2])
        third = jnp.maximum(second, left[0, 2]) + work[2]
        return (
            now,
            jnp.vstack([jnp.stack([first, second, third]), left[:2]]),
        ), third - now > theta["due"]

    return lax.scan(job, (0.0, jnp.zeros((3, 3))), random.exponential(key, (length, 4)))[1].mean()


def long_queue(theta, key, length=2000):
    """Three servers, for 2,000 customers."""

    def customer(work, key):
        service, gap = jnp.exp(0.6 * random.normal(key, (2,)))
        work = jnp.maximum(
            jnp.sort(work.at[0].add(theta["service"] * service)) - theta["gap"] * gap, 0
        )
        return work, work[0] > 1

    return lax.scan(customer, jnp.zeros(3), random.split(key, length))[1].mean()


def long_chain(theta, key):
    """A Metropolis chain for 2,000 steps, less the first 200. Exactly mean² + scale²."""

    def step(x, key):
        move, accept = random.split(key)
        proposal = x + random.normal(move)
        gain = ((x - theta["mean"]) ** 2 - (proposal - theta["mean"]) ** 2) / (
            2 * theta["scale"] ** 2
        )
        x = jnp.where(jnp.log(random.uniform(accept)) < gain, proposal, x)
        return x, x**2

    return lax.scan(step, 0.0, random.split(key, 2000))[1][200:].mean()


THRESHOLDS, EXPOSURES = -2.3 + 0.3 * fixed(20, 1000), jnp.exp(0.8 * fixed(21, 1000))


def credit_losses(theta, key):
    common, own = random.split(key)
    worth = jnp.sqrt(theta["rho"]) * random.normal(common) + jnp.sqrt(
        1 - theta["rho"]
    ) * random.normal(own, (1000,))
    return jnp.sum(EXPOSURES * (worth < theta["thresholds"]))


def credit_tranche(theta, key):
    """Of 1,000 obligors' losses, the part between 40 and 100."""
    return jnp.clip(credit_losses(theta, key) - 40, 0, 60)


LABELS = np.random.default_rng(22).integers(0, 10, 64)
IMAGES = 0.5 * fixed(23, 10, 64)[LABELS] + fixed(24, 64, 64)


def binary_network(theta, key, images=IMAGES, labels=LABELS):
    """Two layers of Bernoulli units, on a batch of 64."""
    for layer, own in zip(("first", "second"), random.split(key), strict=True):
        images = 2.0 * random.bernoulli(own, jax.nn.sigmoid(images @ theta[layer])) - 1
    return -jnp.take_along_axis(
        jax.nn.log_softmax(images @ theta["last"]), labels[:, None], 1
    ).mean()


def spiking_network(theta, key):
    """100 neurons for 200 steps: how far their counts are from 20."""

    def step(state, z):
        voltage = (
            0.9 * state[0] * (1 - state[1])
            + theta["current"]
            + theta["weights"] @ state[1]
            + 0.2 * z
        )
        spikes = 1.0 * (voltage > 1)
        return (voltage, spikes), spikes

    counts = lax.scan(step, (jnp.zeros(100), jnp.zeros(100)), random.normal(key, (200, 100)))[
        1
    ].sum(0)
    return jnp.mean((counts - 20) ** 2)


GRID = (
    np.array([0.2, 0.25, 0.3])[:, None, None]
    - 0.15 * LEVELS
    + 0.1 * LEVELS**2
    + np.linspace(0, 0.01, 6)[:, None]
)
THETAS = {
    phoenix: {"spot": jnp.full(3, 100.0), "grid": jnp.asarray(GRID, float)},
    bermudan: {"spot": 36.0, "vol": 0.2},
    range_accrual: {"vol": 0.2, "low": 0.92},
    call_centre: {"calls": 10.0, "speed": 1.0, "patience": 2.0},
    tandem_line: {"speeds": jnp.full(3, 1.8), "due": 6.0},
    long_queue: {"service": 2.5, "gap": 1.0},
    long_chain: {"mean": 1.0, "scale": 0.8},
    credit_tranche: {"rho": 0.2, "thresholds": THRESHOLDS},
    binary_network: {
        "first": fixed(25, 64, 64) / 8,
        "second": fixed(26, 64, 32) / 8,
        "last": fixed(27, 32, 10) / 6,
    },
    spiking_network: {"current": 0.1, "weights": 0.004 + 0.03 * fixed(28, 100, 100)},
}


TRUE = {
    "phoenix": {"spot": (67.72, 0.5), "grid": (-25.45, 0.24)},
    "bermudan": {"spot": (-25.089, 0.011), "vol": (2.2218, 0.0032)},
    "range_accrual": {"vol": (-0.43375, 0.00082), "low": (-1.6157, 0.0015)},
    "call_centre": {
        "calls": (4.866347, 0.0),
        "speed": (-4.133973, 0.0),
        "patience": (-0.306743, 0.0),
    },  # by its Markov chain
    "tandem_line": {"speeds": (-1.3659, 0.00072), "due": (-0.47288, 0.00023)},
    "long_queue": {"service": (2.1338, 0.0019), "gap": (-1.9777, 0.0018)},
    "long_chain": {"mean": (2.0, 0.0), "scale": (1.28, 0.0)},
    "credit_tranche": {"rho": (2.1584, 0.0053), "thresholds": (-29.329, 0.035)},
    "binary_network": {
        "first": (0.0368, 0.001),
        "second": (0.03213, 0.00065),
        "last": (0.82455, 0.00018),
    },
    "spiking_network": {"current": (-106.17, 0.19), "weights": (-2.64, 0.16)},
}
SIMULATORS = {
    sim.__name__: Simulator(sim, theta, TRUE[sim.__name__]) for sim, theta in THETAS.items()
}
