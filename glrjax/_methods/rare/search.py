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
_TRIALS = 3  # Batches of runs, for choosing among sets of centres.
_UNCOVERED = 300  # A run's weight, over the event's probability, at which it lacks a centre.

Runs = Float[np.ndarray, "runs dim"]


class Margin(NamedTuple):
    """A function of the normal scores that is positive inside an event, and its gradient."""

    value: Callable[[Runs], Float[np.ndarray, " runs"]]
    slope: Callable[[Runs], Runs]

    def directions(self, z: Runs) -> Runs:
        """Unit vectors, or zero where there is no slope."""
        slopes = np.nan_to_num(self.slope(z).astype(float), posinf=0, neginf=0)
        return _unit(slopes).astype(z.dtype)


class Climb(NamedTuple):
    """
    Attributes:
        reached: Whether the runs are inside the event.
        probability: Roughly that of the event or, if it was not reached, a bound on that.
        level: The least margin that the runs may have.
        z: The runs at the last level.
        shares: The share of the centres that each run deserves.
    """

    reached: bool
    probability: float
    level: float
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
    return Climb(bool(level > goal or goal == np.inf), probability, min(level, goal), z, shares)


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
    """Some of the runs, each less its part in the directions that the margin ignores.

    That part is only noise, and in many dimensions it would make the weights useless. A run's own
    slopes suit an event with many separate ways into it. Where instead many inputs each do a
    little, those slopes are noisy too, and their mean over like runs is better. Trial runs decide.
    """
    z = found.z[_systematic(found.shares, count, generator)]
    slopes = np.stack(np.split(_slopes_near(margin, z, generator), count))
    _, sizes, axes = np.linalg.svd(slopes, full_matrices=False)
    axes = axes * (sizes**2 > _LEAST_SHARE)[:, :, None]
    own = np.einsum("kj,kjd->kd", np.einsum("kjd,kd->kj", axes, z), axes)

    means = _unit(slopes.mean(axis=1))
    for _ in range(2):
        means = _unit(np.maximum(means @ means.T, 0) @ means)
    shared = means * np.sum(means * z, axis=1, keepdims=True)

    flat, mean = ~means.any(axis=1, keepdims=True), found.z.mean(axis=0)
    own, shared = np.where(flat, mean, own), np.where(flat, mean, shared)
    options = [own, np.where(np.arange(count)[:, None] % 2, own, shared), shared]
    trials = np.resize(np.concatenate([own, shared]), (_TRIALS, RUNS, z.shape[1]))
    trials += generator.standard_normal(trials.shape, np.float32)
    trials = np.concatenate([batch[margin.value(batch) >= found.level] for batch in trials])
    drawn = _log_weights(np.concatenate([own, shared]), trials)
    best = min(options, key=lambda c: np.logaddexp.reduce(drawn + _log_weights(c, trials)))
    return _with_missed(margin, found, best, generator)


def _with_missed(
    margin: Margin, found: Climb, centres: Runs, generator: np.random.Generator
) -> Runs:
    """The centres, some replaced by runs of a wider normal law that they fail to cover.

    A margin can lead away from the likeliest way into an event. In a few dimensions such runs
    find that way all the same. In many their weights are too small to count.
    """
    width, dim = max(float(np.linalg.norm(centres, axis=1).mean()) / 2, 1.5), centres.shape[1]
    z = width * generator.standard_normal((_TRIALS, RUNS, dim), np.float32).astype(centres.dtype)
    z = np.concatenate([batch[margin.value(batch) >= found.level] for batch in z])
    logs = dim * np.log(width) - np.sum(z**2, axis=1, dtype=float) * (1 - width**-2) / 2
    missed = _log_weights(centres, z) > np.log(_UNCOVERED * found.probability)
    weights = np.exp(logs[missed]) / (_TRIALS * RUNS)
    count = round(len(centres) * min(2 * weights.sum() / found.probability, 0.5))
    if count:
        places = np.linspace(0, len(centres) - 1, count).astype(int)
        centres[places] = z[missed][_systematic(weights / weights.sum(), count, generator)]
    return centres


def _slopes_near(margin: Margin, z: Runs, generator: np.random.Generator) -> Runs:
    count = len(z) * _NEIGHBOURS
    near = np.resize(np.repeat(z, _NEIGHBOURS, axis=0), (-(-count // RUNS), RUNS, z.shape[1]))
    near += _DISTANCE * generator.standard_normal(near.shape, np.float32)
    return np.concatenate([margin.directions(batch) for batch in near])[:count]


def _log_weights(centres: Runs, z: Runs) -> Float[np.ndarray, " runs"]:
    logs = z @ centres.T - np.sum(centres**2, axis=1) / 2
    return np.log(len(centres)) - np.logaddexp.reduce(logs, axis=1)


def _unit(rows: Runs) -> Runs:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)
