"""GLR that acts only near the jumps."""

import math
import numbers
from typing import ClassVar

import equinox as eqx

from .. import policy
from ..base import AbstractMethod, Attempt, Wrt
from ..model import Model


class Localized(AbstractMethod):
    """GLR that acts only near the jumps, and is the pathwise derivative away from them.

    In normal scores z, with g the switches' signals, J their Jacobian, r their rates of change and
    c the width, it moves the inputs by s = -J' (J J' + diag(g^2 / c^2))^-1 r. It weights the result
    by div s - z . s. It needs no pivots and no invertible Jacobian. Along a path each step does so
    alone, and sampled crossings make up for whatever that fails to hold. The default's general
    estimator is this, with conditioning and a twin where they help.

    Args:
        width: How far from a jump the weight acts, in standard deviations of the inputs. By
            default it is 1.4 along a path, and otherwise the best of a few on pilot draws.
        baseline: Whether to take a forecast off the result before it is weighted.

    Raises:
        ValueError: If `width` is not a positive number.
        ModelError: For a second derivative, if the switches cannot all be held.

    Examples:
        >>> stat = glr.expectation(lambda t, z: z > t, glr.Normal(), method=glr.Localized())
        >>> round(float(stat.estimate_grad(0.0, jax.random.key(0)).value), 3)
        -0.399
    """

    width: float | None = eqx.field(static=True, default=None)
    baseline: bool = eqx.field(static=True, default=True)

    reads_model: ClassVar[bool] = True

    def __check_init__(self) -> None:
        width = self.width
        if width is not None and not (isinstance(width, numbers.Real) and 0 < width < math.inf):
            raise ValueError(f"width must be a positive number or None, but is {width!r}. Try 1.0.")

    def derivative(self, model: Model, wrt: Wrt) -> list[Attempt]:
        return policy.localized(model, wrt, width=self.width, baseline=self.baseline)
