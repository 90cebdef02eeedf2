"""Distributions on the integers."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..base import AbstractTwoTailed
from ..numerics import aligned, log_tail
from ..parameters import Parameter, Requirement, Shape, draw_shape
from ..tables.searching import lookup, search

_SIGMOID = "If it is being optimized, project it or write it as the sigmoid of a free parameter."
_LARGEST_COUNT = 2.0**31 - 128  # The largest float32 that fits an int32.
_FEW_CATEGORIES = 32


class Bernoulli(AbstractTwoTailed):
    """The Bernoulli distribution.

    It is 1 with probability `probs`, and otherwise 0. Draws are integers, and derivatives in
    `probs` come from the score function.

    Args:
        probs: The probability of a 1.
        shape: The shape of one draw, broadcast with the parameters. Its elements are independent.

    Raises:
        ValueError: If `probs` is outside [0, 1], or the shapes do not broadcast.

    Examples:
        >>> round(float(glr.Bernoulli(0.3).cdf(0)), 3)
        0.7
    """

    probs: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    discrete: ClassVar[bool] = True
    _rules: ClassVar[tuple[Requirement, ...]] = (
        Requirement(("probs",), lambda xp, p: (p >= 0) & (p <= 1), "lie in [0, 1]", _SIGMOID),
    )

    def __init__(self, probs: Parameter = 0.5, *, shape: Shape = ()):
        (self.probs,) = self._checked(probs=probs)
        self.shape = self._shaped(shape, self.probs)

    def from_uniform(self, u: Array, uc: Array) -> Array:
        u, uc, p = aligned(u, uc, self.probs)
        # Both tests say u > 1 - p. Each is used where its sides are not rounded.
        return jnp.where(p < 0.5, uc < p, u > 1 - p).astype(int)

    def impossible(self) -> Array:
        return jnp.where(self.probs == 0, self.probs, jnp.where(self.probs == 1, 1 - self.probs, 0))

    def cdf(self, x: ArrayLike) -> Array:
        x, p = aligned(x, self.probs)
        return jnp.where(x < 0, 0.0, jnp.where(x < 1, 1 - p, 1.0))

    def log_prob(self, x: ArrayLike) -> Array:
        x, p = aligned(x, self.probs)
        value = jnp.log(jnp.where(x == 1, p, 1.0)) + jnp.log1p(-jnp.where(x == 0, p, 0.0))
        return jnp.where((x == 0) | (x == 1), value, -jnp.inf)


class Categorical(AbstractTwoTailed):
    """A choice among finitely many categories, numbered from 0.

    `P(k) = probs[..., k] / probs.sum(-1)`. Draws are integers, and derivatives in `probs` come from
    the score function.

    Args:
        probs: The weights of the categories, along the last axis, which is not an axis of the draw.
            They need not add up to 1.
        shape: The shape of one draw, broadcast with the parameters. Its elements are independent.

    Raises:
        ValueError: If `probs` is a scalar, a weight is negative or not finite, all are zero, or the
            shapes do not broadcast.

    Examples:
        >>> round(float(glr.Categorical([1.0, 2.0, 1.0]).cdf(1)), 3)
        0.75
    """

    probs: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    discrete: ClassVar[bool] = True
    _rules: ClassVar[tuple[Requirement, ...]] = (
        Requirement(
            ("probs",),
            lambda xp, p: xp.all((p >= 0) & xp.isfinite(p)) & xp.all(xp.atleast_1d(p).sum(-1) > 0),
            "be finite, not negative and not all zero",
            "If they are logits, pass `jax.nn.softmax(logits)`.",
        ),
    )

    def __init__(self, probs: Parameter, *, shape: Shape = ()):
        (self.probs,) = self._checked(probs=probs)
        if self.probs.ndim == 0:
            raise ValueError(
                "Categorical: `probs` must have a last axis of categories, but got a scalar. "
                "For two outcomes, use Bernoulli."
            )
        self.shape = draw_shape("Categorical", shape, self.probs.shape[:-1])

    def from_uniform(self, u: Array, uc: Array) -> Array:
        return search(self._masses(), u, uc)

    def impossible(self) -> Array:
        return jnp.where(self.probs == 0, self.probs, 0)

    def cdf(self, x: ArrayLike) -> Array:
        (x,), last = aligned(x), self.probs.shape[-1] - 1
        value = lookup(jnp.cumsum(self._masses(), axis=-1), jnp.clip(x, 0, last).astype(int))
        x, value = aligned(x, value)
        return jnp.where(x < 0, 0.0, jnp.where(x >= last, 1.0, value))

    def log_prob(self, x: ArrayLike) -> Array:
        x, masses = aligned(x)[0], self._masses()
        size = masses.shape[-1]
        if size <= _FEW_CATEGORIES:
            # The transpose of a sum of selections is faster than that of a gather.
            k, categories, masses = aligned(x[..., None], jnp.arange(size), masses)
            mass = jnp.sum(jnp.where(k == categories, masses, 0.0), axis=-1)
        else:
            mass = lookup(masses, jnp.clip(x, 0, size - 1).astype(int))
        x, mass = aligned(x, mass)
        possible = is_count(x) & (x < size) & (mass != 0)
        return jnp.where(possible, jnp.log(jnp.where(possible, mass, 1.0)), -jnp.inf)

    def _masses(self) -> Array:
        return self.probs / jnp.sum(self.probs, axis=-1, keepdims=True)


class Geometric(AbstractTwoTailed):
    """The number of trials up to and including the first success.

    `P(k) = probs * (1 - probs)**(k - 1)` for `k >= 1`, as in SciPy. NumPyro's `Geometric` counts
    the failures, which are one fewer. Draws are integers, and derivatives in `probs` come from the
    score function.

    Args:
        probs: The probability of success in each trial.
        shape: The shape of one draw, broadcast with the parameters. Its elements are independent.

    Raises:
        ValueError: If `probs` is outside (0, 1], or the shapes do not broadcast.

    Examples:
        >>> round(float(glr.Geometric(0.5).cdf(2)), 3)
        0.75
    """

    probs: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    discrete: ClassVar[bool] = True
    _rules: ClassVar[tuple[Requirement, ...]] = (
        Requirement(("probs",), lambda xp, p: (p > 0) & (p <= 1), "lie in (0, 1]", _SIGMOID),
    )

    def __init__(self, probs: Parameter = 0.5, *, shape: Shape = ()):
        (self.probs,) = self._checked(probs=probs)
        self.shape = self._shaped(shape, self.probs)

    def from_uniform(self, u: Array, uc: Array) -> Array:
        u, uc, p = aligned(u, uc, self.probs)
        trials = jnp.where(p == 1, 1.0, jnp.ceil(log_tail(uc, u) / jnp.log1p(-p)))
        return jnp.clip(trials, 1, _LARGEST_COUNT).astype(int)

    def impossible(self) -> Array:
        return jnp.where(self.probs == 1, 1 - self.probs, 0)

    def cdf(self, x: ArrayLike) -> Array:
        x, p = aligned(x, self.probs)
        return jnp.where(x < 1, 0.0, -jnp.expm1(jnp.floor(jnp.maximum(x, 1)) * jnp.log1p(-p)))

    def log_prob(self, x: ArrayLike) -> Array:
        x, p = aligned(x, self.probs)
        failures = (x - 1) * jnp.log1p(-jnp.where(p == 1, 0.0, p))
        possible = is_count(x - 1) & ((p != 1) | (x == 1))
        return jnp.where(possible, jnp.log(p) + failures, -jnp.inf)


def is_count(x: Array) -> Array:
    return (x >= 0) & (x == jnp.floor(x)) & (x < jnp.inf)
