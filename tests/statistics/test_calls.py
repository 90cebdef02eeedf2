"""A statistic as an ordinary JAX function, called as people type things."""

import dataclasses
import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import glrjax as glr
from experiments.models.simulators import SIMULATORS
from tests import models
from tests.models import KEY, assert_close

SMALL = {"n_samples": 4096}
PDF = stats.norm.pdf


def above(t, z):
    return z > t


@pytest.mark.slow
def test_transformations_agree():
    stat = glr.expectation(models.digital, glr.Normal(), **SMALL)
    theta, found = models.DIGITAL, stat.estimate_grad(models.DIGITAL, KEY).value
    value, grads = glr.glr_value_and_grad(models.digital, glr.Normal(), **SMALL)(theta, KEY)
    batched = jax.vmap(jax.grad(stat), (0, None))(
        jax.tree.map(lambda x: jnp.full(2, x), theta), KEY
    )
    closed = jax.jit(lambda: glr.glr_grad(models.digital, glr.Normal(), **SMALL)(theta, KEY))()
    assert value == pytest.approx(stat(theta, KEY))
    for other in (
        grads,
        jax.grad(stat)(theta, KEY),
        jax.jit(jax.jacfwd(stat))(theta, KEY),
        batched,
        closed,
    ):
        for name in theta:
            np.testing.assert_allclose(other[name], found[name], 1e-5)


def test_shapes_follow_jax():
    def fn(theta, z):
        return {"a": z > theta["w"], "b": theta["s"] * z.sum() ** 2}

    def like(theta):
        return jax.tree.map(lambda y: y * 1.0, fn(theta, jnp.zeros(2)))

    theta, stat = {"w": jnp.zeros(2), "s": 1.0}, glr.expectation(fn, glr.Normal(shape=2), **SMALL)
    for found, truth in [(stat.estimate_grad, jax.jacobian), (stat.estimate_hessian, jax.hessian)]:
        result = jax.eval_shape(found, theta, KEY)
        expected = jax.eval_shape(truth(like), theta)
        chex.assert_trees_all_equal_shapes(result.value, result.stderr, expected)


def test_new_values_and_an_equal_new_lambda_do_not_recompile(caplog):
    for theta, at, shift in [(1.0, 0.5, 1), (2.0, 1, 2), (np.float32(3), np.array(0.1), 3)]:
        stat = glr.cdf(lambda t, z, shift: t * z + shift, glr.Normal(0, 1), at=at, **SMALL)
        caplog.clear()
        with jax.log_compiles():
            found = stat(theta, KEY, shift)
        assert found == pytest.approx(stats.norm.cdf(at, shift, theta), abs=2e-3)
        assert ("Compiling" in caplog.text) == (theta == 1)


def test_a_statistic_does_not_trace_its_model_again():
    traces = []

    def fn(theta, z):
        traces.append(None)
        return theta * z**2

    stat = glr.expectation(fn, glr.Normal(), **SMALL)
    assert stat(1.0, KEY) == pytest.approx(1, abs=0.01)
    traces.clear()
    assert stat(2.0, jax.random.key(1)) == pytest.approx(2, abs=0.02)
    assert not traces


@pytest.mark.slow
def test_an_equinox_network_as_theta():
    net = eqx.nn.MLP(2, "scalar", 8, 1, key=KEY)
    data = jnp.array([0.3, -0.2])
    stat = glr.expectation(lambda net, z, data: net(data) > z, glr.Normal(), **SMALL)
    truth = eqx.filter_grad(lambda net: jax.scipy.stats.norm.cdf(net(data)))(net)
    found = stat.estimate_grad(net, KEY, data)
    assert found.value.activation is None
    assert_close(found, truth, 1e-3, 1e-6)
    assert eqx.tree_equal(
        eqx.filter_grad(stat)(net, KEY, data), found.value, atol=1e-5, typematch=False
    )


def test_inputs_as_people_type_them():
    @dataclasses.dataclass
    class Design:
        limits: list
        repeats: int

    def fn(design, z, scale):
        return sum(scale * z[k] > design.limits[k] for k in range(design.repeats))

    stat = glr.expectation(
        functools.partial(fn, scale=1), glr.Normal([0, 0], np.ones(2)), n_samples=4e3
    )
    found = stat.estimate_grad(Design([0.0, np.float64(1)], 2), jax.random.PRNGKey(0))
    assert isinstance(found.value, Design)
    assert found.value.repeats is None
    np.testing.assert_allclose(found.value.limits, [-PDF(0), -PDF(1)], atol=0.01)
    assert "limits.1" in repr(found)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: glr.glr_grad(above, glr.Normal())(1, KEY), TypeError, "no floating leaf"),
        (lambda: glr.glr_grad(above, glr.Normal())(1.0, 0), TypeError, "key must be"),
        (lambda: glr.glr_grad(above, glr.Normal)(1.0, jax.random.split(KEY)), TypeError, "single"),
        (lambda: glr.glr_grad(above, glr.Exponential, **SMALL)(-1.0, KEY), ValueError, "rate"),
        (
            lambda: glr.glr_grad(lambda _, k: k, glr.Bernoulli, **SMALL)(1.0, KEY),
            glr.ModelError,
            "exactly 0 or 1",
        ),
        (lambda: glr.expectation(above, 3.0)(1.0, KEY), TypeError, "inputs"),
        (lambda: glr.expectation(above, glr.Normal(), n_samples=0.5), ValueError, "n_samples"),
        (lambda: glr.expectation(above, glr.Normal(), method=glr.GLR), TypeError, "method"),
        (lambda: glr.cdf(above, glr.Normal(), at="high"), TypeError, "at must be"),
        (
            lambda: glr.expectation(above, glr.Normal(shape=10**7))(1.0, KEY),
            glr.ModelError,
            "limit",
        ),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_nan_is_an_error_under_jit_too():
    grad = glr.glr_grad(lambda t, z: jnp.sqrt(t * z), glr.Normal(), **SMALL)
    with pytest.raises(Exception, match="2048 samples"):
        jax.block_until_ready(jax.jit(grad)(1.0, KEY))


@pytest.mark.parametrize(
    "value",
    [
        lambda s: glr.expectation(lambda t, z: z > t + s, glr.Normal(), **SMALL)(0.0, KEY),
        lambda s: glr.expectation(above, glr.Normal(s), **SMALL)(0.0, KEY),
        lambda s: glr.expectation(lambda t, z, s: z > t + s, glr.Normal(), **SMALL)(0.0, KEY, s),
    ],
)
def test_a_derivative_cannot_bypass_theta(value):
    with pytest.raises(glr.ModelError, match="Move that value into theta"):
        jax.grad(value)(0.5)


def test_a_jump_that_no_sample_reached_is_not_an_exact_zero():
    stat = glr.expectation(lambda t, z: (z > t["far"]) + t["slope"] * z**2, glr.Normal(), **SMALL)
    with pytest.warns(RuntimeWarning, match="No sample crossed"):
        found = glr.expectation(above, glr.Normal(), **SMALL).estimate_grad(12.0, KEY)
    assert found.stderr == np.inf
    found = stat.estimate_grad({"far": 7.0, "slope": 1.0, "unused": 1.0}, KEY)
    assert found.stderr["far"] > 0 == found.stderr["unused"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        None,
        glr.GLR(),
        glr.Crossings(),
        glr.PushOut(lambda at, x: x / at),
        glr.Conditional(),
        glr.Combined(glr.GLR(), glr.Localized()),
        glr.Pathwise(),
        glr.FiniteDifference(0.1),
    ],
)
def test_every_method_lowers_for_accelerators(method):
    def slopes(theta, at):
        return glr.cdf(lambda t, x: t * x.sum(), glr.Exponential(shape=2), at=at, method=method)(
            theta, KEY
        )

    assert_lowers(jax.grad(slopes, (0, 1)), 1.0, 1.0)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    "method",
    [glr.PushOut(lambda at, x: x / at), glr.Combined(glr.GLR(), glr.Localized())],
    ids=["PushOut", "Combined"],
)
def test_the_methods_that_no_test_of_precision_optimizes(method):
    stat = glr.density(
        lambda t, x: t * x.sum(), glr.Exponential(shape=2), at=1.0, method=method, n_samples=2**13
    )
    assert_close(stat.estimate(1.0, KEY), np.exp(-1), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["birth_and_death", "pole"])
def test_a_simulator_lowers_for_accelerators(name):
    sim, theta, *_ = SIMULATORS[name]
    assert_lowers(glr.glr_grad(sim, max_steps=48), theta, KEY)


@pytest.mark.slow
def test_the_code_for_accelerators_is_right_and_warns_under_jit(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # It still runs on the CPU.
    stat = glr.expectation(lambda t, z: jnp.sum(jnp.cumsum(z) > t), glr.Normal(shape=9), **SMALL)
    truth = -PDF(0.5, 0, np.arange(1, 10) ** 0.5).sum()
    assert_close(eqx.filter_jit(stat.estimate_grad)(jnp.asarray(0.5), KEY), truth, 0.05)
    far = glr.expectation(lambda t, z: z > t + 1, glr.Normal(), n_samples=64)
    with pytest.warns(RuntimeWarning, match="No sample crossed"):
        jax.block_until_ready(eqx.filter_jit(far.estimate)(jnp.asarray(7.0), KEY))
        jax.effects_barrier()


def assert_lowers(fn, *arguments):
    traced = jax.jit(fn).trace(*arguments)
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "stablehlo.while" in text
        assert "callback" not in text


def test_jit_takes_a_statistic_that_holds_arrays():
    stat = glr.cdf(lambda t, u: t * u, glr.Uniform(), at=[0.5, 1.0], n_samples=256)
    np.testing.assert_allclose(jax.jit(stat)(2.0, KEY), [0.25, 0.5], atol=0.01)
    nested = jax.jit(lambda t: jax.jit(stat.estimate)(t, KEY).value)
    assert jax.eval_shape(nested, 2.0).shape == (2,)
