"""Gradients of a quantile or a CVaR that stay right at small batches.

A batch's own quantile is biased, and so is a ratio of two noisy means. These trackers carry the
quantile q from step to step instead, and use nothing but unbiased estimates at q:

    q += gain (level - F(q)),    D += gain (-dF/dtheta - f(q) D).
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._methods import AbstractMethod
from .._samplers import AbstractSampler
from .._statistics import (
    DEFAULT_SAMPLES,
    Distribution,
    Expectation,
    Quantile,
    Statistic,
    partition,
    quantile,
)

Scalar = Float[Array, ""]


class TrackerState(NamedTuple):
    """Plain arrays, so Equinox or Orbax can save it.

    Attributes:
        quantile: The running estimate of the quantile.
        gradient: That of its gradient, shaped like theta.
        sparsity: About 1 / f near the quantile. It only sets the size of the steps.
        theta: The parameters at the last step.
        step: How many steps have been taken.
    """

    quantile: Scalar
    gradient: PyTree
    sparsity: Scalar
    theta: PyTree
    step: Int[Array, ""]


class QuantileTracker(eqx.Module):
    """Made by `track_quantile`."""

    stat: Statistic

    def __check_init__(self) -> None:
        if self.stat.point is not None and self.stat.point.ndim != 0:
            raise ValueError(
                f"level must be one number to be tracked, but has shape {self.stat.point.shape}. "
                "Use a tracker for each level."
            )

    def init(self, theta: PyTree, key: PRNGKeyArray, *args: Any) -> TrackerState:
        """Start from one batch, large enough to have 20 runs beyond the quantile."""
        stat, level = self.stat, float(np.asarray(self.stat.point))
        tail = min(level, 1 - level)
        options = dataclasses.replace(
            stat.options, n_samples=max(stat.options.n_samples, math.ceil(20 / tail))
        )
        levels = level + tail * jnp.array([-0.5, 0, 0.5])
        low, q, high = Quantile(stat.fn, stat.inputs, options, levels)(theta, key, *args)
        spread = jnp.where(high > low, high - low, 1e-3 * (1 + jnp.abs(q)))
        floats = partition(theta)[0]
        return TrackerState(
            q, optax.tree.zeros_like(floats), spread / tail, floats, jnp.zeros((), int)
        )

    def update(
        self, state: TrackerState, theta: PyTree, key: PRNGKeyArray, *args: Any
    ) -> tuple[PyTree, TrackerState]:
        """The gradient to step against, and the next state. Use a fresh key each time."""
        floats, rest = partition(theta)
        _, grads, state = _compiled_step(self, state, floats, rest, key, args)
        return grads, state

    def step(
        self, state: TrackerState, floats: PyTree, rest: Callable, key: PRNGKeyArray, *args: Any
    ) -> tuple[Scalar, PyTree, TrackerState]:
        """The statistic's value, its gradient and the next state, at `theta = rest(floats)`."""
        level = jnp.asarray(self.stat.point, float)
        tail = jnp.minimum(level, 1 - level)
        # Average over about 16 runs from the tail at first, and over more as time goes on.
        rate = jnp.minimum(self.stat.options.n_samples * tail / 16, 0.5) / jnp.sqrt(
            1 + state.step / 200
        )
        q = state.quantile + optax.tree.vdot(state.gradient, optax.tree.sub(floats, state.theta))
        window = q + state.sparsity * tail * jnp.array([-0.5, 0, 0.5])
        low, below, high = self._cdf(window)(rest(floats), key, *args)

        blend = jnp.maximum(rate, 1 / (state.step + 2))
        value, grads, slope = self._gradient(state, q, blend, floats, rest, key, args)
        q += state.sparsity * jnp.clip(rate * (level - below), -2 * tail, 2 * tail)
        # The window should hold as many runs as the tail does. If it is empty, q is lost: widen it.
        sparsity = state.sparsity * jnp.exp(jnp.clip(rate * (1 - (high - low) / tail), -0.5, 0.5))
        sparsity = jnp.maximum(sparsity, 1e-5 * jnp.abs(q) + 1e-20)
        return value, grads, TrackerState(q, _like(slope, floats), sparsity, floats, state.step + 1)

    def _cdf(self, at: Array) -> Statistic:
        return Distribution(self.stat.fn, self.stat.inputs, self.stat.options, at, 0)

    def _gradient(
        self,
        state: TrackerState,
        q: Scalar,
        rate: Scalar,
        floats: PyTree,
        rest: Callable,
        key: Any,
        args: tuple,
    ) -> tuple[Scalar, PyTree, PyTree]:
        slope, f = jax.grad(lambda p, at: self._cdf(at)(rest(p), key, *args), (0, 1))(floats, q)
        gain = rate * state.sparsity
        gain /= jnp.maximum(1, gain * jnp.abs(f))
        grads = _like(
            jax.tree.map(lambda d, s: d - gain * (s + f * d), state.gradient, slope), floats
        )
        return q, grads, grads


class _Excess(eqx.Module):
    fn: Callable[..., Array]

    def __call__(self, theta: PyTree, x: PyTree, q: Scalar, *args: Any) -> Scalar:
        return jnp.maximum(jnp.reshape(self.fn(theta, x, *args), ()) - q, 0)


class CVaRTracker(QuantileTracker):
    """Rockafellar and Uryasev's q + E[max(Y - q, 0)] / (1 - level), at the tracked q."""

    def _gradient(
        self,
        state: TrackerState,
        q: Scalar,
        rate: Scalar,
        floats: PyTree,
        rest: Callable,
        key: Any,
        args: tuple,
    ) -> tuple[Scalar, PyTree, PyTree]:
        excess = Expectation(_Excess(self.stat.fn), self.stat.inputs, self.stat.options, None, None)
        mass = 1 - jnp.asarray(self.stat.point, float)
        value, grads = jax.value_and_grad(lambda p: q + excess(rest(p), key, q, *args) / mass)(
            floats
        )
        return value, grads, jax.tree.map(lambda d, g: d + rate * (g - d), state.gradient, grads)


def _like(tree: PyTree, example: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), tree, example)


@eqx.filter_jit
def _compiled_step(
    tracker: QuantileTracker,
    state: TrackerState,
    floats: PyTree,
    rest: Callable,
    key: Any,
    args: tuple,
) -> tuple[Scalar, PyTree, TrackerState]:
    return tracker.step(state, floats, rest, key, *args)


def track_quantile(
    fn: Callable[..., Array],
    inputs: Any,
    *,
    level: float,
    method: AbstractMethod | None = None,
    sampler: AbstractSampler | None = None,
    n_samples: float = DEFAULT_SAMPLES,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> QuantileTracker:
    """A running estimate of a quantile's gradient, for an optax loop of your own.

    It divides by no estimate, so it converges however small `n_samples`, the runs a step, is.
    Theta should move slowly enough for it to keep up. The arguments are those of `quantile`.

    Example:
        >>> tracker = glr.track_quantile(lambda s, z: s * z, glr.Normal(), level=0.9, n_samples=64)
        >>> state = tracker.init(2.0, jax.random.key(0))
        >>> for key in jax.random.split(jax.random.key(1), 500):
        ...     grads, state = tracker.update(state, 2.0, key)
        >>> bool(abs(grads - 1.28) < 0.1)
        True
    """
    options = {"method": method, "sampler": sampler, "batch_size": batch_size, "mesh": mesh}
    return QuantileTracker(quantile(fn, inputs, level=level, n_samples=n_samples, **options))
