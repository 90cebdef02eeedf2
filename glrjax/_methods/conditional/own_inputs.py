"""Conditions every moving comparison on all inputs but one of its own.

Given the other inputs, comparison k flips where its own input passes a root, so the probability
P_k that it is true is known in closed form. If J_k is what the flip adds to the result there,

    d/dtheta E[h] = E[ pathwise derivative + sum_k J_k dP_k/dtheta ].

That is smoothed perturbation analysis. It has no weight that multiplies a whole run's noise, so
its variance falls with a path's length as a bump's does. But each J_k takes two simulations. So
the main term has approximations A_k, all from one reverse pass, and the leak makes up for their
errors: it picks one k with probability p_k, simulates both sides, and gives (J_k - A_k) dP_k / p_k.
Where a flip changes the state of a loop, `coupling.py` has another way to the J_k.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._errors import NOT_FINITE, Fault, Faults
from ..._inputs import DRAW, UNIFORM_DRAW
from ..._switches import Params, Path, Run, Solvable
from ..base import Attempt, Direction, Estimator, Wrt, first, over, typical
from ..model import Model, Sample
from ..rare import mixture
from .bridge import coarse_first
from .coupling import coupled_jumps
from .inverting import LEAST_SHARE, Roots, outcomes_at, solve

_MOST_OUTPUTS = 16  # Each takes a reverse pass.

_PICKS = 4  # Comparisons in a run of the leak. Two simulations each cost less than its derivatives.
_CHOICE, _CENTRE = 76, 77  # The streams of a sample's extra noise that pick them, and a centre.

_STALLED = Fault(
    "In some runs a comparison hardly moves with the newest input that it depends on, so it cannot "
    "be conditioned on the others. Tune the statistic again at this theta, or leave it untuned.",
    "retry",
)


def on_own_inputs(model: Model, wrt: Wrt, *, coupled: bool = False) -> Attempt | None:
    """The estimator, if the graph shows that it is right for this derivative."""
    if len(wrt) != 1 or model.phi is not None or not model.readable or not model.layout.size:
        return None
    program, (name,) = model.program, wrt
    if program.size > _MOST_OUTPUTS or (name == "theta" and model.scored):
        return None
    if model.has_counts and program.scores(name, scoring=False, carried=False).own:
        return None
    solvable = program.cached(Solvable.of, program, name)
    if solvable is None or (coupled and solvable.path is None):
        return None
    return Attempt(
        "conditioning on each jump's own input" + ", with coupled paths" * coupled,
        _Conditioned(model, name, solvable, solvable.path if coupled else None).prepare,
        "each moving jump can be solved for an input of its own",
        optional=solvable.doubtful and not coupled,
        staged=True,
    )


@dataclasses.dataclass(frozen=True)
class _Conditioned:
    model: Model
    name: str
    solvable: Solvable
    path: Path | None

    def _run(self, params: Params, sample: Sample) -> tuple[Run, list[Roots]]:
        (z, discrete), draws = self.model.split(params, sample), self.model.draws(params)
        run = self.solvable.run(params, z, discrete, uniforms=sample.u[: len(z)])
        pairs = zip(self.solvable.routes, run.others, strict=True)
        return run, [solve(route, others, draws) for route, others in pairs]

    def _along(self, params: Params, sample: Sample, direction: Direction) -> tuple[tuple, tuple]:
        """The derivatives of the result and of the probabilities; then the run and its roots."""

        def differentiated(moving: Params) -> tuple[tuple, tuple]:
            run, roots = self._run(params | moving, sample)
            return (run.value, [each.probability for each in roots]), (run, roots)

        return jax.jvp(
            differentiated, ({self.name: params[self.name]},), (direction,), has_aux=True
        )[1:]

    def prepare(self, params: Params, pilot: Sample) -> Estimator:
        path = self.path
        longest = max(self.solvable.routes, key=lambda route: len(route.rows))
        # A path with a floor forgets its past, and has no coarse shape.
        normal = not longest.rests and all(k.op not in (DRAW, UNIFORM_DRAW) for k in longest.links)

        def term(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
            if normal and self.solvable.steps and self.model.centres is None and not path:
                sample = coarse_first(sample, np.asarray(longest.inputs), self.solvable.steps)
            (total, rates), (run, roots) = self._along(params, sample, directions[0])
            if path:
                flips = self.solvable.inputs, params, sample, run.states, roots
                total += coupled_jumps(self.model, path, *flips, jnp.concatenate(rates))
            else:
                for jumps, rate in zip(run.jumps, rates, strict=True):
                    total += jnp.sum(_finite(jumps) * rate[None], axis=1)
            return total, {
                NOT_FINITE: run.undefined | ~jnp.isfinite(run.value).all(),
                _STALLED: jnp.stack([each.stalled.any() for each in roots]).any(),
            }

        leak = None if self.solvable.exact or path else functools.partial(self._correction, params)
        return Estimator(term, {_STALLED: self._too_narrow(params, pilot)}, leak=leak)

    def _too_narrow(self, params: Params, pilot: Sample) -> Bool[Array, ""]:
        """Whether a comparison often differs between runs, but seldom hangs on its own input."""

        def observe(sample: Sample) -> list[tuple[Array, Array]]:
            run, roots = self._run(params, sample)
            return [
                (true, each.nearness.sum()) for true, each in zip(run.outcomes, roots, strict=True)
            ]

        narrow = []
        for outcomes, nearness in over(first(pilot, 256), observe):
            rarer = jnp.minimum(outcomes.sum(axis=0), (~outcomes).sum(axis=0)).sum()
            narrow.append(nearness.sum() < LEAST_SHARE * (rarer - 4))
        return jnp.stack(narrow).any()

    def _correction(
        self, params: Params, sample: Sample, directions: Sequence[Direction]
    ) -> tuple[Array, Faults]:
        weight = 1.0
        if (centres := self.model.centres) is not None:
            pick = len(centres) * sample.uniforms((), _CENTRE, jnp.zeros(()))
            sample = mixture.shifted(sample, centres[pick.astype(int)])
            weight = mixture.weight(mixture.log_ratios(centres, sample.z))
        (_, speeds), (run, roots) = self._along(params, sample, typical(params, self.name, sample))
        roots = Roots(*map(jnp.concatenate, zip(*roots, strict=True)))
        jumps = _finite(jnp.concatenate(run.jumps, axis=1))
        inputs = self.solvable.inputs
        chances = _chances(jnp.concatenate(speeds), roots.nearness, jumps)
        ends, rows = jnp.cumsum(chances), jnp.arange(len(chances))
        z, discrete = self.model.split(params, sample)

        def picked(row: Array, x: Array | np.ndarray) -> Array:
            return jnp.sum(jnp.where(jnp.broadcast_to(rows == row, x.shape), x, 0), axis=-1)

        def result(case: tuple[Array, Array]) -> Array:
            row, outcome = case
            root, own = picked(row, jnp.nan_to_num(roots.score)), picked(row, inputs)
            signs = outcomes_at(roots, root, inputs == own, rows == row, rows < row, outcome)
            moved = jnp.where(jnp.arange(len(z)) == own, root, z)
            return self.solvable.overridden(signs, params, moved, discrete)

        spots = (jnp.arange(_PICKS) + sample.uniforms((), _CHOICE, jnp.zeros(()))) / _PICKS
        picks = jnp.sum(ends[None] < ends[-1] * spots[:, None], axis=1)
        cases = jnp.concatenate([picks, picks]), np.repeat([False, True], _PICKS)
        low, high = jnp.split(jax.lax.map(result, cases), 2)
        chosen = (picks[:, None] == rows[None]) & (chances > 0)[None]
        errors = jnp.where(chosen[:, None], (high - low)[..., None] - jumps[None], 0).mean(axis=0)
        weights = errors * jnp.where(chances > 0, weight * ends[-1] / chances, 0)[None]
        rates = jnp.concatenate(self._along(params, sample, directions[0])[0][1])
        return jnp.sum(weights * rates[None], axis=1), {}


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _chances(speeds: Array, nearness: Array, jumps: Float[Array, "outputs rows"]) -> Array:
    """About in proportion to the terms, and positive wherever a term could be other than zero."""

    def shares(x: Array) -> Array:
        return x / jnp.maximum(x.sum(axis=-1, keepdims=True), jnp.finfo(x.dtype).tiny ** 0.5)

    sizes = shares(jnp.abs(speeds)) + 0.1 * shares(nearness)
    return shares(sizes[None] * jnp.abs(jumps)).mean(axis=0) + 0.5 * sizes
