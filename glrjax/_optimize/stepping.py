"""One step of `minimize`, and the optimizer that it uses by default."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .sources import Function, Source

CHUNK = 128
_STRIDE = 0.05  # The default optimizer's first step, as a share of the size of theta.
_MOST_KEPT = 1000  # Parameters up to which the history has theta at every step.


def _size(floats: PyTree) -> Array:
    return jnp.maximum(optax.tree.norm(floats), 1).astype(float)


@functools.cache
def default_optimizer(steps: int) -> optax.GradientTransformation:
    """Gradient descent in steps of a set length, which falls to zero along a cosine.

    One scale serves all the parameters. Scaling each on its own, as Adam does, would move the
    point at which a projected step comes to rest.
    """

    def init(params: PyTree) -> Any:
        return jnp.zeros((), int), jnp.zeros(()), _size(params)

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        count, mean_square, size = state
        size, square = jnp.maximum(size, _size(params)), optax.tree.norm(updates, squared=True)
        # The scale is that of earlier gradients, so that a step is linear in its own.
        scale = jnp.sqrt(jnp.maximum(mean_square, square / jnp.where(count > 0, 25, 1)))
        length = _STRIDE * size * optax.cosine_decay_schedule(1.0, steps)(count)
        mean_square += (square - mean_square) * jnp.maximum(0.02, 1 / (count + 1))
        factor = -length / jnp.where(scale > 0, scale, 1)
        steps_taken = jax.tree.map(lambda g: (factor * g).astype(g.dtype), updates)
        return steps_taken, (count + 1, mean_square, size)

    return optax.GradientTransformation(init, update)


class Multipliers(NamedTuple):
    """An augmented Lagrangian in which each constraint counts as a distance, value over slope."""

    prices: Float[Array, " constraints"]
    recent: Float[Array, " constraints"]
    mean_squares: Float[Array, " 1+constraints"]  # Of the gradients, the objective's first.

    @property
    def slopes(self) -> Float[Array, " 1+constraints"]:
        return jnp.sqrt(self.mean_squares)

    def weights(self) -> Float[Array, " 1+constraints"]:
        """From earlier steps only, so that they are independent of the gradients that they weigh."""
        objective, slopes = jnp.where(self.slopes[0] > 0, self.slopes[0], 1), self.slopes[1:]
        weights = (
            jnp.maximum(self.prices + self.recent, 0)
            * objective
            / jnp.where(slopes > 0, slopes, jnp.inf)
        )
        return jnp.append(1, weights)

    def updated(self, values: Array, squares: Array, size: Array, step: Array) -> "Multipliers":
        mean_squares = self.mean_squares + (squares - self.mean_squares) * jnp.maximum(
            0.02, 1 / (step + 1)
        )
        reach = 2 * _STRIDE * size * jnp.sqrt(mean_squares[1:])
        excess = jnp.clip(values / jnp.maximum(reach, jnp.finfo(reach.dtype).tiny), -10, 10)
        prices = jnp.maximum(self.prices + 0.05 * excess, 0)
        return Multipliers(prices, self.recent + 0.5 * (excess - self.recent), mean_squares)


class Progress(NamedTuple):
    step: Int[Array, ""]
    theta: PyTree
    previous: PyTree  # The last theta at which everything was finite.
    average: PyTree
    optimizer: optax.OptState
    sources: list
    multipliers: Multipliers
    stuck: Bool[Array, ""]


class Problem(eqx.Module):
    objective: Function
    sources: list[Source]
    rest: Callable[[PyTree], PyTree]
    optimizer: optax.GradientTransformationExtraArgs | optax.GradientTransformation
    project: Callable[[PyTree], PyTree] | None
    key: PRNGKeyArray
    average_from: Int[Array, ""]

    def projected(self, floats: PyTree) -> PyTree:
        moved = floats if self.project is None else self.project(floats)
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved, floats)

    def keys(self, step: Array | int) -> PRNGKeyArray:
        return jax.random.split(jax.random.fold_in(self.key, step), len(self.sources))

    def start(self, floats: PyTree, key: PRNGKeyArray) -> Progress:
        floats, count = self.projected(floats), len(self.sources)
        states = [source.init(self.rest(floats), key) for source in self.sources]
        multipliers = Multipliers(jnp.zeros(count - 1), jnp.zeros(count - 1), jnp.zeros(count))
        optimizer = self.optimizer.init(floats)
        return Progress(
            jnp.zeros((), int),
            floats,
            floats,
            floats,
            optimizer,
            states,
            multipliers,
            jnp.asarray(False),
        )

    def advanced(self, now: Progress) -> tuple[Progress, tuple]:
        keys = self.keys(now.step)
        triples = zip(self.sources, now.sources, keys, strict=True)
        values, grads, states = zip(
            *(s.step(state, now.theta, self.rest, k) for s, state, k in triples), strict=True
        )
        values = jnp.stack(values)
        squares = jnp.stack([optax.tree.norm(g, squared=True) for g in grads]).astype(float)
        weights = now.multipliers.weights()
        total = jax.tree.map(
            lambda *g: sum(w.astype(x.dtype) * x for w, x in zip(weights, g, strict=True)), *grads
        )

        updates, optimizer = optax.with_extra_args_support(self.optimizer).update(
            total,
            now.optimizer,
            now.theta,
            value=values[0],
            grad=total,
            value_fn=lambda floats: self.objective(self.rest(floats), keys[0]),
        )
        theta = self.projected(optax.apply_updates(now.theta, updates))
        share = 1 / jnp.maximum(now.step + 1 - self.average_from, 1)
        average = jax.tree.map(lambda a, x: a + share.astype(x.dtype) * (x - a), now.average, theta)
        multipliers = now.multipliers.updated(values[1:], squares, _size(now.theta), now.step)
        new = Progress(
            now.step + 1, theta, now.theta, average, optimizer, list(states), multipliers, now.stuck
        )

        finite = jnp.stack(
            [jnp.isfinite(x).all() for x in jax.tree.leaves((values, grads, theta))]
        ).all()
        new = jax.tree.map(
            lambda a, b: jnp.where(finite, a, b).astype(b.dtype), new, now._replace(stuck=~finite)
        )
        kept = now.theta if optax.tree.size(theta) <= _MOST_KEPT else None
        return new, (values, jnp.sqrt(squares[0]), kept)


@eqx.filter_jit
def run_chunk(problem: Problem, start: Progress, count: Int[Array, ""]) -> tuple[Progress, tuple]:
    """At most `count` steps, and their records. It stops short if something is not finite."""
    advanced = jax.jit(lambda now: problem.advanced(now), inline=True)

    def step(state: tuple[Progress, tuple]) -> tuple[Progress, tuple]:
        after, record = advanced(state[0])
        index = state[0].step - start.step
        return after, jax.tree.map(lambda rows, row: rows.at[index].set(row), state[1], record)

    records = jax.tree.map(
        lambda s: jnp.zeros((CHUNK, *s.shape), s.dtype), jax.eval_shape(advanced, start)[1]
    )
    return jax.lax.while_loop(
        lambda state: (state[0].step < start.step + count) & ~state[0].stuck, step, (start, records)
    )
