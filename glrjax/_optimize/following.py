"""Keeps the importance sampling of an objective or a constraint up with theta."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._statistics import noted_centres, using_centres


class Following(eqx.Module):
    """A source of `fn`, whose statistics sample at the `centres` that were last found."""

    source: Any
    fn: Callable
    centres: list[Array | None] | None = None

    def at(self, theta: PyTree) -> "Following":
        if self.centres == []:  # It calls no statistic.
            return self
        return dataclasses.replace(self, centres=noted_centres(self.fn, theta, jax.random.key(0)))

    @property
    def is_rare(self) -> bool:
        return any(centres is not None for centres in self.centres or [])

    def init(self, *arguments: Any) -> Any:
        return self.source.init(*arguments)

    def step(self, *arguments: Any) -> Any:
        with using_centres(self.centres or []):
            return self.source.step(*arguments)

    def surrogate(self, *arguments: Any) -> Any:
        with using_centres(self.centres or []):
            return self.source.surrogate(*arguments)


def next_search(step: int) -> int:
    """The first step after this one at which to search again. Later steps are shorter."""
    period = max(2 ** (step // 8).bit_length() // 2, 1)
    return (step // period + 1) * period
