"""What the rewriting of a run is worth: a gradient's seconds, with each pass taken away."""

import contextlib
import time
from collections.abc import Iterator
from unittest import mock

import jax

import glrjax as glr
from experiments.models.simulators import SIMULATORS
from glrjax._batching import batching

from .reporting import header, line
from .timing import warm

NAMES = ("heston_barrier", "target_redemption", "three_servers")
VARIANTS = {
    "both": contextlib.nullcontext,
    "no unrolling": lambda: mock.patch.object(batching, "unrolled", lambda graph, _: graph),
    "plain `jax.vmap`": lambda: mock.patch.object(batching, "rewrites", lambda: False),
}


def _seconds(name: str) -> str:
    jax.clear_caches()
    sim, theta, *_ = SIMULATORS[name]
    grad, key, start = glr.glr_grad(sim), jax.random.key(0), time.perf_counter()
    jax.block_until_ready(grad(theta, key))
    return f"{time.perf_counter() - start:.1f}, {warm(lambda: grad(theta, key)):.2f}"


def table(names: list[str]) -> Iterator[str]:
    yield from header("first call, warm call", list(VARIANTS))
    for name in names or NAMES:
        cells = []
        for variant in VARIANTS.values():
            with variant():
                cells.append(_seconds(name))
        yield line(name, cells)
