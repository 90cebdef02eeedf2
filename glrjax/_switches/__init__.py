"""A graph in, its jumps and kinks out, each with the inputs that move it."""

from .chains import INVERSES
from .holding import Held
from .program import Params, Point, Program, Site, Switches
from .refusals import explaining_python_control_flow
from .roots import Route
from .scores import ScoredParts, Scores, Steps
from .sides import Sides
from .smoothing import Twin
from .solvable import Run, Solvable
from .stepwise import Arguments, Stepwise

__all__ = [
    "INVERSES",
    "Arguments",
    "Held",
    "Params",
    "Point",
    "Program",
    "Route",
    "Run",
    "ScoredParts",
    "Scores",
    "Sides",
    "Site",
    "Solvable",
    "Steps",
    "Stepwise",
    "Switches",
    "Twin",
    "explaining_python_control_flow",
]
