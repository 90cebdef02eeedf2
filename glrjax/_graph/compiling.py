"""Options for XLA that shorten a first call."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def _where_known(options: dict[str, Any]) -> dict[str, Any]:
    """The options, on a CPU whose XLA has them."""
    try:
        jax.jit(lambda x: x).trace(np.int32(0)).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options if jax.default_backend() == "cpu" else {}


@functools.cache
def quick_compilation() -> dict[str, Any]:
    """Splitting the code into more pieces than there are cores only adds to the time."""
    return _where_known({"xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32)})


@functools.cache
def _hasty_compilation() -> dict[str, Any]:
    """The CPU's older code generator takes a quarter less time, and its code runs half as fast."""
    older = _where_known({"xla_cpu_use_fusion_emitters": False})
    return {"xla_backend_optimization_level": 0, **older, **quick_compilation()}


def compile_hastily(traced: Any) -> Callable[..., Any]:
    """For code that runs once or twice, so that optimizing it would not pay."""
    compiled = traced.lower().compile(_hasty_compilation())

    def run(*arguments: Any) -> Any:
        with jax.ensure_compile_time_eval():
            return compiled(*arguments)

    return run


def run_now(fn: Callable[..., Any], *arguments: Any) -> Any:
    """`fn` on concrete arguments, even during a trace."""
    return compile_hastily(jax.jit(fn).trace(*arguments))(*arguments)
