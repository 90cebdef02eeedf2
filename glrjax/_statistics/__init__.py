"""Expectations, distributions and risk measures, each put together from means of a method's terms."""

from .distortion import distortion_risk
from .distribution import cdf, conditional_expectation, density
from .expectation import expectation, glr_grad, glr_value_and_grad
from .risk import cvar, quantile
from .statistic import Statistic

__all__ = [
    "Statistic",
    "cdf",
    "conditional_expectation",
    "cvar",
    "density",
    "distortion_risk",
    "expectation",
    "glr_grad",
    "glr_value_and_grad",
    "quantile",
]
