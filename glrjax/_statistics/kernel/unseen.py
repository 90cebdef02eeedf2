"""Keeps a zero from passing for exact when the runs only failed to reach a jump."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._average import Noisy
from ..._errors import Fault, ModelError
from ..._methods import Model, Wrt, first, over
from .moments import Moments

UNSEEN = Fault(
    "No sample crossed a jump that this estimate depends on, so every run gave the same answer and "
    "its standard error is unknown (infinite). Raise n_samples. A rare event is searched for if "
    "`method=` is left out, n_samples is at least 1,024, and the call is outside `jit`.",
    "warning",
)


def guarded(moments: Moments, model: Model, wrt: Wrt, mean: Noisy) -> Noisy:
    """`mean`, with no zero error bar where a jump could have given it some noise."""
    if moments.options.method.biased and wrt:
        return mean
    try:
        moved = np.array(model.program.leaves_moving_a_jump(), bool)
    except ModelError:  # A value needs no reading of the model, so this one may be unreadable.
        return mean
    if not moved.any() or moments.options.n_samples == 1:
        return mean

    # The parameters are in the order of their keys, and theta is last.
    sizes = [leaf.size for leaf in model.params["theta"]]
    owners = np.repeat(np.arange(len(sizes)), sizes)
    exact = (mean.spread == 0) & (
        (mean.value == 0) | (not moments.options.method.smooths_values and not wrt)
    )
    if (
        not wrt
        and moments.options.sampler.replicates > 1
        and not moments.options.method.smooths_values
    ):
        # Evenly spread points can split exactly at a jump, as at a probability of one half. Then
        # the replicates agree though the runs do not, and the error is about one run's worth.
        span = _span(moments, model, mean)
        floor = jnp.where(exact, span / moments.stream.runs, 0)
        mean, exact = Noisy(mean.value, mean.deviations.at[0].add(floor)), exact & (span == 0)
    if "theta" in wrt:
        axis = 2 + wrt.index("theta")
        others = tuple(a for a in range(exact.ndim) if a != axis)
        lively = jnp.zeros(len(sizes), bool).at[owners].max(~exact.all(axis=others))
        unseen = jnp.expand_dims((moved[len(moved) - len(sizes) :] & ~lively)[owners], others)
    else:
        unseen = exact.all(keepdims=True)
    moments.flag(UNSEEN, unseen.any())

    # On a grid, a point beyond all the runs is known no better than the best of the others.
    spread = mean.spread
    least = jnp.min(jnp.where(spread > 0, spread, jnp.inf), axis=0, keepdims=True)
    floor = jnp.where((spread == 0) & jnp.isfinite(least), least, 0)
    return Noisy(mean.value, mean.deviations.at[0].add(floor)).unknown_where(unseen)


def _span(moments: Moments, model: Model, mean: Noisy) -> Array:
    """How far apart the results of the runs are seen to be."""
    if model.level is not None:
        return ((mean.value > 0) & (mean.value < 1)).astype(float)
    values = over(first(moments.pilot, 256), functools.partial(model.run, model.params))
    # If these runs all agree, but not with the mean, they have missed a jump of about this size.
    missed = jnp.abs(mean.value - values[:1])
    missed = jnp.where(missed > 1e-5 * jnp.abs(mean.value), len(values) * missed, 0)
    span = jnp.ptp(values, axis=0)[None]
    return jnp.where(span > 0, span, missed)
