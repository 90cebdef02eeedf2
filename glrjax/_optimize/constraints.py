"""How `minimize` weighs its constraints, and recovers when it has stepped far past one.

Each step descends the Lagrangian f + sum_i w_i c_i of the objective f and the constraints c_i.
A constraint's value divided by the norm of its gradient is about the distance to its boundary.
The multipliers are driven by these distances, so the units of f and of each c_i do not matter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PyTree

from .trees import squared_norm

# Violations are measured in units of this share of the size of theta. A violation of one unit
# makes the constraint pull as hard as the objective does.
_UNIT_DISTANCE = 0.1
_MAX_VIOLATION = 10.0  # In those units. A flat constraint would otherwise seem infinitely far off.
_MULTIPLIER_RATE = 0.05  # The step of the dual ascent, slow enough to average out the noise.
_PENALTY_RATE = 0.5  # The penalty follows the violations of the last two steps or so.

# Mean squares of gradients are moving averages over about 1 / this many steps.
MEAN_SQUARE_RATE = 0.02
# The slope of a rare event's probability changes by orders of magnitude, and has little noise.
_RARE_RATE = 0.5

# The penalty lags by a step or two. An optimizer that minimizes the Lagrangian exactly at each
# step would therefore oscillate, unless it removes less than the whole violation at once. With
# this multiple of the penalty's own curvature it removes at most a quarter.
_DAMPING = 4.0

_PATIENCE = 5  # Steps in a row on a plateau before theta goes back to the checkpoint.
_SLOPE_MARGIN = 4.0  # How many times steeper than here a constraint may have been along the way.
_SHRINK, _REGROW = 0.25, 1.002  # After going back, steps regain their length over 700 steps.


class Multipliers(NamedTuple):
    """The state of an augmented Lagrangian method, with constraints scaled to distances.

    Attributes:
        multipliers: The Lagrange multipliers of the scaled constraints.
        penalties: The recent scaled violations, which are the slopes of the quadratic penalty.
        mean_squares: The mean squared norms of the gradients, the objective's first.
    """

    multipliers: Float[Array, " constraints"]
    penalties: Float[Array, " constraints"]
    mean_squares: Float[Array, " 1+constraints"]

    @staticmethod
    def start(constraints: int) -> "Multipliers":
        zeros = jnp.zeros(constraints)
        return Multipliers(zeros, zeros, jnp.zeros(1 + constraints))

    def weights(self) -> Float[Array, " 1+constraints"]:
        """The weights of the objective and of each constraint in the Lagrangian.

        They come from earlier steps only. A weight that shared its draws with the gradient that
        it multiplies would bias the product.
        """
        objective, slopes = self._slopes()
        scaled = jnp.maximum(self.multipliers + self.penalties, 0)
        return jnp.append(1, scaled * objective / slopes)

    def curvatures(self, size: Array) -> Float[Array, " constraints"]:
        """For each constraint, the second derivative in its value of a line search's damping term.

        A constraint that is met is damped too, or the next long step would go straight past it.
        """
        objective, slopes = self._slopes()
        penalty = objective / slopes / (_UNIT_DISTANCE * size * slopes)
        return _DAMPING * penalty

    def updated(
        self, values: Array, squares: Array, size: Array, step: Array, rare: Sequence[bool]
    ) -> "Multipliers":
        """After a step with these constraint values, squared gradient norms and size of theta."""
        share = jnp.maximum(
            jnp.where(jnp.array(rare), _RARE_RATE, MEAN_SQUARE_RATE), 1 / (step + 1)
        )
        mean_squares = self.mean_squares + share * (squares - self.mean_squares)
        unit = _UNIT_DISTANCE * size * jnp.sqrt(mean_squares[1:])
        violations = values / jnp.maximum(unit, jnp.finfo(unit.dtype).tiny)
        violations = jnp.clip(violations, -_MAX_VIOLATION, _MAX_VIOLATION)
        return Multipliers(
            jnp.maximum(self.multipliers + _MULTIPLIER_RATE * violations, 0),
            self.penalties + _PENALTY_RATE * (violations - self.penalties),
            mean_squares,
        )

    def _slopes(self) -> tuple[Array, Array]:
        """The typical gradient norms. A constraint that has had no gradient gets no weight."""
        slopes = jnp.sqrt(self.mean_squares)
        objective, constraints = slopes[0], slopes[1:]
        return jnp.where(objective > 0, objective, 1), jnp.where(
            constraints > 0, constraints, jnp.inf
        )


class Checkpoint(NamedTuple):
    """The latest of the most nearly feasible iterates, to go back to from a plateau.

    A probability is flat far from its threshold, so a few long steps can cross the whole region
    in which a chance constraint has a gradient, and no multiplier would then bring theta back. A
    convex constraint rises from the checkpoint by at most its slope times the distance. One that
    has risen by far more is on such a plateau: theta goes back, and goes on in shorter steps.

    Attributes:
        theta: The parameters at the checkpoint.
        violations: The positive parts of the constraints there.
        plateau_steps: How many steps in a row have been on a plateau.
        step_scale: The factor on the optimizer's updates.
    """

    theta: PyTree
    violations: Float[Array, " constraints"]
    plateau_steps: Int[Array, ""]
    step_scale: Float[Array, ""]

    @staticmethod
    def start(theta: PyTree, constraints: int) -> "Checkpoint":
        return Checkpoint(
            theta, jnp.full(constraints, jnp.inf, float), jnp.zeros((), int), jnp.ones(())
        )

    def guarded(
        self, theta: PyTree, updates: PyTree, values: Array, slopes: Array, size: Array
    ) -> tuple[PyTree, "Checkpoint"]:
        """Where `updates` take theta, given the constraints' values and slopes at it."""
        if not len(values):
            return optax.apply_updates(theta, updates), self
        violations = jnp.maximum(values, 0)
        distance = jnp.sqrt(squared_norm(optax.tree.sub(theta, self.theta)))
        # The distance counts as at least `size`, so that noise in the values is not a plateau.
        flat = violations - self.violations > slopes * jnp.maximum(_SLOPE_MARGIN * distance, size)
        plateau_steps = jnp.where(flat.any(), self.plateau_steps + 1, 0)
        go_back, better = plateau_steps >= _PATIENCE, jnp.all(violations <= self.violations)
        updates = jax.tree.map(lambda u: self.step_scale.astype(u.dtype) * u, updates)
        moved = optax.tree.where(go_back, self.theta, optax.apply_updates(theta, updates))
        return moved, Checkpoint(
            optax.tree.where(better, theta, self.theta),
            jnp.where(better, violations, self.violations),
            jnp.where(go_back, 0, plateau_steps),
            jnp.minimum(jnp.where(go_back, _SHRINK, _REGROW) * self.step_scale, 1),
        )
