"""How `minimize` prices its constraints, and finds its way back when it has overrun one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PyTree

_REACH = 0.1  # The violation that is priced like the objective, as a share of the size of theta.
_PATIENCE = 5  # Steps in a row on a plateau before a retreat.


class Multipliers(NamedTuple):
    """An augmented Lagrangian in which each constraint counts as a distance, value over slope."""

    prices: Float[Array, " constraints"]
    recent: Float[Array, " constraints"]
    mean_squares: Float[Array, " 1+constraints"]  # Of the gradients, the objective's first.

    @staticmethod
    def start(constraints: int) -> "Multipliers":
        zeros = jnp.zeros(constraints)
        return Multipliers(zeros, zeros, jnp.zeros(1 + constraints))

    def weights(self) -> Float[Array, " 1+constraints"]:
        """From earlier steps only, so they are independent of the gradients that they weigh."""
        slopes = jnp.sqrt(self.mean_squares)
        objective, slopes = jnp.where(slopes[0] > 0, slopes[0], 1), slopes[1:]
        prices = jnp.maximum(self.prices + self.recent, 0)
        return jnp.append(1, prices * objective / jnp.where(slopes > 0, slopes, jnp.inf))

    def updated(self, values: Array, squares: Array, size: Array, step: Array) -> "Multipliers":
        share = jnp.maximum(0.02, 1 / (step + 1))
        mean_squares = self.mean_squares + share * (squares - self.mean_squares)
        reach = _REACH * size * jnp.sqrt(mean_squares[1:])
        excess = jnp.clip(values / jnp.maximum(reach, jnp.finfo(reach.dtype).tiny), -10, 10)
        prices = jnp.maximum(self.prices + 0.05 * excess, 0)
        return Multipliers(prices, self.recent + 0.5 * (excess - self.recent), mean_squares)


class Foothold(NamedTuple):
    """The latest of the most nearly feasible iterates.

    A probability is flat far from its threshold, so a few long steps can cross the whole region
    in which a chance constraint has a gradient, and no price would then bring theta back. A convex
    constraint rises from the foothold by at most its slope times the distance. One that has risen
    by far more is on such a plateau: theta returns to the foothold, and goes on in shorter steps.
    """

    theta: PyTree
    violations: Float[Array, " constraints"]
    adrift: Int[Array, ""]  # Steps in a row on a plateau.
    pace: Float[Array, ""]  # It multiplies the optimizer's updates.

    @staticmethod
    def start(theta: PyTree, constraints: int) -> "Foothold":
        return Foothold(
            theta, jnp.full(constraints, jnp.inf, float), jnp.zeros((), int), jnp.ones(())
        )

    def guarded(
        self, theta: PyTree, updates: PyTree, values: Array, slopes: Array, size: Array
    ) -> tuple[PyTree, "Foothold"]:
        """Where `updates` take theta, given the constraints' values and slopes at it."""
        if not len(values):
            return optax.apply_updates(theta, updates), self
        violations = jnp.maximum(values, 0)
        distance = optax.tree.norm(optax.tree.sub(theta, self.theta))
        flat = violations - self.violations > slopes * jnp.maximum(4 * distance, size)
        adrift = jnp.where(flat.any(), self.adrift + 1, 0)
        lost, better = adrift >= _PATIENCE, jnp.all(violations <= self.violations)
        updates = jax.tree.map(lambda u: self.pace.astype(u.dtype) * u, updates)
        return optax.tree.where(lost, self.theta, optax.apply_updates(theta, updates)), Foothold(
            optax.tree.where(better, theta, self.theta),
            jnp.where(better, violations, self.violations),
            jnp.where(lost, 0, adrift),
            jnp.where(lost, self.pace / 4, jnp.minimum(1.002 * self.pace, 1)),
        )
