"""What every statistic offers."""

from collections.abc import Callable
from typing import Any, Self

import jax
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray, PyTree

from ..._average import Estimate
from ..._graph import Ledger
from ..._methods import Wrt
from ..._records import opened
from ..driver.calling import call, tuned
from ..driver.driving import is_concrete
from ..driver.tolerance import Tolerance, sample_until
from ..kernel.computing import Request
from ..quantity import Quantity
from .mapped import Mapped, composed, shared_fields


class Statistic(Quantity):
    """A property of a simulation's output, as a function of theta that JAX can differentiate.

    Made by `expectation`, `cdf`, `density`, `quantile`, `cvar`, `distortion_risk` and
    `conditional_expectation`. It is an immutable Equinox module, and every call is compiled.

    All four ways to call it take the parameters `theta`, which may be any pytree; one random
    `key`; and any further arguments of the model, which are traced but not differentiated.

    Like a function under `jax.jit`, a statistic reads the globals and attributes that its model
    uses when it first traces it, and then keeps them. Build a new one to see new values.

    Raises:
        ModelError: If the model cannot be differentiated as asked, or gives NaN.
        TypeError: If `key` is not one random key, or theta has no floating leaf.

    Examples:
        >>> stat = glr.expectation(lambda t, key: jax.random.normal(key) > t)
        >>> round(float(jax.grad(stat)(0.0, jax.random.key(0))), 3)
        -0.399
    """

    def __call__(self, theta: PyTree, key: PRNGKeyArray, *args: Any) -> PyTree:
        """The value. `jit`, `vmap`, `grad`, `jvp` and `hessian` all work on it."""
        return call(self, Request(((),), False), theta, key, args)[0]

    def estimate(
        self,
        theta: PyTree,
        key: PRNGKeyArray,
        *args: Any,
        rtol: float | None = None,
        atol: float | None = None,
        max_samples: float | None = None,
        max_seconds: float | None = None,
    ) -> Estimate:
        """The value, with its standard error.

        With a tolerance, sampling starts at `n_samples`. It stops when, for each leaf, the norm of
        the 95% half-widths is at most `atol + rtol * norm(value)`. At a limit it warns, and returns
        what it has. `Estimate.n_samples` says how many runs were used.

        Args:
            theta: The parameters.
            key: One random key.
            *args: The model's further arguments.
            rtol: The relative tolerance.
            atol: The absolute tolerance.
            max_samples: A limit on the runs. With no limit given, it is 1,024 times `n_samples`.
            max_seconds: A limit on the time, compiling included. The first round always ends.

        Raises:
            TypeError: If a tolerance is given under `jit` or another transformation.
        """
        tolerance = Tolerance(rtol, atol, max_samples, max_seconds)
        return self._estimate((), tolerance, theta, key, args)

    def estimate_grad(
        self,
        theta: PyTree,
        key: PRNGKeyArray,
        *args: Any,
        rtol: float | None = None,
        atol: float | None = None,
        max_samples: float | None = None,
        max_seconds: float | None = None,
    ) -> Estimate:
        """The derivative in theta, shaped as by `jax.jacobian`. It takes what `estimate` takes."""
        tolerance = Tolerance(rtol, atol, max_samples, max_seconds)
        return self._estimate(("theta",), tolerance, theta, key, args)

    def estimate_hessian(
        self,
        theta: PyTree,
        key: PRNGKeyArray,
        *args: Any,
        rtol: float | None = None,
        atol: float | None = None,
        max_samples: float | None = None,
        max_seconds: float | None = None,
    ) -> Estimate:
        """The second derivative, shaped as by `jax.hessian`. It takes what `estimate` takes."""
        tolerance = Tolerance(rtol, atol, max_samples, max_seconds)
        return self._estimate(("theta", "theta"), tolerance, theta, key, args)

    def tune(self, theta: PyTree, key: PRNGKeyArray, *args: Any) -> Self:
        """This statistic with the estimator that does best here, fixed for all its later calls.

        Under `jit` nothing can be measured, so this is the way to the best estimator there. It also
        finds how long any `while_loop` runs. The result is unbiased at every theta.

        Raises:
            TypeError: Under `jit` or another transformation.
        """
        _require_concrete("tune", "Tune first, and use the result inside", theta, key, args, self)
        return tuned(self, theta, key, args)

    def map(self, f: Callable[[PyTree], PyTree]) -> "Statistic":
        """The statistic `f(value)`, such as a ratio of two means, with error bars of its own.

        The bias of order 1 / n_samples that f's curvature brings is taken out. For a sum of squares
        of means none is left, in the value or its derivatives, so it can come out below zero.

        Args:
            f: A continuous JAX function of the whole value, with the axes of any `at` or `level`.
                It may return an array or a pytree.

        Returns:
            A `Statistic` that is differentiable in theta only. Where f divides by a number that
            cannot be told from zero, it warns and its standard error is infinite.

        Raises:
            ModelError: When it is called, if f jumps.

        Examples:
            >>> moments = glr.expectation(lambda t, z: (t * z, (t * z) ** 2), glr.Normal())
            >>> deviation = moments.map(lambda m: jnp.sqrt(m[1] - m[0] ** 2))
            >>> round(float(deviation.estimate(2.0, jax.random.key(0)).value), 2)
            2.0
        """
        if not callable(f):
            raise TypeError(f"f must be a function of the statistic's value, but is {f!r}.")
        inner = self._with(n_samples=max(self.options.n_samples, 2))  # One run shows no bias.
        if isinstance(inner, Mapped):
            inner, f = inner.unmapped, Partial(composed, f, inner.f)
        return MappedStatistic(**shared_fields(inner), point=None, inner=inner, f=f)

    def _estimate(
        self, wrt: Wrt, tolerance: Tolerance, theta: PyTree, key: PRNGKeyArray, args: tuple
    ) -> Estimate:
        request = Request((wrt,), True)
        if not tolerance.is_set:
            return call(self, request, theta, key, args)[0]
        _require_concrete("A tolerance", "Inside, set n_samples instead", theta, key, args, self)

        def estimate(n_samples: int, ledger: Ledger) -> Estimate:
            stat = self._with(n_samples=n_samples)._for_any_size(least=2)
            return call(stat, request, theta, key, args, ledger)[0]

        with jax.debug_key_reuse(False):
            return sample_until(tolerance, self.options, estimate)


class MappedStatistic(Mapped, Statistic):
    """What `Statistic.map` returns."""


def _require_concrete(subject: str, remedy: str, *arguments: PyTree) -> None:
    if not is_concrete(opened(arguments)):
        raise TypeError(
            f"{subject} needs concrete values, but was used under jit, vmap or grad. {remedy}."
        )
