"""Expectations, and their gradients as plain functions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..._average import Noisy
from ..._methods import AbstractMethod, Model, Wrt, flatten
from ..._samplers import AbstractSampler
from ..arguments import partition
from ..driver.calling import call
from ..kernel.binding import Binding, unless_nan
from ..kernel.computing import Request
from ..kernel.moments import Moments
from ..kernel.unseen import guarded
from ..options import DEFAULT_SAMPLES, Options, or_key
from ..rare.pilot import Pilot, Search
from .statistic import Statistic


class Expectation(Statistic):
    phi: Callable[[PyTree], PyTree] | None
    _streams: ClassVar[bool] = True

    def _definition(self, result: PyTree) -> PyTree:
        return self.phi and jax.tree.map(jnp.asarray, self.phi(result))

    def _shaped_like(self, result: PyTree) -> PyTree:
        return result if self.phi is None else self._definition(result)

    def _from_runs(self, results: PyTree) -> Noisy:
        return Noisy.of_runs(jax.vmap(lambda y: flatten(self._shaped_like(y))[None])(results))

    def _shapes(self, binding: Binding) -> PyTree:
        g, phi = binding.bind(self.fn), self.phi
        return (
            binding.shapes("fn", g) if phi is None else binding.shapes("phi", lambda *a: phi(g(*a)))
        )

    def _model(self, binding: Binding) -> Model:
        g, phi = binding.bind(self.fn), self.phi
        if phi is None:
            return binding.model(lambda params, x: flatten(g(params, x)))

        def checked(y: PyTree) -> Array:
            return unless_nan(flatten(y), flatten(phi(y)))

        return binding.model(lambda params, x: checked(g(params, x)), g=g, phi=checked)

    def _may_be_rare(self, point: Any) -> bool:
        return self.phi is None

    def _watched(self, binding: Binding) -> Model:
        return self._model(binding)

    def _searches(self, pilot: Pilot, points: np.ndarray) -> list[Search]:
        return pilot.of_mean()

    def _derivative(self, binding: Binding, moments: Moments, wrt: Wrt, errors: bool) -> Noisy:
        model = self._model(binding)
        mean = moments.mean(model, wrt)
        return guarded(moments, model, wrt, mean) if errors else mean


def expectation(
    fn: Callable[..., PyTree],
    inputs: Any = None,
    *,
    phi: Callable[[PyTree], PyTree] | None = None,
    method: AbstractMethod | None = None,
    sampler: AbstractSampler | None = None,
    n_samples: float = DEFAULT_SAMPLES,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    max_steps: int | None = None,
) -> Statistic:
    """The mean of `fn(theta, x, *args)`, or of `phi` of it, for x drawn from `inputs`.

    Its derivatives in theta count the jumps of `fn`, which `jax.grad` of an average leaves out.

    Args:
        fn: One run of the simulation, in plain JAX. It may return an array or a pytree.
        inputs: What x is. By default a fresh random key. Otherwise a distribution, a pytree of
            independent ones and `Key`s, or a function from theta to either.
        phi: A function of fn's result that is only ever evaluated. Then fn should be smooth.
        method: How to take derivatives. By default the library chooses.
        sampler: `Sobol()`, the default, or `MonteCarlo()` or `Lattice()`.
        n_samples: The runs, all replicates together.
        batch_size: At most about this many runs are in memory at once. The draws stay the same.
        mesh: Devices to share the runs among. The draws stay the same.
        progress: Whether to show a progress bar.
        max_steps: The most steps of a `while_loop`. By default that is found from trial runs, and
            raised as needed. A run that needs more is an error, and is never cut short.

    Returns:
        A `Statistic`, whose value is shaped like the result of `fn` or `phi`.

    Raises:
        TypeError: If `fn` or `phi` is no function, or an option is of the wrong kind.
        ValueError: If a count is not a positive whole number.

    Examples:
        >>> stat = glr.expectation(lambda t, key: jax.random.normal(key) > t)
        >>> round(float(stat.estimate_grad(0.0, jax.random.key(0)).value), 3)
        -0.399
    """
    if phi is not None and not callable(phi):
        raise TypeError(f"phi must be a function of fn's result, or None, but is {phi!r}.")
    options = Options.checked(method, sampler, n_samples, batch_size, mesh, progress, max_steps)
    return Expectation(fn, or_key(inputs), options, None, phi)


def _gradient(stat: Statistic, theta: PyTree, key: PRNGKeyArray, *args: Any) -> PyTree:
    return call(stat, Request((("theta",),), False), theta, key, args)[0]


def _value_and_gradient(stat: Statistic, theta: PyTree, key: PRNGKeyArray, *args: Any) -> tuple:
    return tuple(call(stat, Request(((), ("theta",)), False), theta, key, args))


def _pair(returned: Any) -> tuple:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError(
            f"With has_aux=True fn must return a pair (result, aux), but returned {returned!r}."
        )
    return tuple(returned)


def _result(fn: Callable, *arguments: Any) -> PyTree:
    return _pair(fn(*arguments))[0]


def _finite_parts(fn: Callable, *arguments: Any) -> PyTree:
    """fn's numbers, each as its finite part and whether it is +inf or -inf. A NaN is both."""

    def parts(leaf: Any) -> Array:
        x = jnp.asarray(leaf, float)
        return jnp.stack([jnp.where(jnp.isfinite(x), x, 0), ~(x < jnp.inf), ~(x > -jnp.inf)])

    # The result is kept, so that a simulator makes the same draws as it does for the gradient.
    return jax.tree.map(parts, _pair(fn(*arguments)))


@jax.jit
def _joined(parts: Array) -> Array:
    return parts[0] + jnp.where(parts[1] > 0, jnp.inf, 0) - jnp.where(parts[2] > 0, jnp.inf, 0)


def _with_aux(
    both: bool, stat: Statistic, aux: Statistic, theta: PyTree, key: PRNGKeyArray, *args: Any
) -> tuple:
    found = (_value_and_gradient if both else _gradient)(stat, theta, key, *args)
    floats, rest = partition(theta)
    parts = aux(rest(jax.lax.stop_gradient(floats)), jax.random.clone(key), *args)[1]
    mean = jax.tree.map(_joined, parts)
    return ((found[0], mean), found[1]) if both else (found, mean)


def _transformed(both: bool, fn: Callable, inputs: Any, has_aux: bool, options: dict) -> Callable:
    stat = expectation(fn, inputs, **options)
    if not has_aux:
        return Partial(_value_and_gradient if both else _gradient, stat)
    # Aux has a statistic of its own, a plain average, so no estimator ever reads it.
    shared = {name: value for name, value in options.items() if name not in ("phi", "method")}
    aux = expectation(Partial(_finite_parts, fn), inputs, **shared)
    stat = dataclasses.replace(stat, fn=Partial(_result, fn))
    return Partial(functools.partial(_with_aux, both), stat, aux)


def glr_grad(
    fn: Callable[..., PyTree], inputs: Any = None, *, has_aux: bool = False, **options: Any
) -> Callable[..., PyTree]:
    """Like `jax.grad`, for the mean of a simulation that may jump.

    Args:
        fn: One run of the simulation, `fn(theta, x, *args)`.
        inputs: What x is: by default a fresh random key.
        has_aux: Whether fn returns a pair `(result, aux)`. Aux is averaged, and not differentiated.
        **options: Those of `expectation`.

    Returns:
        A function `(theta, key, *args) -> gradient`. The gradient is shaped like theta, with None
        for the leaves that are not floating. With `has_aux` it gives `(gradient, mean of aux)`.

    Raises:
        ModelError: When that function is called, if the model cannot be differentiated.

    Examples:
        >>> grad = glr.glr_grad(lambda t, key: jax.random.normal(key) > t)
        >>> round(float(grad(0.0, jax.random.key(0))), 3)
        -0.399
    """
    return _transformed(False, fn, inputs, has_aux, options)


def glr_value_and_grad(
    fn: Callable[..., PyTree], inputs: Any = None, *, has_aux: bool = False, **options: Any
) -> Callable[..., tuple]:
    """Like `jax.value_and_grad`, for the mean of a simulation that may jump.

    Args:
        fn: One run of the simulation, `fn(theta, x, *args)`.
        inputs: What x is: by default a fresh random key.
        has_aux: Whether fn returns a pair `(result, aux)`. Aux is averaged, and not differentiated.
        **options: Those of `expectation`.

    Returns:
        A function `(theta, key, *args) -> (value, gradient)`. Both come from the same draws.
        With `has_aux` it gives `((value, mean of aux), gradient)`.

    Raises:
        ModelError: When that function is called, if the model cannot be differentiated.

    Examples:
        >>> both = glr.glr_value_and_grad(lambda t, z: (t * z) ** 2, glr.Normal())
        >>> [round(float(x), 1) for x in both(3.0, jax.random.key(0))]
        [9.0, 6.0]
    """
    return _transformed(True, fn, inputs, has_aux, options)
