"""What every statistic offers."""

from collections.abc import Callable
from typing import Any

from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray, PyTree

from .._average import Estimate
from .calling import call
from .computing import Request
from .mapped import Mapped, composed, shared_fields
from .quantity import Quantity


class Statistic(Quantity):
    """A property of a simulation's output, as a function of theta that JAX can differentiate.

    Made by `expectation`, `cdf`, `density`, `quantile`, `cvar`, `distortion_risk` and
    `conditional_expectation`. It is an immutable Equinox module, and every call is compiled.

    All four ways to call it take the parameters `theta`, which may be any pytree; one random
    `key`; and any further arguments of the model, which are traced but not differentiated.

    Like a function under `jax.jit`, a statistic reads the globals and attributes that its model
    uses once for each kind of call, and then keeps them. Build a new one to see new values.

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

    def estimate(self, theta: PyTree, key: PRNGKeyArray, *args: Any) -> Estimate:
        """The value, with its standard error."""
        return call(self, Request(((),), True), theta, key, args)[0]

    def estimate_grad(self, theta: PyTree, key: PRNGKeyArray, *args: Any) -> Estimate:
        """The derivative in theta with its standard error, shaped as by `jax.jacobian`."""
        return call(self, Request((("theta",),), True), theta, key, args)[0]

    def estimate_hessian(self, theta: PyTree, key: PRNGKeyArray, *args: Any) -> Estimate:
        """The second derivative in theta with its standard error, shaped as by `jax.hessian`."""
        return call(self, Request((("theta", "theta"),), True), theta, key, args)[0]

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


class MappedStatistic(Mapped, Statistic):
    """What `Statistic.map` returns."""
