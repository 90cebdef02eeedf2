"""Stopwatches, a gauge of memory, and a fresh process to use them in."""

import os
import pathlib
import re
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax


def once(fn: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(fn())
    return time.perf_counter() - start


def warm(fn: Callable[[], Any], seconds: float = 0.5) -> float:
    """The least time of at least three calls, after one that compiles."""
    once(fn)
    times = [once(fn) for _ in range(3)]
    while sum(times) < seconds:
        times.append(once(fn))
    return min(times)


def peak_gigabytes() -> float:
    """The most memory that this process has held. Linux only."""
    status = pathlib.Path("/proc/self/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1e6


def last_line(*arguments: str, **environment: str) -> str:
    """What a new Python process prints last. It has no compilation cache unless given one."""
    inherited = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, *arguments]
    done = subprocess.run(
        command, env=inherited | environment, stdout=subprocess.PIPE, text=True, check=True
    )
    return done.stdout.splitlines()[-1]
