"""The mean of a costly term that is added to a cheaper one, on only as many runs as it deserves."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import Faults, merge
from .noisy import Noisy
from .stream import Averaging, Stream

_TRIAL_RUNS = 512
_NIL = 1e-8  # As a share of the variance: a remainder of 1e-4 times the main term's size.


class Allocation(NamedTuple):
    """How to share the time between a main term and its remainder.

    Attributes:
        cost: Of a run of the remainder, in runs of the main term.
        least: Its least runs, as a share of the main term's, however small it seems.
        least_if_nil: The same if all that its trial shows is rounding.
    """

    cost: float
    least: float
    least_if_nil: float


def mean_of_remainder(
    stream: Stream,
    averaging: Callable[[Stream], Averaging],
    main: Noisy,
    allocation: Allocation,
) -> tuple[Noisy, Faults]:
    """The remainder's mean on draws that are independent of the stream's, whose own mean is `main`.

    The number of runs follows from the main term's error and from trial runs that are then thrown
    away. It is independent of the runs that are kept, so it brings no bias.
    """
    n, groups = stream.n_samples, stream.groups
    trial = max(_TRIAL_RUNS, groups)
    if n < 8 * trial:  # A trial would cost more than it could save.
        share = 1 if n < 16 * groups or stream.sampler.replicates == 1 else 2
        mean = averaging(dataclasses.replace(stream, n_samples=n // share, progress=False))
        return mean(stream.runs // share, np.uint32(1))

    n = jnp.asarray(stream.runs, float)
    most = min(stream.batch_size or trial, trial)
    if stream.limit is not None:  # It may be given few runs, as when estimators are compared.
        trial = jnp.clip(n // 8, 8 * groups, trial).astype(jnp.uint32)
    least = jnp.maximum(n * allocation.least_if_nil, trial)
    average = averaging(dataclasses.replace(stream, most_batch=most, progress=False))

    def phase(runs: Any, number: Any) -> tuple[Array, tuple[Noisy, Faults]]:
        mean, faults = average(runs, number)
        wanted = jnp.maximum(_deserved(main, mean, trial, n, allocation), least)
        return wanted.astype(jnp.uint32), (mean, faults)

    # Both phases are to share their compiled code. Threads see to that, and so does a loop.
    if stream.threaded:
        runs, (_, tried) = phase(trial, np.uint32(1))
        mean, faults = phase(runs, np.uint32(2))[1]
        return mean, merge(tried, faults)
    means, faults = jax.lax.scan(phase, jnp.asarray(trial, jnp.uint32), jnp.arange(1, 3))[1]
    return jax.tree.map(lambda x: x[1], means), jax.tree.map(jnp.sum, faults)


def _deserved(main: Noisy, trial: Noisy, runs: Any, n: Any, allocation: Allocation) -> Array:
    """The runs m that minimize (main's variance + V / m) (n + cost m), as a power of two."""
    own, other = trial.spread * (runs / n) ** 0.5, main.spread  # Both as they would be at n runs.
    shares = 1 / (1 + (other / own) ** 2)
    share = jnp.nanmean(shares)
    fraction = jnp.sqrt(share / (1 - share) / allocation.cost)
    fraction = jnp.maximum(fraction, jnp.where(share > _NIL, allocation.least, 0))
    # A trial that saw nothing at all says that the remainder is rare, not that it is small.
    fraction = jnp.where(jnp.any(own > 0), fraction, jnp.where(jnp.any(other > 0), 0.25, 1))
    halvings = jnp.round(jnp.log2(jnp.clip(jnp.nan_to_num(fraction, nan=1), 1e-9, 1)))
    return n * 2**halvings
