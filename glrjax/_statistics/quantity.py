"""What the code that runs a statistic needs to know of it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._average import Noisy
from .._graph import runs_in_pieces
from .._methods import Model, Wrt
from .kernel.binding import Binding, Function
from .kernel.moments import Moments
from .options import DEFAULT_SAMPLES, LEAST_SHARED, Options
from .rare.pilot import Pilot, Search


class Quantity(eqx.Module):
    """A model, and how a number and its derivatives are put together from means over its runs."""

    fn: Callable[..., PyTree]
    inputs: Any
    options: Options = eqx.field(static=True)
    point: Array | None  # The `at` or `level`, if there is one.
    importance: Array | None = eqx.field(default=None, kw_only=True)  # The centres to sample at.
    # The number of runs in a call, if its options give only the number to plan for.
    _runs: Any = eqx.field(default=None, kw_only=True, repr=False)

    _streams: ClassVar[bool] = False  # Whether it stores no runs, but only takes their means.
    _most_groups: ClassVar[int] = 2**30
    _reads_errors: ClassVar[bool] = False  # Whether it needs its means' errors even if not asked.

    # JAX hashes and compares the functions that it traces. Equinox would go by the arrays inside a
    # module or its bound method, which fails, so these go by identity, as plain functions do.
    __hash__, __eq__, __getattribute__ = object.__hash__, object.__eq__, object.__getattribute__

    def __check_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn must be a function of (theta, x), but is {self.fn!r}.")

    @property
    def _points(self) -> int:
        return 1 if self.point is None else self.point.size

    @property
    def _functions(self) -> list[Function]:
        """The user's functions of (theta, x, *args)."""
        return [self.fn]

    def _with(self, **options: Any) -> Self:
        return dataclasses.replace(self, options=dataclasses.replace(self.options, **options))

    def _for_any_size(self, least: int = LEAST_SHARED) -> Self:
        """With `n_samples` as an array if it can be, so that another number compiles nothing."""
        options = self.options
        free = self._streams and options.sampler.extensible and options.mesh is None
        if self._runs is not None or not (free and options.n_samples >= least and runs_in_pieces()):
            return self
        planned = dataclasses.replace(options, n_samples=DEFAULT_SAMPLES)
        return dataclasses.replace(self, options=planned, _runs=np.uint32(options.n_samples))

    def _definition(self, result: PyTree) -> PyTree:
        """Whatever else the statistic depends on, evaluated at the `result` of fn in one run."""
        return None

    def _shaped_like(self, result: PyTree) -> PyTree:
        """Arrays shaped like the value at one point, given the `result` of fn in one run."""
        return jnp.zeros(())

    @property
    def _plain_wrt(self) -> Wrt:
        """The derivative of `_from_runs` that is this statistic."""
        return ()

    def _from_runs(self, results: PyTree) -> Noisy | None:
        """The textbook's estimate from independent results of fn, each run a group, if any."""
        return None

    def _may_be_rare(self, point: Any) -> bool:
        """Whether importance sampling can serve it. If so, it has the next two methods."""
        return False

    def _watched(self, binding: Binding) -> Model:
        """The model in which to look for rare events."""
        raise NotImplementedError

    def _searches(self, pilot: Pilot, points: np.ndarray) -> list[Search]:
        """One for each rare event that it depends on."""
        raise NotImplementedError

    @abc.abstractmethod
    def _shapes(self, binding: Binding) -> PyTree:
        """The shapes of the result at one point."""

    @abc.abstractmethod
    def _derivative(self, binding: Binding, moments: Moments, wrt: Wrt, errors: bool) -> Noisy:
        """With axes (points, outputs, one for each order). In `wrt`, "at" means `point`."""
