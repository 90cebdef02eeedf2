import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from glrjax._inputs import (
    AMHCopula,
    ClaytonCopula,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    MultivariateNormal,
    tails,
)

N = 2**14
BITS = np.random.default_rng(0).integers(2**32, size=(N, 5), dtype=np.uint32)
CORNERS = np.array([[0.3, 0.6, 1], [0.05, 0.05, 1], [0.9, 0.95, 1], [0.5, 1, 1], [0.4, 0.5, 0.6]])
THETAS = {
    ClaytonCopula: [1e-3, 2.0, 50.0],
    AMHCopula: [1e-3, 0.5, 0.999],
    GumbelCopula: [1.001, 2.0, 50.0],
    FrankCopula: [1e-3, 5.0, 200.0],
}
BIVARIATE = {
    ClaytonCopula: lambda t, u, v: (u**-t + v**-t - 1) ** (-1 / t),
    AMHCopula: lambda t, u, v: u * v / (1 - t * (1 - u) * (1 - v)),
    GumbelCopula: lambda t, u, v: np.exp(-(((-np.log(u)) ** t + (-np.log(v)) ** t) ** (1 / t))),
    FrankCopula: lambda t, u, v: (
        np.log(-np.expm1(-t) / (np.exp(-t * u) + np.exp(-t * v) * -np.expm1(-t * u) - np.exp(-t)))
        / t
    ),
}


def values(copula, bits):
    *frailty, uniform = copula.parts
    drawn = [part.from_uniform(*tails(bits[i])) for i, part in enumerate(frailty)]
    return (*drawn, uniform.from_uniform(*tails(bits[2:])))


@pytest.mark.parametrize("cls", THETAS)
def test_draws_follow_the_cdf(cls, run):
    def evaluate(theta):
        copula = cls(theta, 3)
        draws = jax.vmap(lambda bits: copula.assemble(*values(copula, bits)))(BITS)
        return draws, copula.cdf(CORNERS), copula.cdf([0.0, 0.5, 0.5])

    results = run(lambda thetas: jax.lax.map(evaluate, thetas), np.array(THETAS[cls]))
    for theta, draws, cdf, zero in zip(THETAS[cls], *results, strict=True):
        assert draws.min() > 0 and draws.max() < 1 and zero == 0
        np.testing.assert_allclose(cdf[:4], BIVARIATE[cls](theta, *CORNERS[:4, :2].T), rtol=1e-5)
        frequency = (draws[:, None] <= CORNERS).all(-1).mean(0)
        assert (np.abs(frequency - cdf) < 4.5 * np.sqrt(cdf * (1 - cdf) / N)).all()


@pytest.mark.parametrize("cls", THETAS)
def test_derivatives_survive_single_precision(cls, run):
    def evaluate(theta, frailty, u):
        # The uniform moves on the scale of its nearer tail, as it does under a normal score.
        def draw(point):
            return cls(point[0], 1).assemble(*frailty, u + u * (1 - u) * point[1:])[0]

        point = jnp.stack([theta, 0.0])
        return draw(point), jax.grad(draw)(point), jax.jacfwd(jax.grad(draw))(point)

    weak, middle, strong = THETAS[cls]
    frailties = {
        ClaytonCopula: [[6.9], [-1], [-100]],
        AMHCopula: [[1], [3], [2000]],
        GumbelCopula: [[0.999, 1], [1e-6, 0.1], [0.7, 3]],
        FrankCopula: [[0], [2], [150]],
    }[cls]
    thetas, frailty = np.repeat([weak, middle, strong], 3), np.repeat(frailties, 3, axis=0)
    points = [x.astype(np.float32) for x in (thetas, frailty, np.tile([1e-4, 0.5, 0.999], 3))]
    single = run(jax.vmap(evaluate), *points)
    with jax.enable_x64(True):
        double = run(jax.vmap(evaluate), *(x.astype(float) for x in points))
    for found, exact, rtol in zip(single, double, (1e-5, 1e-4, 1e-3), strict=True):
        found, exact = found.reshape(9, -1), exact.reshape(9, -1)
        assert (np.abs(found - exact) <= rtol * np.abs(exact).max(1, keepdims=True)).all()


def test_clipping_keeps_the_derivative(run):
    def draw(u):
        return ClaytonCopula(2.0, 2).assemble(jnp.log(100.0), u)

    v, slope = run(lambda u: jax.jvp(draw, (u,), (jnp.ones(2),)), np.array([0.0, 1.0]))
    assert 0 < v[0] < 1e-37 and 1 - 1e-7 < v[1] < 1
    np.testing.assert_allclose(slope[1], 1 / 200, rtol=1e-5)


def test_correlated_normals(precision, run):
    index = np.arange(250)
    matrix, z = 0.9 ** np.abs(index[:, None] - index), np.random.default_rng(0).normal(size=250)
    x, v = run(
        lambda m: (MultivariateNormal(1, m).assemble(z), GaussianCopula(m).assemble(z)), matrix
    )
    exact, atol = np.linalg.cholesky(matrix) @ z, 100 * np.finfo(precision).eps
    np.testing.assert_allclose(x, 1 + exact, atol=atol)
    np.testing.assert_allclose(v, stats.norm.cdf(exact), atol=atol)


def test_second_derivative_in_a_correlation(run):
    def second(rho):
        return MultivariateNormal([0, 0], [[1, rho], [rho, 1]]).assemble(jnp.ones(2))[1]

    np.testing.assert_allclose(run(jax.hessian(second), 0.6), -(0.8**-3), rtol=1e-5)
    assert "custom_call" not in jax.jit(second).lower(0.6).as_text()
