"""Distributions and copulas: uniforms in, draws and densities out."""

from .archimedean import AMHCopula, ClaytonCopula, FrankCopula, GumbelCopula
from .base import AbstractDistribution, AbstractInput
from .bits import normal_scores, tails
from .continuous import Exponential, LogNormal, Normal, Uniform, Weibull
from .discrete import Bernoulli, Categorical, Geometric
from .foreign import as_input, is_input
from .gamma import Beta, Gamma, StudentT
from .gaussian import normal_quantile, normal_tails
from .key import Key, NormalScores
from .marks import DRAW, UNIFORM_DRAW, marked_draw, standard_uniform
from .multivariate import GaussianCopula, MultivariateNormal
from .numerics import SMOOTH_SCOPE, exp_excess, pinned, polynomial, smooth
from .poisson import Poisson
from .truncated import TruncatedNormal
from .variates import (
    binomial_log_mass,
    binomial_variate,
    log_gamma_variate,
    poisson_log_mass,
    poisson_variate,
)

__all__ = [
    "DRAW",
    "SMOOTH_SCOPE",
    "UNIFORM_DRAW",
    "AMHCopula",
    "AbstractDistribution",
    "AbstractInput",
    "Bernoulli",
    "Beta",
    "Categorical",
    "ClaytonCopula",
    "Exponential",
    "FrankCopula",
    "Gamma",
    "GaussianCopula",
    "Geometric",
    "GumbelCopula",
    "Key",
    "LogNormal",
    "MultivariateNormal",
    "Normal",
    "NormalScores",
    "Poisson",
    "StudentT",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
    "as_input",
    "binomial_log_mass",
    "binomial_variate",
    "exp_excess",
    "is_input",
    "log_gamma_variate",
    "marked_draw",
    "normal_quantile",
    "normal_scores",
    "normal_tails",
    "poisson_log_mass",
    "poisson_variate",
    "pinned",
    "polynomial",
    "smooth",
    "standard_uniform",
    "tails",
]
