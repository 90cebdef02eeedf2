"""The options that every statistic shares."""

import dataclasses
import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._inputs import Key
from .._methods import AbstractMethod, Automatic
from .._samplers import AbstractSampler, Sobol

DEFAULT_SAMPLES = 2**16
MOST_SAMPLES = 2**32 - 2**24
# From this many samples on, one compiled program serves for any number of them.
LEAST_SHARED = 2**12


class Memory:
    """What a statistic has learnt from its calls, shared with those that are derived from it.

    Attributes:
        traces: Those of the user's functions.
        programs: For each kind of call, what it computes and its compiled code.
        caps: For each model, the steps allowed to its open-ended loops.
        method: The one that a tracker's `init` has chosen for its steps.
    """

    def __init__(self) -> None:
        self.traces: dict[Hashable, Any] = {}
        self.programs: dict[Hashable, Any] = {}
        self.caps: dict[Hashable, tuple[int, ...]] = {}
        self.last_caps: tuple[int, ...] = ()
        self.method: AbstractMethod | None = None

    def __reduce__(self) -> tuple:
        """Traces cannot be pickled, and are soon made again."""
        return Memory, (), {"last_caps": self.last_caps, "method": self.method}

    def remember(self, model: Hashable, caps: tuple[int, ...]) -> tuple[int, ...]:
        """Also raises the caps of the statistics that share this memory and these loops."""
        for other, old in self.caps.items():
            self.caps[other] = tuple(map(max, old, caps)) if len(old) == len(caps) else old
        self.caps[model] = self.last_caps = caps
        return caps

    @property
    def version(self) -> Hashable:
        """Code that is compiled around a statistic must be compiled anew when this changes."""
        return self, self.last_caps, self.method

    def latest(self, loops: int) -> tuple[int, ...]:
        return self.last_caps if len(self.last_caps) == loops else ()


@dataclasses.dataclass(frozen=True)
class Options:
    method: AbstractMethod
    sampler: AbstractSampler
    n_samples: int
    batch_size: int | None
    mesh: Mesh | None
    progress: bool
    max_steps: int | None
    memory: Memory = dataclasses.field(default_factory=Memory, compare=False, repr=False)

    @staticmethod
    def checked(
        method: AbstractMethod | None,
        sampler: AbstractSampler | None,
        n_samples: float | None,
        batch_size: float | None,
        mesh: Mesh | None,
        progress: bool,
        max_steps: float | None,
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
            None if max_steps is None else count("max_steps", max_steps),
        )


def or_key(inputs: Any) -> Any:
    """Where `inputs` is left out, it is a key."""
    return Key() if inputs is None else inputs


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number, however it was typed."""
    number: Any = np.asarray(value).item() if getattr(value, "shape", None) == () else value
    real = type(number) is not bool and isinstance(number, numbers.Real)
    if not (real and least <= float(number) <= MOST_SAMPLES and float(number).is_integer()):
        raise ValueError(
            f"{name} must be a whole number from {least} to {MOST_SAMPLES:,}, but is {value!r}. "
            "Pass a plain number such as 1000."
        )
    return int(float(number))
