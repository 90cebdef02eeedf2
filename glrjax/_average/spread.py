"""Whether a mean's variance is spread over many runs, as its error bar assumes.

For the runs' distances d from the mean, (sum d^2)^2 / sum d^4 is about the number of runs that
carry the variance, and (sum d)^2 / sum d^2 the number that carry the mean. Both are small if a
jump is seldom crossed, or if the tail has no variance. They are taken for one number of each run,
a fixed combination of its results.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._errors import Fault, Faults
from .noisy import Noisy

FEW_RUNS = Fault(
    "Fewer than 10 runs carry most of this estimate's variance, so its error bar is probably too "
    "small. Raise n_samples. If the warning stays, the runs have a tail too heavy for a variance: "
    "leave out `method=` or, if the output itself is that heavy, cap it or use a quantile of it.",
    "warning",
)

_FEW, _SPARSE, _LEAST_RUNS = 10, 1 / 16, 1024
_NEGLIGIBLE = 1e-4  # An error bar this small, as a share of the value, may be all rounding.

# A fourth power has a narrow range in float32, so the sums are kept in several units.
_UNITS = 2.0 ** np.array([-48, -24, 0, 24, 48])
POWERS = 1 + 2 * len(_UNITS)


def combined(results: Float[Array, "outputs *runs"]) -> Float[Array, "*runs"]:
    factors = np.linspace(1, 2, len(results)).reshape(-1, *[1] * (results.ndim - 1))
    return jnp.sum(results * factors.astype(results.dtype), axis=0)


def power_sums(x: Float[Array, "rows columns"], live: Bool[Array, "rows columns"]) -> Array:
    """For each column, the sum of d, and those of d^2 and d^4 in each of the units."""
    d = jnp.where(live, jnp.abs(x - jnp.where(live, x, 0).sum() / jnp.maximum(live.sum(), 1)), 0)
    size = jnp.max(d)
    # Without the barrier XLA would take the powers before it divides by the units.
    sizes = jax.lax.optimization_barrier(size / _UNITS.astype(x.dtype))
    d = d / jnp.where(size > 0, size, 1)
    first, second, fourth = (jnp.sum(d**k, axis=0)[:, None] for k in (1, 2, 4))
    return jnp.concatenate([first * size, second * sizes[None] ** 2, fourth * sizes[None] ** 4], 1)


def judged(
    mean: Noisy, powers: Float[Array, " powers"], size: Array, runs: Array
) -> tuple[Noisy, Faults]:
    """From the means of the powers, and the `size` of the mean in the same combination."""
    seconds, fourths = jnp.split(powers[1:], 2)
    unit = jnp.argmin(jnp.nan_to_num(jnp.abs(jnp.log(fourths)), nan=jnp.inf))
    spread = jnp.sqrt(seconds[unit]) * jnp.asarray(_UNITS, size.dtype)[unit]
    kurtosis = fourths[unit] / seconds[unit] / seconds[unit]
    sparse = (powers[0] / spread) ** 2 < _SPARSE
    few = sparse & (runs < _FEW * kurtosis) & (spread > _NEGLIGIBLE * size * jnp.sqrt(runs))
    # Evenly spread points can put equally many runs past a jump in every replicate. The error is
    # then still about what one such run is worth.
    share = jnp.where(sparse, jnp.fmin(spread * jnp.sqrt(kurtosis) / runs / size, 1 / _FEW), 0)
    return mean.widened(share * jnp.abs(mean.value)), {FEW_RUNS: few & (runs >= _LEAST_RUNS)}
