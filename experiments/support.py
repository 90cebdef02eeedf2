"""What the papers' scripts share: jobs, their results, tables and figures."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import glrjax as glr
from glrjax import plot

Size = Callable[[int], int]
Options = dict[str, Any]
Report = tuple[list[str], Figure]

# So that an estimator has one colour in every figure.
COLOURS = {"GLR": "C0", "GLR-1": "C0", "GLR-2": "C9", "GLR-Opt": "C8", "default": "k"}
COLOURS |= {"CGLR": "C1", "CGLRQ": "C3", "CGLR-Q": "C3", "SPA": "C2", "SPAQ": "C4"}
COLOURS |= {"FDC(0.1)": "C5", "FDC(0.01)": "C6"}


class Job(NamedTuple):
    """One estimate to make from a key, and the grid that it is on, if any."""

    call: Callable[[jax.Array], glr.Estimate]
    at: Any = None
    may_refuse: bool = False


class Result(NamedTuple):
    estimate: glr.Estimate
    at: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        """Per sample. With Sobol points, that of plain samples that would be as accurate."""
        return self.estimate.stderr**2 * self.estimate.n_samples

    def index(self, point: float) -> int:
        (index,) = np.flatnonzero(np.isclose(self.at, point))
        return int(index)

    def cell(self, index: Any = (), unit: float = 1.0) -> str:
        return plus_minus(self.estimate.value[index] / unit, self.estimate.stderr[index] / unit)


Found = Mapping[str, Result]


def plain(method: Any, n_samples: int) -> Options:
    """The options for independent samples."""
    return {"method": method, "sampler": glr.MonteCarlo(), "n_samples": n_samples}


def sobol(method: Any, size: Size, replicates: int = 8) -> Options:
    """The options for the papers' sets of 2**13 scrambled Sobol points."""
    n_samples = size(replicates * 2**13)
    return {"method": method, "sampler": glr.Sobol(replicates), "n_samples": n_samples}


def fdc(delta: float) -> glr.FiniteDifference:
    """The papers' FDC(delta): two runs delta apart. Ours are centred, and theirs are not."""
    return glr.FiniteDifference(delta / 2)


def value_on(make: Callable[..., glr.Statistic], theta: Any, at: Any, options: Options) -> Job:
    return Job(functools.partial(make(at=at, **options).estimate, theta), at)


def grad_on(make: Callable[..., glr.Statistic], theta: Any, at: Any, options: Options) -> Job:
    return Job(functools.partial(make(at=at, **options).estimate_grad, theta), at)


def sweep(call: Callable[[float, jax.Array], glr.Estimate], points: Iterable[float]) -> Job:
    """`call(point, key)` at each point, on draws of its own."""
    points = [float(point) for point in points]

    def each(key: jax.Array) -> glr.Estimate:
        estimates = map(call, points, jax.random.split(key, len(points)))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *estimates)

    return Job(each, points)


def titled(title: str, jobs: Mapping[str, Job]) -> dict[str, Job]:
    return {f"{title}: {name}": job for name, job in jobs.items()}


def under(title: str, found: Found) -> dict[str, Result]:
    """The results of the jobs that `titled` named."""
    prefix = f"{title}: "
    return {k.removeprefix(prefix): result for k, result in found.items() if k.startswith(prefix)}


def plus_minus(value: float, error: float) -> str:
    """Both numbers, to the second digit of the error."""
    if not (math.isfinite(value) and math.isfinite(error)):
        return "unknown"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 8) if error else 3
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def table(caption: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """In Markdown, padded so that it reads in a terminal too."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
    return "\n".join([caption, "", *lines])


def comparison(caption: str, found: Found, truth: Mapping[float, float], unit: float = 1.0) -> str:
    """Each estimator where the truth is known, and its variance on the grid that all share."""
    shared = functools.reduce(np.intersect1d, (result.at.round(6) for result in found.values()))
    rows = [["true", *(f"{value / unit:.5g}" for value in truth.values()), "", ""]]
    for name, result in found.items():
        cells = [result.cell(result.index(z), unit) for z in truth]
        variance = result.variance[[result.index(z) for z in shared]].mean()
        rows.append([name, *cells, f"{result.estimate.n_samples:,}", f"{variance:.3g}"])
    return table(caption, ["", *(f"z = {z:g}" for z in truth), "samples", "variance"], rows)


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(5.2 * columns, 3.3 * rows), layout="constrained")
    return figure, list(np.ravel(figure.subplots(rows, columns)))


def draw_curve(ax: Axes, title: str, found: Found, truth: tuple[Any, Any]) -> None:
    """Estimates in their 95% bands, over the true values."""
    for name, result in found.items():
        plot.curve(result.at, result.estimate, ax=ax, label=name, color=COLOURS.get(name))
    ax.plot(*truth, "k.", label="true")
    ax.set(title=title, xlabel="z")
    ax.ticklabel_format(axis="y", scilimits=(-3, 3))
    ax.legend(fontsize=8)


def draw_variances(ax: Axes, title: str, found: Found) -> None:
    for name, result in found.items():
        style = {"color": COLOURS.get(name), "linestyle": "--" if name == "default" else "-"}
        variance = np.where(result.variance > 0, result.variance, np.nan)
        ax.plot(result.at, variance, marker="." * (len(result.at) < 12), label=name, **style)
    ax.set(title=title, xlabel="z", ylabel="variance per sample", yscale="log")
    ax.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
