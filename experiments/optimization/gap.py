"""The optimality gap against simulation runs, for glrjax and three other stochastic gradients."""

import pathlib

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure

from . import contests, rivals
from .contests import Contest
from .reporting import table
from .rivals import PILOT, Curve

TARGETS = 0.01, 0.001  # Of the gap at the start.
BATCH, BUDGET = 256, 2**17

# Each rival with its batches and its most runs.
RIVALS = {
    "SPSA": (rivals.spsa, (64, 512), 2**20),
    "finite differences": (rivals.differences, (64, 512), 2**20),
    "grad of jnp.quantile": (rivals.sample_quantile, (64, 512), 2 * BUDGET),
}
STYLES = {
    "glrjax": "C0o-",
    "SPSA": "C1s-",
    "finite differences": "C2^-",
    "grad of jnp.quantile": "C3v-",
}

Results = dict[str, dict[str, list[Curve]]]


def gaps_at(curves: list[Curve], runs: np.ndarray) -> np.ndarray:
    """The best of the settings at each number of runs, by interpolation on log scales."""
    logs = [
        np.interp(np.log(runs), np.log(c.runs), np.log(np.maximum(c.gaps, 1e-9)), left=np.inf)
        for c in curves
    ]
    return np.exp(np.min(logs, axis=0))


def runs_needed(curve: Curve, target: float) -> float:
    """The runs from which the curve stays below the target."""
    above = np.flatnonzero(curve.gaps > target)
    if not len(above):
        return float(curve.runs[0])
    if above[-1] == len(curve.runs) - 1:
        return np.inf
    pair = [above[-1] + 1, above[-1]]
    logs = np.log(np.maximum(curve.gaps[pair], 1e-9)), np.log(curve.runs[pair])
    return float(np.exp(np.interp(np.log(target), *logs)))


def summary(curves: list[Curve], budget: int) -> list[str]:
    cells = []
    for target in TARGETS:
        best = min(curves, key=lambda curve: (runs_needed(curve, target), curve.gaps[-1]))
        needed = float(f"{runs_needed(best, target):.2g}")
        runs = f"{needed:,.0f}" if needed < np.inf else f"over {best.runs[-1]:,}"
        cells.append(f"{runs} ({best.setting})")
    return [*cells, f"{100 * gaps_at(curves, np.array([budget]))[0]:.3g}%"]


def draw(results: Results, path: pathlib.Path) -> None:
    figure = Figure(figsize=(max(4.2 * len(results), 6), 4.4), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for panel, (title, methods) in zip(panels, results.items(), strict=True):
        for name, curves in methods.items():
            runs = np.unique(np.concatenate([curve.runs for curve in curves]))
            panel.loglog(runs, gaps_at(curves, runs), STYLES[name], label=name, markersize=4)
        for target in TARGETS:
            panel.axhline(target, color="grey", linewidth=0.8, linestyle=":")
        panel.set(title=title, xlabel="simulation runs, pilots included", xlim=(400, None))
    panels[0].set_ylabel("share of the starting gap left (median)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=120)


def compete(contest: Contest, keys: Array, cut: int) -> dict[str, list[Curve]]:
    methods = {"glrjax": rivals.sweep_glrjax(contest, BATCH, keys, BUDGET // cut)}
    for name, (make, batches, most_runs) in RIVALS.items():
        methods[name] = [
            curve
            for batch in batches
            for curve in rivals.sweep(contest, make(contest, batch), keys, most_runs // cut)
        ]
    return methods


def report(results: Results, keys: int, budget: int) -> str:
    return table(
        f"Median of {keys} keys. A step of glrjax counts as {BATCH} runs and {PILOT} pilots.",
        ["problem", "method", *(f"runs to {t:.1%}" for t in TARGETS), f"gap at {budget:,} runs"],
        [
            [title, name, *summary(curves, budget)]
            for title, methods in results.items()
            for name, curves in methods.items()
        ],
    )


def run(quick: bool, out: pathlib.Path) -> str:
    keys, cut = jax.random.split(jax.random.key(0), 1 if quick else 5), 4 if quick else 1
    makers = [contests.smooth] if quick else [contests.smooth, contests.jumping, contests.wide]
    results = {c.title: compete(c, keys, cut) for c in (make() for make in makers)}
    draw(results, out / "optimization-gap.png")
    return report(results, len(keys), BUDGET // cut)
