"""What people do without GLR, to compare with. Both are biased where theta moves a jump."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._errors import Faults
from .._switches import Params, Point
from .base import AbstractMethod, Attempt, Direction, Estimator, Wrt, along
from .fields.transport import Move, transport
from .model import Model, Sample


class Pathwise(AbstractMethod):
    """`jax.grad` of each run, plus the score of any declared discrete input or count.

    It misses every jump that theta moves, and is here to be compared with. Where no jump moves,
    the default method is this one.

    Examples:
        >>> grad = glr.glr_grad(lambda t, z: z > t, glr.Normal(), method=glr.Pathwise())
        >>> float(grad(0.0, jax.random.key(0)))  # The true derivative is -0.399.
        0.0
    """

    @property
    def biased(self) -> bool:
        return True

    def derivative(self, model: Model, wrt: Wrt) -> list[Attempt]:
        def term(params: Params, sample: Sample, directions: Sequence[Direction]) -> tuple:
            z, discrete = model.split(params, sample)

            def h(params: Params, z: Point) -> tuple[Array, Faults]:
                return model.outcome(params, model.draws(params).at(z, discrete)), {}

            def still(params: Params, z: Point, direction: Direction) -> Move:
                score = along(lambda p: model.log_mass(p, z, discrete), params, direction)[1]
                return Move(None, score, {})

            return transport(h, [still] * len(wrt), directions)(params, z)

        def prepare(params: Params, pilot: Sample) -> Estimator:
            return Estimator(functools.partial(term, params), {})

        return [Attempt("the pathwise derivative, which ignores jumps", prepare)]


class FiniteDifference(AbstractMethod):
    """Central differences on common random numbers: two runs for each parameter and order.

    The bias is of order `step**2` and, at a jump, the variance of order `1 / step`. The error bar
    does not include the bias.

    Args:
        step: How far each parameter moves to either side, in its own units.

    Raises:
        ValueError: If `step` is not a positive number.

    Examples:
        >>> grad = glr.glr_grad(lambda t, z: z > t, glr.Normal(), method=glr.FiniteDifference(1.0))
        >>> round(float(grad(0.0, jax.random.key(0))), 2)  # The true derivative is -0.40.
        -0.34
    """

    step: float = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not (isinstance(self.step, numbers.Real) and 0 < self.step < math.inf):
            raise ValueError(f"step must be a positive number, but is {self.step!r}. Try 0.01.")

    @property
    def biased(self) -> bool:
        return True

    def _difference(
        self, fn: Callable[[Params], Array], direction: Direction, params: Params
    ) -> Array:
        flat, rebuild = ravel_pytree({name: params[name] for name in direction})

        def slope(index: Array) -> Array:
            bump = self.step * (jnp.arange(flat.size) == index).astype(flat.dtype)
            up, down = (fn(params | rebuild(flat + sign * bump)) for sign in (1, -1))
            return (up - down) / (2 * self.step)

        slopes = jax.vmap(slope)(jnp.arange(flat.size))
        return jnp.sum(slopes * ravel_pytree(direction)[0][:, None], axis=0)

    def derivative(self, model: Model, wrt: Wrt) -> list[Attempt]:
        def term(params: Params, sample: Sample, directions: Sequence[Direction]) -> tuple:
            fn = functools.partial(model.run, sample=sample)
            for direction in directions:
                fn = functools.partial(self._difference, fn, direction)
            return fn(params), {}

        def prepare(params: Params, pilot: Sample) -> Estimator:
            return Estimator(functools.partial(term, params), {})

        return [Attempt(f"central differences with step {self.step}", prepare)]
