import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from glrjax import _inputs as inputs

INF = np.inf


def truncated(loc, scale, low, high):
    return stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)


# For each class, SciPy's equivalent and rows of parameters.
CASES = {
    "Uniform": (lambda low, high: stats.uniform(low, high - low), [(0, 1), (-2, 0), (1, 4)]),
    "Normal": (stats.norm, [(0, 1), (20, 2)]),
    "LogNormal": (lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc)), [(0, 1), (1, 0.25)]),
    "Exponential": (lambda rate: stats.expon(scale=1 / rate), [(1,), (40,)]),
    "Weibull": (lambda scale, k: stats.weibull_min(k, scale=scale), [(2, 0.5), (2, 1), (1, 3)]),
    "TruncatedNormal": (truncated, [(0, 1, -INF, INF), (1, 2, 2, INF), (0, 1, -7, -6)]),
    "Gamma": (
        lambda a, rate: stats.gamma(a, scale=1 / rate),
        [(0.02, 1), (0.5, 2), (1, 3), (7, 1), (1e4, 1)],
    ),
    "Beta": (stats.beta, [(0.02, 0.02), (0.02, 1e4), (300, 0.5), (1, 1), (1, 3), (1e4, 1e4)]),
    "StudentT": (stats.t, [(0.5, 0, 1), (1, 0, 1), (4, 1, 2), (1e4, 0, 1)]),
}


def case(name):
    reference, rows = CASES[name]
    columns = np.array(rows, float).T
    return getattr(inputs, name)(*columns), reference(*columns)


def quantile(reference, z):
    return np.where(z < 0, reference.ppf(stats.norm.cdf(z)), reference.isf(stats.norm.sf(z)))


@pytest.mark.parametrize("name", CASES)
def test_against_scipy(name, precision, run):
    ours, reference = case(name)
    z = np.arange(-8, 8.01, 57 / 256)[:, None]
    exact = quantile(reference, z)
    if name == "Uniform":  # SciPy loses the tail that ends at 0.
        exact[:, 1] = -2 * stats.norm.sf(z[:, 0])
    if name == "TruncatedNormal":  # Here SciPy loses the upper tail; by symmetry it is a lower one.
        mirror = truncated(*(np.array(CASES[name][1]) * [-1, 1, -1, -1]).T[[0, 1, 3, 2]])
        exact = np.where(z < 0, exact, -mirror.ppf(stats.norm.sf(z)))
    low, high = np.broadcast_arrays(*reference.support(), exact[0])[:2]
    x = np.where(np.abs(exact) < 1e-30, 1e-30, exact).astype(precision)
    x = np.vstack([x, low, high, low - 1, high + 1]).astype(precision)
    u = np.r_[stats.norm.cdf(z), [[0], [1]]]
    uc = np.r_[stats.norm.sf(z), [[1], [0]]]

    def evaluate(d):
        return d.from_normal(z), d.from_uniform(u, uc), d.cdf(x), d.log_prob(x)

    by_score, by_tails, cdf, log_prob = run(evaluate, ours)
    assert by_score.dtype == by_tails.dtype == cdf.dtype == log_prob.dtype == precision
    rtol = 5e-5 if precision == "float32" else 1e-7
    atol = rtol / 10 if name in ("Normal", "StudentT", "TruncatedNormal") else 1e-36
    np.testing.assert_allclose(by_score, exact, rtol=rtol, atol=atol)
    np.testing.assert_allclose(by_tails, np.vstack([exact, low, high]), rtol=rtol, atol=atol)

    # Rounding x moves the score of Gamma(1e4) by 1e-5, and so a far tail by 1e-4 of itself.
    x = x.astype(float)
    atol = rtol / 10 if name == "TruncatedNormal" else 1e-27
    np.testing.assert_allclose(cdf, reference.cdf(x), rtol=10 * rtol, atol=atol)
    with np.errstate(all="ignore"):
        expected = np.where(np.isinf(x), -INF, reference.logpdf(x))
    np.testing.assert_allclose(log_prob, expected, rtol=rtol, atol=rtol)


def derivative(fn, position=0):
    def along(*args):
        def moved(x):
            return fn(*args[:position], x, *args[position + 1 :])

        return jax.jvp(moved, (args[position],), (jnp.ones_like(args[position]),))[1]

    return along


def differences(fn, x, h):
    """The first three derivatives of `fn`, from a polynomial through nine points."""
    offsets = np.arange(-4, 5)
    values = np.array([fn(x + k * h) for k in offsets])
    fit = np.polynomial.polynomial.polyfit(offsets, values.reshape(9, -1), 8)
    return [fit[k].reshape(values[0].shape) * c / h**k for k, c in ((1, 1), (2, 2), (3, 6))]


SMOOTH = {
    "Weibull": (1.5, 2.0),
    "TruncatedNormal": (0.5, 2.0, 1.0, INF),
    "Gamma": (0.7, 2.0),
    "StudentT": (5.0, 0.0, 1.0),
    "Beta": (1.5, 40.0),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_derivatives_in_the_score_and_a_parameter(name, run):
    first, *rest = SMOOTH[name]
    z = np.array([-4.0, -1.0, 0.0, 0.5, 4.0])

    def ours(z, theta):
        return getattr(inputs, name)(theta, *rest).from_normal(z)

    def evaluate(z, theta):
        dz, dtheta = derivative(ours), jax.grad(ours, 1)
        in_z = [dz, derivative(dz), jax.grad(derivative(dz))]
        in_theta = [dtheta, derivative(dtheta, 1), jax.grad(dz, 1)]
        return [fn(z, theta) for fn in in_z + in_theta]

    def exact(z, theta):
        return quantile(CASES[name][0](theta, *rest), z)

    expected = differences(lambda z: exact(z, first), z, 0.05)
    expected += differences(lambda theta: exact(z, theta), first, 0.02)[:2]
    expected += differences(lambda t: differences(lambda z: exact(z, t), z, 0.05)[0], first, 0.02)[
        :1
    ]
    # In float32, each order in z multiplies the rounding of a tail by about z.
    scale = np.abs(expected[0]) + np.abs(expected[3])
    found = run(jax.vmap(evaluate, (0, None)), z, first)
    np.testing.assert_allclose(found / scale, expected / scale, rtol=5e-4, atol=5e-4)


def test_cdf_and_quantile_are_inverse_to_second_order(float64, run):
    def round_trip(theta):
        gamma = inputs.Gamma(theta[0], theta[1])
        return gamma.cdf(gamma.from_normal(theta[2]))

    hessian = run(jax.jacfwd(jax.jacrev(round_trip)), np.array([0.8, 3.0, 1.0]))
    np.testing.assert_allclose(hessian, np.diag([0, 0, -stats.norm.pdf(1)]), atol=1e-9)


def test_mixed_parameter_derivative(float64, run):
    def ours(a, b):
        return inputs.Beta(a, b).from_normal(0.7)

    def in_a(b):
        return differences(lambda a: quantile(stats.beta(a, b), np.array([0.7])), 0.8, 0.01)[0]

    found = run(derivative(derivative(ours), 1), 0.8, 3.0)
    np.testing.assert_allclose(found, differences(in_a, 3.0, 0.01)[0], rtol=1e-7)


def test_far_tails_have_finite_third_derivatives(run):
    sources = [inputs.Exponential(), inputs.Weibull(1, 2), inputs.TruncatedNormal(low=1)]

    def third(z):
        return [jax.grad(derivative(derivative(d.from_normal)))(z) for d in sources]

    assert np.isfinite(run(jax.vmap(third), np.array([-8.0, 8.0]))).all()


@pytest.mark.parametrize(
    "name, theta, slope",
    [("Exponential", [2.0], -2), ("Weibull", [2.0, 1], -0.5), ("Gamma", [1, 3.0], -3)]
    + [("Beta", [1, 3.0], -2), ("TruncatedNormal", [1.0, 1, 0, INF], 1)],
)
def test_log_prob_is_differentiable_at_and_beyond_the_boundary(name, theta, slope, run):
    def log_prob(point):
        return getattr(inputs, name)(*point[1:]).log_prob(point[0])

    def evaluate(point):
        return jax.grad(log_prob)(point), jax.hessian(log_prob)(point)

    gradient, hessian = run(jax.vmap(evaluate), np.array([[0.0, *theta], [-1.0, *theta]]))
    assert np.isfinite(gradient).all() and np.isfinite(hessian).all()
    np.testing.assert_allclose(gradient[:, 0], [slope, 0], rtol=1e-6)
