"""Streams and shards the mean of a per-sample function, and says how far off it may be."""

from .estimate import Estimate, rounded
from .linear import MOST_PER_RUN, linear_averaging
from .noisy import Noisy, lift
from .progress import Progress, progress_bar
from .ranked import MOST_RANKED, Ranked, WeightedRanks
from .remainder import Allocation, mean_of_remainder
from .spread import FEW_RUNS
from .stream import Averaging, Stream
