"""Finds runs inside a rare event by subset simulation, and makes centres of them.

Each level keeps the quarter of the runs with the largest margins, copies them, and moves the
copies by Crank-Nicolson steps, which leave the normal law on that set as it is. The margin's slope
tells the ways into the event apart. Each way gets about as many copies, with weights to make up
for it, so that none dies out by chance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

RUNS = 1024  # The functions of the runs are always given this many.
_KEPT, _MOVES, _ACCEPTANCE = RUNS // 4, 4, 0.4
_MOST_LEVELS, _MOST_STALLS = 32, 4

# A centre is made from the slopes at so many points, at about this distance from a run in each
# input. It keeps the directions that hold at least this share of one slope.
_NEIGHBOURS, _DISTANCE, _LEAST_SHARE = 16, 0.7, 0.7

Runs = Float[np.ndarray, "runs dim"]


class Margin(NamedTuple):
    """A function of the normal scores that is positive inside an event, and its gradient."""

    value: Callable[[Runs], Float[np.ndarray, " runs"]]
    slope: Callable[[Runs], Runs]

    def directions(self, z: Runs) -> Runs:
        """Unit vectors, or zero where there is no slope."""
        slopes = np.nan_to_num(self.slope(z).astype(float), posinf=0, neginf=0)
        lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
        return (slopes / np.where(lengths > 0, lengths, 1)).astype(z.dtype)


class Climb(NamedTuple):
    """
    Attributes:
        reached: Whether the runs are inside the event.
        probability: Roughly that of the event or, if it was not reached, a bound on that.
        z: The runs at the last level.
        shares: The share of the centres that each run deserves.
    """

    reached: bool
    probability: float
    z: Runs
    shares: Float[np.ndarray, " runs"]


def climb(
    margin: Margin, z: Runs, goal: float, least: float, generator: np.random.Generator
) -> Climb:
    """From independent runs z, until the margin is above `goal` or the probability below `least`.

    With an infinite goal, the second is what counts as reaching the event.
    """
    y, weights = margin.value(z), np.full(RUNS, 1 / RUNS)
    level, step, stalls = -np.inf, 0.6, 0
    for _ in range(_MOST_LEVELS):
        # A count has many ties. The level then rises to the next value that any run has.
        stalls = 0 if np.any(y > level) else stalls + 1
        level = (
            level if stalls else min(max(np.sort(y)[-_KEPT], y[y > level].min()), _above(goal, y))
        )
        z, y, weights = _copied(z, y, weights, y >= level, margin.directions(z), generator)
        for _ in range(_MOVES):
            new = (1 - step**2) ** 0.5 * z + step * generator.standard_normal(z.shape, np.float32)
            values = margin.value(new)
            accepted = (values >= level) | (values > goal)
            z, y = np.where(accepted[:, None], new, z), np.where(accepted, values, y)
            step = float(np.clip(step * np.exp(accepted.mean() - _ACCEPTANCE), 0.01, 0.95))
        if level > goal or weights.sum() <= least or stalls == _MOST_STALLS:
            break
    # After a stall, no run was beyond the level, and three is a bound on how many should be.
    probability = float(weights.sum()) * (3 / RUNS if stalls else 1)
    shares = (weights / weights.sum() + 1 / RUNS) / 2
    return Climb(bool(level > goal or goal == np.inf), probability, z, shares)


def _above(goal: float, y: np.ndarray) -> float:
    return y[y > goal].min(initial=np.inf)


def _copied(
    z: Runs,
    y: np.ndarray,
    weights: np.ndarray,
    inside: Bool[np.ndarray, " runs"],
    directions: Runs,
    generator: np.random.Generator,
) -> tuple[Runs, np.ndarray, np.ndarray]:
    """Copies of the runs `inside`, with the same total weight. Half of the copies go by weight,
    and half evenly to the directions."""
    z, y, weights, directions = (x[inside] for x in (z, y, weights, directions))
    alike = np.maximum(directions @ directions.T, 0) ** 4
    flat = ~directions.any(axis=1)
    crowds = np.where(flat, len(z), alike @ weights / weights.mean())
    even = weights / np.maximum(crowds, 1e-12)
    shares = (weights / weights.sum() + even / even.sum()) / 2
    picks = _systematic(shares, RUNS, generator)
    copies = (weights / shares)[picks]
    return z[picks], y[picks], copies * weights.sum() / copies.sum()


def _systematic(
    shares: np.ndarray, count: int, generator: np.random.Generator
) -> Int[np.ndarray, " count"]:
    """Copies of one run stay side by side, so every family of runs gets its share."""
    points = (np.arange(count) + generator.uniform()) / count
    return np.minimum(np.searchsorted(np.cumsum(shares), points), len(shares) - 1)


def centres_of(margin: Margin, found: Climb, count: int, generator: np.random.Generator) -> Runs:
    """Some of the runs, each less its part in the directions that the margin ignores near it.

    That part is only noise. In many dimensions it would make the weights useless.
    """
    z = found.z[_systematic(found.shares, count, generator)]
    batches = -(-count * _NEIGHBOURS // RUNS)
    near = np.resize(np.repeat(z, _NEIGHBOURS, axis=0), (batches, RUNS, z.shape[1]))
    near = near + _DISTANCE * generator.standard_normal(near.shape, z.dtype)
    slopes = np.concatenate([margin.directions(batch) for batch in near])
    slopes = slopes[: count * _NEIGHBOURS].reshape(count, _NEIGHBOURS, -1)
    _, sizes, axes = np.linalg.svd(slopes, full_matrices=False)
    axes = axes * (sizes**2 > _LEAST_SHARE)[:, :, None]
    centres = np.einsum("kj,kjd->kd", np.einsum("kjd,kd->kj", axes, z), axes)
    return np.where(centres.any(axis=1, keepdims=True), centres, found.z.mean(axis=0))
