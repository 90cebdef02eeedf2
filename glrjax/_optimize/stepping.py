"""One step of `minimize`, and the optimizer that it uses by default."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .constraints import Foothold, Multipliers
from .sources import Function, Source

CHUNK = 128
_STRIDE = 0.05  # The default optimizer's first step, as a share of the size of theta.
_MOST_KEPT = 1000  # Parameters up to which the history has theta at every step.


def _size(floats: PyTree) -> Array:
    return jnp.maximum(optax.tree.norm(floats), 1).astype(float)


class _Descent(NamedTuple):
    taken: Int[Array, ""]
    mean_square: Float[Array, ""]
    size: Float[Array, ""]


def _start_descent(params: PyTree) -> _Descent:
    return _Descent(jnp.zeros((), int), jnp.zeros(()), _size(params))


def _descend(
    steps: Int[Array, ""], updates: PyTree, state: _Descent, params: PyTree = None
) -> tuple[PyTree, _Descent]:
    taken, mean_square, size = state
    size, square = jnp.maximum(size, _size(params)), optax.tree.norm(updates, squared=True)
    # The scale is that of earlier gradients, so that a step is linear in its own.
    scale = jnp.sqrt(jnp.maximum(mean_square, square / jnp.where(taken > 0, 25, 1)))
    stride = jnp.clip(8 / steps, _STRIDE, 5 * _STRIDE)  # A short run must still cover the ground.
    length = stride * size * (1 + jnp.cos(jnp.pi * (taken / steps))) / 2
    mean_square += (square - mean_square) * jnp.maximum(0.02, 1 / (taken + 1))
    factor = -length / jnp.where(scale > 0, scale, 1)
    moves = jax.tree.map(lambda g: (factor * g).astype(g.dtype), updates)
    return moves, _Descent(taken + 1, mean_square, size)


def default_optimizer(steps: int) -> optax.GradientTransformation:
    """Gradient descent in steps of a set length, which falls to zero along a cosine.

    One scale serves all the parameters. Scaling each on its own, as Adam does, would move the
    point at which a projected step comes to rest. `steps` is held as an array, so that a new
    number of steps compiles nothing.
    """
    update = jax.tree_util.Partial(_descend, jnp.asarray(steps))
    return optax.GradientTransformation(_start_descent, update)


class Progress(NamedTuple):
    step: Int[Array, ""]
    theta: PyTree
    previous: PyTree  # The last theta at which everything was finite.
    average: PyTree
    optimizer: optax.OptState
    sources: list
    multipliers: Multipliers
    foothold: Foothold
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
        floats, constraints = self.projected(floats), len(self.sources) - 1
        return Progress(
            step=jnp.zeros((), int),
            theta=floats,
            previous=floats,
            average=floats,
            optimizer=self.optimizer.init(floats),
            sources=[source.init(self.rest(floats), key) for source in self.sources],
            multipliers=Multipliers.start(constraints),
            foothold=Foothold.start(floats, constraints),
            stuck=jnp.asarray(False),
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
        slopes, size = jnp.sqrt(squares), _size(now.theta)
        theta, foothold = now.foothold.guarded(now.theta, updates, values[1:], slopes[1:], size)
        theta = self.projected(theta)
        share = 1 / jnp.maximum(now.step + 1 - self.average_from, 1)
        average = jax.tree.map(lambda a, x: a + share.astype(x.dtype) * (x - a), now.average, theta)
        new = now._replace(
            step=now.step + 1,
            theta=theta,
            previous=now.theta,
            average=average,
            optimizer=optimizer,
            sources=list(states),
            multipliers=now.multipliers.updated(values[1:], squares, size, now.step),
            foothold=foothold,
        )

        finite = jnp.stack(
            [jnp.isfinite(x).all() for x in jax.tree.leaves((values, grads, theta))]
        ).all()
        new = jax.tree.map(
            lambda a, b: jnp.where(finite, a, b).astype(b.dtype), new, now._replace(stuck=~finite)
        )
        kept = now.theta if optax.tree.size(theta) <= _MOST_KEPT else None
        return new, (values, slopes, kept)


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
