"""python -m experiments.full_size [name ...]: how often the 95% intervals cover, at full size.

An interval is that of the derivative in a leaf's scale. The tabulated true values have errors and a
bias that are as large as some of these intervals, so each is compared with the mean of all the
estimates. The last column says how far that mean lies from the table.
"""

import argparse
import warnings

import jax
import numpy as np

import glrjax as glr

from .models.full_size import SIMULATORS


def row(name: str, keys: int, n_samples: int) -> str:
    sim, theta, truth, _ = SIMULATORS[name]

    def scaled(factors: dict, key: jax.Array) -> jax.Array:
        return sim({leaf: theta[leaf] * factors[leaf] for leaf in theta}, key)

    stat, ones = glr.expectation(scaled, n_samples=n_samples), dict.fromkeys(theta, 1.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = [stat.estimate_grad(ones, jax.random.key(seed)) for seed in range(keys)]
    coverages, misses = [], []
    for leaf, (value, error) in truth.items():
        values = np.array([each.value[leaf] for each in found])
        low, high = np.array([[end[leaf] for end in each.interval()] for each in found]).T
        coverages.append(f"{100 * np.mean((low <= values.mean()) & (values.mean() <= high)):.1f}")
        noise = np.hypot(values.std(ddof=1) / keys**0.5, error)
        misses.append(f"{(values.mean() - value) / value:+.2%} ± {noise / abs(value):.2%}")
    return f"| {name} | {', '.join(coverages)} | {len(caught)} | {'; '.join(misses)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(SIMULATORS)}; default: all")
    parser.add_argument("--keys", type=int, default=200)
    parser.add_argument("--samples", type=int, default=1024)
    options = parser.parse_args()
    if unknown := set(options.names) - set(SIMULATORS):
        parser.error(f"there is no simulator {min(unknown)!r}.")
    print("| simulator | coverage by leaf, % | warnings | from the table |\n|---|---|---:|---|")
    for name in options.names or SIMULATORS:
        print(row(name, options.keys, options.samples), flush=True)


if __name__ == "__main__":
    main()
