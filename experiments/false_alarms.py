"""How often a first call's comparison warns of a right answer, and what it costs.

    python -m experiments.false_alarms [--seeds A B] [--trials N] [simulator ...]

Each model is compiled once, and its gradient and value are then compared anew at each of several
thetas and keys.
"""

import argparse
import time
import warnings
from typing import Any
from unittest import mock

import jax
import numpy as np

import glrjax as glr
from glrjax._statistics.driver import comparison

from .models.random_models import random_model
from .models.simulators import SIMULATORS


def study(stat: glr.Statistic, thetas: list) -> tuple[int, int, int, str]:
    """The comparisons, second looks and alarms, and the runs and share of the first call's time."""
    references, seconds, looks = [], [], []

    class Watched(comparison.Reference):
        def __init__(self, *arguments: Any):
            began = time.process_time()
            super().__init__(*arguments)
            self.runs = 0
            if self.exists:  # It waits for the compiler, which otherwise works alongside.
                points = jax.tree.map(lambda x: np.stack([x] * 3), arguments[2])
                self.runs = super().figure(points, arguments[3], None, 1).runs
            references.append(self)
            seconds.append(time.process_time() - began)

        def figure(self, points: Any, constants: Any, step: Any, calls: int) -> Any:
            began = time.process_time()
            found = super().figure(points, constants, step, calls)
            seconds.append(time.process_time() - began)
            looks[-1] |= calls > 1
            return found

    share = 0.0
    with (
        mock.patch.object(comparison, "Reference", Watched),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        for index, theta in enumerate(thetas):
            for estimate in (stat.estimate_grad, stat.estimate):
                began = time.process_time()
                looks.append(False)
                estimate(theta, jax.random.key(index))
                share = share or sum(seconds) / (time.process_time() - began - sum(seconds))
                references[0].verdicts.clear()
    alarms = [str(each.message) for each in caught if "plain runs" in str(each.message)]
    note = f"{references[0].runs:,} runs, {share:.0%} more time"
    return len(looks) * references[0].exists, sum(looks), len(alarms), " ".join([note, *alarms])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("simulators", nargs="*", help=", ".join(SIMULATORS))
    parser.add_argument("--seeds", nargs=2, type=int, default=(0, 10))
    parser.add_argument("--trials", type=int, default=20)
    options, cases, totals = parser.parse_args(), {}, np.zeros(3, int)
    for name in options.simulators:
        factors = np.linspace(1, 1.02, options.trials).tolist()
        sim, theta = SIMULATORS[name].sim, SIMULATORS[name].theta
        thetas = [jax.tree.map(lambda x, c=c: c * x, theta) for c in factors]
        cases[name] = glr.expectation(sim, n_samples=2**13), thetas
    for seed in range(*options.seeds):
        fn, inputs, ends = random_model(seed)
        thetas = np.linspace(*ends, options.trials).tolist()
        cases[f"random model {seed}"] = glr.expectation(fn, inputs, n_samples=2**13), thetas
    for name in list(cases):
        *counts, note = study(*cases.pop(name))
        totals += counts
        print(f"{name}: {counts}, {note}", flush=True)
    print("{} comparisons, {} second looks, {} alarms".format(*totals))


if __name__ == "__main__":
    main()
