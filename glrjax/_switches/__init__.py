"""A graph in, its jumps and kinks out, each with the inputs that move it."""

from .discrete.chains import INVERSES
from .discrete.scores import ScoredParts, Scores, Steps
from .program import Params, Point, Program, Switches
from .ratio.holding import Held
from .ratio.smoothing import Twin
from .signals.refusals import explaining_python_control_flow
from .signals.sides import Sides
from .solving.paths import Path
from .solving.roots import Route
from .solving.solvable import Run, Solvable
from .stages.stepwise import Arguments, Stepwise
from .switch import Switch
