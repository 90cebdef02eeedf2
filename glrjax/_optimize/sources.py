"""An objective or a constraint, as the optimizer sees it."""

from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PRNGKeyArray, PyTree

from .._average import Estimate
from .._statistics import DEFAULT_SAMPLES, CVaR, Mapped, Quantile, Statistic
from .following import Following
from .tracking import CVaRTracker, QuantileTracker, TrackerState
from .trees import Scalar, dot, scaled

Function = Callable[[PyTree, PRNGKeyArray], Scalar]

_TRACKERS = {Quantile: QuantileTracker, CVaR: CVaRTracker}
_FINAL_KEYS = 32  # How often a plain function is called, to get its final value with an error.


class Source(Protocol):
    """A source of noisy values and gradients at `theta = rest(floats)`, which may keep a state."""

    def init(self, theta: PyTree, key: PRNGKeyArray, /) -> Any:
        """The first state."""

    def step(
        self, state: Any, floats: PyTree, rest: Callable, key: PRNGKeyArray, /
    ) -> tuple[Scalar, PyTree, Any]:
        """The value, the gradient and the next state."""
        ...

    def surrogate(
        self,
        floats: PyTree,
        at: PyTree,
        value: Scalar,
        grads: PyTree,
        rest: Callable,
        key: PRNGKeyArray,
        /,
    ) -> Scalar:
        """For line searches: a function of `floats` with this value and gradient at `at`."""
        ...


class _Direct(eqx.Module):
    """A function whose gradient is taken as it is."""

    fn: Function

    def init(self, theta: PyTree, key: PRNGKeyArray) -> None:
        return None

    def step(
        self, state: None, floats: PyTree, rest: Callable, key: PRNGKeyArray
    ) -> tuple[Scalar, PyTree, None]:
        return *jax.value_and_grad(_scalar, 1)(self.fn, floats, rest, key), None

    def surrogate(
        self,
        floats: PyTree,
        at: PyTree,
        value: Scalar,
        grads: PyTree,
        rest: Callable,
        key: PRNGKeyArray,
    ) -> Scalar:
        return _scalar(self.fn, floats, rest, jax.random.clone(key))


class _Tracked(eqx.Module):
    """A quantile or a CVaR, whose own gradient would be biased at small batches."""

    tracker: QuantileTracker
    f: Callable[[Scalar], Scalar] | None  # That of `map`, which is applied to the tracked value.

    def init(self, theta: PyTree, key: PRNGKeyArray) -> TrackerState:
        return self.tracker.init(theta, key)

    def step(
        self, state: TrackerState, floats: PyTree, rest: Callable, key: PRNGKeyArray
    ) -> tuple[Scalar, PyTree, TrackerState]:
        value, grads, state = self.tracker.step(state, floats, rest, key)
        value, slope = jax.value_and_grad(self._mapped)(value)
        return value, scaled(slope, grads), state

    def _mapped(self, value: Scalar) -> Scalar:
        return value if self.f is None else _one_number(self.f(value))

    def surrogate(
        self,
        floats: PyTree,
        at: PyTree,
        value: Scalar,
        grads: PyTree,
        rest: Callable,
        key: PRNGKeyArray,
    ) -> Scalar:
        # The batch's own statistic gives the curvature. Its tangent plane at `at` is replaced by
        # the tracker's.
        def batch(floats: PyTree) -> Scalar:
            return self._mapped(_scalar(self.tracker.stat, floats, rest, jax.random.clone(key)))

        batch_value, batch_grads = jax.value_and_grad(batch)(at)
        tilt = dot(optax.tree.sub(grads, batch_grads), optax.tree.sub(floats, at))
        return value + (batch(floats) - batch_value) + tilt


def _scalar(fn: Function, floats: PyTree, rest: Callable, key: PRNGKeyArray) -> Scalar:
    return _one_number(fn(rest(floats), key))


def _one_number(value: PyTree) -> Scalar:
    if [np.size(leaf) for leaf in jax.tree.leaves(value)] != [1]:
        raise ValueError(
            "objective and each of constraints must give one scalar, but one gives shape "
            f"{jax.tree.map(np.shape, value)}. Sum it, or list its elements as constraints."
        )
    return jnp.asarray(jax.tree.leaves(value)[0], float).reshape(())


def source(name: str, fn: Function) -> Source:
    if not callable(fn):
        raise TypeError(f"{name} must be a Statistic or a function of (theta, key), but is {fn!r}.")
    stat: Any = fn
    f = stat.f if isinstance(stat, Mapped) and not getattr(stat.inner.point, "ndim", 0) else None
    stat = stat if f is None else stat.unmapped
    if type(stat) not in _TRACKERS:
        return Following(_Direct(fn), fn)
    return _Tracked(_TRACKERS[type(stat)](stat), f)


def fresh_estimate(fn: Function, theta: PyTree, key: PRNGKeyArray) -> Estimate:
    """The value at the solution, from draws that played no part in finding it."""
    if isinstance(fn, Statistic):
        return fn._with(n_samples=max(fn.options.n_samples, DEFAULT_SAMPLES)).estimate(theta, key)
    values = jnp.stack([jnp.reshape(fn(theta, k), ()) for k in jax.random.split(key, _FINAL_KEYS)])
    # Subtracting one value first gives a function with no noise an error of exactly zero.
    stderr = jnp.std(values - values[0], ddof=1) / _FINAL_KEYS**0.5
    return Estimate(values.mean(), stderr, _FINAL_KEYS, _FINAL_KEYS - 1)
