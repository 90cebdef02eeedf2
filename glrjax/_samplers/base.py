"""What the rest of the library may ask of a source of uniforms."""

import abc
import numbers
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32


class AbstractSampler(eqx.Module):
    """A way to fill the unit cube with points, each of which is exactly uniform."""

    replicates: eqx.AbstractVar[int]
    # Whether `bits` ignores `n_samples`, so that more samples can be added to earlier ones.
    extensible: ClassVar[bool] = False

    @abc.abstractmethod
    def bits(
        self, key: PRNGKeyArray, dim: int, n_samples: int, start: ArrayLike, count: int
    ) -> UInt32[Array, "dim count"]:
        """The coordinates of samples `start` to `start + count - 1`, as multiples of 2^-32.

        Sample i is point `i // replicates` of the independent replicate `i % replicates`, however
        the samples are split into calls. `start` and `count` are multiples of `replicates`.
        """


def checked_replicates(owner: str, replicates: object) -> int:
    if not isinstance(replicates, numbers.Integral):
        raise TypeError(
            f"{owner}: `replicates` must be an integer, but got {replicates!r}. "
            "Pass a Python integer, such as the default of 16."
        )
    if int(replicates) < 2:
        raise ValueError(
            f"{owner}: `replicates` must be at least 2, but got {replicates}. The standard error "
            "comes from the spread between replicates; use the default of 16 if in doubt."
        )
    return int(replicates)
