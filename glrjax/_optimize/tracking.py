"""Gradients of a quantile or a CVaR that stay right at small batches.

A batch's own quantile is biased, and so is a ratio of two noisy means. These trackers carry the
quantile q from step to step instead, and use nothing but unbiased estimates at q:

    q += gain (level - F(q)),    D += gain (-dF/dtheta - f(q) D).

Here F is the cdf and f the density, and the fixed point of D is dq/dtheta = -(dF/dtheta) / f(q).
The best gain is proportional to 1 / f(q), Tukey's sparsity. A third recursion estimates that from
the width of a window around q which holds as much probability as the tail beyond q does.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import rel_entr
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._errors import ModelError
from .._methods import GENERAL, AbstractMethod, Automatic, is_specialist
from .._samplers import AbstractSampler
from .._statistics import (
    DEFAULT_SAMPLES,
    Distribution,
    Expectation,
    Options,
    Quantile,
    Statistic,
    partition,
    quantile,
    split,
    with_choice,
)
from .trees import Scalar, dot, filter_jit, scaled

_FIRST_TAIL_RUNS = 20  # Runs beyond the quantile in the batch that starts the tracker.

# At first the gain averages over this many runs from the tail, but over no fewer than two steps.
# After _DECAY_STEPS it falls as 1 / sqrt(step), slowly enough to follow a theta that moves.
_TAIL_RUNS, _MAX_RATE, _DECAY_STEPS = 16, 0.5, 200

# In one step q moves by at most this many widths of the window, and the log of the width by this.
_MAX_MOVE, _MAX_LOG_RESIZE = 2, 0.5

# The sparsity stays above this share of |q|, or float32 could not move q, and above zero.
_MIN_RELATIVE_SPARSITY, _MIN_SPARSITY = 1e-5, 1e-20
_TIED_SPREAD = 1e-3  # The first window, relative to 1 + |q|, if the runs near the quantile tie.

# q counts as lost only if the true quantile would give such a batch with a chance below exp(-this).
_LOST_EVIDENCE = 10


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
    """Made by `track_quantile`: `init` gives a first state, and `update` the gradients."""

    stat: Statistic

    def __check_init__(self) -> None:
        if self.stat.point is not None and self.stat.point.ndim != 0:
            raise ValueError(
                f"level must be one number to be tracked, but has shape {self.stat.point.shape}. "
                "Use a tracker for each level."
            )

    def init(self, theta: PyTree, key: PRNGKeyArray, *args: Any) -> TrackerState:
        """Start from one batch, large enough to have 20 runs beyond the quantile.

        Outside `jit` it also chooses the estimator for all later steps, as `Statistic.tune` does.

        Args:
            theta: The first parameters.
            key: A random key.
            *args: Data for the model.

        Returns:
            The state to pass to `update`.
        """
        stat, level = self.stat, float(np.asarray(self.stat.point))
        tail = min(level, 1 - level)
        options = dataclasses.replace(
            stat.options, n_samples=max(stat.options.n_samples, math.ceil(_FIRST_TAIL_RUNS / tail))
        )
        levels = level + tail * jnp.array([-0.5, 0, 0.5])
        low, q, high = Quantile(stat.fn, stat.inputs, options, levels)(theta, key, *args)
        if (method := with_choice(stat, theta, key, args).options.method) != stat.options.method:
            options.memory.method = method
        spread = jnp.where(high > low, high - low, _TIED_SPREAD * (1 + jnp.abs(q)))
        floats = partition(theta)[0]
        return TrackerState(
            q, optax.tree.zeros_like(floats), spread / tail, floats, jnp.zeros((), int)
        )

    def update(
        self, state: TrackerState, theta: PyTree, key: PRNGKeyArray, *args: Any
    ) -> tuple[PyTree, TrackerState]:
        """Draw one batch at theta, and move the estimates.

        Args:
            state: From `init` or the last `update`.
            theta: The current parameters.
            key: A fresh random key.
            *args: Data for the model.

        Returns:
            The gradient of the quantile, shaped like theta, and the next state.
        """
        floats, rest = partition(theta)
        memory = self.stat.options.memory
        if split(args, (bool, int, float))[0].may_change:  # Then there is no telling what it holds.
            return self.step(state, floats, rest, key, *args)[1:]
        # Wait for the step if it may fail for a cap that is too low, or an estimator that no
        # longer suits. Either can be mended.
        special = is_specialist(memory.method)
        try:
            results = _compiled_step(self, memory.version, state, floats, rest, key, args)
            return (jax.block_until_ready(results) if memory.last_caps or special else results)[1:]
        except (jax.errors.JaxRuntimeError, ValueError):
            if not (memory.last_caps or special):
                raise
        try:
            return self.step(state, floats, rest, key, *args)[1:]
        except ModelError:
            if not special:
                raise
        memory.method = Automatic(GENERAL)
        return self.update(state, theta, key, *args)

    def step(
        self, state: TrackerState, floats: PyTree, rest: Callable, key: PRNGKeyArray, *args: Any
    ) -> tuple[Scalar, PyTree, TrackerState]:
        """The statistic's value, its gradient and the next state, at `theta = rest(floats)`."""
        level = jnp.asarray(self.stat.point, float)
        tail = jnp.minimum(level, 1 - level)
        rate = jnp.minimum(self.stat.options.n_samples * tail / _TAIL_RUNS, _MAX_RATE)
        rate /= jnp.sqrt(1 + state.step / _DECAY_STEPS)
        # Carry q to the new theta along its gradient, so that it does not lag behind.
        q = state.quantile + dot(state.gradient, optax.tree.sub(floats, state.theta))
        window = q + state.sparsity * tail * jnp.array([-0.5, 0, 0.5])
        low, below, high = self._cdf(window)(rest(floats), key, *args)

        # One wild gradient can carry q away from all the runs. Nothing there would correct D, and
        # an optimizer would follow it for ever. So D stays at zero until q is found again.
        lost = _is_lost(level, below, high - low, self.stat.options.n_samples)
        state = state._replace(gradient=scaled(jnp.where(lost, 0, 1), state.gradient))

        # The gradient starts at zero, so its first steps are a plain running mean. It is taken
        # from the same draws as the cdf.
        blend = jnp.maximum(rate, 1 / (state.step + 2))
        same_key = jax.random.clone(key)
        value, grads, slope = self._gradient(state, q, blend, floats, rest, same_key, args)
        shares = low, below, high
        move, stretch = jnp.where(lost, _search(level, *shares), _follow(level, rate, *shares))
        q += move * state.sparsity * tail
        least = _MIN_RELATIVE_SPARSITY * jnp.abs(q) + _MIN_SPARSITY
        sparsity = jnp.maximum(state.sparsity * stretch, least)
        return value, grads, TrackerState(q, _like(slope, floats), sparsity, floats, state.step + 1)

    @property
    def _options(self) -> Options:
        options = self.stat.options
        chosen = options.memory.method if options.method == Automatic() else None
        return dataclasses.replace(options, method=chosen or options.method)

    def _cdf(self, at: Array) -> Statistic:
        return Distribution(self.stat.fn, self.stat.inputs, self._options, at, 0)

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
        """The value, the gradient to report, and the estimate of dq/dtheta to keep."""
        slope, f = jax.grad(lambda p, at: self._cdf(at)(rest(p), key, *args), (0, 1))(floats, q)
        gain = rate * state.sparsity
        gain /= jnp.maximum(1, gain * jnp.abs(f))  # Or a large estimate of f would overshoot.
        residual = optax.tree.add(slope, scaled(f, state.gradient))
        grads = optax.tree.sub(state.gradient, scaled(gain, residual))
        return q, grads, grads


class _Excess(eqx.Module):
    """The model max(fn - q, 0), with q as its first item of data."""

    fn: Callable[..., Array]

    def __call__(self, theta: PyTree, x: PyTree, q: Scalar, *args: Any) -> Scalar:
        return jnp.maximum(jnp.asarray(self.fn(theta, x, *args), q.dtype).reshape(()) - q, 0)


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
        excess = Expectation(_Excess(self.stat.fn), self.stat.inputs, self._options, None, None)
        mass = 1 - jnp.asarray(self.stat.point, float)
        value, grads = jax.value_and_grad(lambda p: q + excess(rest(p), key, q, *args) / mass)(
            floats
        )
        # The formula is stationary in q, so its gradient needs no dq/dtheta. The mean gradient of
        # the CVaR stands in for that, to carry q along when theta moves.
        change = scaled(rate, optax.tree.sub(grads, state.gradient))
        return value, grads, optax.tree.add(state.gradient, change)


def _follow(
    level: Scalar, rate: Scalar, low: Scalar, below: Scalar, high: Scalar
) -> Float[Array, "2"]:
    """The move of q, in widths of its window, and the factor on that width.

    `low`, `below` and `high` are the cdf at the window's lower end, middle and upper end. The
    window should hold as many runs as the tail does.
    """
    tail = jnp.minimum(level, 1 - level)
    move = jnp.clip(rate * (level - below) / tail, -_MAX_MOVE, _MAX_MOVE)
    resize = jnp.clip(rate * (1 - (high - low) / tail), -_MAX_LOG_RESIZE, _MAX_LOG_RESIZE)
    return jnp.stack([move, jnp.exp(resize)])


def _search(level: Scalar, low: Scalar, below: Scalar, high: Scalar) -> Float[Array, "2"]:
    """The same for a q that is lost, which `_follow` would throw to and fro across all the runs.

    The next window is the half of this one that holds the quantile. If neither half does, it is
    twice as wide, and adjoins this one on the quantile's side.
    """
    side, inside = jnp.sign(level - below), (low <= level) & (level <= high)
    return jnp.where(inside, jnp.stack([side / 4, 0.5]), jnp.stack([1.5 * side, 2.0]))


def _is_lost(level: Scalar, below: Scalar, in_window: Scalar, runs: int) -> Bool[Array, ""]:
    """Whether q is far from the quantile, given the shares of a batch below it and in its window.

    The evidence is the exponent of Chernoff's bound. A large batch has plenty of it against even a
    small lag, so q must also be off by half of the probability, or its window hold no run or all.
    """
    below = jnp.clip(below, 0, 1)
    evidence = runs * (rel_entr(below, level) + rel_entr(1 - below, 1 - level))
    none_or_all = jnp.minimum(in_window, 1 - in_window) < 0.5 / runs
    far = (jnp.abs(below - level) >= 0.5) | none_or_all
    return far & (evidence > _LOST_EVIDENCE)


def _like(tree: PyTree, example: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), tree, example)


@filter_jit
def _compiled_step(
    tracker: QuantileTracker,
    version: Hashable,
    state: TrackerState,
    floats: PyTree,
    rest: Callable,
    key: Any,
    args: tuple,
) -> tuple[Scalar, PyTree, TrackerState]:
    return tracker.step(state, floats, rest, key, *args)


def track_quantile(
    fn: Callable[..., Array],
    inputs: Any = None,
    *,
    level: float,
    method: AbstractMethod | None = None,
    sampler: AbstractSampler | None = None,
    n_samples: float = DEFAULT_SAMPLES,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    max_steps: int | None = None,
) -> QuantileTracker:
    """A running estimate of a quantile's gradient, for an optax loop of your own.

    With F the cdf and f the density of the model's result, each `update` takes one step of

        q += gain * (level - F(q))
        D += gain * (-dF/dtheta - f(q) * D)

    and returns D, which tends to the gradient of the quantile q. It divides by no estimate, so it
    converges however small `n_samples` is. Theta should move slowly enough for it to keep up.

    Args:
        fn: The model, `fn(theta, x, *args)`, which gives one scalar.
        inputs: A distribution, a pytree of them, or a function from theta to either. By default
            the model takes a key.
        level: The probability below the quantile: one number between 0 and 1.
        method: The estimator of the derivatives of F. By default the library chooses.
        sampler: The source of uniforms. By default `Sobol()`.
        n_samples: The runs in each `update`.
        batch_size: How many runs are evaluated at once.
        mesh: Devices to share the runs among.
        progress: Whether to show a progress bar for each batch.
        max_steps: The most steps of a `while_loop`. By default it is found and raised as needed.

    Returns:
        A tracker with `init(theta, key, *args)`, which gives a state, and
        `update(state, theta, key, *args)`, which gives the gradient and the next state. The state
        is a tuple of arrays that `eqx.tree_serialise_leaves` can save; its `quantile` is q.

    Raises:
        ValueError: If `level` is not one number between 0 and 1.

    Examples:
        >>> tracker = glr.track_quantile(lambda s, z: s * z, glr.Normal(), level=0.9, n_samples=64)
        >>> state = tracker.init(2.0, jax.random.key(0))
        >>> for key in jax.random.split(jax.random.key(1), 500):
        ...     grads, state = tracker.update(state, 2.0, key)
        >>> bool(abs(grads - 1.28) < 0.1)
        True
    """
    options = {"method": method, "sampler": sampler, "batch_size": batch_size, "mesh": mesh}
    options |= {"progress": progress, "max_steps": max_steps}
    return QuantileTracker(quantile(fn, inputs, level=level, n_samples=n_samples, **options))
