"""Tells the user of a first call that takes long, so that it is not taken for a hang."""

import contextlib
import itertools
import logging
import threading
from collections.abc import Iterator

_FIRST, _EVERY = 30, 60  # Seconds.


@contextlib.contextmanager
def long_wait_reported(operations: int) -> Iterator[None]:
    """It logs rather than warns, since the clock must not decide whether a call raises."""
    done = threading.Event()

    def watch() -> None:
        for turn in itertools.count():
            if done.wait(_EVERY if turn else _FIRST):
                return
            logging.getLogger("glrjax").warning(
                f"glrjax has been at this first call for {_FIRST + turn * _EVERY} s, on a model "
                f"of {operations:,} operations. It compiles, and then samples: progress=True shows "
                "the sampling. Later calls do not compile again. Compiling grows with the "
                "operations, so if there are thousands, write a Python loop as `jax.lax.scan` or "
                "`jax.vmap`. method=glr.FiniteDifference(step) compiles soonest, but is biased."
            )

    threading.Thread(target=watch, name="glrjax", daemon=True).start()
    try:
        yield
    finally:
        done.set()
