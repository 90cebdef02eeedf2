"""The comparison with plain runs fires when a term is dropped, and otherwise keeps quiet."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import glrjax as glr
from glrjax._methods.glr.faces import Exact
from glrjax._statistics.driver.reference import Reference
from glrjax.extend import AbstractMethod, Attempt, Estimator
from tests.models import KEY, assert_close


class OnlyPathwise(AbstractMethod):
    """It claims to be unbiased, but has neither the jumps' term nor any score."""

    def derivative(self, model, wrt):
        def prepare(params, pilot):
            def term(sample, directions):
                def run(theta):
                    return model.run(params | {"theta": theta}, sample)

                return jax.jvp(run, (params["theta"],), (directions[0]["theta"],))[1], {}

            return Estimator(term, {})

        return [Attempt("the pathwise derivative", prepare)]


def test_a_dropped_jump_term_and_no_work_at_later_calls(monkeypatch):
    stat = glr.expectation(
        lambda t, z: t * z + t + 2 * (z > t), glr.Normal(), method=OnlyPathwise()
    )
    message = r"derivative was (1\.0|0\.9).*finite difference.*gave 0\.[45].*a jump"
    with pytest.warns(RuntimeWarning, match=message):
        stat.estimate_grad(1.0, KEY)
    monkeypatch.delattr(Reference, "figure")
    with pytest.warns(RuntimeWarning, match=message):
        stat.estimate_grad(1.1, KEY)


@pytest.mark.slow
def test_tuning_compares_too():
    method = OnlyPathwise()
    stat = glr.expectation(lambda t, z: 3 * (z > t), glr.Normal(), method=method, n_samples=16)
    with pytest.warns(RuntimeWarning, match="derivative was 0"):
        stat.tune(1.0, KEY)


def test_a_dropped_score_with_no_error_bar():
    def sim(t, key):
        first, second = jax.random.split(key)
        return {
            "a": t["scale"] * jax.random.normal(first),
            "b": jax.random.poisson(second, t["rate"]),
        }

    with pytest.warns(RuntimeWarning, match=r"along a test direction \(element 1\)"):
        glr.glr_grad(sim, method=OnlyPathwise())({"rate": 5.0, "scale": 1.0}, KEY)


@pytest.mark.slow
def test_a_dropped_face_term(monkeypatch):
    derive = Exact._derive
    monkeypatch.setattr(Exact, "_derive", lambda s, faces, *a, **k: derive(s, False, *a, **k))
    method = glr.GLR(baseline=False)
    stat = glr.density(lambda t, x: t * x * 1.25, glr.Exponential(), at=0.8, method=method)
    with pytest.warns(RuntimeWarning, match=r"density was -0\.\d+.*gave 0\.4"):
        stat(1.0, KEY)


def test_a_wrong_draw(monkeypatch):
    monkeypatch.setattr("glrjax._draws.samplers.standard_uniform", lambda z: jax.nn.sigmoid(z))
    stat = glr.expectation(lambda t, key: t * jax.random.uniform(key, (3, 5)).max() ** 3)
    with pytest.warns(RuntimeWarning, match="value was.*likely cause is a draw"):
        stat(1.0, KEY)


@jax.custom_jvp
def twice_as_steep(x):
    return x


twice_as_steep.defjvps(lambda tangent, *_: 2 * tangent)


def flips(p, key):
    def flip(state):
        return state[0] + 1, jax.random.uniform(jax.random.fold_in(key, state[0])) < p

    return jax.lax.while_loop(lambda state: state[1], flip, (0, True))[0]


PEAK, PDF = stats.norm.pdf(0), stats.norm.pdf
QUIET = {
    "stop_gradient": (lambda t, z: t * jax.lax.stop_gradient(t) + z, 3.0, 3.0),
    "a declared rule": (lambda t, z: glr.smooth(twice_as_steep)(t) + z, 3.0, 2.0),
    "detail finer than a step": (lambda t, z: 0.001 * t + (z + 1000 > t), 1000.0, 0.001 - PEAK),
    "a kink in the mean": (lambda t, z: 3 * jnp.maximum(t, 1) + z, 1.0, 1.5),
    "the edge of the domain": (lambda t, z: jnp.sqrt(1 - t) + z, 0.99, -5.0),
    "a rare and large jump": (lambda t, z: z[0] + 1e6 * (z.sum() > t), 7.0, None),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", QUIET)
def test_no_false_alarm(name):
    fn, theta, truth = QUIET[name]
    inputs = glr.Normal(shape=2 if truth is None else ())
    truth = truth or -1e6 * PDF(theta, scale=2**0.5)
    found = glr.expectation(fn, inputs).estimate_grad(theta, KEY)
    assert_close(found, truth, 0.02 * abs(truth), digits=1e-5 * abs(truth))


@pytest.mark.slow
def test_a_step_at_which_a_loop_never_ends():
    found = glr.expectation(flips, n_samples=4096).estimate_grad(0.97, KEY)
    assert_close(found, 1 / 0.03**2, 100)


def test_a_biased_method_that_was_asked_for():
    grad = glr.glr_grad(lambda t, z: z > t, glr.Normal(), method=glr.Pathwise())
    np.testing.assert_array_equal(grad(1.0, KEY), 0)
