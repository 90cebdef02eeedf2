"""A model in, a per-sample function out, whose mean is a derivative of the model's."""

from .automatic import Automatic
from .base import AbstractMethod, Attempt, Direction, Estimator, Wrt, along, first, over, typical
from .baselines import FiniteDifference, Pathwise
from .combined import Combined
from .conditional import Conditional
from .glr import GLR
from .localized import Localized
from .model import Draws, Model, Sample, flatten
from .pushout import PushOut

__all__ = [
    "GLR",
    "AbstractMethod",
    "Attempt",
    "Automatic",
    "Combined",
    "Conditional",
    "Direction",
    "Draws",
    "Estimator",
    "FiniteDifference",
    "Localized",
    "Model",
    "Pathwise",
    "PushOut",
    "Sample",
    "Wrt",
    "along",
    "first",
    "flatten",
    "over",
    "typical",
]
