"""NumPyro distributions that have no equivalent here, used through their own methods."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool

from .base import AbstractDistribution
from .numerics import floating, pinned, smooth

_REMEDY = "Subclass glr.AbstractDistribution, or transform a built-in input inside the model."


def is_numpyro(x: object) -> bool:
    return any(numpyro_name(base) == "Distribution" for base in type(x).__mro__)


def numpyro_name(cls: type) -> str | None:
    """The name of a class of NumPyro's own. A user's subclass may have changed any method."""
    return cls.__name__ if cls.__module__.startswith("numpyro.") else None


def wrap(source: Any, shape: tuple[int, ...]) -> AbstractDistribution:
    """A scalar NumPyro distribution as one of ours, or a ValueError if it cannot serve."""
    name = type(source).__name__
    if source.support.is_discrete:
        raise ValueError(
            f"`inputs` holds NumPyro's {name}, which is discrete and has no usable `icdf`. "
            "Pass its probabilities to glr.Categorical, or subclass glr.AbstractDistribution."
        )
    # Validation counts a boundary as outside the support. It is turned off in a copy.
    source = jax.tree.map(lambda leaf: leaf, source)
    for part in _nested(source):
        part._validate_args = False
    try:
        jax.eval_shape(lambda: source.icdf(jnp.full(source.batch_shape, 0.5)))
    except (NotImplementedError, ImportError) as error:
        raise ValueError(
            f"`inputs` holds NumPyro's {name}, which has no usable `icdf`. {_REMEDY}"
        ) from error
    wrapped = _Wrapped(source, shape)
    for message, violated in wrapped.violations().items():
        if not isinstance(violated, Tracer) and violated:
            raise ValueError(message)
    return wrapped


class _Wrapped(AbstractDistribution):
    source: Any
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, source: Any, shape: tuple[int, ...]):
        self.source, self.shape = source, shape

    @smooth
    def icdf(self, u: ArrayLike) -> Array:
        u, low, high = self._with_bounds(u)
        # Formulas with abs or sign, such as Laplace's, have a false slope of 0 at exactly 1/2.
        x = self.source.icdf(pinned(u, jnp.where(u == 0.5, u + jnp.finfo(u.dtype).eps, u)))
        value = jnp.clip(self.source.icdf(u), low, high)
        return pinned(x, jnp.where(u == 0, low, jnp.where(u == 1, high, value)))

    def log_prob(self, x: ArrayLike) -> Array:
        x, low, high = self._with_bounds(x)
        outside = (x < low) | (x > high) | jnp.isinf(x)
        value = self.source.log_prob(jnp.where(outside, self.icdf(0.5), x))
        return jnp.where(outside, -jnp.inf, value)

    def violations(self) -> dict[str, Bool[Array, ""]]:
        found = {}
        for part in _nested(self.source):
            for name, rule in part.arg_constraints.items():
                if name in vars(part) and "Dependent" not in type(rule).__name__:
                    message = (
                        f"NumPyro's {type(part).__name__}: `{name}` must meet its constraint, "
                        f"{type(rule).__name__.strip('_')}. If it is being optimized, project it."
                    )
                    broken = ~jnp.all(rule(jnp.asarray(vars(part)[name])))
                    found[message] = found.get(message, False) | broken
        _, low, high = self._with_bounds(0.0)
        message = (
            f"`inputs` holds NumPyro's {type(self.source).__name__}, whose density is NaN at an "
            f"end of its support, where the boundary terms need it. {_REMEDY}"
        )
        return found | {message: jnp.any(jnp.isnan(self.log_prob(jnp.stack([low, high]))))}

    def _with_bounds(self, x: ArrayLike) -> tuple[Array, Array, Array]:
        """`x` and the ends of the support, in one shape."""
        # The declared support of a transformed distribution can be too wide, so the ends come from
        # the quantile function, unless rounding has taken that over the pole of a tangent.
        x, source = floating(x), jax.lax.stop_gradient(self.source)
        low, median, high = (source.icdf(jnp.full(source.batch_shape, u)) for u in (0.0, 0.5, 1.0))
        low, high = (
            jnp.where(low <= median, low, -jnp.inf),
            jnp.where(high >= median, high, jnp.inf),
        )
        x, low, high = jnp.broadcast_arrays(x, low, high)
        return x, low, high


def _nested(d: Any) -> list[Any]:
    """`d` and the distributions that it is built from."""
    return [d, *(part for x in vars(d).values() if is_numpyro(x) for part in _nested(x))]
