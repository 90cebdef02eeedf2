"""A smoothed twin of the model as a control variate for any move of the inputs.

Each of a long path's many weights multiplies the noise of the whole run. For any continuous
function g of the inputs, though, Stein's identity says that E[g w + dg] = 0, where dg is its
derivative along the move. So for any beta the derivative E[dh + h w] is also

    E[ dh + (h - beta g - baseline) w - beta dg ].

With a twin of the model for g (`_switches/ratio/smoothing.py`), the last term is the usual
smoothing with adjoints, and the one before it, now small, takes away its bias.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._switches import Params, Point, Twin
from ..base import over
from ..model import Model, Sample
from .tuning import least_variance

# The half-widths of the twin's ramps to choose among, as shares of a comparison's usual gap.
_WIDTHS = (3.6, 1.2, 0.4, 0.13, 0.04, 0.013)
_WIDE = 0.4  # A narrower ramp may be chaotic in a run that the pilot lacks, and must gain more.


class Control(NamedTuple):
    twin: Twin
    widths: Float[Array, " ramps"]
    beta: Float[Array, ""]

    def __call__(self, params: Params, z: Point, discrete: list) -> tuple[Float[Array, ""], Point]:
        """Beta times the twin, and times its gradient in the inputs."""
        both = jax.value_and_grad(self.twin, 1, has_aux=True)(params, z, discrete, self.widths)
        value, slope = (jnp.where(self.beta == 0, 0, self.beta * x) for x in (both[0][0], both[1]))
        return value, slope


class Observed(NamedTuple):
    """The pilot's runs: the move of each, its result, that's derivative, and the move's weight."""

    shifts: Float[Array, "runs inputs"]
    values: Float[Array, " runs"]
    changes: Float[Array, " runs"]
    weights: Float[Array, " runs"]


def fit_control(
    model: Model, twin: Twin, params: Params, pilot: Sample, runs: Observed
) -> tuple[Control, Observed]:
    """The twin's best widths and beta on the pilot, and the runs less beta times the twin's."""

    def trial(gaps: Array, share: Array) -> tuple[Array, tuple]:
        widths = jnp.maximum(share * gaps, jnp.finfo(gaps.dtype).tiny ** 0.5)

        def one(pair: tuple[Sample, Point]) -> tuple:
            z, discrete = model.split(params, pair[0])
            return jax.jvp(lambda z: twin(params, z, discrete, widths), (z,), (pair[1],))

        (values, seen), (changes, _) = over((pilot, runs.shifts), one)
        return jnp.where(share == 0, seen.mean(axis=0), gaps), (widths, values, changes)

    # The first trial, which has no width, measures the gaps.
    shares = jnp.array([0, *_WIDTHS], float)
    widths, values, changes = (x[1:] for x in jax.lax.scan(trial, jnp.zeros(twin.ramps), shares)[1])
    terms = runs.changes + (runs.values - runs.values.mean()) * runs.weights
    controls = (values - values.mean(axis=1, keepdims=True)) * runs.weights[None] + changes
    terms, controls = terms - terms.mean(), controls - controls.mean(axis=1, keepdims=True)
    usable = jnp.isfinite(jnp.sum(controls**2, axis=1, keepdims=True))
    controls = jnp.where(usable, controls, 0)
    beta = jnp.sum(terms[None] * controls, axis=1) / jnp.sum(controls**2, axis=1)
    # Where a decision feeds back, the twin can be chaotic in a few runs. It then gains little
    # in the others, and only a beta of zero is safe.
    left = jnp.sum((terms[None] - beta[:, None] * controls) ** 2, axis=1)
    beta = jnp.where(left < jnp.sum(terms**2) / 2, beta, 0)
    risks = jnp.minimum(shares[1:], _WIDE)
    best = least_variance((terms[None] - beta[:, None] * controls)[..., None], risks)
    value, change = (jnp.where(beta[best] == 0, 0, beta[best] * x[best]) for x in (values, changes))
    rest = runs._replace(values=runs.values - value, changes=runs.changes - change)
    return Control(twin, widths[best], beta[best]), rest
