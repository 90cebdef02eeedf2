"""A graph in, its jumps and kinks out, each with the inputs that move it."""

from .program import Params, Point, Program, Site, Switches
from .refusals import explaining_python_control_flow
from .scores import Scores, Steps
from .sides import Sides
from .stepwise import Arguments, Stepwise

__all__ = [
    "Arguments",
    "Params",
    "Point",
    "Program",
    "Scores",
    "Sides",
    "Site",
    "Steps",
    "Stepwise",
    "Switches",
    "explaining_python_control_flow",
]
