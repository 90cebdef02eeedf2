"""The least-variance mix of unbiased methods."""

import functools
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._errors import Faults, merge
from .._switches import Params
from .base import AbstractMethod, Attempt, Direction, Estimator, Spacing, Wrt, first, over, typical
from .fields.solving import hold_exactly
from .model import Model, Sample


class Combined(AbstractMethod):
    """A weighted sum of methods on the same draws, with weights that add up to 1.

    The weights minimize the variance on pilot draws, so they bring no bias.

    Args:
        *methods: Unbiased methods, such as `GLR` with different pivots.

    Raises:
        ValueError: If one of the methods is biased.

    Examples:
        >>> method = glr.Combined(glr.GLR(), glr.Localized())
        >>> grad = glr.glr_grad(lambda t, z: z > t, glr.Normal(), method=method)
        >>> round(float(grad(0.0, jax.random.key(0))), 2)
        -0.4
    """

    methods: tuple[AbstractMethod, ...]

    reads_model: ClassVar[bool] = True

    def __init__(self, *methods: AbstractMethod):
        if not methods or not all(isinstance(method, AbstractMethod) for method in methods):
            raise TypeError(
                f"methods must be one or more methods, but is {methods!r}. "
                "Write glr.Combined(glr.GLR(...), glr.Localized())."
            )
        for method in methods:
            if method.biased:
                raise ValueError(
                    f"methods must be unbiased, but {type(method).__name__} is not, and its low "
                    "variance would win it the weight. Leave it out."
                )
        self.methods = methods

    def derivative(self, model: Model, wrt: Wrt) -> list[Attempt]:
        plans = [method.derivative(model, wrt) for method in self.methods]
        rounds = [
            [plan[min(k, len(plan) - 1)] for plan in plans] for k in range(max(map(len, plans)))
        ]
        return [
            Attempt(
                "a mix of " + " and ".join(attempt.description for attempt in attempts),
                functools.partial(_prepare, attempts, wrt),
                inverts_jacobian=any(attempt.inverts_jacobian for attempt in attempts),
                integrates=any(attempt.integrates for attempt in attempts),
            )
            for attempts in rounds
        ]


def _prepare(attempts: Sequence[Attempt], wrt: Wrt, params: Params, pilot: Sample) -> Estimator:
    estimators = [attempt.prepare(params, pilot) for attempt in attempts]

    def trial(sample: Sample) -> Array:
        return _terms(estimators, sample, [typical(params, name, sample) for name in wrt])[0]

    # All terms have one mean, so the least second moment is also the least variance.
    weights = _weights(jnp.nan_to_num(over(first(pilot, 1024), trial), posinf=0, neginf=0))

    def adapted(spacing: Spacing) -> Estimator:
        return _mix([e.adapted(spacing) if e.adapted else e for e in estimators], weights)

    return _mix(estimators, weights)._replace(adapted=adapted)


def _terms(
    estimators: Sequence[Estimator], sample: Sample, directions: Sequence[Direction]
) -> tuple[Float[Array, "methods outputs"], Faults]:
    values, faults = zip(*(e.whole_term(sample, directions) for e in estimators), strict=True)
    return jnp.stack(values), merge(*faults)


def _mix(estimators: Sequence[Estimator], weights: Float[Array, "methods outputs"]) -> Estimator:
    def term(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
        values, faults = _terms(estimators, sample, directions)
        return jnp.sum(weights * values, axis=0), faults

    return Estimator(
        term,
        merge(*(estimator.faults for estimator in estimators)),
        # An estimator with a leak makes up for its own confusion of two close jumps.
        resolution=max((e.resolution for e in estimators if e.leak is None), default=0.0),
        most_blur=min(e.most_blur for e in estimators),
    )


def _weights(trials: Float[Array, "runs methods outputs"]) -> Float[Array, "methods outputs"]:
    """Proportional to M^-1 1, for the matrix M of second moments."""
    count = trials.shape[1]
    sizes = jnp.sqrt(jnp.mean(trials**2, axis=0))
    scaled = trials / sizes[None]
    moments = jnp.mean(scaled[:, :, None] * scaled[:, None], axis=0)
    ridge = 0.5 * float(jnp.finfo(trials.dtype).eps) ** 0.25 * jnp.eye(count)[:, :, None]
    weights = hold_exactly(moments + ridge, sizes.min(axis=0, keepdims=True) / sizes)[0] / sizes
    weights = weights / weights.sum(axis=0, keepdims=True)
    return jax.lax.stop_gradient(jnp.where(jnp.isfinite(weights).all(0)[None], weights, 1 / count))
