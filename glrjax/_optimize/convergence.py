"""Whether a run of `minimize` has arrived, judged by the steps whose mean is its result.

At a solution the Lagrangian's gradient has mean zero, apart from what a bound takes up, each
constraint is met, and each one that still has a weight binds.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._average import Estimate, rounded
from .._methods import flatten

# Gradients are averaged in blocks, since a tracker's are correlated from step to step.
_BLOCKS, _LEAST_BLOCKS = 16, 4

_ERRORS = 4  # Standard errors within which one mean counts as zero. The largest of many gets more.

# Where there is no noise: the share of its usual size at which a gradient counts as zero, and the
# share of theta's size within which it counts as on a bound.
_PRECISION = 1e-3

_BINDS_WITHIN = 0.02  # A constraint with a weight must bind within this share of theta's size.


class Evidence(NamedTuple):
    """
    Attributes:
        sums: Of the Lagrangian's gradients, for each block of the averaged steps.
        counts: The steps in each block.
        squares: The sum of those gradients' squares, over all steps.
        travel: The sum of the averaged steps' squared lengths.
    """

    sums: Float[Array, "blocks parameters"]
    counts: Int[Array, " blocks"]
    squares: Float[Array, " parameters"]
    travel: Float[Array, ""]

    @staticmethod
    def start(size: int) -> "Evidence":
        zeros = jnp.zeros((_BLOCKS, size))
        return Evidence(zeros, jnp.zeros(_BLOCKS, int), jnp.zeros(size), jnp.zeros(()))

    def updated(self, grads: PyTree, move: PyTree, step: Array, halfway: Array) -> "Evidence":
        slope, averaged = flatten(grads), step >= halfway
        block = ((step - halfway).astype(float) / (halfway + 1).astype(float) * _BLOCKS).astype(int)
        block = block.clip(0, _BLOCKS - 1)
        return Evidence(
            self.sums.at[block].add(jnp.where(averaged, slope, 0)),
            self.counts.at[block].add(averaged.astype(int)),
            self.squares + slope**2,
            self.travel + jnp.where(averaged, jnp.sum(flatten(move) ** 2), 0),
        )


def unmet_and_slack(
    limits: Sequence[Estimate], values: np.ndarray, slopes: np.ndarray, norm: float
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The positions of the constraints that end clearly above zero, and of those clearly below."""
    # Theta is a mean over the last half of the steps, so a binding constraint is met only to the
    # standard error of its mean there.
    own = np.nan_to_num([float(limit.stderr) for limit in limits], posinf=0)
    noise = 3 * np.hypot(own, _error_of_mean(values[len(values) // 2 :]))
    ends = np.array([float(limit.value) for limit in limits])
    slopes = np.median(slopes[len(values) // 2 :], axis=0)
    unmet = ends > noise + _PRECISION * norm * slopes
    slack = ends < -noise - _BINDS_WITHIN * max(norm, 1) * slopes
    return tuple(np.flatnonzero(unmet).tolist()), tuple(np.flatnonzero(slack).tolist())


def _error_of_mean(rows: np.ndarray) -> np.ndarray:
    """From successive differences, which are nearly free of any drift."""
    return np.sqrt(np.sum(np.diff(rows, axis=0) ** 2, axis=0) / 2) / len(rows)


def doubts(
    evidence: Evidence,
    theta: Float[np.ndarray, " parameters"],
    project: Callable[[np.ndarray], np.ndarray],
    gradient_norms: Float[np.ndarray, " steps"],
    name: Callable[[int], str],
) -> Iterator[str]:
    """The reasons to think that theta is no stationary point, each with its remedy."""
    sums, counts, squares, travel = (np.asarray(x, float) for x in evidence)
    if np.count_nonzero(counts) < _LEAST_BLOCKS:
        yield "the steps are too few to tell. Take more."
        return
    if not squares.any():
        yield (
            "the gradient was zero at every step, as on a plateau. Start nearer to where the "
            "objective changes, or raise n_samples."
        )
        return
    earlier, later = (np.median(part) for part in np.array_split(gradient_norms, 4)[2:])
    if later > 4 * earlier + _PRECISION * np.median(gradient_norms[:_BLOCKS]):
        yield "the gradient is growing. Lower the learning rate, or bound theta with `project=`."

    blocks = sums[counts > 0] / counts[counts > 0, None]
    slope, error = sums.sum(axis=0) / counts.sum(), _error_of_mean(blocks)
    allowed = (_ERRORS + math.log(len(theta))) * error
    allowed += _PRECISION * np.sqrt(squares / len(gradient_norms))
    # Noise keeps the iterates off a bound, by about as far as it moves them. So a gradient of the
    # allowed size is given a step of that length, and what the projection leaves of it is judged.
    reach = math.sqrt(travel) / 2 + _PRECISION * max(np.linalg.norm(theta), 1)
    free = (theta - reach / np.linalg.norm(allowed) * slope).astype(theta.dtype)
    held = (end := project(free)) != free
    excess = np.where(held, 0, np.abs(slope) - allowed)
    advice = "Take more steps, start again from this theta, or rescale parameters of unlike size."
    if excess.max() > 0:
        worst = int(np.argmax(excess / np.maximum(allowed, np.finfo(float).tiny)))
        figure = " ± ".join(rounded(slope[worst], error[worst]))
        yield f"the gradient in {name(worst)} is still {figure}. {advice}"
    elif np.linalg.norm((end - theta)[held]) > reach:
        yield f"theta is still moving, along or towards its bounds. {advice}"
