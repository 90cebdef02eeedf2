"""Compiles with no more effort than the code will repay, to shorten a first call."""

import enum
import functools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np


class Effort(enum.Enum):
    """On a CPU, `MODEST` takes two thirds of the time to compile, and gives code that is up to
    twice as slow. `LEAST` takes a third, and its code is some ten times slower."""

    LEAST = enum.auto()
    MODEST = enum.auto()
    FULL = enum.auto()


def cores() -> int:
    """Those that this process may use."""
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this is a CPU whose XLA has the option."""
    try:
        jax.jit(lambda x: x).trace(np.int32(0)).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"


def _options(effort: Effort) -> dict[str, Any]:
    wanted: dict[str, Any] = {
        # Code in more parts than there are cores only takes longer to compile.
        "xla_cpu_parallel_codegen_split_count": min(cores(), 32),
        # The other order hands small operations to other threads, which costs more than they do.
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    }
    if effort is not Effort.FULL:
        wanted["xla_cpu_use_fusion_emitters"] = False  # XLA's older code generator.
    if effort is Effort.LEAST:
        wanted["xla_backend_optimization_level"] = 0
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "glrjax")


def compile_later(traced: Any, effort: Effort) -> Future:
    """The executable of a traced `jit`. XLA makes it in another thread, while Python goes on."""
    return _compilers().submit(traced.lower().compile, _options(effort))


def compile_hastily(traced: Any) -> Callable[..., Any]:
    """For code that runs once or twice, so that optimizing it would not pay."""
    compiled = compile_later(traced, Effort.LEAST)

    def run(*arguments: Any) -> Any:
        with jax.ensure_compile_time_eval():
            return compiled.result()(*arguments)

    return run


def run_now(fn: Callable[..., Any], *arguments: Any) -> Any:
    """`fn` on concrete arguments, even during a trace."""
    return compile_hastily(jax.jit(fn).trace(*arguments))(*arguments)
