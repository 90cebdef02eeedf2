"""Jumps that no comparison shows get the right derivative, or are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from scipy import stats

import glrjax as glr
from tests.models import KEY, assert_close, slope

PDF = stats.norm.pdf
slow = pytest.mark.slow


def inside_cg(t, z):
    return jax.scipy.sparse.linalg.cg(lambda v: jnp.where(z > t, 2.0, 1.0) * v, jnp.ones(2))[0][0]


def unit_vector(t, z):
    return ((z[None] - t) / jnp.linalg.norm(z[None] - t))[0]


def eigenvector(t, z):
    return jnp.linalg.eigh(jnp.diag(jnp.stack([z, t])))[1][0, 0] ** 2


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda t, z: jnp.arctan(1 / (z - t)), "sees no comparison"),
        pytest.param(
            lambda t, z: jnp.log(-1 + 1j * (z - t)).imag, "sees no comparison", marks=slow
        ),
        pytest.param(eigenvector, "sees no comparison", marks=slow),
        pytest.param(lambda t, z: jnp.angle(z - t), "sees no comparison", marks=slow),
        (inside_cg, "linear solve"),
        (lambda t, z: (t + z).astype(jnp.bfloat16).astype(float), "narrow float"),
    ],
)
def test_refused_with_the_line(fn, message):
    with pytest.raises(glr.ModelError, match=message) as caught:
        slope(fn, glr.Normal())
    assert "test_hidden_jumps.py:" in str(caught.value)


@slow
def test_a_unit_vector_of_one_element_is_a_sign():
    assert_close(slope(unit_vector, glr.Normal()), -2 * stats.norm.pdf(0.3), 0.01)


@slow
def test_the_edge_of_a_domain_is_found():
    found = slope(lambda t, z: jnp.isnan(jnp.arccos(z + t)), glr.Normal())
    assert_close(found, PDF(0.7) - PDF(1.3), 0.01)


@slow
def test_a_kink_in_a_foreign_quantile_function():
    laplace = pytest.importorskip("numpyro.distributions").Laplace
    stat = glr.expectation(lambda t, x: x > 1, lambda t: laplace(t))
    assert_close(stat.estimate_hessian(0.9, KEY), np.exp(-0.1) / 2, 0.03)


def through_linear_algebra(t, z):
    matrix = jnp.array([[z[0], 1.0], [1.0, z[0]]])
    return jnp.linalg.eigvalsh(matrix)[1] > 1 + t


def through_decompositions(t, z):
    """Each of the three terms is exp(z)."""
    matrix = jnp.exp(z[0]) * jnp.array([[1.0, 0.0], [0.0, 3.0]])
    solved = jnp.linalg.lstsq(matrix, jnp.ones(2))[0][0]
    return 1 / solved + jnp.linalg.svd(matrix)[1][1] + jax.scipy.linalg.lu(matrix)[2][0, 0] > 3 * t


@pytest.mark.parametrize(
    ("fn", "truth"),
    [
        (lambda t, z: jnp.where(z[0] > t, (z[0] - t) ** 1.5, 0.0), -0.43828),
        (lambda t, z: jnp.sqrt(jnp.maximum(z[0], 0)) * (z[1] > t), -0.41109 * PDF(0.3)),
        (lambda t, z: jnp.exp(-t * jnp.where(z[0] > 0, 1.0, jnp.inf)), -np.exp(-0.3) / 2),
        pytest.param(
            lambda t, z: special.gammainc(jnp.exp(z[0] - t), 1.0) < 1 - np.exp(-1),
            -PDF(0.3),
            marks=slow,
        ),
        pytest.param(through_linear_algebra, -PDF(0.3), marks=slow),
        pytest.param(through_decompositions, -PDF(np.log(0.3)) / 0.3, marks=slow),
        pytest.param(
            lambda t, z: special.gamma(3 + jax.nn.sigmoid(z[0] - t)) > 3.323351,
            -PDF(0.3),
            marks=slow,
        ),
    ],
)
def test_ordinary_models_are_accepted(fn, truth):
    assert_close(slope(fn, glr.Normal(shape=2), n_samples=2**13), truth, 0.015, 1e-4)


def test_a_real_nan_names_its_line():
    def fn(t, z):
        return jnp.log(z - t) < 0

    with pytest.raises(glr.ModelError, match=f"py:{fn.__code__.co_firstlineno + 1} .*NaN"):
        slope(fn, glr.Normal(), n_samples=256)


@slow
def test_smooth_lets_a_callback_with_a_rule_in():
    @jax.custom_jvp
    def growth(y):
        return jax.pure_callback(np.exp, y, y, vmap_method="expand_dims")

    growth.defjvp(lambda primals, tangents: (growth(*primals), growth(*primals) * tangents[0]))
    with pytest.raises(glr.ModelError, match="glr.smooth"):
        slope(lambda t, z: growth(z) > t, glr.Normal(), 1.0)
    found = slope(lambda t, z: glr.smooth(growth)(z) > t, glr.Normal(), 1.0, n_samples=2**12)
    assert_close(found, -PDF(0), 0.01)


@slow
def test_a_callback_needs_no_reading_if_theta_is_in_the_laws_only():
    def black_box(_, x):
        return jax.pure_callback(lambda x: np.float32(x > 1), x, x)

    assert_close(slope(black_box, glr.Exponential, 0.5, n_samples=2**10), -np.exp(-0.5), 0.03)
