"""What can go wrong, and how a fault found in compiled code reaches the user."""

import dataclasses
import functools
import inspect
import traceback
import warnings
from collections.abc import Mapping
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree


class ModelError(ValueError):
    """This model cannot be differentiated as asked.

    The message names the model's line where there is one, and what to change. Inside the user's
    own `jit`, a fault that shows only as the code runs arrives as JAX's runtime error instead, with
    the same message.

    Attributes:
        step: If `minimize` raised it, the step that failed.
        theta: If `minimize` raised it, the last good parameters.

    Examples:
        >>> branches = glr.glr_grad(lambda t, z: 1.0 if z > t else 0.0, glr.Normal())
        >>> try:
        ...     branches(0.0, jax.random.key(0))
        ... except glr.ModelError as error:
        ...     print("jnp.where" in str(error))
        True
    """

    step: int | None = None
    theta: PyTree = None


class PerformanceWarning(UserWarning):
    """The result is right, but a biased finite difference would have been far sooner.

    Examples:
        >>> import warnings
        >>> warnings.filterwarnings("ignore", category=glr.PerformanceWarning)
    """


@dataclasses.dataclass(frozen=True, order=True)
class Fault:
    """A condition that compiled code counts, and that is reported once the count is known.

    A `retry` means that this estimator does not suit the model: the next one is tried, and
    with none left it is an error. `{count}` in the message stands for the samples affected.
    """

    message: str
    kind: Literal["error", "retry", "warning"] = "error"

    @property
    def final(self) -> "Fault":
        """The fault as it is reported when no estimator is left to try."""
        return dataclasses.replace(self, kind="error") if self.kind == "retry" else self

    def describe(self, count: ArrayLike) -> str:
        return self.message.replace("{count}", str(np.max(count)))


Faults = dict[Fault, Array]

NOT_FINITE = Fault(
    "The model, or its derivative, gave NaN or infinity in at least {count} samples. Look for a "
    "log, root, power or division outside its domain, or an overflow. Outside `jit`, this error "
    "names the line if the model itself is the cause. If only a derivative is, as at a pole, try "
    "method=glr.Crossings().",
    "retry",
)

IMPOSSIBLE = Fault(
    "theta moves a probability that is exactly 0 or 1. No run draws the outcome that it would make "
    "possible, so its derivative cannot be estimated. Keep the probability strictly inside (0, 1)"
    ", and keep apart two thresholds that one uniform is compared with."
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
        warn(fault.describe(count), RuntimeWarning)


def warn(message: str, category: type[Warning]) -> None:
    warnings.warn(message, category, stacklevel=_level_of_the_user())


def _level_of_the_user() -> int:
    """The `stacklevel` of the nearest caller that is not glrjax or JAX."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames)
    ours = ("glrjax", "jax", "equinox")
    return next((level for level, name in enumerate(packages) if name not in ours), 1)


def poison(result: PyTree, faults: Faults) -> PyTree:
    """`result`, or NaN throughout if there was an error."""
    failed = occurred(faults, "error", "retry")
    return jax.tree.map(lambda leaf: jnp.where(failed, jnp.nan, leaf), result)


def report_when_run(result: PyTree, faults: Faults) -> PyTree:
    """Report faults from inside the user's own `jit`.

    An accelerator may drop a callback's exception, so there the NaN from `poison` is the signal
    of an error, and the callback only warns. Code that is exported for another platform can have
    no callback at all, so there a warning too makes the result NaN.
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
    if jax.default_backend() != "cpu":
        jax.lax.cond(any_fault, lambda: jax.debug.callback(_warn_of_all, faults), lambda: None)
        return result
    spoiled = jax.lax.platform_dependent(
        cpu=lambda: jax.lax.cond(any_fault, call_host, stay), default=lambda: any_fault
    )
    return jax.tree.map(lambda leaf: jnp.where(spoiled, jnp.nan, leaf), result)


def _warn_of_all(counts: Faults) -> None:
    report({dataclasses.replace(fault, kind="warning"): count for fault, count in counts.items()})
