"""What a method is: a plan of estimators for one derivative of a model's expectation."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._batching import map_rows
from .._errors import Faults, ModelError, merge
from .._switches import Params
from .model import Model, Sample

# The keys of the parameters to differentiate in, one for each order, innermost first.
Wrt = tuple[str, ...]

# A tangent for one key of the parameters, such as {"at": 1.0}.
Direction = dict[str, PyTree]

# One run's unbiased estimate of the derivative along some directions, and linear in each.
Term = Callable[[Sample, Sequence[Direction]], tuple[Float[Array, " outputs"], Faults]]

Runs = TypeVar("Runs")  # A pytree whose leaves have a row for each run.


class Spacing(NamedTuple):
    """What pilot runs show of a model's jumps, in standard deviations of the inputs.

    Attributes:
        blur: How far rounding moves a jump.
        closest: How close any two of them run side by side; infinite if they are too many to pair.
        tightest: How close the next one often is to a given jump; NaN if nothing was measured.
        nudge: How far to move theta, to part jumps that coincide; see `crossings/spacing.py`.
    """

    blur: Float[Array, ""] | float = 0.0
    closest: Float[Array, ""] | float = math.inf
    tightest: Float[Array, ""] | float = math.nan
    nudge: Float[Array, ""] | None = None

    @property
    def distinct(self) -> Bool[Array, ""] | bool:
        """Whether no jumps need to be parted, so that a field may be used."""
        return True if self.nudge is None else self.nudge == 0


class Estimator(NamedTuple):
    """An estimator that is ready to run. The derivative is the mean of `term` plus that of `leak`.

    Attributes:
        term: From a run and a direction for each order, the run's estimate and its faults.
        faults: Those seen on the pilot.
        weight: If there is one, a term whose mean should be zero, for `check` to test.
        leak: A costly term that is often small, and so is averaged over fewer runs.
        resolution: In standard deviations of the inputs, how close two jumps may run side by side
            before the estimator takes them for one.
        most_blur: In the same units, how far rounding may move a jump before it can be missed.
        adapted: If it can make use of the jumps' spacing, this estimator once that is known.
        integrated: The unit vector along which the term integrates the scores out, if it does.
    """

    term: Term
    faults: Faults
    weight: Term | None = None
    leak: Term | None = None
    resolution: Float[Array, ""] | float = 0.0
    most_blur: float = math.inf
    adapted: "Callable[[Spacing], Estimator] | None" = None
    integrated: Float[Array, " inputs"] | None = None

    def whole_term(self, sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
        """Both terms, on one run."""
        values, faults = zip(
            *(t(sample, directions) for t in (self.term, self.leak) if t), strict=True
        )
        return functools.reduce(jnp.add, values), merge(*faults)


class Attempt(NamedTuple):
    """An estimator that a method proposes.

    Attributes:
        description: What `check` calls it.
        prepare: From the parameters and pilot draws, which its terms never see, the estimator.
        reason: Why it was proposed.
        optional: Whether to pass it over under the user's `jit`. There it could give way to the
            next only if both were compiled. Among the default's candidates it is then the last.
        staged: Whether its cost is within a few times the simulation's, however long the path.
        inverts_jacobian: Whether its weights blow up where a Jacobian is singular.
        integrates: Whether it integrates an input out, and so reaches jumps that no run comes near.
        finds_jumps: Whether it relies on where the jumps are, so that the pilot should search them.
    """

    description: str
    prepare: Callable[[Params, Sample], Estimator]
    reason: str = "as asked"
    optional: bool = False
    staged: bool = False
    inverts_jacobian: bool = False
    integrates: bool = False
    finds_jumps: bool = True


class AbstractMethod(eqx.Module):
    """A way to estimate the derivatives of an expectation, one run at a time."""

    smooths_values: ClassVar[bool] = False  # Whether `value` is more than the plain average.
    reads_model: ClassVar[bool] = False  # Whether it is right only if every jump has been found.

    @property
    def biased(self) -> bool:
        return False

    @abc.abstractmethod
    def derivative(self, model: Model, wrt: Wrt) -> list[Attempt]:
        """Estimators in order of preference. One that counts a `retry` gives way to the next."""

    def value(self, model: Model) -> list[Attempt]:
        def prepare(params: Params, pilot: Sample) -> Estimator:
            return Estimator(lambda sample, _: (model.run(params, sample), {}), {})

        return [Attempt("the plain average", prepare, "a value needs no more")]

    def plan(self, model: Model, wrt: Wrt) -> list[Attempt]:
        return self.derivative(model, wrt) if wrt else self.value(model)


def along(
    fn: Callable[..., Any], params: Params, direction: Direction, *moves: tuple[Any, Any]
) -> tuple[Any, Any]:
    """`fn(params, *values)` and its derivative, for `moves` that are (value, tangent) pairs."""
    values, tangents = [value for value, _ in moves], [tangent for _, tangent in moves]
    moving = {name: params[name] for name in direction}
    return jax.jvp(lambda p, v: fn(params | p, *v), (moving, values), (direction, tangents))


def typical(params: Params, name: str, sample: Sample | None = None) -> Direction:
    """A direction of the parameters' own sizes in which no two cancel, with a sample's signs."""
    leaves, structure = jax.tree.flatten(params[name])
    generator, tangents = np.random.default_rng(0), []
    for index, leaf in enumerate(leaves):
        factors = generator.uniform(0.7, 1.4, leaf.shape).astype(leaf.dtype)
        size = jnp.where(leaf == 0, 1, jnp.abs(leaf)) if name != "at" else jnp.ones_like(factors)
        signs = 1 if sample is None else sample.signs(leaf.shape, 16 + index).astype(leaf.dtype)
        tangents.append(jax.lax.stop_gradient(size) * factors * signs)
    return {name: jax.tree.unflatten(structure, tangents)}


def only_if(on: Bool[Array, ""] | bool, direction: Direction) -> Direction:
    """The direction, or else zero. A field is linear in it, so that switches the field off."""
    return direction if on is True else jax.tree.map(lambda x: jnp.where(on, x, 0), direction)


def generic(point: Array) -> np.ndarray:
    """A direction along which nothing that depends on the point stands still."""
    return np.random.default_rng(0).uniform(1, 2, len(point)).astype(point.dtype)


def first(pilot: Runs, count: int) -> Runs:
    return jax.tree.map(lambda leaf: leaf[:count], pilot)


def total(faults: Faults) -> Faults:
    """Counts over the pilot's runs."""
    return {fault: jnp.sum(counts) for fault, counts in faults.items()}


def over(pilot: PyTree, fn: Callable[[Any], Any]) -> Any:
    """`fn` for each of the pilot's runs."""
    return map_rows(fn, pilot)


def refuse_order(method: str, wrt: Wrt, reason: str) -> ModelError:
    return ModelError(
        f"{method} cannot estimate a derivative of order {len(wrt)} here (a density counts as one "
        f"order): {reason}"
    )
