"""Goes on sampling until an error bar is small enough."""

import dataclasses
import math
import numbers
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._average import Estimate, Progress
from ..._errors import Fault, report
from ..._graph import Ledger
from ..._records import opened
from ..options import Options, count

# With no limit of the user's, sampling ends at this many times `n_samples`.
_MOST_GROWTH = 1024


@dataclasses.dataclass(frozen=True)
class Tolerance:
    """When to stop. With limits alone, it samples until one of them is reached."""

    rtol: float | None
    atol: float | None
    max_samples: Any
    max_seconds: float | None

    def __post_init__(self) -> None:
        for name, example in (("rtol", 0.01), ("atol", 0.001), ("max_seconds", 60)):
            value = getattr(self, name)
            number: Any = np.asarray(value).item() if getattr(value, "shape", None) == () else value
            if value is not None and not (isinstance(number, numbers.Real) and float(number) >= 0):
                raise ValueError(
                    f"{name} must be None or a number from 0 up, but is {value!r}. Try {example}."
                )

    @property
    def is_set(self) -> bool:
        return any(value is not None for value in vars(self).values())

    def excess(self, estimate: Estimate) -> float:
        """The largest ratio of a leaf's 95% half-widths to what is allowed, both as norms."""
        t = Estimate(0.0, 1.0, estimate.n_samples, estimate.degrees_of_freedom).interval()[1]
        values, errors = map(jax.tree.leaves, opened((estimate.value, estimate.stderr)))
        ratios = [0.0]
        for value, error in zip(values, errors, strict=True):
            size, width = (np.linalg.norm(np.asarray(x, float).ravel()) for x in (value, error))
            allowed = float(self.atol or 0) + float(self.rtol or 0) * float(size)
            ratios.append(float(t * width) / allowed if allowed else math.inf if width else 0.0)
        return max(ratios)


def sample_until(
    tolerance: Tolerance, options: Options, estimate: Callable[[int, Ledger], Estimate]
) -> Estimate:
    """`estimate` takes a number of runs, and a ledger in which its sums keep earlier terms."""
    n, began, progress = options.n_samples, time.monotonic(), Progress()
    most = _most_samples(tolerance, n)
    n, ledger = min(n, most), Ledger(progress if options.progress else None, kept={})
    seconds = math.inf if tolerance.max_seconds is None else float(tolerance.max_seconds)
    before = 0
    while True:
        started = time.monotonic()
        found = jax.block_until_ready(estimate(n, ledger))
        now, excess = time.monotonic(), tolerance.excess(found)
        if excess <= 1:
            return found
        progress.note = f"error {excess:.3g} times the tolerance"
        # The first round compiles, so it says nothing of the pace.
        affordable = (began + seconds - now) / (now - started) * (n - before) if before else n
        more = min(most - n, affordable if now < began + seconds else 0)
        if more < 1 or (more < n / 4 and n + more < most):
            _warn(tolerance, n, excess, "max_samples" if n == most else "max_seconds")
            return found
        # Even Sobol points seldom gain more than in proportion, so this step is not too long.
        factor = 2 ** int(math.log2(min(max(excess, 2), 8))) if before else 2
        before, n = n, n + int(min((factor - 1) * n, more))


def _most_samples(tolerance: Tolerance, n: int) -> int:
    if tolerance.max_samples is not None:
        return count("max_samples", tolerance.max_samples)
    return min(_MOST_GROWTH * n if tolerance.max_seconds is None else 2**30, max(n, 2**30))


def _warn(tolerance: Tolerance, n: int, excess: float, limit: str) -> None:
    if tolerance.rtol is None and tolerance.atol is None:
        return
    message = (
        f"The tolerance was not met: after {n:,} samples the error is {excess:.3g} times what it "
        f"allows. Raise {limit}, or loosen it. A value of zero can meet `atol`, but never `rtol`."
    )
    report({Fault(message, "warning"): 1})
