"""A network of eleven Weibull links

Puchhammer and L'Ecuyer, "Likelihood ratio density estimation for simulation models", section 4:
Table 1. θ is the shape of the links' law.
"""

from functools import partial

import numpy as np

import glrjax as glr
from glrjax import plot

from . import support
from .models.networks import ELEVEN_LINK_INTERVALS as INTERVALS
from .models.networks import eleven_links, weibull_links
from .support import Found, Job, Report, Size, plain, titled, under, value_on

CUTS = [(10, 11), (1, 2, 3), (3, 4, 5, 6)]
PUBLISHED = {
    "scaling": [2.28e-7, 9.08e-7, 1.73e-6, 2.62e-6, 4.48e-6],
    "cut (10, 11)": [None, 4.31e-6, 1.65e-3, 7.57e-5, 2.43e-5],
    "cut (1, 2, 3)": [None, 9.69e-6, 8.63e-4, 7.88e-5, 3.52e-5],
    "cut (3, 4, 5, 6)": [None, 1.72e-5, 2.49e-3, 1.25e-4, 4.72e-5],
}


def along(cut: tuple[int, ...]) -> glr.PushOut:
    member = np.isin(np.arange(1, 12), cut)
    return glr.PushOut(lambda at, y: y - at * member, baseline=False)


def midpoints(low: float, high: float, count: int) -> np.ndarray:
    return low + (high - low) * (np.arange(count) + 0.5) / count


def jobs(size: Size) -> dict[str, Job]:
    methods = {"scaling": glr.PushOut(lambda at, y: y / at, baseline=False)}
    methods |= {f"cut {cut}": along(cut) for cut in CUTS}
    density, found = partial(glr.density, eleven_links, weibull_links), {}
    few = {"n_samples": size(2**13)}
    for shape, ends in INTERVALS.items():
        row = {}
        for name, method in methods.items():
            job = value_on(density, float(shape), midpoints(*ends, 24), plain(method, size(2**17)))
            # Below shape 1 a link's density is infinite at 0, and so is a cut's face term.
            row[name] = job._replace(may_refuse=shape < 1 and name != "scaling")
        row["default"] = value_on(density, float(shape), midpoints(*ends, 8), few)
        found |= titled(f"shape {shape}", row)
    return found


def report(found: Found) -> Report:
    def integrated_variance(name: str, shape: float) -> str:
        result, (low, high) = under(f"shape {shape}", found).get(name), INTERVALS[shape]
        return f"{result.variance.mean() * (high - low) / 1e6:.2e}" if result else "refused"

    rows = []
    for name in (*PUBLISHED, "default"):
        if name in PUBLISHED:
            rows.append(
                [f"{name}, published", *(f"{v:.2e}" if v else "–" for v in PUBLISHED[name])]
            )
        rows.append([f"{name}, ours", *(integrated_variance(name, shape) for shape in INTERVALS)])
    figure, (curves, variances) = support.panels(1, 2)
    for shape in INTERVALS:
        result = found[f"shape {shape}: scaling"]
        plot.curve(result.at, result.estimate, ax=curves, label=f"shape {shape}")
    curves.set(title="Density of the longest path, by scaling", xlabel="z", xlim=(2, 14))
    curves.legend(fontsize=8)
    support.draw_variances(variances, "Estimators at shape 1", under("shape 1", found))
    caption = "Table 1: integrated variance of a mean of a million samples"
    return [support.table(caption, ["shape", *INTERVALS], rows)], figure
