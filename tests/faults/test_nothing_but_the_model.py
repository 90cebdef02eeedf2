"""The answer does not depend on where the model lies, or on what was called before."""

import os
import site

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from scipy.stats import norm

import glrjax as glr
from tests.models import KEY, assert_close, slope

FEW = {"n_samples": 256}


def installed(source, file="models.py", **names):
    """The function `sim`, as if its file were among the installed packages."""
    names |= {"jax": jax, "jnp": jnp}
    exec(compile(source, os.path.join(site.getsitepackages()[0], file), "exec"), names)
    return names["sim"]


def test_an_installed_model_keeps_its_stop_gradient():
    sim = installed("def sim(t, key): return t * jax.lax.stop_gradient(t) + jax.random.normal(key)")
    assert_close(slope(sim, theta=3.0, **FEW), 3.0, 1e-4, 1e-5)


def test_a_message_names_the_line_of_an_installed_model():
    sim = installed("\ndef sim(t, z): return (t + z).astype(jnp.float16) > 0")
    with pytest.raises(glr.ModelError, match=r"models\.py:2"):
        slope(sim, glr.Normal())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_installed_vector_field_keeps_its_switch():
    dfx = pytest.importorskip("diffrax")
    field = installed("def sim(time, y, args): return 1.0 * (args[0] > args[1])", "fields.py")

    def sim(t, key):
        a, z = random.normal(key, (2,))
        solution = dfx.diffeqsolve(dfx.ODETerm(field), dfx.Euler(), 0.0, 1.0, 0.25, 0.0, (a, t))
        return solution.ys[-1] + 5 * z

    with jax.numpy_rank_promotion("allow"):
        assert_close(slope(sim, n_samples=2**12), -norm.pdf(0.3), 0.02)


def by_a_forward_rule(factor):
    same = jax.custom_jvp(lambda x: x)
    same.defjvps(lambda dx, *_: factor * dx)
    return same


def by_a_reverse_rule(factor):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, g: (factor * g,))
    return jax.jit(same)


@pytest.mark.parametrize("rule", [by_a_forward_rule, by_a_reverse_rule])
def test_models_that_differ_in_a_derivative_rule_alone(rule):
    for factor in (1.0, 2.0):
        same = glr.smooth(rule(factor))
        found = slope(lambda t, z, same=same: same(t) + z, glr.Normal(), n_samples=16)
        assert_close(found, factor, 1e-4, 1e-5)


def test_vmap_over_numpy_arrays_under_jit():
    data, thetas = np.linspace(0, 1, 4, dtype="f"), np.ones(4, "f")
    grad = glr.glr_grad(lambda t, key, x: t**2 * x + random.normal(key), n_samples=16)
    found = jax.jit(lambda key: jax.vmap(grad, (0, None, 0))(thetas, key, data))(KEY)
    np.testing.assert_allclose(found, 2 * data, 1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_root_after_a_linear_solve():
    lx, optx = pytest.importorskip("lineax"), pytest.importorskip("optimistix")

    def sim(t, key):
        operator = lx.MatrixLinearOperator(jnp.diag(jnp.array([2.0, 1.0])))
        load = lx.linear_solve(operator, random.normal(key, (2,)) + t).value[0]
        newton = optx.Newton(1e-5, 1e-5)
        return optx.root_find(lambda y, load: y**3 + y - load, newton, 0.0, load).value > 0

    with jax.numpy_rank_promotion("allow"):
        assert_close(slope(sim, n_samples=2**10), norm.pdf(0.3), 0.01, 1e-4)
