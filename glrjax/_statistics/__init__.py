"""Expectations, distributions and risk measures, each made from means of a method's terms."""

from .arguments import checked_key, partition, split, typed_key
from .driver.calling import measured, prepare, with_choice, with_importance
from .driver.caps import caps_raised
from .driver.driving import drive
from .driver.identity import Identified, identify
from .driver.measuring import Choice
from .kernel.computing import Call, Request, lenient, start
from .kernel.moments import Settings, on_bits, pilot_bits
from .kinds.distortion import distortion_risk
from .kinds.distribution import Distribution, cdf, conditional_expectation, density
from .kinds.expectation import Expectation, expectation, glr_grad, glr_value_and_grad
from .kinds.mapped import Mapped
from .kinds.risk import CVaR, Quantile, cvar, quantile
from .kinds.statistic import Statistic
from .options import DEFAULT_SAMPLES, Options, count
from .rare.following import noted_centres, using_centres
