"""The user's functions, bound to one call's theta and data."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..._draws import Lifted, Simulator, lift
from ..._errors import Fault, Faults, ModelError
from ..._graph import is_splicing
from ..._inputs import Key, NormalScores, is_input, smooth
from ..._methods import Draws, Model, Sample
from ..._switches import Params

MOST_INPUTS = 1_000_000

Function = Callable[..., PyTree]


def _is_leaf(x: Any) -> bool:
    return is_input(x) or isinstance(x, Key)


class Plain:
    """The user's functions as they are written, with real keys where the inputs have a `Key`.

    Args:
        functions: Each takes (theta, x, *args).
        theta_of: The user's theta, with these floating leaves.
        run: Calls one of the functions, on theta's floating leaves and x.
        raw_keys: Whether the functions get old-style keys.
    """

    def __init__(
        self,
        inputs: Any,
        functions: Sequence[Function],
        theta_of: Callable[[list], PyTree],
        leaves: list,
        run: Callable[[Function, list, PyTree], PyTree],
        raw_keys: bool,
    ):
        self.functions, self._theta_of = functions, theta_of
        self._run, self._raw_keys = run, raw_keys
        self.params: Params = {"theta": leaves}
        self.varies, self._inputs = callable(inputs) and not is_input(inputs), inputs
        laws, self._structure = jax.tree.flatten(self._written(self.params), is_leaf=_is_leaf)
        self.keys = [place for place, law in enumerate(laws) if isinstance(law, Key)]
        self.declared = Draws(self.inputs(self.params, 0))
        if self.declared.dim > MOST_INPUTS:
            raise too_many_inputs(self.declared.dim)
        if not self.declared.dim and not self.keys:
            raise ValueError(
                f"inputs must hold a distribution, but is {inputs!r}. Pass one like glr.Normal(), "
                "or leave it out for a simulator that takes a key."
            )

    def _written(self, params: Params) -> PyTree:
        return self._inputs(self._theta_of(params["theta"])) if self.varies else self._inputs

    def inputs(self, params: Params, scores: int) -> PyTree:
        """The inputs, with the normal scores of all the keys' draws in place of the first `Key`."""
        laws = jax.tree.leaves(self._written(params), is_leaf=_is_leaf)
        for place in self.keys:
            laws[place] = NormalScores(scores if place == self.keys[0] else 0)
        return jax.tree.unflatten(self._structure, laws)

    def flat(self, params: Params, x: PyTree) -> list:
        """The arguments of `call`."""
        return [*params["theta"], *self._structure.flatten_up_to(x)]

    def call(self, fn: Function, *flat: Any) -> PyTree:
        count = len(self.params["theta"])
        return self._run(fn, list(flat[:count]), jax.tree.unflatten(self._structure, flat[count:]))

    def drawn(self, params: Params, key: PRNGKeyArray) -> list:
        """The arguments of `call` for one run, with real keys."""
        draws, (first, *keys) = (
            Draws(self.inputs(params, 0)),
            jax.random.split(key, 1 + len(self.keys)),
        )
        sample = Sample.of(jax.random.bits(first, (draws.dim,), jnp.uint32))
        flat = self.flat(params, draws.draw(sample))
        for place, key in zip(self.roots, keys, strict=True):
            flat[place] = jax.random.key_data(key) if self._raw_keys else key
        return flat

    @property
    def roots(self) -> list[int]:
        """The positions of the keys among the arguments of `call`."""
        return [len(self.params["theta"]) + place for place in self.keys]

    @functools.cached_property
    def example(self) -> list:
        return jax.eval_shape(lambda: self.drawn(self.params, jax.random.key(0)))

    @functools.cached_property
    def simulators(self) -> list[Simulator]:
        random = range(len(self.params["theta"]), len(self.example))
        return [
            Simulator(functools.partial(self.call, fn), self.example, self.roots, random)
            for fn in self.functions
        ]


def too_many_inputs(count: int) -> ModelError:
    return ModelError(
        f"One run has {count:,} random inputs; the limit is {MOST_INPUTS:,}. Describe a single "
        "run, and leave the repetitions to n_samples."
    )


class Binding:
    """The functions as the methods see them: with every draw an input, and every loop capped."""

    def __init__(
        self, plain: Plain, caps: Sequence[int], runs: int, actual_runs: Any, centres: Any = None
    ):
        self._plain, self.params = plain, plain.params
        self._runs, self._actual_runs = runs, actual_runs
        sealed([value for simulator in plain.simulators for value in simulator.closed_over])
        self._lifted = lift(plain.simulators, caps)
        self._scores = self._lifted[0].size if plain.keys else 0
        if plain.declared.dim + self._scores > MOST_INPUTS:
            raise too_many_inputs(plain.declared.dim + self._scores)
        # A loop whose cap has been raised since has other inputs than the centres were made for.
        fits = centres is not None and centres.shape[1] == plain.declared.dim + self._scores
        self._centres = jnp.asarray(centres) if fits else None
        self.blank = self.model(lambda params, x: jnp.zeros(1))

    def model(
        self, outcome: Callable[[Params, PyTree], Array], extra: Params | None = None, **rest: Any
    ) -> Model:
        plain, simulators = self._plain, self._plain.simulators
        return Model(
            self.params | (extra or {}),
            functools.partial(plain.inputs, scores=self._scores),
            outcome,
            plain.varies,
            runs=self._runs,
            actual_runs=self._actual_runs,
            has_counts=any(simulator.has_counts for simulator in simulators),
            theta_in_laws_only=not any(
                s.needs(range(len(self.params["theta"]))) for s in simulators
            ),
            cut_short=self._cut_short if any(s.loops for s in simulators) else None,
            centres=self._centres,
            **rest,
        )

    def _arguments(self, params: Params, x: PyTree) -> tuple[list, Array]:
        flat = self._plain.flat(params, x)
        return flat, flat[self._plain.roots[0]] if self._plain.keys else jnp.zeros(1)

    def _cut_short(self, params: Params, x: PyTree) -> Array:
        return jnp.stack(
            [each.cut_short(*self._arguments(params, x)) for each in self._lifted]
        ).any()

    def bind(self, fn: Function) -> Callable[[Params, PyTree], PyTree]:
        plain = self._plain
        lifted: Lifted = next(
            b for a, b in zip(plain.functions, self._lifted, strict=True) if a is fn
        )

        def bound(params: Params, x: PyTree) -> PyTree:
            # With declared inputs, a function is run as it is written unless it is being read, or
            # has a callback, which its graph knows how to batch.
            if plain.keys or is_splicing() or lifted.simulator.calls_back:
                return lifted(*self._arguments(params, x))
            return plain.call(fn, *plain.flat(params, x))

        return bound

    @property
    def faults(self) -> Faults:
        """Parameters that are not allowed, draws that are alike in all runs, and reused keys."""
        faults: Faults = {}
        for leaf in self.blank.layout.inputs:
            for message, broken in leaf.violations().items():
                faults[Fault(message)] = faults.get(Fault(message), jnp.asarray(False)) | broken
        for line in (line for each in self._plain.simulators for line in each.fixed_draws[:1]):
            message = (
                f"The draw at {line} comes from a key that is the same in every run, so it is not "
                "averaged over. If it should be, split its key from the model's second argument, "
                "which is a fresh key if `inputs` is left out or is glr.Key(). If it is fixed "
                "data, draw it outside the model."
            )
            faults[Fault(message, "warning")] = jnp.asarray(True)
        for each in self._lifted if self._plain.keys else ():
            faults |= each.faults(self._plain.drawn(self.params, jax.random.key(0)))
        return faults

    def shapes(self, name: str, fn: Callable[[Params, PyTree], PyTree]) -> PyTree:
        """What `fn` returns. No derivative may come in through anything that it closes over."""

        def run(params: Params, sample: Any) -> PyTree:
            result = fn(params, self.blank.draw(params, sample))
            if not jax.tree.leaves(result):
                raise TypeError(f"{name} must return a number or arrays, but returned {result!r}.")
            return jax.tree.map(jnp.asarray, result)

        closed, shapes = jax.make_jaxpr(run, return_shape=True)(self.params, self.blank.example)
        if any(jnp.issubdtype(s.dtype, jnp.complexfloating) for s in jax.tree.leaves(shapes)):
            raise TypeError(f"{name} must be real, but is complex. Return `(y.real, y.imag)`.")
        sealed([const for const in closed.consts if isinstance(const, Tracer)])
        return shapes

    def scalar(self, name: str, fn: Function) -> Callable[[Params, PyTree], Array]:
        bound = self.bind(fn)
        shapes = self.shapes(name, bound)
        if [math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes)] != [1]:
            found = jax.tree.map(lambda leaf: leaf.shape, shapes)
            raise ModelError(
                f"{name} must return one scalar for this statistic, but returns shape {found}. "
                "Return a single number, and make one statistic for each."
            )
        return lambda params, x: jnp.asarray(jax.tree.leaves(bound(params, x))[0], float).reshape(
            ()
        )


@smooth
def unless_nan(source: Array, result: Array) -> Array:
    """`result`, or NaN if `source` has one: a comparison would swallow it."""
    return jnp.where(jnp.isnan(source).any(), jnp.nan, result)


def not_differentiable() -> ModelError:
    return ModelError(
        "A statistic is differentiable in theta, `at` and `level` only, but a derivative came in "
        "through its data, its distributions or a variable that a function closes over. Move that "
        "value into theta (`inputs` may be a function of theta), or stop_gradient it."
    )


@jax.custom_jvp
def sealed(values: list[Array]) -> list[Array]:
    return values


@sealed.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise not_differentiable()
