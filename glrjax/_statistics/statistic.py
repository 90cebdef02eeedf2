"""What every statistic offers."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._average import Estimate, Noisy
from .._methods import Wrt
from .binding import Binding
from .calling import Request, call
from .moments import Moments
from .options import Options


class Statistic(eqx.Module):
    """A property of a simulation's output, as a function of theta that JAX can differentiate.

    Made by `expectation`, `cdf`, `density`, `quantile`, `cvar`, `distortion_risk` and
    `conditional_expectation`. Every call is compiled and cached.
    """

    fn: Callable[..., PyTree]
    inputs: Any
    options: Options = eqx.field(static=True)
    point: Array | None  # The `at` or `level`, if there is one.

    _most_groups: ClassVar[int] = 2**30
    _reads_errors: ClassVar[bool] = False  # Whether it needs its means' errors even if not asked.

    def __check_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn must be a function of (theta, x), but is {self.fn!r}.")

    def __call__(self, theta: PyTree, key: PRNGKeyArray, *args: Any) -> PyTree:
        """The value. `jit`, `vmap`, `grad`, `jvp` and `hessian` all work on it."""
        return call(self, Request(((),), False), theta, key, args)[0]

    def estimate(self, theta: PyTree, key: PRNGKeyArray, *args: Any) -> Estimate:
        """The value, with its standard error."""
        return call(self, Request(((),), True), theta, key, args)[0]

    def estimate_grad(self, theta: PyTree, key: PRNGKeyArray, *args: Any) -> Estimate:
        """The derivative in theta with its standard error, shaped as by `jax.jacobian`."""
        return call(self, Request((("theta",),), True), theta, key, args)[0]

    def estimate_hessian(self, theta: PyTree, key: PRNGKeyArray, *args: Any) -> Estimate:
        """The second derivative in theta with its standard error, shaped as by `jax.hessian`."""
        return call(self, Request((("theta", "theta"),), True), theta, key, args)[0]

    @property
    def _points(self) -> int:
        return 1 if self.point is None else self.point.size

    def _with(self, **options: Any) -> Self:
        return dataclasses.replace(self, options=dataclasses.replace(self.options, **options))

    @abc.abstractmethod
    def _shapes(self, binding: Binding) -> PyTree:
        """The shapes of the result at one point."""

    @abc.abstractmethod
    def _derivative(self, binding: Binding, moments: Moments, wrt: Wrt, errors: bool) -> Noisy:
        """With axes (points, outputs, one for each order). In `wrt`, "at" means `point`."""
