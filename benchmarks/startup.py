"""One first call, in a process of its own: python -m benchmarks.startup SIMULATOR CALL

Prints, as JSON, the seconds of the call and of a second one. The first call's processor time is
split into Python's, for tracing, analysis and lowering, and the rest, which is XLA's compiler.
"""

import functools
import json
import sys
import time
from collections.abc import Callable

import jax

import glrjax as glr
from experiments.models.simulators import SIMULATORS

from .timing import once

RUNS = 2**14
CALLS: dict[str, Callable[[Callable], Callable]] = {
    "eager": lambda sim: glr.glr_grad(sim, n_samples=RUNS),
    "jit": lambda sim: jax.jit(glr.glr_grad(sim, n_samples=RUNS)),
    "quantile": lambda sim: jax.grad(glr.quantile(sim, level=0.95, n_samples=RUNS)),
    "check": lambda sim: functools.partial(glr.check, glr.expectation(sim, n_samples=RUNS)),
}


def first_call(name: str, call: str) -> dict[str, float]:
    simulator, key = SIMULATORS[name], jax.random.key(0)
    run = functools.partial(CALLS[call](simulator.sim), simulator.theta, key)

    def timed() -> tuple[float, float, float]:
        thread, process = time.thread_time(), time.process_time()
        return once(run), time.thread_time() - thread, time.process_time() - process

    (first, python, everything), (second, _, running) = timed(), timed()
    return {
        "first": first,
        "second": second,
        "python": python,
        "xla": everything - python - running,
    }


if __name__ == "__main__":
    print(json.dumps(first_call(*sys.argv[1:])))
