"""The candidates among which the default method chooses.

Each is unbiased, or says that it does not apply, so no choice can make an answer wrong. A short
model has only the `GENERAL` one, whose rules are in `policy.py`. On a long one no estimator wins
everywhere, and the graph does not tell which will. So `_statistics/driver/measuring.py` tries those
that apply, in the order given here, and takes the one with the least variance times work.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._errors import Faults
from .._switches import Params
from . import policy
from .base import AbstractMethod, Attempt, Direction, Estimator, Wrt, typical
from .conditional.own_inputs import on_own_inputs
from .glr.glr import GLR
from .model import Model, Sample
from .ratio.likelihood_ratio import likelihood_ratio

GENERAL, _CROSSINGS = "the general estimator", "crossings alone"
_CONDITIONING, _COUPLED = "conditioning on each jump's own input", "coupled paths"
LIKELIHOOD_RATIOS = "the likelihood ratio with a twin", "the likelihood ratio"
SPECIALISTS: dict[str, Callable[[Model, Wrt], Attempt | None]] = {
    _CONDITIONING: on_own_inputs,
    LIKELIHOOD_RATIOS[0]: functools.partial(likelihood_ratio, smoothed=True),
    LIKELIHOOD_RATIOS[1]: functools.partial(likelihood_ratio, smoothed=False),
    _COUPLED: functools.partial(on_own_inputs, coupled=True),
    _CROSSINGS: policy.crossings_of_few_events,
}

# It is biased, and so is never chosen. It shows how good the others are.
YARDSTICK, _BUMP = "a 1% finite difference", 0.01


class Automatic(AbstractMethod):
    """The default: whichever right estimator reaches a given accuracy soonest.

    Attributes:
        choice: The candidate to take wherever it applies, once one has been chosen.
    """

    choice: str | None = eqx.field(static=True, default=None)

    reads_model: ClassVar[bool] = True

    def derivative(self, model: Model, wrt: Wrt) -> list[Attempt]:
        if self.choice == YARDSTICK and wrt == ("theta",):
            return [Attempt(YARDSTICK, functools.partial(_bumped, model), finds_jumps=False)]
        if model.phi is not None:
            reason = "`phi` is only evaluated, so its jumps are unknown"
            return _because(reason, GLR().derivative(model, wrt))
        if not model.readable and model.theta_in_laws_only and set(wrt) == {"theta"}:
            # With the draws themselves for g, GLR is the likelihood ratio method, and only runs fn.
            plain = dataclasses.replace(model, g=lambda _, x: x, phi=lambda x: x)
            reason = "fn cannot be read, but theta enters through the inputs' laws only"
            return _because(reason, GLR().derivative(plain, wrt))
        if self.choice in SPECIALISTS and (attempt := SPECIALISTS[self.choice](model, wrt)):
            # A twin may give NaN where the model does not.
            bare = self.choice == LIKELIHOOD_RATIOS[0] and SPECIALISTS[LIKELIHOOD_RATIOS[1]](
                model, wrt
            )
            return [each._replace(optional=False) for each in (attempt, bare) if each]
        return policy.general(model, wrt, tuned=self.choice is not None)


def is_specialist(method: AbstractMethod | None) -> bool:
    return isinstance(method, Automatic) and method.choice in SPECIALISTS


def _because(reason: str, attempts: list[Attempt]) -> list[Attempt]:
    return [attempt._replace(reason=reason) for attempt in attempts]


class Candidates(NamedTuple):
    """Those that apply, the most promising first. Only `tune` and `check` try the `unlikely`."""

    likely: tuple[str, ...] = (GENERAL,)
    unlikely: tuple[str, ...] = ()


def candidates(model: Model, wrt: Wrt) -> Candidates:
    """For this derivative of a long model."""
    if model.phi is not None or not model.readable or not policy.moves_a_jump(model, wrt):
        return Candidates()
    found = {name: attempt for name, make in SPECIALISTS.items() if (attempt := make(model, wrt))}
    names = [name for name, attempt in found.items() if not attempt.optional]
    # A few jumps, or one barrier, are what the general estimator is best at, however long the path.
    if _CROSSINGS in names:
        names = list(dict.fromkeys([GENERAL, _CROSSINGS, *names]))
    else:
        names.insert(0 if names and policy.has_few_jumps(model, wrt) else len(names), GENERAL)
    # Where flips change later tests, the graph does not show whether two paths will soon merge.
    if _COUPLED in names and _CONDITIONING not in names:
        names.sort(key=lambda name: name == _COUPLED)
    return Candidates(tuple(names), tuple(name for name in found if name not in names))


def _bumped(model: Model, params: Params, pilot: Sample) -> Estimator:
    """Two runs for each leaf. It gives the derivative along that leaf of `typical` only."""
    scales = typical(params, "theta")["theta"]

    def term(sample: Sample, directions: Sequence[Direction]) -> tuple[Array, Faults]:
        def run(steps: Array) -> Array:
            leaves = zip(params["theta"], scales, steps, strict=True)
            moved = [leaf + (step * scale).astype(leaf.dtype) for leaf, scale, step in leaves]
            return model.run(params | {"theta": moved}, sample)

        steps = _BUMP * jnp.eye(len(scales))
        up, down = jnp.split(jax.lax.map(run, jnp.concatenate([steps, -steps])), 2)
        pairs = zip(directions[0]["theta"], scales, strict=True)
        shares = jnp.stack([jnp.sum(d * scale) / jnp.sum(scale**2) for d, scale in pairs])
        slopes = jnp.nan_to_num((up - down) / (2 * _BUMP), posinf=0, neginf=0)
        return jnp.sum(slopes * jnp.nan_to_num(shares)[:, None], axis=0), {}

    return Estimator(term, {})
