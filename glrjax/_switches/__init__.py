"""A graph in, its jumps and kinks out, each with the inputs that move it."""

from .holding import Held
from .program import Params, Point, Program, Site, Switches
from .refusals import explaining_python_control_flow
from .scores import Scores, Steps
from .sides import Sides
from .smoothing import Twin
from .stepwise import Arguments, Stepwise

__all__ = [
    "Arguments",
    "Held",
    "Params",
    "Point",
    "Program",
    "Scores",
    "Sides",
    "Site",
    "Steps",
    "Stepwise",
    "Switches",
    "Twin",
    "explaining_python_control_flow",
]
