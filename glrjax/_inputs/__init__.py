"""Distributions and copulas: uniforms in, draws and densities out."""

from .base import AbstractDistribution, AbstractInput
from .bits import normal_scores, tails
from .continuous import Exponential, LogNormal, Normal, Uniform, Weibull
from .discrete import Bernoulli, Categorical, Geometric, Poisson
from .foreign import as_input, is_input
from .multivariate import GaussianCopula, MultivariateNormal
from .truncated import TruncatedNormal

__all__ = [
    "AbstractDistribution",
    "AbstractInput",
    "Bernoulli",
    "Categorical",
    "Exponential",
    "GaussianCopula",
    "Geometric",
    "LogNormal",
    "MultivariateNormal",
    "Normal",
    "Poisson",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
    "as_input",
    "is_input",
    "normal_scores",
    "tails",
]
