"""Distributions on the integers."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float, Int

from .base import AbstractTwoTailed
from .gaussian import normal_quantile
from .numerics import LOG_SQRT_2PI, aligned, exp_excess, log_tail, polynomial, stirling_error
from .parameters import Parameter, Rule, Shape, draw_shape

_SIGMOID = "If it is being optimized, project it or write it as the sigmoid of a free parameter."
_LARGEST_COUNT = 2.0**31 - 128


class Bernoulli(AbstractTwoTailed):
    """1 with probability `probs`, and otherwise 0."""

    probs: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    discrete: ClassVar[bool] = True
    _rules: ClassVar[tuple[Rule, ...]] = (
        Rule(("probs",), lambda xp, p: (p >= 0) & (p <= 1), "lie in [0, 1]", _SIGMOID),
    )

    def __init__(self, probs: Parameter = 0.5, *, shape: Shape = ()):
        (self.probs,) = self._checked(probs=probs)
        self.shape = self._shaped(shape, self.probs)

    def from_uniform(self, u: Array, uc: Array) -> Array:
        u, uc, p = aligned(u, uc, self.probs)
        return jnp.where(p < 0.5, uc < p, u > 1 - p).astype(int)

    def cdf(self, x: ArrayLike) -> Array:
        x, p = aligned(x, self.probs)
        return jnp.where(x < 0, 0.0, jnp.where(x < 1, 1 - p, 1.0))

    def log_prob(self, x: ArrayLike) -> Array:
        x, p = aligned(x, self.probs)
        value = jnp.log(jnp.where(x == 1, p, 1.0)) + jnp.log1p(-jnp.where(x == 0, p, 0.0))
        return jnp.where((x == 0) | (x == 1), value, -jnp.inf)


class Categorical(AbstractTwoTailed):
    """k = 0, 1, ... with probability `probs[..., k]`, divided by the sum over that last axis."""

    probs: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    discrete: ClassVar[bool] = True
    _rules: ClassVar[tuple[Rule, ...]] = (
        Rule(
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

    def cdf(self, x: ArrayLike) -> Array:
        (x,), last = aligned(x), self.probs.shape[-1] - 1
        value = lookup(jnp.cumsum(self._masses(), axis=-1), jnp.clip(x, 0, last).astype(int))
        x, value = aligned(x, value)
        return jnp.where(x < 0, 0.0, jnp.where(x >= last, 1.0, value))

    def log_prob(self, x: ArrayLike) -> Array:
        x, masses = aligned(x)[0], self._masses()
        size = masses.shape[-1]
        if size <= 32:  # The transpose of a sum of selections is faster than that of a gather.
            k, categories, masses = aligned(x[..., None], jnp.arange(size), masses)
            mass = jnp.sum(jnp.where(k == categories, masses, 0.0), axis=-1)
        else:
            mass = lookup(masses, jnp.clip(x, 0, size - 1).astype(int))
        x, mass = aligned(x, mass)
        possible = _is_count(x) & (x < size) & (mass != 0)
        return jnp.where(possible, jnp.log(jnp.where(possible, mass, 1.0)), -jnp.inf)

    def _masses(self) -> Array:
        return self.probs / jnp.sum(self.probs, axis=-1, keepdims=True)


class Geometric(AbstractTwoTailed):
    """The number of trials up to the first success: P(k) = probs (1 - probs)^(k - 1), k >= 1."""

    probs: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    discrete: ClassVar[bool] = True
    _rules: ClassVar[tuple[Rule, ...]] = (
        Rule(("probs",), lambda xp, p: (p > 0) & (p <= 1), "lie in (0, 1]", _SIGMOID),
    )

    def __init__(self, probs: Parameter = 0.5, *, shape: Shape = ()):
        (self.probs,) = self._checked(probs=probs)
        self.shape = self._shaped(shape, self.probs)

    def from_uniform(self, u: Array, uc: Array) -> Array:
        u, uc, p = aligned(u, uc, self.probs)
        trials = jnp.where(p == 1, 1.0, jnp.ceil(log_tail(uc, u) / jnp.log1p(-p)))
        return jnp.clip(trials, 1, _LARGEST_COUNT).astype(int)

    def cdf(self, x: ArrayLike) -> Array:
        x, p = aligned(x, self.probs)
        return jnp.where(x < 1, 0.0, -jnp.expm1(jnp.floor(jnp.maximum(x, 1)) * jnp.log1p(-p)))

    def log_prob(self, x: ArrayLike) -> Array:
        x, p = aligned(x, self.probs)
        failures = (x - 1) * jnp.log1p(-jnp.where(p == 1, 0.0, p))
        possible = _is_count(x - 1) & ((p != 1) | (x == 1))
        return jnp.where(possible, jnp.log(p) + failures, -jnp.inf)


class Poisson(AbstractTwoTailed):
    """P(k) = rate^k exp(-rate) / k! for k >= 0."""

    rate: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    discrete: ClassVar[bool] = True
    _rules: ClassVar[tuple[Rule, ...]] = (
        Rule(
            ("rate",),
            lambda xp, rate: (rate > 0) & (rate <= 1e9),
            "be positive and at most 1e9",
            "If it is being optimized, project it or write it as the exp of a free parameter.",
        ),
    )

    def __init__(self, rate: Parameter = 1.0, *, shape: Shape = ()):
        (self.rate,) = self._checked(rate=rate)
        self.shape = self._shaped(shape, self.rate)

    def from_uniform(self, u: Array, uc: Array) -> Array:
        # Up to a rate of 320, the first 512 masses hold all but 1e-22 of the probability.
        counts, rates = aligned(jnp.arange(512), self.rate[..., None])
        tabulated = search(jnp.exp(_poisson_log_mass(counts, rates)), u, uc)
        # Above it, Giles's expansion of the inverse incomplete gamma function in 1 / sqrt(rate)
        # misplaces the steps of the cdf by about 1e-6 of a count, and 1e-3 at six deviations.
        z, rate = aligned(jnp.clip(normal_quantile(u, uc), -15, 15), self.rate)
        root, whole, zz = jnp.sqrt(rate), jnp.floor(rate), z * z
        terms = [1 / 3 + zz / 6, -z * (2 + zz) / 72, polynomial([-8 / 405, 7 / 810, 1 / 270], zz)]
        offset = jnp.floor(rate - whole + root * z + polynomial(terms, 1 / root))
        return jnp.where(rate <= 320, tabulated, whole.astype(int) + offset.astype(int))

    def cdf(self, x: ArrayLike) -> Array:
        x, rate = aligned(x, self.rate)
        count = jnp.floor(jnp.clip(x, 0, _LARGEST_COUNT))
        return jnp.where(x < 0, 0.0, special.gammaincc(count + 1, rate))

    def log_prob(self, x: ArrayLike) -> Array:
        x, rate = aligned(x, self.rate)
        return jnp.where(_is_count(x), _poisson_log_mass(x, rate), -jnp.inf)


def _poisson_log_mass(k: Array, rate: Array) -> Array:
    # Loader's saddle point form, in which no large terms cancel.
    n = jnp.where(k > 0, k, 1.0)
    constant = 0.5 * jnp.log(n) + LOG_SQRT_2PI + stirling_error(n)
    return jnp.where(k > 0, -n * exp_excess(jnp.log(rate / n)) - constant, -rate)


def _is_count(x: Array) -> Array:
    return (x >= 0) & (x == jnp.floor(x)) & (x < jnp.inf)


def lookup(table: Float[Array, "*batch size"], index: Int[Array, "..."]) -> Array:
    """`table[..., index]`, with the leading axes of `table` broadcast against `index`."""
    batch, size = table.shape[:-1], table.shape[-1]
    if batch:
        starts = jnp.arange(0, table.size, size, dtype=index.dtype).reshape(batch)
        index = jnp.add(*jnp.broadcast_arrays(starts, index))
    return table.reshape(-1).at[index].get(mode="clip", wrap_negative_indices=False)


def search(masses: Float[Array, "*batch size"], u: Array, uc: Array) -> Int[Array, "..."]:
    """The least k with masses[0] + ... + masses[k] >= u, summing from the nearer end."""
    size = masses.shape[-1]
    u, uc, _ = jnp.broadcast_arrays(u, uc, masses[..., 0])
    # The answer exceeds k when P(X <= k) < u, or equally when -P(X > k) < -uc.
    below = jnp.cumsum(masses, axis=-1)
    above = jnp.cumsum(masses[..., ::-1], axis=-1)[..., ::-1]
    table = jnp.concatenate([below, -above[..., 1:], jnp.zeros_like(above[..., :1])], axis=-1)
    start, level = jnp.where(u < uc, 0, size), jnp.where(u < uc, u, -uc)
    k = jnp.zeros(u.shape, int)
    for bit in reversed(range((size - 1).bit_length())):
        passed = lookup(table, start + jnp.minimum(k + 2**bit, size) - 1) < level
        k = jnp.where(passed, k + 2**bit, k)
    return k
