"""The options that every statistic shares."""

import dataclasses
import numbers
from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._methods import AbstractMethod, Automatic
from .._samplers import AbstractSampler, Sobol

DEFAULT_SAMPLES = 2**16
_MOST_SAMPLES = 2**32 - 2**24


@dataclasses.dataclass(frozen=True)
class Options:
    method: AbstractMethod
    sampler: AbstractSampler
    n_samples: int
    batch_size: int | None
    mesh: Mesh | None
    progress: bool

    @staticmethod
    def checked(
        method: AbstractMethod | None,
        sampler: AbstractSampler | None,
        n_samples: float | None,
        batch_size: float | None,
        mesh: Mesh | None,
        progress: bool,
    ) -> "Options":
        for name, value, kind, example in (
            ("method", method, AbstractMethod, "glr.Localized()"),
            ("sampler", sampler, AbstractSampler, "glr.MonteCarlo()"),
            ("mesh", mesh, Mesh, 'jax.make_mesh((jax.device_count(),), ("samples",))'),
        ):
            if value is not None and not isinstance(value, kind):
                raise TypeError(f"{name} must be None or like {example}, but is {value!r}.")
        return Options(
            Automatic() if method is None else method,
            Sobol() if sampler is None else sampler,
            DEFAULT_SAMPLES if n_samples is None else count("n_samples", n_samples),
            None if batch_size is None else count("batch_size", batch_size),
            mesh,
            bool(progress),
        )


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number, however it was typed."""
    number: Any = np.asarray(value).item() if getattr(value, "shape", None) == () else value
    real = type(number) is not bool and isinstance(number, numbers.Real)
    if not (real and least <= float(number) <= _MOST_SAMPLES and float(number).is_integer()):
        raise ValueError(
            f"{name} must be a whole number from {least} to {_MOST_SAMPLES:,}, but is {value!r}. "
            "Pass a plain number such as 1000."
        )
    return int(float(number))
