"""An objective or a constraint, as the optimizer sees it."""

from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._average import Estimate
from .._statistics import DEFAULT_SAMPLES, CVaR, Quantile, Statistic
from .tracking import CVaRTracker, QuantileTracker, Scalar

Function = Callable[[PyTree, PRNGKeyArray], Scalar]

_TRACKERS = {Quantile: QuantileTracker, CVaR: CVaRTracker}
_FINAL_KEYS = 32


class Source(Protocol):
    def init(self, theta: PyTree, key: PRNGKeyArray, /) -> Any: ...

    def step(
        self, state: Any, floats: PyTree, rest: Callable, key: PRNGKeyArray, /
    ) -> tuple[Scalar, PyTree, Any]: ...


class _Direct(eqx.Module):
    fn: Function

    def init(self, theta: PyTree, key: PRNGKeyArray) -> None:
        return None

    def step(
        self, state: None, floats: PyTree, rest: Callable, key: PRNGKeyArray
    ) -> tuple[Scalar, PyTree, None]:
        def scalar(floats: PyTree) -> Scalar:
            value = self.fn(rest(floats), key)
            if [np.size(leaf) for leaf in jax.tree.leaves(value)] != [1]:
                raise ValueError(
                    "objective and each of constraints must give one scalar, but one gives shape "
                    f"{jax.tree.map(np.shape, value)}. Sum it, or list its elements as constraints."
                )
            return jnp.asarray(jax.tree.leaves(value)[0], float).reshape(())

        return *jax.value_and_grad(scalar)(floats), None


def source(name: str, fn: Function) -> Source:
    if not callable(fn):
        raise TypeError(f"{name} must be a Statistic or a function of (theta, key), but is {fn!r}.")
    return _TRACKERS.get(type(fn), _Direct)(fn)


def fresh_estimate(fn: Function, theta: PyTree, key: PRNGKeyArray) -> Estimate:
    if isinstance(fn, Statistic):
        return fn._with(n_samples=max(fn.options.n_samples, DEFAULT_SAMPLES)).estimate(theta, key)
    values = jnp.stack([jnp.reshape(fn(theta, k), ()) for k in jax.random.split(key, _FINAL_KEYS)])
    stderr = jnp.std(values - values[0], ddof=1) / _FINAL_KEYS**0.5
    return Estimate(values.mean(), stderr, _FINAL_KEYS, _FINAL_KEYS - 1)
