"""The plainest estimates that there are: the user's own function, under `vmap`, with real keys.

They share none of the draws, the batching or the switches that the estimators rest on.
"""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._average import Noisy
from ..._graph import (
    INLINED,
    Effort,
    compile_hastily,
    lengthening,
    needs_host,
    pruned,
    tamed,
    to_graph,
    work,
)
from ..arguments import is_typed
from ..kernel.computing import Call, lenient

# A call makes as many runs as this much arithmetic pays for, within bounds. If the least of them
# take more they are worth optimizing, and past the most work there is no comparison.
_WORK, _MOST_WORK, _LEAST_RUNS, _MOST_RUNS = 2**24, 2**29, 128, 2**13

_MOST_STEPS = 1024  # Of a solver's or a sampler's loop, which has no cap.


class Figure(NamedTuple):
    """A statistic's value, or a central difference of it, from plain runs.

    Attributes:
        error: Its standard error, with rounding. NaN where the runs cannot tell it.
        one_run: The most that a single run moves it by.
        bend: Half the gap between the differences to the left and to the right.
    """

    value: Float[np.ndarray, " results"]
    error: Float[np.ndarray, " results"]
    one_run: Float[np.ndarray, " results"]
    bend: Float[np.ndarray, " results"]
    runs: int


class Reference:
    """One compiled program, which estimates a statistic at three points on common keys.

    Attributes:
        exists: Whether the statistic has a plain estimate, and enough runs are affordable.
        verdicts: For each order that has been compared, the warnings that this gave.
    """

    def __init__(self, call: Call, caps: tuple, variables: dict, constants: list):
        self.exists, self.verdicts = False, {}
        points = jax.tree.map(lambda x: np.stack([np.asarray(x)] * 3), variables)
        with lenient():
            estimate = jax.jit(functools.partial(_estimates, call, caps))
            traced = estimate.trace(points, _on_host(constants), np.int32(0))
            # JAX itself cannot lower a function whose NumPy array is also held by a trace in the
            # other precision. Then there is nothing to compare with.
            if traced.out_info is not None:
                heavy = traced.out_info.deviations.shape[1] == _LEAST_RUNS
                with contextlib.suppress(ValueError):
                    self._compiled = compile_hastily(
                        traced, Effort.MODEST if heavy else Effort.LEAST
                    )
                    self.exists = True

    def figure(self, points: dict, constants: list, step: float | None, calls: int) -> Figure:
        """The difference between the outer points over `2 * step`, or else the middle's value."""
        constants = _on_host(constants)
        with lenient(), jax.debug_nans(False), jax.debug_infs(False):
            found = [self._compiled(points, constants, np.int32(seed)) for seed in range(calls)]
        eps = np.finfo(found[0].value.dtype).eps
        values = np.mean([np.asarray(each.value, float) for each in found], axis=0)
        shares = np.concatenate([np.asarray(each.deviations, float) for each in found], 1) / calls
        weights = np.array([-1, 0, 1]) / (2 * step) if step else np.array([0, 1, 0])
        used, scale = np.flatnonzero(weights), np.abs(weights).max()
        own = np.tensordot(weights[used], shares[used], 1)
        sizes = np.abs(shares).max(axis=1)
        rounding = 8 * eps * scale * (np.abs(values[1]) + sizes[1] * len(own))
        error = np.hypot(np.linalg.norm(own, axis=0), rounding)
        # Runs that are all alike may have missed a rare event, and a few large ones a heavy tail.
        unknown = (sizes[1] <= eps * np.abs(values[1]) / len(own)) | _dominated(shares[1])
        unknown |= _dominated(own) & (error > 2 * rounding)
        bend = np.abs(values[0] - 2 * values[1] + values[2]) * scale if step else 0 * error
        one_run = scale * np.fmax.reduce(np.where(np.isfinite(sizes), sizes, 0))
        value = weights[used] @ values[used]
        return Figure(value, np.where(unknown, np.nan, error), one_run, bend, len(own))


def _on_host(constants: list) -> list:
    """Compiled code insists on where its arguments lie, and these may come from any devices."""
    return jax.tree.map(lambda x: x if is_typed(x) else np.asarray(x), constants)


def _dominated(shares: Float[np.ndarray, "runs results"]) -> Bool[np.ndarray, " results"]:
    """Whether one run has over a sixth of the variance."""
    return 6 * np.square(shares).max(axis=0) > np.square(shares).sum(axis=0)


def _estimates(
    call: Call, caps: tuple[int, ...], points: dict, constants: list, seed: Array
) -> Noisy | None:
    """With axes (points, results) and (points, runs, results), or None if there is no such."""

    @jax.jit
    def run(variables: dict, constants: list, key: PRNGKeyArray) -> tuple:
        plain = call.plain(variables, constants)[1]
        result = plain.call(plain.functions[0], *plain.drawn(plain.params, key))
        broken = [x.any() for law in plain.declared.inputs for x in law.violations().values()]
        return jax.tree.map(jnp.asarray, result), jnp.asarray(broken, bool).any()

    key = jax.random.key(seed)
    middle = jax.tree.map(lambda x: x[1], points)
    traced = run.trace(middle, constants, key)
    # A step may leave the model's domain, where a loop never ends or an assertion fails.
    graph = to_graph(traced.jaxpr, INLINED)
    safe = tamed(graph, max([*(4 * cap for cap in caps), _MOST_STEPS]))
    if needs_host(graph := pruned(safe or graph)):
        return None

    def run_safely(*arguments: Any) -> tuple:
        results = graph(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)

    batch = jax.vmap(jax.jit(run_safely) if safe else run, (None, None, 0))
    # A table that no draw enters is made once.
    one, two = (
        work(jax.make_jaxpr(batch)(middle, constants, jax.random.split(key, n))) for n in (1, 2)
    )
    each = max(two - one, 1) * lengthening(caps)
    if _LEAST_RUNS * each > _MOST_WORK:
        return None
    runs = max(int(_WORK / each), _LEAST_RUNS)
    keys = jax.random.split(key, min(2 ** (runs.bit_length() - 1), _MOST_RUNS))

    def estimate(variables: dict) -> Noisy | None:
        results, broken = jax.vmap(run_safely if safe else run, (None, None, 0))(
            variables, constants, keys
        )
        found = call.plain(variables, constants)[0]._from_runs(results)
        return found and Noisy(
            jnp.where(broken.any(), jnp.nan, found.value.ravel()),
            found.deviations.reshape(len(keys), -1),
        )

    return jax.vmap(estimate, axis_size=3)(points)
