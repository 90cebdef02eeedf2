"""Distributions and copulas: uniforms in, draws and densities out."""

from .base import AbstractDistribution, AbstractInput
from .bits import normal_scores, tails
from .dependent.archimedean import AMHCopula, ClaytonCopula, FrankCopula, GumbelCopula
from .dependent.multivariate import GaussianCopula, MultivariateNormal
from .distributions.continuous import Exponential, LogNormal, Normal, Uniform, Weibull
from .distributions.discrete import Bernoulli, Categorical, Geometric
from .distributions.gamma import Beta, Gamma, StudentT
from .distributions.poisson import Poisson
from .distributions.truncated import TruncatedNormal
from .distributions.variates import (
    binomial_log_mass,
    binomial_variate,
    log_gamma_variate,
    poisson_log_mass,
    poisson_variate,
)
from .gaussian import normal_quantile, normal_tails
from .key import Key, NormalScores
from .marks import DRAW, UNIFORM_DRAW, marked_draw, standard_uniform
from .numerics import SMOOTH_SCOPE, exp_excess, pinned, polynomial, smooth
from .numpyro.foreign import as_input, is_input
