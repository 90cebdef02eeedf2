"""The user's functions, bound to one call's theta and data."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, PyTree

from .._errors import Fault, Faults, ModelError
from .._inputs import is_input, smooth
from .._methods import Model
from .._switches import Params

MOST_INPUTS = 1_000_000


class Binding:
    """`theta_of(leaves)` is the user's theta with these floating leaves."""

    def __init__(self, inputs: Any, theta_of: Callable[[list], PyTree], leaves: list, args: tuple):
        self._theta_of, self._args = theta_of, args
        self.params: Params = {"theta": leaves}
        self.varies = callable(inputs) and not is_input(inputs)
        self.inputs = lambda params: inputs(theta_of(params["theta"])) if self.varies else inputs
        self.blank = self.model(lambda params, x: jnp.zeros(1))
        if self.blank.layout.dim > MOST_INPUTS:
            raise ModelError(
                f"inputs has {self.blank.layout.dim:,} variables in one run; the limit is "
                f"{MOST_INPUTS:,}. Describe a single run, and leave the repetitions to n_samples."
            )
        if not self.blank.layout.dim:
            raise ValueError(
                f"inputs must hold a distribution, but is {inputs!r}. Pass one like glr.Normal()."
            )

    def model(
        self, outcome: Callable[[Params, PyTree], Array], extra: Params | None = None, **rest: Any
    ) -> Model:
        return Model(self.params | (extra or {}), self.inputs, outcome, self.varies, **rest)

    def bind(self, fn: Callable[..., PyTree]) -> Callable[[Params, PyTree], PyTree]:
        return lambda params, x: fn(self._theta_of(params["theta"]), x, *self._args)

    @property
    def violations(self) -> Faults:
        rules = [rule for leaf in self.blank.layout.inputs for rule in leaf.violations().items()]
        faults: Faults = {}
        for message, broken in rules:
            faults[Fault(message)] = faults.get(Fault(message), jnp.asarray(False)) | broken
        return faults

    def shapes(self, name: str, fn: Callable[[Params, PyTree], PyTree]) -> PyTree:
        """What `fn` returns. No derivative may come in through anything that it closes over."""

        def run(params: Params, sample: Any) -> PyTree:
            result = fn(params, self.blank.draw(params, sample))
            if not jax.tree.leaves(result):
                raise TypeError(f"{name} must return a number or arrays, but returned {result!r}.")
            return jax.tree.map(jnp.asarray, result)

        closed, shapes = jax.make_jaxpr(run, return_shape=True)(self.params, self.blank.example)
        if any(jnp.issubdtype(s.dtype, jnp.complexfloating) for s in jax.tree.leaves(shapes)):
            raise TypeError(f"{name} must be real, but is complex. Return `(y.real, y.imag)`.")
        sealed([const for const in closed.consts if isinstance(const, Tracer)])
        return shapes

    def scalar(self, name: str, fn: Callable[..., PyTree]) -> Callable[[Params, PyTree], Array]:
        bound = self.bind(fn)
        shapes = self.shapes(name, bound)
        if [math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes)] != [1]:
            found = jax.tree.map(lambda leaf: leaf.shape, shapes)
            raise ModelError(
                f"{name} must return one scalar for this statistic, but returns shape {found}. "
                "Return a single number, and make one statistic for each."
            )
        return lambda params, x: jnp.asarray(jax.tree.leaves(bound(params, x))[0], float).reshape(
            ()
        )


@smooth
def unless_nan(source: Array, result: Array) -> Array:
    """`result`, or NaN if `source` has one: a comparison would swallow it."""
    return jnp.where(jnp.isnan(source).any(), jnp.nan, result)


def not_differentiable() -> ModelError:
    return ModelError(
        "A statistic is differentiable in theta, `at` and `level` only, but a derivative came in "
        "through its data, its distributions or a variable that a function closes over. Move that "
        "value into theta (`inputs` may be a function of theta), or stop_gradient it."
    )


@jax.custom_jvp
def sealed(values: list[Array]) -> list[Array]:
    return values


@sealed.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise not_differentiable()
