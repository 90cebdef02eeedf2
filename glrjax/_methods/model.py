"""A simulation as the methods see it: parameters and one flat vector of inputs in, an array out."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from .._errors import ModelError
from .._graph import splicing
from .._inputs import (
    AbstractDistribution,
    AbstractInput,
    as_input,
    is_input,
    marked_draw,
    normal_scores,
    normal_tails,
    smooth,
    tails,
)
from .._samplers import scramble
from .._switches import Params, Point, Program

Outcome = Callable[[Params, PyTree], Float[Array, " outputs"]]


def flatten(tree: PyTree) -> Float[Array, " outputs"]:
    return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, float)) for leaf in jax.tree.leaves(tree)])


class Sample(NamedTuple):
    """One run's uniforms, continuous inputs first: as `u`, as `1 - u` and as normal scores."""

    u: Float[Array, " dim"]
    uc: Float[Array, " dim"]
    z: Float[Array, " dim"]
    noise: UInt32[Array, ""]

    @staticmethod
    def of(bits: UInt32[Array, " dim"]) -> "Sample":
        noise = jnp.sum(
            scramble(bits[:4] + np.arange(len(bits[:4]), dtype=np.uint32)), dtype=jnp.uint32
        )
        return Sample(*tails(bits), normal_scores(bits), noise)

    def moved(self, z: Point, where: Bool[Array, " inputs"]) -> "Sample":
        """With some of the continuous inputs at other normal scores."""
        new = *smooth(normal_tails)(z), z
        u, uc, z = (
            jnp.concatenate([jnp.where(where, a, b[: len(z)]), b[len(z) :]])
            for a, b in zip(new, self[:3], strict=True)
        )
        return Sample(u, uc, z, self.noise)

    def _words(self, shape: tuple[int, ...], stream: int) -> UInt32[Array, "..."]:
        """Extra random words, as good as independent of the run and of another `stream`'s."""
        spread = np.random.default_rng(stream).integers(2**32, size=shape, dtype=np.uint32)
        return scramble(scramble(self.noise + np.uint32(stream)) ^ spread)

    def signs(self, shape: tuple[int, ...], stream: int) -> Float[Array, "..."]:
        return 1 - 2 * (self._words(shape, stream) >> 31).astype(self.z.dtype)

    def uniforms(self, shape: tuple[int, ...], stream: int, turn: Array) -> Float[Array, "..."]:
        """New ones for each `turn` of a loop."""
        return tails(scramble(self._words(shape, stream) + scramble(turn.astype(jnp.uint32))))[0]

    def normals(self, shape: tuple[int, ...], stream: int) -> Float[Array, "..."]:
        return normal_scores(self._words(shape, stream))


class Part(NamedTuple):
    """An array of independent variables, and its place among a run's uniforms."""

    law: AbstractDistribution
    place: slice

    def of(self, vector: Any) -> Any:
        return vector[self.place].reshape(self.law.shape)

    def draw(self, u: Array, uc: Array, z: Array) -> Array:
        if self.law.made_from_normal:
            return self.law.from_normal(self.of(z))
        return self.law.from_uniform(self.of(u), self.of(uc))


class Draws:
    """A model's inputs at one value of the parameters."""

    def __init__(self, inputs: PyTree):
        leaves, self._structure = jax.tree.flatten(inputs, is_leaf=is_input)
        self.inputs: list[AbstractInput] = [as_input(leaf) for leaf in leaves]
        self._groups = [leaf.parts for leaf in self.inputs]
        laws = [law for group in self._groups for law in group]
        places, self.dim = {}, 0
        for index in sorted(range(len(laws)), key=lambda index: laws[index].discrete):
            places[index] = slice(self.dim, self.dim + math.prod(laws[index].shape))
            self.dim = places[index].stop
        self._parts = [Part(law, places[index]) for index, law in enumerate(laws)]
        self.continuous = [part for part in self._parts if not part.law.discrete]
        self.discrete = [part for part in self._parts if part.law.discrete]
        self.size = sum(math.prod(part.law.shape) for part in self.continuous)

    def assemble(self, continuous: Sequence[Array], discrete: Sequence[Array]) -> PyTree:
        """The user's `x`, from the values of the parts."""
        values = {False: iter(continuous), True: iter(discrete)}
        leaves = [
            leaf.assemble(*(next(values[law.discrete]) for law in group))
            for leaf, group in zip(self.inputs, self._groups, strict=True)
        ]
        return jax.tree.unflatten(self._structure, leaves)

    def at(self, z: Point, discrete: Sequence[Array]) -> PyTree:
        return self.assemble(
            [marked_draw(p.law.from_normal, p.of(z)) for p in self.continuous], discrete
        )

    def draw(self, sample: Sample) -> PyTree:
        values = [p.draw(sample.u, sample.uc, sample.z) for p in self.continuous]
        return self.assemble(values, self.draw_discrete(sample))

    def draw_discrete(self, sample: Sample) -> list[Array]:
        return [p.law.from_uniform(p.of(sample.u), p.of(sample.uc)) for p in self.discrete]

    def log_mass(self, discrete: Sequence[Array]) -> Float[Array, ""]:
        masses = (p.law.log_prob(k).sum() for p, k in zip(self.discrete, discrete, strict=True))
        return sum(masses, jnp.zeros(()))

    def positions(self) -> PyTree:
        """Shaped like `x`: for each element, the place of the variable that is most its own."""
        last = np.cumsum([len(group) for group in self._groups]) - 1
        leaves = [self._parts[index].of(np.arange(self.dim)) for index in last]
        return jax.tree.unflatten(self._structure, leaves)

    def select(self, name: str, pick: Callable[[PyTree], PyTree]) -> Int[np.ndarray, " picked"]:
        """The places of the inputs that `pick(x)` returns."""
        # Codes in [1, 2) that no arithmetic on them is likely to give back.
        codes = 1 + np.random.default_rng(0).choice(2**23, self.dim, replace=False) / 2**23
        with jax.ensure_compile_time_eval():
            picked = pick(jax.tree.map(lambda place: jnp.asarray(codes[place]), self.positions()))
        picked = np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(picked))])
        if not picked.size or not np.isin(picked, codes).all():
            raise ValueError(
                f"{name} must return some elements of x, unchanged, but it returned "
                f"{'other values' if picked.size else 'nothing'}. Write it like `lambda x: x[0]`."
            )
        return np.flatnonzero(np.isin(codes, picked))


@dataclasses.dataclass(eq=False)
class Model:
    """`outcome(params, x)`, where `x` is drawn from `inputs(params)`.

    In the explicit form the outcome is `phi(g(params, x))`. A statistic of a distribution has a
    `level`, and its outcome is `companion * (level <= params["at"])`, the bare event last.
    """

    params: Params
    inputs: Callable[[Params], PyTree]
    outcome: Outcome
    inputs_vary: bool
    g: Callable[[Params, PyTree], PyTree] | None = None
    phi: Callable[[PyTree], Float[Array, " outputs"]] | None = None
    level: Callable[[Params, PyTree], Float[Array, ""]] | None = None
    companion: Outcome | None = None
    grid: int = 1  # How many values of `at` will share each run.
    runs: int = 2**16  # How many runs to plan for.
    actual_runs: Any = 2**16  # How many will be averaged, which may show only as the code runs.
    has_counts: bool = False  # Whether the outcome makes Poisson or binomial draws from a key.
    theta_in_laws_only: bool = False  # Whether the outcome uses theta through `x` alone.
    cut_short: Callable[[Params, PyTree], Array] | None = None  # Whether a loop met its cap.
    centres: Float[Array, "centres dim"] | None = None  # For importance sampling.

    def draws(self, params: Params) -> Draws:
        return Draws(self.inputs(params))

    @functools.cached_property
    def layout(self) -> Draws:
        return self.draws(self.params)

    @property
    def scored(self) -> bool:
        """Whether theta may change the probabilities of a discrete input."""
        return self.inputs_vary and bool(self.layout.discrete)

    @property
    def has_scores(self) -> bool:
        return self.scored or self.has_counts

    def log_mass(self, params: Params, z: Point, discrete: list[Array]) -> Float[Array, ""]:
        """The log probability of a run's declared discrete inputs and of its counts."""
        counts = counts_log_mass(self.program, params, z, discrete) if self.has_counts else 0
        return self.draws(params).log_mass(discrete) + counts

    def split(self, params: Params, sample: Sample) -> tuple[Point, list[Array]]:
        """The normal scores of a run's continuous inputs, and the values of its discrete ones."""
        return sample.z[: self.layout.size], self.draws(params).draw_discrete(sample)

    def draw(self, params: Params, sample: Sample) -> PyTree:
        return self.draws(params).draw(sample)

    def run(self, params: Params, sample: Sample) -> Float[Array, " outputs"]:
        return self.outcome(params, self.draw(params, sample))

    @property
    def example(self) -> Sample:
        return jax.eval_shape(Sample.of, jax.ShapeDtypeStruct((self.layout.dim,), jnp.uint32))

    @functools.cached_property
    def shapes(self) -> tuple[Any, list]:
        """Those of what `split` returns."""
        return jax.eval_shape(self.split, self.params, self.example)

    def read(self, fn: Callable[[Params, PyTree], Array]) -> Program:
        """`fn(params, x)` as a program in the normal scores."""

        def run(params: Params, z: Point, discrete: list[Array]) -> Array:
            return fn(params, self.draws(params).at(z, discrete))

        return read_program(run, self.params, *self.shapes)

    @functools.cached_property
    def program(self) -> Program:
        return self.read(self.outcome)

    @functools.cached_property
    def readable(self) -> bool:
        try:
            return self.program is not None
        except ModelError:
            return False


def read_program(fn: Callable[..., Array], params: Params, point: Any, rest: PyTree) -> Program:
    with splicing():
        closed = jax.make_jaxpr(fn)(params, point, rest)
    return Program(closed, params)


def counts_log_mass(program: Program, params: Params, point: Point, rest: PyTree) -> Array:
    """For an estimator that takes the counts' probabilities as fixed while it moves the inputs."""
    if program.discrete(scoring=False)[1]:
        raise ModelError(
            "The model draws a Poisson or binomial count whose parameters depend on continuous "
            "draws. Only a first derivative can be estimated then, and only by the default method "
            "or glr.Crossings(). Leave out `method=`, or difference the gradient."
        )
    groups = program.scores("theta", scoring=False, carried=False)(params, point, rest)[1]
    return sum((group.log_probability.sum() for group in groups), jnp.zeros(()))
