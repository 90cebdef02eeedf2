"""On a first call, compares the batched form of a model with the user's own function."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._batching import Hoisted
from .._errors import ModelError
from .._graph import compile_hastily
from .._methods import flatten
from .computing import lenient
from .identity import Identified

_RUNS = 8
_compared: set = set()


def compare_once(identified: Identified, variables: dict, constants: list) -> Callable[[], None]:
    """Starts compiling the comparison. The result makes it, unless this model has passed."""
    key = hash(identified.model)
    if key in _compared or identified.closes_over:
        return lambda: None
    with lenient():
        traced = jax.jit(functools.partial(_both, identified)).trace(variables, constants)
        both = compile_hastily(traced)

    def compare() -> None:
        if key not in _compared:
            _require_agreement(*map(np.asarray, both(variables, constants)))
            _compared.add(key)

    return compare


def _require_agreement(theirs: np.ndarray, nudged: np.ndarray, batched: np.ndarray) -> None:
    """Raises ModelError if they differ by more than rounding can explain."""
    size = np.nanmax(np.abs(np.where(np.isfinite(theirs), theirs, 0)), axis=0, initial=0)

    def differs(other: np.ndarray) -> Any:
        return ~np.isclose(other, theirs, rtol=1e-2, atol=1e-3 * size, equal_nan=True).all(axis=1)

    # Rounding can tip a decision in one run, and in a chaotic model it changes every run. That
    # shows when theta is nudged.
    if differs(batched).sum() > 1 and not differs(nudged).any():
        run = np.argmax(differs(batched))
        raise ModelError(
            f"On a batch of runs glrjax computes {batched[run]} where the model itself gives "
            f"{theirs[run]}. This is a fault in glrjax, unless the result depends on how the model "
            "is batched. Please report it, with the model."
        )


def _both(identified: Identified, variables: dict, constants: list) -> tuple[Array, Array, Array]:
    plain = identified.call.plain(variables, constants)[1]
    count, keys = len(plain.params["theta"]), jax.random.split(jax.random.key(0), _RUNS)
    draws = jax.vmap(lambda key: plain.drawn(plain.params, key)[count:])(keys)

    def run(draw: list, factor: Any = 1) -> Array:
        theta = [leaf * jnp.asarray(factor, leaf.dtype) for leaf in plain.params["theta"]]
        return flatten([plain.call(fn, *theta, *draw) for fn in plain.functions])

    twice = jax.tree.map(lambda x: jnp.concatenate([x, x]), draws)
    nudge = 1 + 4 * float(jnp.finfo(jnp.result_type(float)).eps)
    theirs = jax.lax.map(lambda pair: run(*pair), (twice, jnp.repeat(jnp.array([1, nudge]), _RUNS)))
    hoisted = Hoisted(run, plain.example[count:], runs=identified.options.n_samples)
    batched = hoisted.on_batch(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), draws))
    return theirs[:_RUNS], theirs[_RUNS:], batched.T
