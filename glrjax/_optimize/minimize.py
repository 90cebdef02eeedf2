"""Stochastic minimization of a statistic, under constraints."""

import contextlib
import dataclasses
import itertools
import sys
import time
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._average import Estimate, progress_bar
from .._errors import ModelError
from .._methods import GENERAL, Automatic, is_specialist
from .._records import closed
from .._statistics import (
    Statistic,
    caps_raised,
    checked_key,
    count,
    lenient,
    partition,
    typed_key,
    with_choice,
)
from .convergence import doubts, unmet_and_slack
from .following import Following, next_search
from .optimizers import adapted, default_optimizer
from .sources import Function, fresh_estimate, source
from .stepping import CHUNK, Problem, Progress, run_chunk
from .trees import squared_norm

_CHUNK_SECONDS = 0.1  # Calls grow fourfold while they take less, so Ctrl-C acts within a second.
_BAR_DELAY = 5  # Seconds before a progress bar appears unasked.

_UNMET_REMEDY = "Take more steps, start from a feasible theta, or check that it can be met."
_BAD_UPDATE = "the optimizer's update is not finite. Lower its learning rate."


class History(NamedTuple):
    """Each step's noisy values, and its theta if that has at most 1,000 elements."""

    objective: Float[np.ndarray, " steps"]
    constraints: Float[np.ndarray, "steps constraints"]
    gradient_norm: Float[np.ndarray, " steps"]
    theta: PyTree | None


class Solution(eqx.Module):
    """What `minimize` found.

    Attributes:
        theta: The mean of the iterates over the last half of the steps.
        objective: An `Estimate` at theta, from fresh draws.
        constraints: One for each constraint, likewise.
        history: The `objective`, `constraints`, `gradient_norm` and `theta` at each step.
        unmet: The positions of the constraints that are above zero by more than the noise.
        interrupted: Whether Ctrl-C cut the run short.
        advice: Why the run has not converged, and what to change. It is empty if it has.

    Examples:
        >>> found = glr.minimize(lambda t, key: (t - 3) ** 2, 0.0, jax.random.key(0), steps=400)
        >>> round(float(found.theta), 1), found.history.objective.shape, found.converged
        (3.0, (400,), True)
    """

    theta: PyTree
    objective: Estimate
    constraints: tuple[Estimate, ...]
    history: History
    unmet: tuple[int, ...] = eqx.field(static=True)
    interrupted: bool = eqx.field(static=True)
    advice: str = eqx.field(static=True, default="")

    @property
    def converged(self) -> bool:
        """Whether the constraints are met, and the mean gradient over the last half of the steps
        is within its noise of zero, but for what the bounds and the constraints take up."""
        return not self.advice

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else f"NOT converged: {self.advice}"
        lines = [
            f"Solution after {len(self.history.objective):,} steps, {verdict}",
            f"theta: {_show(self.theta)}",
            f"objective: {self.objective}",
        ]
        for index, estimate in enumerate(self.constraints):
            lines.append(
                f"constraint {index}: {estimate}, {'UNMET' if index in self.unmet else 'met'}"
            )
        return "\n".join(lines)


def _show(theta: PyTree) -> str:
    small = all(np.size(leaf) <= 16 for leaf in jax.tree.leaves(theta))
    return eqx.tree_pformat(theta, short_arrays=not small)


def minimize(
    objective: Function,
    theta: PyTree,
    key: PRNGKeyArray,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 1000,
    project: Callable[[PyTree], PyTree] | None = None,
    constraints: Sequence[Function] = (),
    progress: bool | None = None,
) -> Solution:
    """Minimize a statistic in theta, on fresh draws at each step.

    This is projected stochastic gradient descent, and the result is the mean of the last half of
    the iterates. A quantile or a CVaR is tracked from step to step as in `track_quantile`, so a
    small `n_samples` brings no bias. Under constraints each step descends the Lagrangian
    `objective + sum(weights * constraints)`, whose weights follow an augmented Lagrangian method.

    Args:
        objective: A `Statistic`, or any function `(theta, key) -> scalar`.
        theta: Where to start.
        key: A random key.
        optimizer: Any optax optimizer. The default needs no tuning if the parameters are of like
            size, and unlike Adam it is right with `project`. Line searches and `sophia` are given
            the Lagrangian on the step's own draws. With `lookahead`, pass theta as it is; it
            serves as the fast parameters.
        steps: How many steps to take.
        project: Maps theta onto the feasible set, like `optax.projections.projection_simplex`.
            It gets None for the leaves that are not floating.
        constraints: Like `objective`; each is to be at most zero.
        progress: Whether to show a bar. By default only on a long run in a terminal or notebook.

    Returns:
        A `Solution`. After Ctrl-C it holds what had been found by then.

    Raises:
        ModelError: If a value or gradient is not finite. It has `step` and the last good `theta`.
        TypeError: If `objective` or a constraint is not callable, or `optimizer` is not optax's.
        ValueError: If `objective` or a constraint does not give one scalar.

    Warns:
        RuntimeWarning: If a constraint is unmet at the end.

    Examples:
        >>> miss = glr.expectation(lambda t, z: abs(z + 2 - t) > 1, glr.Normal(), n_samples=256)
        >>> round(float(glr.minimize(miss, 0.0, jax.random.key(0)).theta), 1)
        2.0
    """
    steps = count("steps", steps)
    constraints = (constraints,) if callable(constraints) else tuple(constraints)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be like optax.adam(0.01), but is {optimizer!r}.")
    start_key, loop_key, final_key = jax.random.split(typed_key(checked_key(key)), 3)
    floats, rest = partition(theta)
    problem = Problem(
        [],
        rest,
        default_optimizer(steps) if optimizer is None else adapted(optimizer, floats),
        project,
        loop_key,
        jnp.asarray(steps // 2),
    )
    # The steps are compiled with theta unknown, so all that must be measured is measured now.
    first = rest(problem.projected(floats))
    sources = [
        source(name, with_choice(fn, first, start_key) if isinstance(fn, Statistic) else fn)
        for name, fn in [("objective", objective), *(("each constraint", c) for c in constraints)]
    ]
    problem = dataclasses.replace(problem, sources=sources)
    start = problem.start(floats, start_key)
    try:
        state, (values, slopes, thetas) = _iterate(problem, start, steps, progress)
    except (ValueError, jax.errors.JaxRuntimeError):  # A ModelError, perhaps as JAX wraps it.
        if (general := _without_specialists(problem)) is None:
            raise
        state, (values, slopes, thetas) = _iterate(general, start, steps, progress)
    history = History(values[:, 0], values[:, 1:], slopes[:, 0], closed(thetas))

    theta = rest(problem.projected(state.average))
    final, *limits = (
        fresh_estimate(fn, theta, jax.random.clone(final_key)) for fn in (objective, *constraints)
    )
    norm = float(squared_norm(state.average)) ** 0.5
    unmet, slack = unmet_and_slack(limits, values[:, 1:], slopes[:, 1:], norm)
    for index in unmet:
        warnings.warn(
            f"Constraint {index} is unmet: it ends at {limits[index]}, above zero. {_UNMET_REMEDY}",
            RuntimeWarning,
            stacklevel=2,
        )
    if interrupted := len(history.objective) < steps:
        advice = "it was interrupted. Start again from this theta."
    else:
        advice = next(_doubts(problem, state, history, unmet, slack), "")
    return Solution(theta, final, tuple(limits), history, unmet, interrupted, advice)


def _iterate(
    problem: Problem, state: Progress, steps: int, progress: bool | None
) -> tuple[Progress, tuple]:
    """The last state, and each step's values, gradient norms and theta."""
    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    shown = interactive if progress is None else progress
    records, size, replaying, searched, search = [], 1, False, 0, 0
    with progress_bar(steps, shown=shown, delay=0 if progress else _BAR_DELAY) as bar:
        try:
            while (done := int(state.step)) < steps:
                if done == search:
                    problem = _followed(problem, state.theta)
                    searched, search = done, next_search(done)
                began, length = time.perf_counter(), min(size, steps - done, search - done)
                version = _version(problem)
                try:
                    after, record = jax.device_get(
                        run_chunk(problem, version, state, jnp.asarray(length))
                    )
                except (jax.errors.JaxRuntimeError, ValueError) as error:
                    # JAX wraps an error that is raised in compiled code, so go over the chunk again
                    # to find the step, and take that one outside. That may also raise a loop's cap.
                    if size > 1:
                        size, replaying = 1, True
                        continue
                    if searched < done:
                        search = done
                        continue
                    stopped = _stopped(problem, state)
                    if _version(problem) != version:
                        replaying = False
                        continue
                    raise (error if stopped is None else stopped) from None
                record = jax.tree.map(lambda rows, n=after.step - done: rows[:n], record)
                state, records = after, [*records, record]
                if state.stuck and searched < state.step:  # The centres may have been left behind.
                    state, search = state._replace(stuck=np.False_), int(state.step)
                if state.stuck:
                    raise _stopped(problem, state) or _failure(problem, state, _BAD_UPDATE)
                bar.update(int(state.step) - done)
                if not replaying and time.perf_counter() - began < _CHUNK_SECONDS:
                    size = min(4 * size, CHUNK)
        except KeyboardInterrupt:
            if not records:
                raise
    joined = jax.tree.map(lambda *rows: np.concatenate(rows), *records)
    return jax.tree.map(jnp.asarray, state), joined


def _followed(problem: Problem, floats: PyTree) -> Problem:
    """With the centres for importance sampling here. An error is left for the step to explain."""
    theta = problem.rest(jax.tree.map(jnp.asarray, floats))
    with contextlib.suppress(ModelError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sources = [s.at(theta) if isinstance(s, Following) else s for s in problem.sources]
        problem = dataclasses.replace(problem, sources=sources)
    return problem


def _without_specialists(problem: Problem) -> Problem | None:
    """With the general estimator for those that suited the start only, if there may be any."""

    def is_special(node: object) -> bool:
        return isinstance(node, Statistic) and is_specialist(node.options.method)

    nodes, structure = jax.tree.flatten(problem, is_leaf=is_special)
    general = [x._with(method=Automatic(GENERAL)) if is_special(x) else x for x in nodes]
    return jax.tree.unflatten(structure, general) if any(map(is_special, nodes)) else None


def _version(problem: Problem) -> Hashable:
    """What the statistics have learnt so far. A new statistic, too, has a version of its own."""
    statistics = jax.tree.leaves(problem.sources, is_leaf=lambda x: isinstance(x, Statistic))
    return *(
        stat.options.memory.version for stat in statistics if isinstance(stat, Statistic)
    ), caps_raised()


def _stopped(problem: Problem, state: Progress) -> ModelError | None:
    """Take the failed step again outside the loop, where it can say what went wrong."""
    state = jax.tree.map(jnp.asarray, state)
    cause = None
    # Going backwards leaves the cause at the first function that fails.
    triples = zip(problem.sources, state.sources, problem.keys(state.step), strict=True)
    for index, (fn, inner, key) in reversed(list(enumerate(triples))):
        name = f"constraint {index - 1}" if index else "the objective"
        try:
            results = fn.step(inner, state.theta, problem.rest, key)[:2]
        except ModelError as error:
            cause = f"the gradient of {name} is not finite. {error}"
        else:
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results)):
                cause = f"{name} or its gradient is not finite (NaN or infinite)."
    return None if cause is None else _failure(problem, state, cause)


def _failure(problem: Problem, state: Progress, cause: str) -> ModelError:
    good = problem.rest(jax.tree.map(jnp.asarray, state.previous))
    error = ModelError(
        f"minimize stopped at step {state.step}: {cause} If theta left the model's domain, keep it "
        f"inside with `project=`. The last good theta, this error's `theta`, is {_show(good)}."
    )
    error.step, error.theta = int(state.step), good
    return error


def _doubts(
    problem: Problem, state: Progress, history: History, unmet: tuple, slack: tuple
) -> Iterator[str]:
    for index in unmet:
        yield f"constraint {index} is unmet. {_UNMET_REMEDY}"
    for index in slack:
        if state.multipliers.multipliers[index] > 0:
            yield f"constraint {index} holds theta back, though it does not bind. Take more steps."
    with lenient():
        theta, rebuild = ravel_pytree(problem.projected(state.average))

    def project(flat: np.ndarray) -> np.ndarray:
        with lenient():
            return np.asarray(ravel_pytree(problem.projected(rebuild(jnp.asarray(flat))))[0])

    def name(index: int) -> str:
        rows = Estimate(state.average, state.average, 1, 0).rows()
        return f"theta.{next(itertools.islice(rows, index, None))[0]}".replace(".[", "[").strip(".")

    yield from doubts(state.evidence, np.asarray(theta), project, history.gradient_norm, name)
