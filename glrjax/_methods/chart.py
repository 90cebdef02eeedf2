"""The inputs in their own coordinates, where the papers derive their weights.

A support that moves with theta is first mapped to a fixed one: such an input's coordinate is its
uniform. A point is an offset from the run's own draw, so that no digit of a tail is lost.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree
from scipy.special import ndtri

from .._inputs import smooth
from .._switches import Params, Point, Program
from .model import Model, Sample


class Anchor(NamedTuple):
    """Where each coordinate starts, and its distance from 1 if it is a uniform."""

    start: Point
    rest: Point
    discrete: list[Array]


class Chart:
    def __init__(self, model: Model):
        self.model, self.size = model, model.layout.size

    def _starts(self, params: Params, u: Point, uc: Point, z: Point) -> Point:
        starts = [
            p.draw(u, uc, z) if p.law.fixed_support else p.of(u)
            for p in self.model.draws(params).continuous
        ]
        return jnp.concatenate([u[:0], *map(jnp.ravel, starts)])

    def anchor(self, params: Params, sample: Sample) -> Anchor:
        start = self._starts(params, sample.u, sample.uc, sample.z)
        return Anchor(start, sample.uc[: self.size], self.model.split(params, sample)[1])

    def at_level(self, params: Params, u: float, uc: float) -> tuple[Point, Point, Point]:
        """Every coordinate at its `u` quantile: the anchor's two parts, and the density there."""
        rest = jnp.full(self.size, uc)
        z = jnp.full(self.size, float(ndtri(u) if u < uc else -ndtri(uc)))
        start = self._starts(params, jnp.full(self.size, u), rest, z)
        return start, rest, jnp.exp(self._log_densities(params, start))

    def _log_densities(self, params: Params, x: Point) -> Point:
        logs = [
            smooth(p.law.log_prob)(p.of(x)) if p.law.fixed_support else jnp.zeros_like(p.of(x))
            for p in self.model.draws(params).continuous
        ]
        return jnp.concatenate([x[:0], *map(jnp.ravel, logs)])

    def log_density(self, params: Params, offset: Point, anchor: Anchor) -> Float[Array, ""]:
        continuous = self._log_densities(params, anchor.start + offset).sum()
        return continuous + self.model.draws(params).log_mass(anchor.discrete)

    def draw(self, params: Params, offset: Point, anchor: Anchor) -> PyTree:
        draws, x, rest = self.model.draws(params), anchor.start + offset, anchor.rest - offset
        values = [
            p.of(x) if p.law.fixed_support else p.law.from_uniform(p.of(x), p.of(rest))
            for p in draws.continuous
        ]
        return draws.assemble(values, anchor.discrete)

    @property
    def example(self) -> tuple[Point, Anchor]:
        anchor = jax.eval_shape(self.anchor, self.model.params, self.model.example)
        return anchor.start, anchor

    def read(self, fn: Callable[[Params, PyTree], Array]) -> Program:
        return Program(
            lambda params, offset, anchor: fn(params, self.draw(params, offset, anchor)),
            self.model.params,
            *self.example,
        )
