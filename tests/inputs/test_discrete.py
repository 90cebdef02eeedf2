import jax
import numpy as np
import pytest
from scipy import stats

from glrjax._inputs import Bernoulli, Categorical, Geometric, Poisson
from glrjax._inputs.dependent.frailties import LogLogarithmic

Z = np.linspace(-6.2, 6.2, 400)[:, None]
U, UC = stats.norm.cdf(Z), stats.norm.sf(Z)


def assert_quantiles(k, cdf, sf, slack):
    """cdf(k - 1) < u <= cdf(k) in the nearer tail, which may be off by the fraction `slack`."""
    lower = (cdf(k - 1) < U * (1 + slack)) & (U * (1 - slack) <= cdf(k))
    upper = (sf(k - 1) > UC * (1 - slack)) & (UC * (1 + slack) >= sf(k))
    assert np.where(Z < 0, lower, upper).all()


@pytest.mark.parametrize(
    "cls, reference, parameters",
    [
        (Bernoulli, stats.bernoulli, [0, 1e-9, 0.25, 0.75, 1]),
        (Geometric, stats.geom, [1e-4, 0.25, 0.875]),
        (Poisson, stats.poisson, [1e-3, 1, 30, 320, 321, 1e4, 1e6]),
    ],
)
def test_against_scipy(cls, reference, parameters, precision, run):
    reference = reference(np.array(parameters))

    def evaluate(d):
        k = d.from_uniform(U, UC)
        return k, d.log_prob(k), d.cdf(k + 0.5), d.log_prob(np.array([[-1], [0.5]]))

    k, log_prob, cdf, impossible = run(evaluate, cls(parameters))
    assert k.dtype.kind == "i" and (impossible == -np.inf).all()
    assert_quantiles(k, reference.cdf, reference.sf, 1e-4)
    single = precision == "float32"
    np.testing.assert_allclose(log_prob, reference.logpmf(k), atol=1e-3 if single else 1e-8)
    np.testing.assert_allclose(cdf, reference.cdf(k), atol=1e-5 if single else 1e-9)


@pytest.mark.parametrize("size", [1, 5, 50])
def test_categorical(size, run):
    weights = np.random.default_rng(0).random((2, size))
    weights[0, 1:3], weights[1, -1] = 0, 1e-8
    masses = weights / weights.sum(-1, keepdims=True)

    def evaluate(d):
        k = d.from_uniform(U, UC)
        return k, d.log_prob(k), d.cdf(k), d.log_prob(size)

    k, log_prob, cdf, impossible = run(evaluate, Categorical(weights))

    def below(k):
        return np.sum(masses * (np.arange(size) <= k[..., None]), -1)

    assert_quantiles(k, below, lambda k: 1 - below(k), 1e-5)
    np.testing.assert_allclose(log_prob, np.log(masses[[0, 1], k]), atol=1e-5)
    np.testing.assert_allclose(cdf, below(k), rtol=1e-5)
    assert (impossible == -np.inf).all()


def test_scores(run):
    def derivatives(cls, theta, k):
        first = jax.grad(lambda theta: cls(theta).log_prob(k))
        return first(theta), jax.grad(first)(theta)

    cases = [(Poisson, 2.0, 0), (Poisson, 2.0, 5), (Bernoulli, 1.0, 1), (Geometric, 0.25, 4)]
    found = run(lambda: [derivatives(*case) for case in cases])
    expected = [(-1, 0), (1.5, -1.25), (1, -1), (0, -16 - 16 / 3)]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_logarithmic_series(precision, run):
    def evaluate(theta):
        d = LogLogarithmic(theta)
        x = d.from_uniform(U, UC)
        return x, d.log_prob(x)

    thetas = np.array([1e-3, 1.0, 3.0, 8.0, 200.0])
    xs, log_probs = run(jax.vmap(evaluate), thetas)
    for theta, x, log_prob in zip(thetas[:-1], xs, log_probs, strict=False):
        masses = stats.logser(-np.expm1(-theta)).pmf(np.arange(1, 200_000))
        k, sf = np.rint(np.exp(x)).astype(int), np.cumsum(masses[::-1])[::-1]
        assert_quantiles(k, lambda k, sf=sf: (k > 0) * (1 - sf[k]), sf.take, 1e-4)
        np.testing.assert_allclose(log_prob, np.log(masses[k - 1]), atol=1e-4)
    # For 1 << k << exp(theta), P(K <= k) is the harmonic number of k, over theta.
    middle = (U > 0.1) & (U < 0.9)
    np.testing.assert_allclose(xs[-1][middle], 200 * U[middle] - np.euler_gamma, rtol=1e-5)
