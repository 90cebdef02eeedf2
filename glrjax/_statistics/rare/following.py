"""Brings importance sampling into a compiled loop, whose theta has no value to search at.

Between stretches of the loop, a function is called on concrete values, and the centres of the
statistics that it calls are noted. Inside the loop those statistics get them as arrays. Any
centres give an unbiased mean, so they need only be recent.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

from jaxtyping import Array, PRNGKeyArray, PyTree

from ..driver.calling import STEERING, with_importance
from ..driver.driving import is_concrete
from ..quantity import Quantity


@contextlib.contextmanager
def _steering(steer: Callable | None) -> Iterator[None]:
    token = STEERING.set(steer)
    try:
        yield
    finally:
        STEERING.reset(token)


def noted_centres(fn: Callable, theta: PyTree, key: PRNGKeyArray) -> list[Array | None]:
    """For each statistic that `fn(theta, key)` calls, its centres, or None if it needs none."""
    noted = []

    def note(stat: Quantity, *arguments: Any) -> Quantity:
        if is_concrete(stat, arguments):
            stat = with_importance(stat, *arguments, small=True)
            noted.append(stat.importance)
        return stat

    with _steering(note):
        note(fn, theta, key, ()) if isinstance(fn, Quantity) else fn(theta, key)
    return noted


def using_centres(noted: list[Array | None]) -> contextlib.AbstractContextManager:
    """Inside this, the statistics that are called get the centres that were noted, in turn."""
    turns = itertools.cycle(noted)

    def use(stat: Quantity, *arguments: Any) -> Quantity:
        centres = next(turns, None)
        return stat if centres is None else dataclasses.replace(stat, importance=centres)

    return _steering(use)
