"""NumPyro distributions that have no equivalent here, used through their own methods."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool

from ..base import AbstractDistribution, AbstractInput
from ..numerics import common_floats, pinned, smooth

_REMEDY = "Subclass glr.AbstractDistribution, or transform a built-in input inside the model."


def is_numpyro(x: object) -> bool:
    return any(numpyro_name(base) == "Distribution" for base in type(x).__mro__)


def numpyro_name(cls: type) -> str | None:
    """The name of a class of NumPyro's own. A user's subclass may have changed any method."""
    return cls.__name__ if cls.__module__.startswith("numpyro.") else None


def wrap(source: Any, shape: tuple[int, ...]) -> AbstractInput:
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
    return validated(_Wrapped(source, shape))


def validated(source: AbstractInput) -> AbstractInput:
    """`source`, or a ValueError if its parameters are known already and are invalid."""
    for message, violated in source.violations().items():
        if not isinstance(violated, Tracer) and violated:
            raise ValueError(message)
    return source


def broken_constraints(source: Any) -> dict[str, Bool[Array, ""]]:
    """A message for each constraint on a NumPyro distribution, with whether it is broken."""
    found = {}
    for part in _nested(source):
        for name, constraint in part.arg_constraints.items():
            if name in vars(part) and not _is_dependent(constraint):
                message = (
                    f"NumPyro's {type(part).__name__}: `{name}` must meet its constraint, "
                    f"{type(constraint).__name__.strip('_')}. If it is being optimized, project it."
                )
                broken = ~jnp.all(constraint(jnp.asarray(vars(part)[name])))
                found[message] = found.get(message, False) | broken
    return found


def _is_dependent(constraint: Any) -> bool:
    """Whether the constraint is NumPyro's placeholder for one that cannot be checked alone."""
    from numpyro.distributions import constraints  # The user has imported it by now.

    return constraints.is_dependent(constraint)


class _Wrapped(AbstractDistribution):
    source: Any
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, source: Any, shape: tuple[int, ...]):
        self.source, self.shape = source, shape

    def icdf(self, u: ArrayLike) -> Array:
        # Only our own guards are marked smooth. The foreign formula may have kinks, as Laplace's
        # has at its median, and is read for them like the model itself.
        u, low, high = self._with_bounds(u)
        return _within_support(self.source.icdf(_off_centre(u)), u, low, high)

    def log_prob(self, x: ArrayLike) -> Array:
        x, low, high = self._with_bounds(x)
        outside = (x < low) | (x > high) | jnp.isinf(x)
        # At an end of the support NumPyro's formula may be 0 / 0, so take it from just inside.
        info = jnp.finfo(x.dtype)
        nudge = jax.lax.stop_gradient(jnp.maximum(float(info.eps) * jnp.abs(x), float(info.tiny)))
        x = jnp.where(x == low, x + nudge, jnp.where(x == high, x - nudge, x))
        value = self.source.log_prob(jnp.where(outside, self.icdf(0.5), x))
        return jnp.where(outside, -jnp.inf, value)

    def violations(self) -> dict[str, Bool[Array, ""]]:
        return broken_constraints(self.source)

    @smooth
    def _with_bounds(self, x: ArrayLike) -> list[Array]:
        """`x` and the ends of the support, in one shape."""
        # The declared support can be too wide, so the ends come from the quantile function, unless
        # rounding has taken that over the pole of a tangent.
        source = jax.lax.stop_gradient(self.source)
        low, median, high = (source.icdf(jnp.full(source.batch_shape, u)) for u in (0.0, 0.5, 1.0))
        return common_floats(
            x, jnp.where(low <= median, low, -jnp.inf), jnp.where(high >= median, high, jnp.inf)
        )


@smooth
def _off_centre(u: Array) -> Array:
    """Formulas with abs or sign, such as Laplace's, have a false slope of 0 at exactly 1/2."""
    return pinned(u, jnp.where(u == 0.5, u + float(jnp.finfo(u.dtype).eps), u))


@smooth
def _within_support(x: Array, u: Array, low: Array, high: Array) -> Array:
    """The quantile `x` at `u`, cleared of rounding errors at the ends of the support."""
    return pinned(x, jnp.where(u == 0, low, jnp.where(u == 1, high, jnp.clip(x, low, high))))


def _nested(d: Any) -> list[Any]:
    """`d` and the distributions that it is built from."""
    return [d, *(part for x in vars(d).values() if is_numpyro(x) for part in _nested(x))]
