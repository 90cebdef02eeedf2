"""A model in, a per-sample function out, whose mean is a derivative of the model's."""

from .base import (
    AbstractMethod,
    Attempt,
    Direction,
    Estimator,
    Spacing,
    Term,
    Wrt,
    along,
    first,
    over,
    typical,
)
from .baselines import FiniteDifference, Pathwise
from .choice import (
    GENERAL,
    LIKELIHOOD_RATIOS,
    YARDSTICK,
    Automatic,
    Candidates,
    candidates,
    is_specialist,
)
from .combined import Combined
from .conditional.conditional import Conditional
from .crossings.crossings import Crossings
from .crossings.hidden_jumps import AT_A_JUMP, closest_at, find_hidden_jumps
from .crossings.spacing import misplacement, parted
from .glr.glr import GLR
from .glr.pushout import PushOut
from .localized.localized import Localized
from .model import Draws, Model, Sample, flatten
from .policy import LEAK_COST, LEAST_LEAK, LEAST_LEAK_IF_NIL
from .rare.events import Observed, has_events, observe
from .rare.mixture import across, centres_for, weighted_sample
from .rare.scales import fitted
from .rare.search import RUNS as SEARCH_RUNS
from .rare.search import Climb, Margin, centres_of, climb
from .ratio.by_part import short_pilot
from .tails import tail_index
