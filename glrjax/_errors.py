"""What can go wrong, and how a fault found in compiled code reaches the user."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree


class ModelError(ValueError):
    """This model cannot be differentiated as asked.

    Raised by `minimize`, it has the `step` that failed and the last good `theta`.
    """

    step: int | None = None
    theta: PyTree = None


@dataclasses.dataclass(frozen=True, order=True)
class Fault:
    """A condition that compiled code counts, and that is reported once the count is known.

    A `retry` means that this estimator does not suit the model: the next one is tried, and
    with none left it is an error. `{count}` in the message stands for the samples affected.
    """

    message: str
    kind: Literal["error", "retry", "warning"] = "error"

    def describe(self, count: ArrayLike) -> str:
        return self.message.replace("{count}", str(np.max(count)))


Faults = dict[Fault, Array]

NOT_FINITE = Fault(
    "The model, or its derivative, gave NaN or infinity in at least {count} samples. Look for a "
    "log, root, power or division outside its domain. `jnp.where(ok, f(x), 0)` is the usual trap: "
    "the branch not taken still sends its NaN into the derivative, so write "
    "`jnp.where(ok, f(jnp.where(ok, x, safe)), 0)`.",
    "retry",
)


def merge(*groups: Mapping[Fault, ArrayLike]) -> Faults:
    """The largest count of each fault, as a scalar."""
    merged: Faults = {}
    for group in groups:
        for fault, counts in group.items():
            count = jnp.max(jnp.asarray(counts).astype(jnp.uint32), initial=0)
            merged[fault] = jnp.maximum(merged.get(fault, count), count)
    return merged


def occurred(faults: Faults, *kinds: str) -> Array:
    """Whether any fault of these kinds has a positive count."""
    found = (count > 0 for fault, count in faults.items() if fault.kind in kinds)
    return functools.reduce(jnp.logical_or, found, jnp.asarray(False))


def report(faults: Mapping[Fault, ArrayLike]) -> None:
    """Raise the first error among concrete counts; failing that, issue their warnings."""
    found = [(fault, count) for fault, count in faults.items() if np.any(count)]
    for fault, count in found:
        if fault.kind != "warning":
            raise ModelError(fault.describe(count))
    for fault, count in found:
        warnings.warn(fault.describe(count), RuntimeWarning, stacklevel=2)


def poison(result: PyTree, faults: Faults) -> PyTree:
    """`result`, or NaN throughout if there was an error."""
    failed = occurred(faults, "error", "retry")
    return jax.tree.map(lambda leaf: jnp.where(failed, jnp.nan, leaf), result)


def report_when_run(result: PyTree, faults: Faults) -> PyTree:
    """Report faults from inside the user's own `jit`.

    Host callbacks cannot be exported, and an accelerator may drop their exceptions, so this is
    done on a CPU only. Elsewhere the NaN from `poison` is the signal.
    """

    def host(counts: Faults) -> np.ndarray:
        report(counts)
        return np.zeros_like(next(iter(counts.values())), bool)

    def call_host() -> Array:
        answer = jax.ShapeDtypeStruct((), jnp.bool_)
        return jax.pure_callback(host, answer, faults, vmap_method="broadcast_all")

    def stay() -> Array:
        return jnp.asarray(False)

    if not faults:
        return result
    any_fault = occurred(faults, "error", "retry", "warning")
    never = jax.lax.platform_dependent(
        cpu=lambda: jax.lax.cond(any_fault, call_host, stay), default=stay
    )
    return jax.tree.map(lambda leaf: jnp.where(never, jnp.nan, leaf), result)
