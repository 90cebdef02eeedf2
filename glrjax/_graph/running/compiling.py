"""Compiles with no more effort than the code will repay, to shorten a first call."""

import dataclasses
import enum
import functools
import os
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ..reading.fingerprints import fingerprint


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


def _options(effort: Effort) -> dict[str, Any]:
    wanted: dict[str, Any] = {
        # Code in more parts than there are cores only takes longer to compile.
        "xla_cpu_parallel_codegen_split_count": min(cores(), 32),
        "xla_cpu_prefer_vector_width": 512,  # Where the CPU has such vectors.
        # The other order hands small operations to other threads, which costs more than they do.
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    }
    if effort is not Effort.FULL:
        wanted["xla_cpu_use_fusion_emitters"] = False  # XLA's older code generator.
        wanted["xla_backend_optimization_level"] = int(effort is Effort.MODEST)
    return wanted if jax.default_backend() == "cpu" else {}


def _compiled(lowered: Any, options: dict[str, Any]) -> Any:
    """XLA's options come and go between versions, so any that it complains of is left out."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
    return _compiled(lowered, known)


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(cores(), 4), "glrjax")  # No piece waits while a core is idle.


def compile_later(traced: Any, effort: Effort) -> Future:
    """The executable of a traced `jit`. XLA makes it in another thread, while Python goes on."""
    return _compilers().submit(_compiled, traced.lower(), _options(effort))


def compile_hastily(traced: Any, effort: Effort = Effort.LEAST) -> Callable[..., Any]:
    """For code that runs once or twice, so that optimizing it would not pay."""
    compiled = compile_later(traced, effort)

    def run(*arguments: Any) -> Any:
        with jax.ensure_compile_time_eval():
            return compiled.result()(*arguments)

    return run


def run_now(fn: Callable[[], Any]) -> Any:
    """`fn()` in NumPy's arrays, even during a trace."""
    traced = jax.jit(fn).trace()
    return _result(_Constant((fingerprint(traced.jaxpr), traced.out_tree), [traced]))


@dataclasses.dataclass(frozen=True)
class _Constant:
    """A function of nothing. Its trace is taken out of the list when it is run."""

    identity: Hashable
    traces: list = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=4)  # Each program of a call asks for the same few.
def _result(constant: _Constant) -> Any:
    return jax.tree.map(np.asarray, compile_hastily(constant.traces.pop())())
