"""The localized field in stages, whose cost is linear in the length of a path.

Each stage moves only its own inputs, to hold only its own switches, against the state as the
stages before have already moved it. The Jacobian of the whole move is then triangular, so the
stages' weights add up. The state's tangent is carried along the loop beside the state, so there
is no matrix of states by states, and no limit on the state's size.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._errors import Fault
from ..._graph import simplified, take, take_rows
from ..._switches import Arguments, Params, Point
from ..base import Direction, along, generic
from ..crossings.sharp_draws import bearings_of
from ..fields.blocks import each
from ..fields.regression import Weights, describe, so_far, weights_of
from ..fields.solving import Jacobian, Rows, hold_near
from ..fields.transport import Move, Run
from .dense import finite, gaps, hold_rows
from .shadows import later_rewards
from .staging import Stage, Staging

# A step stalls when its own inputs hardly move a switch, and holding it would take a huge move. So
# a row's target starts to fade out where its slope falls below this share of its usual one.
_STALL = 0.15

# A switch across which the field is continuous anyway is held no more tightly than this many
# standard deviations. That bounds the weights where two such switches meet.
_SLACK = 0.05


class _Record(NamedTuple):
    """What a stage leaves behind. `sides` says whether its first site is above and below zero."""

    shift: Array
    weights: Array
    nearness: Array
    bearings: Array
    stalled: Array
    description: tuple[Array, Array, Array]
    sides: Array

    def as_weights(self, later: Array) -> Weights:
        # A test after the loop leaves no flag in the state, so note whether it has gone each way.
        features, flags, sums = self.description
        ever = (so_far(self.sides.astype(float)) > 0).astype(float)
        features = features if flags.shape[1] else jnp.concatenate([ever, features], axis=1)
        flags = flags if flags.shape[1] else ever
        features = jnp.concatenate([later, features], axis=1)
        weights = weights_of(self.weights, self.nearness, features, flags, sums)
        return weights._replace(bearings=self.bearings)


@dataclasses.dataclass(frozen=True)
class Stages:
    """If `exact`, the field holds every switch, and counts a fault where it cannot. If not, it
    gives up where holding would be noisy, and needs the leak to make up for that."""

    staging: Staging
    exact: bool

    def __call__(self, params: Params, z: Point, direction: Direction, run: Run) -> Move:
        staging, move, stalls = self.staging, Move(None, jnp.zeros(()), {}), []
        if staging.blocks is not None:
            record = self._scan(params, z, direction, run)
            shift = take(record.shift.ravel(), staging.places(len(z))) * staging.spread(len(z))
            later = None if self.exact else later_rewards(staging.stepwise, params, z, run.discrete)
            steps = None if later is None else record.as_weights(later)
            move = Move(shift, record.weights.sum(), {}, steps=steps)
            stalls.append(record.stalled.any())
        if (last := staging.last) is not None:
            # Switches after the loop are held by the last stage's inputs, on the whole program.
            rows = functools.partial(last.rows, discrete=run.discrete)
            more = hold_rows(
                rows, last.periodic, last.inputs, params, z, direction, run, move.shift
            )
            assert more.shift is not None
            shift = more.shift if move.shift is None else move.shift + more.shift
            move = Move(shift, move.weight + more.weight, {})
            own, every = (
                jax.jvp(functools.partial(rows, params), (z,), (generic(z) * moved,))[1]
                for moved in (np.isin(np.arange(len(z)), last.inputs), True)
            )
            stalls.append(jnp.any(last.binding & (own == 0) & (every != 0)))
        return move._replace(faults={self._stall: jnp.stack(stalls).any()} if self.exact else {})

    @property
    def _stall(self) -> Fault:
        return Fault(
            "In {count} samples a jump or kink does not depend on its own step's draws, among "
            f"those at {self.staging.lines}, so a second derivative cannot be estimated. Take a "
            "finite difference of the gradient, with one key on both sides.",
            "retry",
        )

    def _inputs(self, params: Params, z: Point, discrete: PyTree) -> Stage:
        """Every stage's arguments. A stage looks ahead with the later draws at their medians, so
        that its move depends on nothing that comes after it."""
        stepwise, lag = self.staging.stepwise, self.staging.lag
        arguments = stepwise.arguments(params, z, discrete)
        later = stepwise.arguments(params, jnp.zeros_like(z), discrete).slices if lag else []
        rolled = (jax.tree.map(lambda x, k=k: jnp.roll(x, -k, 0), later) for k in range(1, lag + 1))
        return Stage(arguments, list(rolled))

    def _scan(self, params: Params, z: Point, direction: Direction, run: Run) -> _Record:
        staging, stepwise = self.staging, self.staging.stepwise
        assert staging.blocks is not None
        inputs = functools.partial(self._inputs, discrete=run.discrete)
        leaves = [
            name in direction for name in sorted(params) for _ in jax.tree.leaves(params[name])
        ]

        # Each track is the arguments of all stages: their values, then one or two tangents.
        values, change = along(lambda p: inputs(p, z), params, direction)
        tracks = [values, _only(staging.moving(leaves, draws=False), change)]
        if self.exact:  # Moving every input at once tells a stalled switch from a constant one.
            exposure = jax.jvp(lambda z: inputs(params, z), (z,), (generic(z),))[1]
            tracks.append(_only(staging.moving([], draws=True), exposure))

        def step(carry: tuple, item: tuple) -> tuple[tuple, _Record]:
            (states, usual), (slices, own, number) = carry, item
            now, change, *exposure = (
                Stage(Arguments(track.arguments.shared, state, rows), ahead)
                for track, state, (rows, ahead) in zip(tracks, states, slices, strict=True)
            )
            shift, weights, nearness, bearings, usual = self._hold(
                now, change, own, usual, number, run
            )

            zero = jnp.zeros_like(shift)
            (state, outputs), (moved, _) = _jvp(staging.advance, (now, zero), (change, shift))
            states, stalled = [state, _like(change.arguments.state, moved)], jnp.asarray(False)
            for tangent in exposure:
                moved = _jvp(staging.advance, (now, zero), (tangent, None))[1][0]
                states.append(_like(tangent.arguments.state, moved))
                stalled = self._stalls(now, tangent, number)

            known = list(itertools.compress(now.arguments.state, stepwise.described))
            signal = staging.simple_rows(now, zero)[: staging.first_size]
            sides = jnp.stack([jnp.any(signal > 0), jnp.any(signal < 0)])
            record = _Record(
                shift, weights, nearness, bearings, stalled, describe(known, outputs), sides
            )
            return (states, usual), record

        usual = (jnp.zeros(staging.blocks.rows.shape),) * 2
        start = [track.arguments.state for track in tracks], usual
        slices = [(track.arguments.slices, track.ahead) for track in tracks]
        own = jax.vmap(staging.coordinates)(take_rows(z, stepwise.inputs))
        items = slices, own, np.arange(stepwise.stages, dtype=np.int32)
        if stepwise.stages == 1:
            return each(lambda item: step(start, item)[1], items)
        return jax.lax.scan(step, start, items)[1]

    def _hold(
        self, now: Stage, change: Stage, own: Array, usual: tuple, number: Array, run: Run
    ) -> tuple:
        """One stage's shift and weights, and its nearness and bearings to the switches.

        `usual` is the sum of each row's squared slopes in the stages so far, and their number.
        """
        staging, blocks = self.staging, self.staging.blocks
        assert blocks is not None
        periodic = np.append(staging.periodic, False)[blocks.rows]
        loose = np.append(staging.loose, False)[blocks.rows] & (len(blocks.rows) > 1)
        slack = (_SLACK**2 * loose).astype(own.dtype)
        stall = _STALL**2 * usual[0] / jnp.maximum(usual[1], 1)

        def rows(stage: Stage, offset: Array) -> Rows:
            return take(staging.simple_rows(stage, offset), blocks.rows)

        def local(offset: Array) -> tuple[tuple, Jacobian]:
            values, jacobian = blocks.jacobian(functools.partial(rows, now), offset)
            rates = _jvp(rows, (now, offset), (change, None))[1]
            if staging.last is not None:
                rates = jnp.where(number < staging.stepwise.stages - 1, rates, 0)
            values, rates, jacobian = finite(values, rates, jacobian)
            near, squares = gaps(values, periodic) / run.width, jnp.sum(jacobian**2, axis=1)
            if self.exact:
                return (hold_near(jacobian, near, -rates), squares, near), jacobian
            # Fading the target, not the hold, leaves both sides of a kink with one speed across it.
            ratio = jnp.where(squares < stall, squares / jnp.where(stall > 0, stall, 1), 1)
            rates = rates * (ratio**2 * (3 - 2 * ratio))
            return (hold_near(jacobian, near, -rates, slack), squares, near), jacobian

        local = simplified(local, zero := jnp.zeros(blocks.size))
        (shift, squares, near), basis, (slopes, *_) = blocks.slopes(local, zero, run.signs)
        weights = jnp.sum(basis * slopes, axis=(0, 1)) - jnp.sum(blocks.gather(own) * shift, axis=0)
        nearness = jnp.sum(jnp.where(squares > 0, squares / (squares + near**2), 0) ** 2)
        seen = [staging.pooled(x) for x in (squares, (squares > 0).astype(squares.dtype))]
        usual = usual[0] + seen[0], usual[1] + seen[1]
        return blocks.scatter(shift), weights, nearness, bearings_of(near, squares), usual

    def _stalls(self, now: Stage, exposure: Stage, number: Array) -> Array:
        staging, zero = self.staging, jnp.zeros(self.staging.size)
        own = jax.jvp(functools.partial(staging.signals, now), (zero,), (generic(zero),))[1]
        every = _jvp(lambda stage: staging.signals(stage, zero), (now,), (exposure,))[1]
        # A row that looks ahead past the end of the path is no switch.
        real = [number + lag < staging.stepwise.stages for lag in staging.lags.values()]
        stalled = [
            r & jnp.any((a == 0) & (b != 0)) for r, a, b in zip(real, own, every, strict=True)
        ]
        return jnp.stack(stalled).any()


def _only(moves: PyTree, tangents: PyTree) -> PyTree:
    """The tangents, with None for those that are known to be zero, which then cost nothing."""
    return jax.tree.map(lambda moved, tangent: tangent if moved else None, moves, tangents)


def _like(example: list, tangents: list) -> list:
    return [None if old is None else new for old, new in zip(example, tangents, strict=True)]


def _jvp(fn: Callable[..., Any], primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """`jax.jvp`, for tangents in which a leaf may be None."""
    leaves, structure = jax.tree.flatten(primals)
    changes: list[Float[Array, "..."] | None] = structure.flatten_up_to(tangents)
    moving = [k for k, change in enumerate(changes) if change is not None]

    def partial(*values: Array) -> Any:
        filled = dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))
        return fn(*jax.tree.unflatten(structure, filled.values()))

    return jax.jvp(partial, [leaves[k] for k in moving], [changes[k] for k in moving])
