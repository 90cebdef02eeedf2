"""Keeps compiled programs for as long as they are of use. It leaves JAX's own caches alone."""

import collections
import contextlib
import dataclasses
import functools
import gc
import pathlib
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

# The share of the memory mappings that Linux allows a process, past which programs are dropped.
_MOST_MAPPINGS = 0.6


@dataclasses.dataclass(eq=False)
class Slot:
    """A program, or None if it has been dropped. It lives while its users hold the slot."""

    program: Any = None


_slots: weakref.WeakValueDictionary[Hashable, Slot] = weakref.WeakValueDictionary()
# The latest outlive their users, since a statistic is often built anew for each call.
_latest: collections.deque[Slot] = collections.deque(maxlen=16)
_lock = threading.RLock()


def shared_slot(key: Hashable, make: Callable[[], Any]) -> tuple[Slot, Any]:
    """The slot for `key`, and its program, which is made if need be."""
    with _lock:
        slot = _slots.setdefault(key, Slot())
        if (program := slot.program) is None:
            if crowded():
                for other in list(_slots.values()):
                    other.program = None
                gc.collect()
            with _without_collections():
                slot.program = program = make()
        if slot not in _latest:
            _latest.append(slot)
        return slot, program


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """A trace makes so many objects that looking for garbage in them takes a quarter of it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def crowded() -> bool:
    """Whether compiled code is about to crash the process.

    XLA maps each of its kernels into memory apart, and dies when Linux allows it no more mappings.
    That takes some 80 models, unless the code of the earlier ones is dropped.
    """
    try:
        limit = int(pathlib.Path("/proc/sys/vm/max_map_count").read_text())
        used = pathlib.Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return False
    return used > _MOST_MAPPINGS * limit


@functools.lru_cache(maxsize=1)
def drop_traces_of_other_precision(precision: Any) -> None:
    """JAX 0.10 hands out its float32 copy of a NumPy array in float64 too, for as long as any trace
    holds it. Our dead traces do, until they are collected. The cache notices the change."""
    if precision == np.float64:
        gc.collect()


@jax.tree_util.register_static
class _Configuration:
    """Stands for those of JAX's settings that a trace depends on."""


@jax.jit
def _probe() -> tuple[_Configuration, Any]:
    return _Configuration(), np.int32(0)


def configuration() -> tuple[Hashable, bool]:
    """A key that changes whenever `jit` would trace anew, and whether this is inside a `jit`."""
    key, number = _probe()
    return key, isinstance(number, Tracer)
