"""Functions of a statistic's value, and auxiliary results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import glrjax as glr
from tests.models import KEY, assert_close

KEYS = jax.random.split(KEY, 4000)


def above(t, z):
    return {"sum": z * (z > t), "share": z > t}


def ratio(m):
    return m["sum"] / m["share"]


def mills(t):
    """E[Z | Z > t] and its first two derivatives."""
    m = stats.norm.pdf(t) / stats.norm.sf(t)
    return m, m * (m - t), m * (m - t) * (2 * m - t) - m


def powers(t, x):
    return jnp.stack([t * x, (t * x) ** 2])


def deviation(m):
    return jnp.sqrt(m[1] - m[0] ** 2)


def test_a_ratio_and_its_gradient():
    stat = glr.expectation(above, glr.Normal()).map(ratio)
    assert_close(stat.estimate(0.5, KEY), mills(0.5)[0], 1e-3)
    assert_close(stat.estimate_grad(0.5, KEY), mills(0.5)[1], 3e-3)


@pytest.mark.slow
def test_a_hessian():
    stat = glr.expectation(above, glr.Normal()).map(ratio)
    assert_close(stat.estimate_hessian(0.5, KEY), mills(0.5)[2], 0.02)


@pytest.mark.slow
def test_check():
    stat = glr.expectation(powers, glr.Normal()).map(deviation)
    assert glr.check(stat, 0.5, KEY).problems == ()


@pytest.mark.slow
def test_shapes_follow_jax_for_pytrees_and_maps_of_maps():
    def f(m):
        return {"a": m[0] * m[1], "b": jnp.exp(m[1])}

    def exact(t):
        return f((t["u"] ** 2, t["u"].sum() * t["v"]))

    theta = {"u": jnp.array([0.3, 0.5]), "v": 0.7}
    stat = glr.expectation(lambda t, z: (t["u"] ** 2, t["u"].sum() * t["v"] + z), glr.Normal())
    stat = stat.map(lambda m: m[::-1]).map(lambda m: f(m[::-1]))
    found, truth = stat.estimate_hessian(theta, KEY), jax.jit(jax.hessian(exact))(theta)
    assert jax.tree.structure(found.value) == jax.tree.structure(truth)
    assert_close(found, truth, 1e-3, digits=1e-6)


@pytest.mark.parametrize("sampler", [glr.MonteCarlo(), pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.parametrize("n", [2, pytest.param(16, marks=pytest.mark.slow)])
def test_least_squares_has_no_bias(sampler, n):
    mean = glr.expectation(lambda t, x: t * x, glr.Exponential(), n_samples=n, sampler=sampler)
    loss = mean.map(lambda m: (m - 1) ** 2)
    found = np.array(jax.jit(jax.vmap(jax.value_and_grad(loss), (None, 0)))(1.0, KEYS))
    error = found.std(axis=1) / len(KEYS) ** 0.5
    assert np.all(np.abs(found.mean(axis=1)) < 4.5 * error)
    assert np.all(error < np.array([1, 2]) / n / 10)  # A tenth of the bias of the plain square.


@pytest.mark.slow
def test_a_calibration_at_a_small_batch():
    mean = glr.expectation(lambda t, x: t * x, glr.Exponential(), n_samples=16)
    found = glr.minimize(mean.map(lambda m: (m - 1) ** 2), 0.5, KEY, steps=4000)
    assert abs(found.theta - 1) < 4.5 / (16 * 2000) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [glr.MonteCarlo(), glr.Sobol()])
@pytest.mark.parametrize(
    ("fn", "f", "truth"), [(above, ratio, mills(0.5)[0]), (powers, deviation, 0.5)]
)
def test_coverage(fn, f, truth, sampler):
    stat = glr.expectation(fn, glr.Normal(), n_samples=1024, sampler=sampler).map(f)
    low, high = jax.jit(jax.vmap(stat.estimate, (None, 0)))(0.5, KEYS[:1000]).interval()
    assert 0.92 < np.mean((low < truth) & (truth < high)) < 0.98


def scaled(t, z):
    return t * z


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stat", "f", "truth"),
    [
        (glr.cdf(scaled, glr.Normal(), at=[-1, 1]), lambda p: p[1] - p[0], -2 * stats.norm.pdf(1)),
        (glr.density(scaled, glr.Normal(), at=0), jnp.log, -1),
        (glr.quantile(scaled, glr.Normal(), level=[0.25, 0.75]), jnp.diff, 1.348980),
    ],
)
def test_every_kind_of_statistic(stat, f, truth):
    assert_close(stat.map(f).estimate_grad(1.0, KEY), truth, 0.02, digits=1e-5)


@pytest.mark.slow
def test_a_rare_event_is_sampled_as_it_is_without_the_map():
    for at in (-5.0, -7.0):
        found = glr.cdf(scaled, glr.Normal(), at=at).map(jnp.log).estimate(1.0, KEY)
        assert_close(found, stats.norm.logcdf(at), 0.01)


@pytest.mark.slow
def test_a_tolerance_and_tuning():
    stat = glr.expectation(powers, glr.Normal(), sampler=glr.MonteCarlo(), n_samples=4096)
    stat = stat.map(deviation)
    found = stat.estimate_grad(2.0, KEY, rtol=0.004)
    assert found.n_samples > 2**16
    assert_close(found, 1, 0.002)
    assert_close(jax.jit(stat.tune(2.0, KEY).estimate_grad)(3.0, KEY), 1, 0.02)


def test_two_functions_of_one_statistic_are_told_apart():
    stat = glr.expectation(lambda t, z: t + z, glr.Normal(), n_samples=1024)
    found = [stat.map(lambda m, c=c: c * m)(1.0, KEY) for c in (2.0, 3.0)]
    np.testing.assert_allclose(found, [2, 3], rtol=0.01)


def test_messages():
    stat = glr.expectation(lambda t, z: t + z, glr.Normal(), n_samples=256)
    with pytest.raises(TypeError, match="f must be a function"):
        stat.map(2.0)
    with pytest.raises(glr.ModelError, match=r"jumps, at .*test_mapped"):
        stat.map(lambda m: jnp.where(m > 0, m, 1.0))(1.0, KEY)
    inverse = stat.map(glr.smooth(lambda m: jnp.where(m > -9, 1.0, 1.0) / m))
    with pytest.warns(RuntimeWarning, match="within 3 standard errors of zero"):
        assert inverse.estimate(0.0, KEY).stderr == np.inf
    assert_close(inverse.estimate(2.0, KEY), 0.5, 0.01)
    with pytest.raises(glr.ModelError, match="NaN or infinite at the statistic's value"):
        stat.map(jnp.sqrt)(-1.0, KEY)


def test_aux_is_shaped_as_in_jax():
    def fn(t, z):
        return z > t, {"square": z**2, "undefined": jnp.log(z)}

    (value, aux), slope = glr.glr_value_and_grad(fn, glr.Normal(), has_aux=True)(0.0, KEY)
    np.testing.assert_allclose([value, aux["square"], slope], [0.5, 1, -0.39894], rtol=2e-3)
    assert np.isnan(aux["undefined"])
    with pytest.raises(TypeError, match=r"must return a pair \(result, aux\)"):
        glr.glr_grad(lambda t, z: t * z, glr.Normal(), has_aux=True)(0.0, KEY)


@pytest.mark.slow
@pytest.mark.parametrize("declared", [False, True])
def test_aux_is_neither_read_nor_differentiated(declared):
    def fn(t, x):
        z = x if declared else jax.random.normal(x)
        shape = jax.ShapeDtypeStruct((), z.dtype)
        return (z - t) ** 2, jax.pure_callback(np.sign, shape, z - t, vmap_method="expand_dims")

    grad = glr.glr_grad(fn, glr.Normal() if declared else None, has_aux=True, n_samples=4096)
    np.testing.assert_allclose(grad(1.0, KEY), [2, -0.68269], atol=5e-3)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(grad))(1.0, KEY), [2, 0], atol=1e-5)
