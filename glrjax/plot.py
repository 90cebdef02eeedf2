"""Pictures of estimates. Each function takes a matplotlib axis, or makes one, and returns it."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ._average import Estimate
from ._optimize import Solution

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        'glrjax.plot needs matplotlib: install glrjax with its "plot" extra.'
    ) from error

__all__ = ["curve", "gradients", "history"]


def _axis(ax: Axes | None) -> Axes:
    return pyplot.subplots()[1] if ax is None else ax


def curve(
    x: ArrayLike, estimate: Estimate, *, level: float = 0.95, ax: Axes | None = None, **style: Any
) -> Axes:
    """An estimate on the grid `x`, inside its pointwise confidence band. `style` goes to `plot`."""
    x, value = np.asarray(x), np.asarray(estimate.value)
    if x.ndim != 1 or value.shape != x.shape:
        raise ValueError(
            f"x and the estimate must be vectors of one length, but have shapes {x.shape} and "
            f"{value.shape}. Pass the `at` or `level` that the statistic was made with."
        )
    ax = _axis(ax)
    (line,) = ax.plot(x, value, **style)
    low, high = map(np.asarray, estimate.interval(level))
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    return ax


def gradients(
    estimate: Estimate, *, level: float = 0.95, ax: Axes | None = None, **style: Any
) -> Axes:
    """Each element of an estimate by name, with its interval. `style` goes to `errorbar`."""
    ax = _axis(ax)
    names, values, errors = zip(*estimate.rows(), strict=True)
    unit = Estimate(0.0, 1.0, estimate.n_samples, estimate.degrees_of_freedom).interval(level)[1]
    places = -np.arange(len(names))
    ax.errorbar(values, places, xerr=unit * np.array(errors), **{"fmt": "o", "capsize": 3} | style)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(places, names)
    return ax


def history(
    solution: Solution, *, level: float = 0.95, ax: Axes | None = None, **style: Any
) -> Axes:
    """The objective at each step of `minimize`, and its final estimate. `style` goes to `plot`."""
    ax = _axis(ax)
    values, final = solution.history.objective, solution.objective
    style.setdefault("linewidth", 0.8)
    (line,) = ax.plot(values, **style)
    half = float(final.interval(level)[1] - final.value)
    ax.errorbar(len(values), float(final.value), half, fmt="o", color=line.get_color(), capsize=3)
    ax.set(xlabel="step", ylabel="objective")
    return ax
