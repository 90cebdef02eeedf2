"""One step of `minimize`, and the compiled loop over several."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from .._records import closed, opened
from .constraints import Checkpoint, Multipliers
from .convergence import Evidence
from .following import Following
from .optimizers import holds, theta_size, with_last_gradient
from .sources import Source
from .trees import Scalar, filter_jit, squared_norm, weighted_sum

CHUNK = 128  # The most steps in one compiled call. Ctrl-C and the progress bar act between calls.
_MOST_KEPT = 1000  # Parameters up to which the history has theta at every step.


class Progress(NamedTuple):
    """All that one step hands to the next. Theta is held as its floating leaves only."""

    step: Int[Array, ""]
    theta: PyTree
    previous: PyTree  # The last theta at which everything was finite.
    average: PyTree  # Of the iterates since `Problem.average_from` (Polyak and Ruppert).
    optimizer: optax.OptState
    sources: list
    multipliers: Multipliers
    checkpoint: Checkpoint
    evidence: Evidence
    stuck: Bool[Array, ""]  # Whether the step from here gave something that is not finite.


class Problem(eqx.Module):
    """All that stays fixed during a run. `sources` has the objective, then the constraints."""

    sources: list[Source]
    rest: Callable[[PyTree], PyTree]  # From the floating leaves to the whole of theta.
    optimizer: optax.GradientTransformationExtraArgs | optax.GradientTransformation
    project: Callable[[PyTree], PyTree] | None
    key: PRNGKeyArray
    average_from: Int[Array, ""]

    def projected(self, floats: PyTree) -> PyTree:
        if self.project is None:
            return floats
        try:
            moved = opened(self.project(closed(floats)))
        except TypeError:  # To optax's projections, a plain dataclass is no pytree.
            moved = self.project(floats)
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
            sources=[s.init(self.rest(floats), jax.random.clone(key)) for s in self.sources],
            multipliers=Multipliers.start(constraints),
            checkpoint=Checkpoint.start(floats, constraints),
            evidence=Evidence.start(optax.tree.size(floats)),
            stuck=jnp.asarray(False),
        )

    def advanced(self, now: Progress) -> tuple[Progress, tuple]:
        """The state after one step, and that step's values, gradient norms and theta."""
        keys, size = self.keys(now.step), theta_size(now.theta)
        triples = zip(self.sources, now.sources, keys, strict=True)
        values, grads, states = zip(
            *(s.step(state, now.theta, self.rest, k) for s, state, k in triples), strict=True
        )
        values = jnp.stack(values)
        squares = jnp.stack([squared_norm(g) for g in grads])
        weights = now.multipliers.weights()
        total = weighted_sum(weights, grads)
        rare = [isinstance(s, Following) and s.is_rare for s in self.sources]
        multipliers = now.multipliers.updated(values[1:], squares, size, now.step, rare)

        def values_at(floats: PyTree) -> Array:
            """The objective and the constraints at other parameters, on this step's draws."""
            rows = zip(self.sources, values, grads, keys, strict=True)
            return jnp.stack(
                [s.surrogate(floats, now.theta, v, g, self.rest, k) for s, v, g, k in rows]
            )

        def damped_lagrangian(floats: PyTree) -> Scalar:
            # The damping and its gradient vanish at `now.theta`, so `total` is the gradient there.
            moved = values_at(floats)
            damping = multipliers.curvatures(size) * (moved - values)[1:] ** 2 / 2
            return jnp.sum(weights * moved) + jnp.sum(damping)

        # Line searches take these three arguments, and refuse the `obj_fn` that Sophia needs.
        extra = {"value": jnp.sum(weights * values), "grad": total, "value_fn": damped_lagrangian}
        if holds(now.optimizer, optax.contrib.SophiaState):
            extra["obj_fn"] = lambda floats: jnp.sum(weights * values_at(floats))
        if holds(now.optimizer, optax.contrib.SAMState):  # It refuses all of those.
            slope = jax.grad(lambda floats: jnp.sum(weights * values_at(floats)))
            extra = {"grad_fn": lambda floats, _: slope(floats)}
        updates, optimizer = optax.with_extra_args_support(self.optimizer).update(
            total, now.optimizer, now.theta, **extra
        )
        if len(self.sources) > 1:
            optimizer = with_last_gradient(optimizer, weighted_sum(multipliers.weights(), grads))

        slopes = jnp.sqrt(squares)
        theta, checkpoint = now.checkpoint.guarded(now.theta, updates, values[1:], slopes[1:], size)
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
            multipliers=multipliers,
            checkpoint=checkpoint,
            evidence=now.evidence.updated(
                total, optax.tree.sub(theta, now.theta), now.step, self.average_from
            ),
        )

        # A failed step changes nothing, so that it can be taken again to find the cause.
        finite = jnp.stack(
            [jnp.isfinite(x).all() for x in jax.tree.leaves((values, grads, theta))]
        ).all()
        new = jax.tree.map(lambda a, b: _select(finite, a, b), new, now._replace(stuck=~finite))
        kept = now.theta if optax.tree.size(theta) <= _MOST_KEPT else None
        return new, (values, slopes, kept)


def _select(condition: Array, new: Array, old: Array) -> Array:
    """`jnp.where` in the type of `old`, which a loop's state must keep."""
    new, old = jnp.asarray(new), jnp.asarray(old)
    return jnp.where(condition, new if new.dtype == old.dtype else new.astype(old.dtype), old)


@filter_jit
def run_chunk(
    problem: Problem, version: Hashable, start: Progress, count: Int[Array, ""]
) -> tuple[Progress, tuple]:
    """At most `count` steps, and their records. It stops short if something is not finite.

    `version` only keys the compiled code, on what the statistics inside have learnt.
    """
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
