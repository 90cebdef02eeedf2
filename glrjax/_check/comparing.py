"""Second opinions, from estimators that share nothing with the one under test."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray, PyTree

from .._average import Estimate, rounded
from .._errors import ModelError
from .._methods import Crossings, Wrt, typical
from .._statistics import Statistic, partition

_STEPS = (0.1, 0.025, 0.006, 0.0015, 0.0004)
_KEYS = 8


def _flat(tree: PyTree) -> np.ndarray:
    return np.asarray(ravel_pytree(tree)[0], float)


def _disagreement(
    what: str, rival: str, ours: Any, our_error: Any, theirs: Any, their_error: Any
) -> Iterator[str]:
    excess = np.abs(ours - theirs) - 6 * np.hypot(our_error, their_error) - 1e-3 * np.abs(theirs)
    if np.any(excess > 0):
        k = np.nanargmax(excess)
        yield (
            f"{what} is {' ± '.join(rounded(ours[k], our_error[k]))}, but {rival} gives "
            f"{' ± '.join(rounded(theirs[k], their_error[k]))}. Do not trust either until they "
            "agree. Leave out any `method=` or `phi=`, and raise n_samples. If they still differ, "
            "please report it, with the model."
        )


def with_crossings(
    stat: Statistic, wrt: Wrt, found: Estimate, theta: PyTree, key: PRNGKeyArray, args: tuple
) -> Iterator[str]:
    """The value, or if there is a `wrt` the gradient, by sampling the jumps themselves."""
    rival_stat = stat._with(method=Crossings())
    try:
        other = (rival_stat.estimate_grad if wrt else rival_stat.estimate)(theta, key, *args)
    except ModelError:  # It is of first order only, and cannot read a `phi` that is a callback.
        return iter(())
    numbers = (_flat(tree) for tree in (found.value, found.stderr, other.value, other.stderr))
    return _disagreement("The gradient" if wrt else "The value", "glr.Crossings()", *numbers)


def with_differences(
    stat: Statistic, found: Estimate, theta: PyTree, key: PRNGKeyArray, args: tuple
) -> Iterator[str]:
    """Central differences along one direction, at the smallest step that is clear of noise."""
    floats, rest = partition(theta)
    direction = typical({"theta": floats}, "theta")["theta"]
    keys, ladder = jax.random.split(key, _KEYS), []
    for step in _STEPS:
        ends = [
            rest(jax.tree.map(lambda x, d, h=h: x + h * d, floats, direction))
            for h in (step, -step)
        ]
        try:
            up, down = (np.stack([_flat(stat(end, k, *args)) for k in keys]) for end in ends)
        except ValueError:  # The step left the model's domain.
            continue
        rounding = np.finfo(jax.numpy.result_type(float)).eps * np.abs(up).mean(axis=0)
        error = np.hypot(np.std(up - down, axis=0, ddof=1) / _KEYS**0.5, rounding)
        ladder.append((np.mean(up - down, axis=0) / (2 * step), 1.5 * error / (2 * step)))
    if len(ladder) < 2:
        return
    theirs, their_error = np.full((2, len(ladder[0][0])), np.nan)
    for (coarse, _), (fine, error) in zip(ladder, ladder[1:], strict=False):
        clear = error < 0.05 * np.abs(fine)
        theirs = np.where(clear, fine, theirs)
        their_error = np.where(clear, np.hypot(error, (coarse - fine) / 6), their_error)

    lengths = jax.tree.leaves(direction)

    def along(tree: PyTree, size: Any) -> np.ndarray:
        leaves = jax.tree.leaves(tree)
        parts = [
            np.tensordot(leaf, size(d), d.ndim).ravel()
            for leaf, d in zip(leaves, lengths * len(leaves), strict=False)
        ]
        return np.concatenate(
            [sum(parts[k : k + len(lengths)]) for k in range(0, len(parts), len(lengths))]
        )

    ours, our_error = along(found.value, np.asarray), along(found.stderr, np.abs)
    yield from _disagreement(
        "The derivative along a test direction",
        "a finite difference",
        ours,
        our_error,
        theirs,
        their_error,
    )
