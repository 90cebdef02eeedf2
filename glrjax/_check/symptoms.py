"""Tests of an estimator's runs, each of which yields the problems that it finds."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import ArrayLike, Float

from .._methods import tail_index
from .probing import Probe

_ELSEWHERE = "Leave out `method=`, or choose other pivots or another change of variable."


def _index_of(values: Float[np.ndarray, " runs"], count: int) -> float:
    """The tail index of the `count` runs that are furthest from the median."""
    sizes = np.sort(np.abs(values - np.median(values)))[::-1]
    if not sizes[10 * count] > 1e-6 * sizes[count]:  # Too few runs matter to speak of a tail.
        return np.inf
    return float(tail_index(sizes[: count + 1]))


def _index_if_below(values: np.ndarray, limit: float) -> float | None:
    # A bounded weight can look heavy over a range, so the very largest runs must agree.
    index = _index_of(values, len(values) // 400)
    return index if index < limit and _index_of(values, len(values) // 4000) < 1.3 * limit else None


def importance(centres: Float[ArrayLike, "centres dim"] | None) -> Iterator[str]:
    """No problem, but a line for the report's methods."""
    if centres is not None:
        distances = np.linalg.norm(np.asarray(centres), axis=1)
        far = distances[distances > 0]
        yield (
            f"Importance sampling, as the result depends on a rare event: {len(far)} centres, "
            f"{far.min():.1f} to {far.max():.1f} standard deviations out, and "
            f"{len(distances) - len(far)} at the origin."
        )


def weights(probe: Probe, name: str) -> Iterator[str]:
    if probe.terms.weights is None:
        return
    w = np.asarray(probe.terms.weights, float)
    error = w.std() / len(w) ** 0.5
    if abs(w.mean()) > 5 * error + 1e-4 * np.abs(probe.terms.values[:, -1]).mean():
        yield (
            f"The weights of {name} should have mean zero, but have {w.mean():.3g} ± {error:.2g}, "
            "so it is biased. A support may move unannounced, a probability may be 0 or 1, or an "
            "input's log_prob may not match its icdf. Check the inputs."
        )
    if probe.inverts_jacobian and (index := _index_if_below(w, 1.1)):
        yield (
            f"The Jacobian behind {name} comes close to singular, as at a stationary point: its "
            f"weights have tail index {index:.1f}, and perhaps no mean. {_ELSEWHERE}"
        )


def tails(probe: Probe, name: str) -> Iterator[str]:
    columns = np.asarray(probe.terms.values, float).T
    if indices := [index for column in columns if (index := _index_if_below(column, 1.75))]:
        yield (
            f"The runs of {name} have tail index {min(indices):.1f}. Below 2 the variance is "
            f"infinite and the error bar too small. {_ELSEWHERE} If the output itself is that "
            "heavy, use a quantile of it."
        )


def switches(probe: Probe, n_samples: int, biased: bool) -> Iterator[str]:
    if probe.nearness is None:
        return
    for site, near, blind in zip(probe.sites, *map(np.asarray, probe.nearness), strict=True):
        if not (site.jumps and site.moved_by.intersection(probe.wrt)):
            continue
        if biased:
            yield (
                f"The method is biased at the jump at {site.line}, which moves. "
                "Leave out `method=`."
            )
        elif near * n_samples < 10 and not probe.integrates:
            yield (
                f"Too few samples come near the jump at {site.line}: about "
                f"{near * n_samples:.0f} of {n_samples:,}. If it matters, raise n_samples. "
                "Without `method=`, a rare jump that changes the result much is searched for."
            )
        if blind > 0.5 * near > 0:
            yield (
                f"The precision is running out at {site.line}: rounding hides a move of the "
                "inputs by 1/256 of a standard deviation. Subtract the large common part first, "
                'or leave float32 with jax.config.update("jax_enable_x64", True).'
            )
