"""Programs are written against these. Add to them, but never change or drop one."""

import doctest
import inspect

import jax
import pytest

import glrjax as glr

OPTIONS = "method=None, sampler=None, n_samples=65536, batch_size=None, mesh=None, "
OPTIONS += "progress=False, max_steps=None"
SIGNATURES = {
    "expectation": f"fn, inputs=None, *, phi=None, {OPTIONS}",
    "cdf": f"fn, inputs=None, *, at, {OPTIONS}",
    "density": f"fn, inputs=None, *, at, {OPTIONS}",
    "quantile": f"fn, inputs=None, *, level, {OPTIONS}",
    "cvar": f"fn, inputs=None, *, level, {OPTIONS}",
    "distortion_risk": f"fn, inputs=None, *, distortion, {OPTIONS}",
    "conditional_expectation": f"fn, inputs=None, *, given, at, {OPTIONS}",
    "glr_grad": "fn, inputs=None, *, has_aux=False, **options",
    "glr_value_and_grad": "fn, inputs=None, *, has_aux=False, **options",
    "track_quantile": f"fn, inputs=None, *, level, {OPTIONS}",
    "minimize": "objective, theta, key, *, optimizer=None, steps=1000, project=None, "
    "constraints=(), progress=None",
    "check": "stat, theta, key, *args",
    "GLR": "pivots=None, baseline=True",
    "Localized": "width=None, baseline=True",
    "PushOut": "change, baseline=True",
    "Conditional": "on=None, method=None, *, resolution=1.0",
    "Combined": "*methods",
    "Pathwise": "",
    "Crossings": "",
    "Key": "",
    "smooth": "fn",
    "FiniteDifference": "step",
    "MonteCarlo": "",
    "Sobol": "replicates=16",
    "Lattice": "replicates=16",
    "Uniform": "low=0.0, high=1.0, *, shape=()",
    "Normal": "loc=0.0, scale=1.0, *, shape=()",
    "LogNormal": "loc=0.0, scale=1.0, *, shape=()",
    "Exponential": "rate=1.0, *, shape=()",
    "Weibull": "scale=1.0, concentration=1.0, *, shape=()",
    "Gamma": "concentration=1.0, rate=1.0, *, shape=()",
    "Beta": "a=1.0, b=1.0, *, shape=()",
    "StudentT": "df, loc=0.0, scale=1.0, *, shape=()",
    "TruncatedNormal": "loc=0.0, scale=1.0, low=-inf, high=inf, *, shape=()",
    "Bernoulli": "probs=0.5, *, shape=()",
    "Categorical": "probs, *, shape=()",
    "Geometric": "probs=0.5, *, shape=()",
    "Poisson": "rate=1.0, *, shape=()",
    "MultivariateNormal": "loc, covariance",
    "GaussianCopula": "correlation",
    "ClaytonCopula": "theta, dim=2",
    "AMHCopula": "theta, dim=2",
    "GumbelCopula": "theta, dim=2",
    "FrankCopula": "theta, dim=2",
}
MEMBERS = {
    "Statistic": "estimate estimate_grad estimate_hessian map",
    "Estimate": "value stderr n_samples degrees_of_freedom interval rows",
    "Solution": "theta objective constraints history unmet interrupted converged advice",
    "Report": "ok problems switches methods",
    "AbstractDistribution": "icdf cdf log_prob",
    "ModelError": "step theta",
    "PerformanceWarning": "",
}


def written(fn):
    signature = inspect.signature(fn.__init__ if inspect.isclass(fn) else fn)
    parameters = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(parameters))[1:-1]


def test_names_and_signatures():
    assert set(glr.__all__) == {*SIGNATURES, *MEMBERS}
    assert {name: written(getattr(glr, name)) for name in SIGNATURES} == SIGNATURES
    for name, members in MEMBERS.items():
        kind = getattr(glr, name)
        assert set(members.split()) <= {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}


def test_every_name_has_an_example():
    assert [name for name in glr.__all__ if ">>>" not in getattr(glr, name).__doc__] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", glr.__all__)
def test_docstring_example(name):
    scope = {"glr": glr, "jax": jax, "jnp": jax.numpy}
    example = doctest.DocTestParser().get_doctest(getattr(glr, name).__doc__, scope, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
