"""Expectations, distributions and risk measures, each made from means of a method's terms."""

from .arguments import checked_key, partition, split, typed_key
from .calling import measured, prepare, with_choice, with_importance
from .caps import caps_raised
from .computing import Call, Request, lenient, start
from .distortion import distortion_risk
from .distribution import Distribution, cdf, conditional_expectation, density
from .driving import drive
from .expectation import Expectation, expectation, glr_grad, glr_value_and_grad
from .following import noted_centres, using_centres
from .identity import Identified, identify
from .mapped import Mapped
from .measuring import Choice
from .moments import Settings, on_bits, pilot_bits
from .options import DEFAULT_SAMPLES, Options, count
from .risk import CVaR, Quantile, cvar, quantile
from .statistic import Statistic

__all__ = [
    "CVaR",
    "Call",
    "Choice",
    "measured",
    "DEFAULT_SAMPLES",
    "Distribution",
    "Expectation",
    "Identified",
    "Mapped",
    "Options",
    "Quantile",
    "Request",
    "Settings",
    "Statistic",
    "caps_raised",
    "cdf",
    "checked_key",
    "conditional_expectation",
    "count",
    "cvar",
    "density",
    "distortion_risk",
    "expectation",
    "glr_grad",
    "glr_value_and_grad",
    "identify",
    "lenient",
    "partition",
    "noted_centres",
    "on_bits",
    "pilot_bits",
    "prepare",
    "quantile",
    "drive",
    "split",
    "start",
    "typed_key",
    "using_centres",
    "with_choice",
    "with_importance",
]
