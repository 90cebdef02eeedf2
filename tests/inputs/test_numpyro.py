import jax
import jax.numpy as jnp
import numpy as np
import pytest

from glrjax import _inputs as inputs
from glrjax._inputs import as_input, is_input

dist = pytest.importorskip("numpyro.distributions")


@pytest.mark.parametrize(
    "make, x",
    [
        (lambda: dist.Gamma(2.0, 3.0), 0.5),
        (lambda: dist.Beta(2.0, 3.0), 0.25),
        (lambda: dist.Weibull(2.0, 3.0), 0.5),
        (lambda: dist.HalfNormal(2.0), 0.5),
        (lambda: dist.TruncatedNormal(1.0, 2.0, high=1.5), 0.5),
        (lambda: dist.Geometric(0.25), 0),
        (lambda: dist.Bernoulli(logits=1.0), 1),
        (lambda: dist.Categorical(logits=jnp.arange(3.0)), 2),
        (lambda: dist.Pareto(1.0, 3.0), 2.0),
    ],
)
def test_densities_agree(make, x, run):
    ours, theirs = run(lambda x: (as_input(make()).log_prob(x), make().log_prob(x)), x)
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_shapes_and_equivalents():
    source = dist.Normal(np.zeros(3), 1.0).expand((2, 3)).to_event(1)
    assert is_input(source) and as_input(source).shape == (2, 3)
    assert as_input(dist.Laplace().expand((4,))).shape == (4,)
    assert as_input(dist.Exponential(2.0)).log_prob(0.0) == pytest.approx(np.log(2))
    normal = dist.MultivariateNormal(np.zeros(2), np.eye(2))
    assert isinstance(as_input(normal), inputs.MultivariateNormal)


def test_a_wrapped_distribution_has_true_ends_and_slopes(run):
    def evaluate(scale):
        shift = dist.transforms.AffineTransform(1.0, scale)
        shifted = as_input(dist.TransformedDistribution(dist.Exponential(1.0), shift))
        laplace = as_input(dist.Laplace(0.0, scale))
        ends = shifted.icdf(0.0), shifted.log_prob(1.0), shifted.log_prob(0.5)
        return *ends, jax.grad(laplace.icdf)(0.5), as_input(dist.Cauchy()).icdf(0.0)

    np.testing.assert_allclose(run(evaluate, 2.0), [1, -np.log(2), -np.inf, 4, -np.inf], rtol=1e-5)


def test_traced_parameters_are_checked(run):
    found = run(lambda scale: as_input(dist.Laplace(0.0, scale)).violations(), -1.0)
    assert any(flag and "`scale`" in message for message, flag in found.items())


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: dist.VonMises(0.0, 1.0), "no usable `icdf`"),
        (lambda: dist.DiscreteUniform(0, 3), "glr.Categorical"),
        (lambda: dist.Dirichlet(np.ones(3)), "only scalar"),
        (lambda: dist.Levy(0.0, 1.0), "NaN at an end"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        as_input(make())
