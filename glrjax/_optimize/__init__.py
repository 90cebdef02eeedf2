"""Optimizers on top of the statistics."""

from .minimize import History, Solution, minimize
from .tracking import track_quantile
