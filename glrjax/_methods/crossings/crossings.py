"""The estimator that needs no structure."""

from typing import ClassVar

from .. import policy
from ..base import AbstractMethod, Attempt, Wrt, refuse_order
from ..model import Model


class Crossings(AbstractMethod):
    """The pathwise derivative, plus a sample of the jumps themselves.

    Each run is turned along an arc that leaves the inputs' law unchanged. Random bisection finds
    one jump on the arc, and one reverse pass gives its speed in every parameter. By Rice's formula
    this is an unbiased estimate of the surface integral in Ren and Fu's Leibniz rule.

    It is right for any model that JAX can differentiate once, however many jumps and kinks it has.
    A run costs about 20 simulations. With over 16 jumps it finds two of them, for about 35, and is
    noisier than a run of the default. It shares no weights with the other methods, which makes it
    a good second opinion.

    Raises:
        ModelError: For a second derivative. A density counts as one order.

    Examples:
        >>> stat = glr.expectation(lambda t, z: z > t, glr.Normal(), method=glr.Crossings())
        >>> round(float(stat.estimate_grad(0.0, jax.random.key(0)).value), 1)
        -0.4
    """

    reads_model: ClassVar[bool] = True

    def derivative(self, model: Model, wrt: Wrt) -> list[Attempt]:
        if len(wrt) > 1:
            reason = "it is of first order. Leave out `method=`, or difference the order below."
            raise refuse_order("Crossings", wrt, reason)
        return [policy.crossings(model, wrt, scoring=False, reason="as asked")]
