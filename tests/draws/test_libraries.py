"""Simulators that are written with other libraries, as their users write them."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.experimental.ode import odeint
from scipy import stats

from tests.models import KEY, assert_close, assert_matches_a_difference, slope

pytestmark = pytest.mark.slow
PDF = stats.norm.pdf
FEW = {"n_samples": 2**10}


@pytest.fixture(autouse=True)
def their_own_ways():
    """These libraries broadcast ranks, and use names that JAX has deprecated."""
    with jax.numpy_rank_promotion("allow"), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        yield


def episode(name, act, steps):
    env, params = pytest.importorskip("gymnax").make(name)

    def sim(policy, key):
        def step(carry, key):
            seen, state, running = carry
            own, other = random.split(key)
            seen, state, reward, ended, cut, _ = env.step(
                other, state, act(policy, seen, own), params
            )
            return (seen, state, running & ~(ended | cut)), running * reward

        first, key = random.split(key)
        return lax.scan(step, (*env.reset(first, params), True), random.split(key, steps))[1].sum()

    return sim


WEIGHTS = jnp.array([[0.0, 0.0], [0.0, 0.0], [0.0, 4.0], [0.0, 1.0]])


def test_gymnax_with_equinox_and_discrete_actions():
    policy = eqx.nn.Linear(4, 2, use_bias=False, key=KEY)
    policy = eqx.tree_at(lambda layer: layer.weight, policy, WEIGHTS.T)
    sim = episode("CartPole-v1", lambda net, seen, key: random.categorical(key, net(seen)), 30)
    assert_matches_a_difference(sim, policy, 0.1, **FEW)


def test_gymnax_with_nnx():
    nnx = pytest.importorskip("flax.nnx")
    layer = nnx.Linear(4, 2, use_bias=False, kernel_init=lambda *_: WEIGHTS, rngs=nnx.Rngs(0))
    structure, state = nnx.split(layer)

    def act(state, seen, key):
        return random.categorical(key, nnx.merge(structure, state)(seen))

    assert_matches_a_difference(episode("CartPole-v1", act, 30), state, 0.1, **FEW)


def test_gymnax_with_linen_and_gaussian_actions():
    layer = pytest.importorskip("flax.linen").Dense(1, use_bias=False)

    def act(params, seen, key):
        return layer.apply(params, seen) + 0.5 * random.normal(key, (1,))

    params = {"params": {"kernel": jnp.array([[0.2], [-1.0], [-0.4]])}}
    assert_matches_a_difference(episode("Pendulum-v1", act, 12), params, 0.1, **FEW)


def test_numpyro_under_seed():
    numpyro = pytest.importorskip("numpyro")
    laws = numpyro.distributions

    def model(t):
        shift = numpyro.sample("shift", laws.Bernoulli(t))
        with numpyro.plate("items", 4):
            return numpyro.sample("y", laws.Normal(t + shift, 1.0)).mean() > 1

    truth = stats.norm.cdf(0.6) - stats.norm.cdf(-1.4) + 0.6 * PDF(0.6) + 1.4 * PDF(1.4)
    found = slope(lambda t, key: numpyro.handlers.seed(model, key)(t), n_samples=2**13)
    assert_close(found, truth, 0.02)


def test_stochastix():
    stx = pytest.importorskip("stochastix")

    def sim(rates, key):
        reactions = zip(["0 -> X", "X -> 0"], rates, strict=True)
        network = stx.ReactionNetwork(
            [stx.Reaction(name, stx.kinetics.MassAction(k=rate)) for name, rate in reactions]
        )
        options = {"T": 2.0, "max_steps": 48, "solver": stx.DirectMethod()}
        return stx.stochsimsolve(key, network, jnp.zeros(1), **options).x[-1, 0]

    mean = 8 * (1 - np.exp(-1))
    found = slope(sim, theta=jnp.array([4.0, 0.5]), n_samples=2**13)
    assert_close(found, [mean / 4, (8 * np.exp(-1) - mean) / 0.5], 0.2)


def decays(solve):
    """exp(z) decays at the rate t for unit time, and ends above 1 if z > t."""
    return lambda t, key: solve(lambda time, y, *_: -t * y, jnp.exp(random.normal(key))) > 1


def test_diffrax_ode():
    dfx = pytest.importorskip("diffrax")
    control = dfx.PIDController(1e-5, 1e-6)

    def solve(field, start):
        term, options = dfx.ODETerm(field), {"stepsize_controller": control}
        return dfx.diffeqsolve(term, dfx.Tsit5(), 0.0, 1.0, 0.2, start, **options).ys[0]

    assert_close(slope(decays(solve), **FEW), -PDF(0.3), 0.03)


@pytest.mark.slow
def test_odeint():
    def solve(field, start):
        times = jnp.array([0.0, 1.0])
        return odeint(lambda y, time: field(time, y), start, times, rtol=1e-5, atol=1e-6)[1]

    assert_close(slope(decays(solve), **FEW), -PDF(0.3), 0.03)


def test_diffrax_event():
    dfx = pytest.importorskip("diffrax")

    def sim(t, key):
        """The time, in steps of 0.25 and at most 1, at which z + time first exceeds t + 1."""
        event = dfx.Event(lambda time, y, args, **_: y > t + 1)
        term, start = dfx.ODETerm(lambda *_: jnp.ones(())), random.normal(key)
        return dfx.diffeqsolve(term, dfx.Euler(), 0.0, 1.0, 0.25, start, event=event).ts[0]

    assert_close(slope(sim, n_samples=2**12), PDF(1.3 - np.arange(4) / 4).sum() / 4, 0.02)


def test_diffrax_sde():
    dfx = pytest.importorskip("diffrax")

    def sim(t, key):
        noise = dfx.VirtualBrownianTree(0.0, 1.0, 0.1, (), key)
        drift, spread = dfx.ODETerm(lambda *_: t), dfx.ControlTerm(lambda *_: 1.0, noise)
        terms = dfx.MultiTerm(drift, spread)
        return dfx.diffeqsolve(terms, dfx.Euler(), 0.0, 1.0, 0.25, 0.0).ys[0] > 0

    assert_close(slope(sim, **FEW), PDF(0.3), 0.03)


def test_optimistix_root():
    optx = pytest.importorskip("optimistix")

    def sim(t, key):
        def miss(y, z):
            return y**3 + y - z + t

        return optx.root_find(miss, optx.Newton(1e-5, 1e-5), 0.0, random.normal(key)).value > 0

    assert_close(slope(sim, **FEW), -PDF(0.3), 0.03)


def test_lineax_solve():
    lx = pytest.importorskip("lineax")

    def sim(t, key):
        z = random.normal(key, (2,))
        operator = lx.MatrixLinearOperator(jnp.array([[2 + jnp.tanh(z[1]), 0.0], [t, 1.0]]))
        return lx.linear_solve(operator, jnp.array([z[0] - t, 1.0])).value[0] > 0

    assert_close(slope(sim, **FEW), -PDF(0.3), 0.03, 1e-4)
