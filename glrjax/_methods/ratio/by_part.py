"""The score function for a sum of parts, such as the loss of a batch.

A draw's score has mean zero whatever the draws that do not depend on it. So it need multiply only
the part that it can change, and the noise of all the other parts stays out of its term. Each part's
baseline is its mean over a few pilot runs, which adds a share of one over their number to the
variance, as leaving one out does.
"""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._errors import IMPOSSIBLE, NOT_FINITE, Faults
from ..._graph import take
from ..._switches import Params, ScoredParts
from ..base import Direction, Estimator, first, over, typical
from ..model import Model, Sample

_LEAST_PILOT, _MOST_PILOT = 8, 256


def short_pilot(runs: int) -> int:
    """The pilot runs for a constant baseline: a power of two, near half of the runs themselves."""
    return min(max(2 ** runs.bit_length() // 4, _LEAST_PILOT), _MOST_PILOT)


def moves_impossible(rates: Array) -> Faults:
    """From each pilot run's derivative of the probabilities that are exactly 0 or 1.

    Those may have one of rounding size, and no more. But a probability that merely passes through
    1, as in Metropolis's test, rounds to it in a few runs.
    """
    return {IMPOSSIBLE: jnp.sum(jnp.abs(rates) > 1e-3) > 2 + len(rates) // 256}


def scores_by_part(
    model: Model, parts: ScoredParts, name: str, params: Params, pilot: Sample
) -> Estimator:
    def along(sample: Sample, direction: Direction) -> tuple:
        def run(moving: Params) -> tuple[tuple, Array]:
            point = model.split(params, sample)
            return parts(params | moving, *point, sample.u[: model.layout.size])

        return jax.jvp(run, ({name: params[name]},), (direction,), has_aux=True)

    def observe(sample: Sample) -> tuple[Array, Array]:
        _, (_, _, rate), shares = along(sample, typical(params, name))
        return shares, rate

    shares, rates = over(first(pilot, short_pilot(model.runs)), observe)
    baselines = jnp.nan_to_num(shares, posinf=0, neginf=0).mean(axis=0)

    def term(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
        (value, logs, _), (total, scores, _), shares = along(sample, directions[0])
        for owners, score in zip(parts.owners, scores, strict=True):
            surprises = jax.vmap(functools.partial(take, places=owners))(shares - baselines)
            total += jnp.sum(surprises * score[None], axis=1)
        logs = itertools.compress(logs, parts.fallible)
        undefined = jnp.stack([~jnp.isfinite(value).all(), *(jnp.isnan(x).any() for x in logs)])
        return total, {NOT_FINITE: undefined.any()}

    def weight(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
        return jnp.concatenate(along(sample, directions[0])[1][1]).sum()[None], {}

    return Estimator(term, moves_impossible(rates), weight)
