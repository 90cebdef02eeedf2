"""Jumps are found however they are written, or refused with their line."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import integrate, stats

import glrjax as glr
from tests.models import KEY, assert_close

PDF = stats.norm.pdf


@jax.custom_vjp
def straight_through(y):
    return jnp.where(y > 0, 1.0, 0.0)


straight_through.defvjp(lambda y: (straight_through(y), None), lambda _, g: (g,))

# Each is 1 where y > 0, and 0 elsewhere.
STEPS = {
    "jit": jax.jit(lambda y: y > 0),
    "vmap": lambda y: jax.vmap(lambda v: v > 0)(jnp.stack([y, y])).mean(),
    "fori": lambda y: lax.fori_loop(0, 3, lambda i, s: s + (y > 0) / 3, 0.0),
    "while": lambda y: lax.while_loop(
        lambda s: s[0] < 2, lambda s: (s[0] + 1, 1.0 * (y > 0)), (0, 0.0)
    )[1],
    "cond": lambda y: lax.cond(y > 0, lambda: 1.0 * (jnp.log(y) < 99), lambda: 0.0),
    "switch": lambda y: lax.switch(jnp.ceil(y).astype(int), [lambda: 0.0, lambda: 1.0]),
    "checkpoint": jax.checkpoint(lambda y: 1.0 * (y > 0)),
    "custom_vjp": straight_through,
    "sign": lambda y: (jnp.sign(y) + 1) / 2,
    "heaviside": lambda y: jnp.heaviside(y, 0.5),
    "relu": lambda y: jax.nn.relu(y) != 0,
    "argmax": lambda y: jnp.argmax(jnp.stack([0, y])),
    "argsort": lambda y: jnp.argsort(jnp.stack([y, 0]))[0],
    "top_k": lambda y: lax.top_k(jnp.stack([0, y]), 1)[1][0],
    "searchsorted": lambda y: jnp.searchsorted(jnp.array([0.0]), y),
    "round": lambda y: jnp.round(jax.nn.sigmoid(y)),
    "cast": lambda y: (2 * jax.nn.sigmoid(y)).astype(int),
    "mod": lambda y: (y / 20 - y / 20 % 1) + 1,
    "stop_gradient": lambda y: lax.stop_gradient(y) > 0,
    "abs": lambda y: (y / jnp.abs(y) + 1) / 2,
    "copysign": lambda y: jnp.copysign(0.5, y) + 0.5,
    "slogdet": lambda y: jnp.linalg.slogdet(jnp.diag(jnp.stack([y, 1, 2])))[0] / 2 + 0.5,
    "logsumexp": lambda y: (
        jax.nn.logsumexp(jnp.stack([y, 0]), b=jnp.array([1, -1]), return_sign=True)[1] / 2 + 0.5
    ),
    "scatter": lambda y: jnp.zeros(2).at[1].max(y)[1] != 0,
    "window": lambda y: lax.reduce_window(y[None], -jnp.inf, lax.max, (2,), (1,), "SAME")[0] > 0,
}


@pytest.mark.slow
@pytest.mark.optimized
def test_every_step_is_found():
    def steps(t, z):
        return {name: 1.0 * step(z[k] - t) for k, (name, step) in enumerate(STEPS.items())}

    stat = glr.expectation(steps, glr.Normal(shape=len(STEPS)), n_samples=2**14)
    assert_close(stat.estimate_grad(0.3, KEY), dict.fromkeys(STEPS, -PDF(0.3)), 0.03)


def test_empty_arrays_and_loops_of_no_steps_make_no_switch():
    def model(t, z):
        first, none = t + z[0], t + z[2:]
        last, flags = lax.scan(lambda c, x: (c + (x > 0), c > t), first, none)
        nothing = jnp.floor(none), jnp.sort(none), jnp.argsort(none), lax.cummax(none), flags
        return ((last > 0) & jnp.all(none > 0) & ~jnp.any(none > 1)) + sum(map(jnp.sum, nothing))

    stat = glr.expectation(model, glr.Normal(shape=2), n_samples=2**12)
    assert_close(stat.estimate_grad(0.3, KEY), PDF(0.3), 0.02)


def ranked(y):
    """y is second of these between -0.5 and 0.7."""
    return jnp.stack([y, -0.5, 0.7])


EDGES = np.array([-0.5, 0.7, 0.701, 1.5])
# Operations with several jumps: for each, where y makes it jump and by how much.
LADDERS = {
    "argsort": (lambda y: jnp.argsort(ranked(y))[1] == 0, {-0.5: 1, 0.7: -1}),
    "rank": (lambda y: jnp.argsort(jnp.argsort(ranked(y)))[0] ** 2, {-0.5: 1, 0.7: 3}),
    "top_k": (lambda y: jnp.any(lax.top_k(ranked(y), 2)[1] == 0), {-0.5: 1}),
    "median": (lambda y: jnp.sort(ranked(y))[1] == y, {-0.5: 1, 0.7: -1}),
    "argmin": (lambda y: jnp.argmin(jnp.stack([y + 0.5, 0, 0.7 - y])), {-0.5: 1, 0.7: 1}),
    "searchsorted": (
        lambda y: jnp.searchsorted(np.exp(EDGES), jnp.exp(y)),
        dict.fromkeys(EDGES, 1),
    ),
    "digitize": (lambda y: jnp.digitize(y, EDGES[:2]), dict.fromkeys(EDGES[:2], 1)),
    "interp": (lambda y: jnp.interp(y, EDGES, jnp.ones(4), left=0.0), {-0.5: 1}),
}


def ladder_slope(name):
    """Of y = 0.8 z + 0.6 z' + t, which is normal, at t = 0.3."""
    return sum(height * PDF(place - 0.3) for place, height in LADDERS[name][1].items())


@pytest.mark.slow
@pytest.mark.parametrize("method", [glr.Conditional(), None], ids=repr)
def test_every_jump_of_a_ladder_is_found(method):
    def ladders(t, z):
        y = 0.8 * z[0] + 0.6 * z[1] + t
        return {name: 1.0 * ladder(y) for name, (ladder, _) in LADDERS.items()}

    stat = glr.expectation(ladders, glr.Normal(shape=2), method=method)
    # Two of the edges are 0.001 apart, which is too close for conditioning in float32.
    with jax.enable_x64(isinstance(method, glr.Conditional)):
        found = stat.estimate_grad(0.3, KEY)
    assert_close(found, {name: ladder_slope(name) for name in LADDERS}, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rank", "searchsorted"])
def test_a_ladder_is_found_alone(name):
    """With so few jumps the default considers conditioning, and the pilot watches each one."""

    def ladder(t, z):
        return LADDERS[name][0](0.8 * z[0] + 0.6 * z[1] + t) + t * z[1] ** 2

    stat = glr.expectation(ladder, glr.Normal(shape=2), n_samples=2**14)
    assert_close(stat.estimate_grad(0.3, KEY), 1 + ladder_slope(name), 0.05)


@pytest.mark.slow
def test_a_choice_without_replacement():
    def second_is_first(t, key):
        chances = jnp.array([t, (1 - t) / 2, (1 - t) / 2])
        return jax.random.choice(key, 3, (2,), replace=False, p=chances)[1] == 0

    truth = jax.grad(lambda t: (1 - t) * t / (1 - (1 - t) / 2))(0.3)
    assert_close(glr.expectation(second_is_first).estimate_grad(0.3, KEY), truth, 0.02)


# Each is the leader's prize, by way of a difference that is zero wherever that one leads.
PRIZES = np.array([1.0, 2.0, 5.0])
LEADERS = {
    "argmax": lambda s: jnp.asarray(PRIZES)[jnp.argmax(s)],
    "compared": lambda s: (s >= s.max()) @ PRIZES,
    "margin": lambda s: (s.max() - s <= 0) @ PRIZES,
    "margin in a loop": lambda s: margins_one_by_one(s.max(), s) @ PRIZES,
    "pairs": lambda s: jnp.all(s[:, None] >= s[None], axis=1) @ PRIZES,
}


def margins_one_by_one(top, scores):
    return lax.scan(lambda _, score: (None, top - score <= 0), None, scores)[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["margin", "margin in a loop"])
def test_rounding_in_a_tie_is_no_switch(name):
    vols, speeds = np.array([1.1, 0.7, 1.3]), np.array([1.0, 0.0, 0.3])

    def mean(t):
        scores = stats.lognorm(vols, scale=vols + t * speeds)

        def won_at(s):
            return PRIZES @ (scores.pdf(s) / scores.cdf(s)) * scores.cdf(s).prod()

        return integrate.quad(won_at, 1e-3, np.inf)[0]

    stat = glr.expectation(
        lambda t, z: LEADERS[name](jnp.exp(vols * z) * (vols + t * speeds)),
        glr.Normal(shape=3),
        method=glr.Localized(),
    )
    assert_close(stat.estimate_grad(0.4, KEY), (mean(0.401) - mean(0.399)) / 0.002, 0.002)


def calls_back(t, z):
    return jax.pure_callback(np.sin, z, z, vmap_method="expand_dims") > t


def draws_its_own(t, z):
    return z + jax.random.normal(KEY) > t


def branches(t, z):
    return 1.0 if z > t else 0.0


@pytest.mark.parametrize(
    ("fn", "advice"),
    [
        (calls_back, "phi="),
        (draws_its_own, "Declare them in `inputs`"),
        (branches, "jnp.where"),
    ],
)
def test_refusal_names_the_line_and_a_rewrite(fn, advice):
    with pytest.raises(glr.ModelError) as caught:
        glr.glr_grad(fn, glr.Normal())(1.0, KEY)
    assert f"test_reading.py:{fn.__code__.co_firstlineno + 1}" in str(caught.value)
    assert advice in str(caught.value)


def test_too_many_switches_are_refused_at_once():
    with pytest.raises(glr.ModelError, match="the limit is"):
        glr.glr_grad(lambda t, z: jnp.sum(z[:, None] + z[None] > t), glr.Normal(shape=5000))(
            1.0, KEY
        )
