"""Finds how many steps to allow each `while_loop`, from trial runs of the real loop."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Int

from ..._draws import MOST_STEPS, stand_in
from ..._errors import ModelError
from ..._graph import compile_hastily
from ..kernel.computing import lenient
from .identity import Identified

_TRIALS = 1024

# Under the user's `jit` theta has no value yet, and a cap cannot be raised once it is compiled.
# A loop of random length then gets this many steps, or this many if it is inside another.
_BLIND_CAP, _BLIND_INNER_CAP = 256, 32

# The cap is set where a run should pass it once in this many estimates.
_ESTIMATES = 300


_raises: list[str] = []


def caps_raised() -> int:
    """How often any cap has been raised, for code that cannot see the statistics that it calls."""
    return len(_raises)


class Loop(NamedTuple):
    line: str
    nested: bool


class _Trial:
    """The model's open-ended loops, and a compiled count of their steps."""

    def __init__(self, identified: Identified, variables: Any, constants: Any):
        self.loops: list[Loop] = []

        def steps(variables: dict, constants: list) -> Int[Array, "trials loops"]:
            plain = identified.call.plain(variables, constants)[1]
            self.loops = [Loop(*loop) for each in plain.simulators for loop in each.loop_lines]

            def one(key: Any) -> Array:
                flat = plain.drawn(plain.params, key)
                return jnp.concatenate([each.steps(flat) for each in plain.simulators])

            keys = jax.random.split(jax.random.key(0), _TRIALS)
            return (
                one(keys[0])[None] if not self.loops else _until_endless(one, keys, len(self.loops))
            )

        with lenient():
            self._traced = jax.jit(steps).trace(variables, constants)

    @functools.cached_property
    def _compiled(self) -> Any:
        with lenient():
            return compile_hastily(self._traced)

    def __call__(self, variables: dict, constants: list) -> Int[np.ndarray, "trials loops"]:
        with lenient():
            return np.asarray(self._compiled(variables, constants))


def _until_endless(one: Any, keys: Any, loops: int, size: int = 16) -> Array:
    """The steps of every trial, in small batches, so that an endless loop is soon given up."""

    def batch(state: tuple[Array, Array]) -> tuple[Array, Array]:
        start, found = state
        steps = jax.vmap(one)(jax.lax.dynamic_slice_in_dim(keys, start, size))
        return start + size, jax.lax.dynamic_update_slice_in_dim(found, steps, start, 0)

    start = jnp.zeros((), jnp.int32), jnp.zeros((len(keys), loops), jnp.int32)
    return jax.lax.while_loop(
        lambda s: (s[0] < len(keys)) & (s[1].max() < MOST_STEPS), batch, start
    )[1]


def _trial_for(identified: Identified, variables: dict, constants: list) -> _Trial:
    def make() -> _Trial:
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)), (variables, constants)
        )
        return _Trial(identified, *shapes)

    return identified.program("steps", make, variables, constants)


def first_caps(identified: Identified, variables: dict, constants: list) -> tuple[int, ...]:
    """One for each open-ended loop. A statistic remembers those that it found from real values."""
    if not identified.may_loop:
        return ()
    memory = identified.call.memory.caps
    if identified.model in memory:
        return memory[identified.model]
    trial, most = _trial_for(identified, variables, constants), identified.options.max_steps
    if not trial.loops:
        return memory.setdefault(identified.model, ())
    if (
        not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves((variables, constants[:-1])))
        and not identified.closes_over
    ):
        caps = _from_trials(identified, trial, variables, constants)
        return identified.call.memory.remember(identified.model, caps)

    # A loop that takes equally many steps for any made-up values most likely always does.
    caps = [most or (_BLIND_INNER_CAP if loop.nested else _BLIND_CAP) for loop in trial.loops]
    if known := identified.call.memory.latest(len(caps)):
        return known
    if not identified.closes_over:
        steps = np.concatenate(
            [trial(*_made_up((variables, constants), size)) for size in (0.5, 2)]
        )
        for k, loop in enumerate(trial.loops):
            if steps[:, k].min() == steps[:, k].max() < MOST_STEPS and (loop.nested or not most):
                caps[k] = max(int(steps[0, k]), 1)
    return tuple(caps)


def _made_up(tree: Any, size: float) -> Any:
    return jax.tree.map(lambda x: stand_in(x, size) if isinstance(x, Tracer) else x, tree)


def _from_trials(
    identified: Identified, trial: _Trial, variables: dict, constants: list
) -> tuple[int, ...]:
    steps, options = trial(*_made_up((variables, constants), 1)), identified.options
    longest = steps.max(axis=0)
    if longest.max() >= MOST_STEPS:
        raise endless(trial.loops[int(np.argmax(longest))].line)
    caps = []
    for loop, counts in zip(trial.loops, steps.T, strict=True):
        # Take the tail beyond the 90% point to be exponential, and follow it further out.
        per_e_fold = (counts.max() - np.quantile(counts, 0.9)) / math.log(_TRIALS / 10)
        cap = counts.max() + per_e_fold * math.log(
            max(_ESTIMATES * options.n_samples / _TRIALS, 100)
        )
        # Round up to three bits, so that nearby values of theta share compiled code.
        unit = 2 ** max(math.ceil(cap).bit_length() - 3, 0) if per_e_fold else 1
        cap = min(max(math.ceil(cap / unit) * unit, 1), MOST_STEPS)
        fixed = loop.nested and counts.min() == counts.max()
        caps.append(cap if fixed or options.max_steps is None else options.max_steps)
    return tuple(caps)


def raised_caps(
    identified: Identified, caps: tuple[int, ...], variables: dict, constants: list
) -> tuple[int, ...]:
    """After a run has been cut short. All rise by one factor, which keeps each step's draws."""
    trial = _trial_for(identified, variables, constants)
    line = trial.loops[int(np.argmax(caps))].line
    if identified.options.max_steps is not None:
        raise ModelError(
            f"In some runs the loop at {line} had not ended after max_steps="
            f"{identified.options.max_steps:,} steps. Raise max_steps or, outside `jit`, omit it."
        )
    wanted = _from_trials(identified, trial, variables, constants)
    _raises.append(line)
    factor = max(2, *(math.ceil(new / old) for new, old in zip(wanted, caps, strict=True)))
    if max(caps) >= MOST_STEPS:
        raise endless(line)
    return identified.call.memory.remember(identified.model, tuple(factor * cap for cap in caps))


def endless(line: str) -> ModelError:
    return ModelError(
        f"In some runs the loop at {line} has not ended after {MOST_STEPS:,} steps. If it may "
        "never end, count the steps and add a limit to its test: `(steps < 1000) & ...`."
    )
