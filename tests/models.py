"""Models with known answers, from closed forms or quadrature."""

import jax
import jax.numpy as jnp
import numpy as np

import glrjax as glr

KEY = jax.random.key(0)


def assert_close(estimate, truth, most_error, digits=0.0):
    """Within 4.5 standard errors of a truth known to `digits`, with a standard error in bounds."""
    leaves = (
        jax.tree.leaves(x, is_leaf=lambda x: isinstance(x, list)) for x in (truth, most_error)
    )
    truths, bounds = leaves
    values, errors = jax.tree.leaves(estimate.value), jax.tree.leaves(estimate.stderr)
    bounds = bounds * len(values) if len(bounds) == 1 else bounds
    for value, error, true, bound in zip(values, errors, truths, bounds, strict=True):
        value, error = np.asarray(value), np.asarray(error)
        assert np.all(np.abs(value - true) <= 4.5 * error + digits), f"{estimate}\nis not {truth}"
        assert np.all(error <= bound), f"{estimate}\nis noisier than {most_error}"


def variance(estimate):
    """Per sample, for an estimate from `MonteCarlo`."""
    return jax.tree.map(lambda error: float(error) ** 2 * estimate.n_samples, estimate.stderr)


one_run = {"n_samples": 1, "sampler": glr.MonteCarlo()}


def _for_each_key(fn, theta):
    results = [fn(theta, key) for key in jax.random.split(KEY, 32)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def draws(inputs, theta):
    """The draws behind `run_by_run`."""
    return _for_each_key(glr.expectation(lambda _, x: x, inputs, **one_run), theta)


def run_by_run(stat, theta, grad=True):
    """The estimator itself, for a statistic of `one_run`."""
    return _for_each_key(jax.grad(stat) if grad else stat, theta)


DIGITAL = {"spot": 100.0, "strike": 105.0, "vol": 0.2}


def digital(theta, z):
    end = theta["spot"] * jnp.exp(theta["vol"] * z - theta["vol"] ** 2 / 2)
    return jnp.where(end > theta["strike"], 1.0, 0.0)


def digital_price(theta):
    d = jnp.log(theta["spot"] / theta["strike"]) / theta["vol"] - theta["vol"] / 2
    return jax.scipy.stats.norm.cdf(d)


def linear(theta, u):
    return -theta * jnp.log(u[0]) - jnp.log(u[1])


RATES, LOSSES = np.arange(1, 11) / 10, np.arange(10, 0, -1) / 10


def clayton(theta):
    return glr.ClaytonCopula(theta, 10)


def default_times(theta, v):
    return -jnp.log(v) / RATES


def tranche(times):
    return jnp.minimum(jnp.sum(LOSSES * (times < 1)), 1.65)


def third_to_default(times):
    third = jnp.sort(times)[2]
    return jnp.where(third < 1, jnp.exp(-0.1 * third), 0.0)


NETWORK = {"u": glr.Uniform(shape=3), "z": glr.Normal(shape=3)}


def longest_path(y):
    return jnp.maximum(jnp.maximum(y[0] + y[3], y[1] + y[4]), y[0] + y[2] + y[4]) + y[5]


def activities(x):
    return jnp.concatenate([-jnp.log(x["u"]), jnp.exp(x["z"])])


def network(theta, x):
    return theta * longest_path(activities(x))


def eleven_links(theta, y):
    paths = [(1, 4, 10), (1, 4, 8, 11), (2, 5, 10), (2, 5, 8, 11), (2, 6, 9, 11), (3, 7, 9, 11)]
    return jnp.max(jnp.stack([sum(y[link - 1] for link in path) for path in paths]))


QUEUE = {"service": glr.Normal(shape=9), "gap": glr.Normal(shape=9)}


def queue(theta, x):
    def serve(wait, step):
        return jnp.maximum(0.0, wait + step), None

    return jax.lax.scan(serve, 0.0, jnp.exp(theta + x["service"]) - jnp.exp(x["gap"]))[0]


BARRIER = {"barrier": 120.0, "spot": 100.0, "strike": 100.0, "vol": 0.2}
BARRIER_GREEKS = {
    12: {"barrier": 0.214780, "spot": -0.010058, "strike": -0.229185, "vol": -15.0120},
    252: {"barrier": 0.182596, "spot": -0.022029, "strike": -0.183818, "vol": -13.8124},
}
BARRIER_GAMMA = {12: -0.007936, 252: -0.006154}


def _returns(theta, z, dates):
    return (0.05 - theta["vol"] ** 2 / 2) / dates + theta["vol"] * z / dates**0.5


def _call(theta, alive, price):
    return jnp.where(alive, np.exp(-0.05) * jnp.maximum(price - theta["strike"], 0.0), 0.0)


def barrier_with_flag(theta, z):
    def step(state, noise):
        price = state[1] * jnp.exp(_returns(theta, noise, len(z)))
        return (state[0] & (price < theta["barrier"]), price), None

    return _call(theta, *jax.lax.scan(step, (True, theta["spot"]), z)[0])


def barrier_after_scan(theta, z):
    def step(price, noise):
        return (price * jnp.exp(_returns(theta, noise, len(z))),) * 2

    last, path = jax.lax.scan(step, theta["spot"], z)
    return _call(theta, path.max() < theta["barrier"], last)


def barrier_with_cumsum(theta, z):
    path = theta["spot"] * jnp.exp(jnp.cumsum(_returns(theta, z, len(z))))
    return _call(theta, jnp.all(path < theta["barrier"]), path[-1])


JUMP_DIFFUSION = {
    "z": glr.Normal(shape=10),
    "n": glr.Poisson(1.0, shape=10),
    "j": glr.Normal(shape=10),
}


def jump_diffusion_payoff(spot, x):
    path = spot * jnp.exp(jnp.cumsum(0.001 - 0.5 + x["z"] + 0.01 * jnp.sqrt(x["n"]) * x["j"]))
    return jnp.where(jnp.all(path < 120), np.exp(-0.01) * jnp.maximum(path[-1] - 100, 0), 0)


def run_length(limit, z):
    def step(state, noise):
        y, done, length = state
        y = 0.8 * y + 0.2 * (0.5 + noise)
        return (y, done | (jnp.abs(y) >= limit), length + ~done), None

    return jax.lax.scan(step, (0.0, False, 0), z)[0][2]


def orders(reorder_point, demand):
    def period(level, demand):
        low = level < reorder_point
        return jnp.where(low, 4.0, level) - demand, low

    return jax.lax.scan(period, 4.0, demand)[1].sum()


def cubic(theta, z):
    return (z + 1) * z * (z - 1)


def merton(t):
    """The put, the price at time t, and their inputs."""
    spans = np.array([t, 1 - t])
    inputs = {"w": glr.Normal(shape=2), "n": glr.Poisson(5 * spans), "j": glr.Normal(shape=2)}

    def prices(x):
        jumps = -0.025 * x["n"] + jnp.sqrt(0.05 * x["n"]) * x["j"]
        return 40 * jnp.exp(jnp.cumsum(0.055 * spans + np.sqrt(0.05 * spans) * x["w"] + jumps))

    def put(theta, x):
        return np.exp(-0.08 * (1 - t)) * jnp.maximum(45 - prices(x)[1], 0)

    return put, lambda theta, x: prices(x)[0], inputs
