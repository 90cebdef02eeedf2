"""Recognizing inputs."""

from .base import AbstractInput


def is_input(x: object) -> bool:
    return isinstance(x, AbstractInput)


def as_input(x: object) -> AbstractInput:
    if isinstance(x, AbstractInput):
        return x
    raise TypeError(f"`inputs` must hold distributions, such as glr.Normal(), but got {x!r}.")
