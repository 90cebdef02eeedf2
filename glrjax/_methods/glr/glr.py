"""The generalized likelihood ratio estimator of Peng, Fu and co-authors."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ..._errors import Fault
from ..._switches import Params, Point, Program, Switches
from ..base import AbstractMethod, Attempt, Wrt
from ..model import Model, flatten
from .chart import Anchor, Chart
from .exact import ExactField, Invariants
from .faces import Exact


class GLR(AbstractMethod):
    """The papers' estimator: score term, divergence term and the face terms of the support.

    With `phi=` it holds the outputs of `fn` fixed as theta moves, so `phi` is never
    differentiated. Without, it holds the functions whose sign `fn` tests. With g those functions
    and J their Jacobian in the pivots, the inputs move by s = -J^-1 dg/dtheta, and the weight is
    d log f / dtheta + div(f s) / f. See Peng, Fu, Hu, L'Ecuyer and Tuffin, "Generalized Likelihood
    Ratio Method for Stochastic Models with Uniform Random Numbers As Inputs".

    Args:
        pivots: The inputs to move, as a function of x such as `lambda x: x["service"][-1]`. By
            default all continuous ones, by the shortest move.
        baseline: Whether to subtract the weight, whose mean is zero, as a control variate.

    Raises:
        ModelError: If J is singular, or the term at an end of an input's support is infinite.

    Examples:
        >>> grad = glr.glr_grad(lambda t, z: z - t, glr.Normal(), phi=jnp.sign, method=glr.GLR())
        >>> round(float(grad(0.0, jax.random.key(0))), 2)
        -0.8
    """

    pivots: Callable[[PyTree], PyTree] | None = eqx.field(static=True, default=None)
    baseline: bool = eqx.field(static=True, default=True)

    reads_model: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.pivots is not None and not callable(self.pivots):
            raise TypeError(
                f"pivots must be a function of x, but is {self.pivots!r}. Write `lambda x: x[0]`."
            )

    def derivative(self, model: Model, wrt: Wrt) -> list[Attempt]:
        chart, g, phi = Chart(model), model.g, model.phi
        program = chart.read(model.outcome if g is None else lambda p, x: flatten(g(p, x)))
        fields = []
        for order in range(len(wrt)):
            # A term of first order in theta jumps at every kink. One in `at` jumps only at those
            # that the pivots move, which are held already.
            strict = "theta" in wrt[:order]
            kinks = "all" if order or g else "feeding"
            switches = program.switches(kinks=kinks, form="spread")
            outputs = program.size if g else 0
            pivots = self._pivots(model, outputs + switches.size)
            held = _invariants(program, switches, outputs, len(pivots), strict)
            fields.append(ExactField(chart, held, pivots))

        def outcome(params: Params, offset: Point, anchor: Anchor) -> Array:
            if g is None or phi is None:
                return program(params, offset, anchor)
            params, offset = jax.lax.stop_gradient((params, offset))
            return model.outcome(params, chart.draw(params, offset, anchor))

        control = chart.read(model.companion) if model.companion and wrt[0] == "at" else None
        analytic = not (fields[-1].held.inner.any() or model.layout.discrete)
        return Exact("GLR", wrt, fields, outcome, control, self.baseline, analytic).attempts()

    def _pivots(self, model: Model, rows: int) -> Int[np.ndarray, " pivots"]:
        layout = model.layout
        if self.pivots is None:
            own = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(layout.positions())])
            own = np.sort(own[own < layout.size])
            # A copula's frailty moves only if the other inputs are too few.
            return own if len(own) >= min(rows, layout.size) else np.arange(layout.size)
        pivots = layout.select("pivots", self.pivots)
        if pivots.max() >= layout.size:
            raise ValueError(
                "pivots picks a discrete input, which cannot move. Pick continuous ones."
            )
        return pivots


def _invariants(
    program: Program, switches: Switches, outputs: int, pivots: int, strict: bool
) -> Invariants:
    def rows(params: Params, offset: Point, anchor: Anchor) -> Array:
        inner = switches(params, offset, anchor)
        return jnp.concatenate([program(params, offset, anchor), inner]) if outputs else inner

    inner = switches.rows(lambda site: outputs or not site.jumps)
    optional = switches.rows(lambda site: not (site.jumps or strict))
    count = outputs or int((~inner).sum())
    what = "outputs of fn" if outputs else f"jumps at {switches.jump_lines}"
    remedy = (
        "Choose other `pivots=`, or leave out `phi=` and `method=` and write the comparisons in fn."
    )
    unmet = (
        f"GLR cannot hold the {count} {what} with {pivots} movable input{'s' * (pivots != 1)}: in "
        f"{{count}} samples the Jacobian is singular, with more outputs than inputs to move."
        if count > pivots
        else f"In {{count}} samples the Jacobian of the {what} in the pivots is singular where "
        "theta moves them, so no move of the pivots makes up for it."
    )
    lines = "; ".join(dict.fromkeys(s.line for s in switches.sites if outputs or not s.jumps))
    crossed = (
        f"In {{count}} samples GLR would carry a run across a kink or jump at {lines}, and the "
        "pivots cannot hold that as well."
    )
    before = np.zeros(outputs, bool)
    return Invariants(
        rows,
        np.concatenate([before, optional]),
        np.concatenate([before, inner]),
        Fault(f"{unmet} {remedy}"),
        Fault(f"{crossed} {remedy}"),
    )
