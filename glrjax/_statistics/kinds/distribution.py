"""Distribution functions, densities and conditional expectations."""

import itertools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PyTree

from ..._average import Noisy, lift
from ..._errors import Fault, ModelError
from ..._methods import AbstractMethod, Model, Wrt, first, flatten, over
from ..._samplers import AbstractSampler
from ..._switches import Params
from ..kernel.binding import Binding, Function, unless_nan
from ..kernel.moments import Moments
from ..kernel.unseen import guarded
from ..options import DEFAULT_SAMPLES, Options, or_key
from ..rare.pilot import Pilot, Search
from .statistic import Statistic

SCALAR = jax.ShapeDtypeStruct((), jnp.float32)

_ATOM = Fault(
    "`at` is an atom of the output: a share of the runs land on it exactly, so there is no density "
    "there. Use glr.cdf for that value.",
    "warning",
)
_NAN_AT = Fault("`at` must be a number, but is NaN. Drop the missing values first.")
_RARE = Fault(
    "Almost no sample comes near {count} of the values in `at`: the density of `given` there is "
    "within 4 standard errors of zero, so the conditional expectation is unknown and its standard "
    "error infinite. Raise n_samples, or use method=glr.Conditional().",
    "warning",
)

Level = Callable[[Params, PyTree], Array]


def below(binding: Binding, level: Level, grid: int, weight: Level | None = None) -> Model:
    """The model of the event `level <= at`, after `weight` times it if there is a weight."""

    def companion(params: Params, x: PyTree) -> Array:
        return jnp.append(flatten(weight(params, x)), 1) if weight else jnp.ones(1)

    def outcome(params: Params, x: PyTree) -> Array:
        y = level(params, x)
        return unless_nan(y, jnp.where(y <= params["at"], companion(params, x), 0))

    return binding.model(
        outcome, {"at": jnp.zeros(())}, level=level, companion=companion, grid=grid
    )


def watched(binding: Binding, fn: Function) -> Model:
    """The model of `y <= at` and of y itself."""
    level = binding.scalar("fn", fn)

    def outcome(params: Params, x: PyTree) -> Array:
        y = level(params, x)
        return jnp.stack([(y <= params["at"]).astype(y.dtype), y])

    return binding.model(outcome, {"at": jnp.zeros(())})


def is_discrete(model: Model) -> bool:
    return model.level is not None and model.read(model.level).piecewise_constant


def derivative_below(moments: Moments, model: Model, wrt: Wrt, at: Array) -> Noisy:
    """A derivative of the mean of a model made by `below`, with its axes in the order of `wrt`."""
    # With `at` innermost the first order holds the fewest switches.
    order = sorted(range(len(wrt)), key=lambda index: wrt[index])
    mean = moments.mean(model, tuple(wrt[index] for index in order), {"at": at})
    axes = (0, 1, *(2 + order.index(index) for index in range(len(wrt))))
    return Noisy(mean.value.transpose(axes), mean.deviations.transpose(0, *(a + 1 for a in axes)))


def _checked_points(moments: Moments, model: Model, name: str, point: Any, density: bool) -> Array:
    at, level = jnp.ravel(point), model.level
    moments.flag(_NAN_AT, jnp.isnan(at).any())
    if density and level is not None:
        if is_discrete(model):
            raise ModelError(
                f"{name} is discrete: it does not vary smoothly with any continuous input, so it "
                "has no density. Use glr.cdf, or glr.expectation of `y == value`."
            )
        levels = over(
            first(moments.pilot, 1024), lambda s: level(model.params, model.draw(model.params, s))
        )
        moments.flag(_ATOM, jnp.any(jnp.sum(levels[:, None] == at[None], axis=0) > 2))
    return at


class Distribution(Statistic):
    """The cdf, or with `order=1` the density."""

    order: int
    _streams: ClassVar[bool] = True

    def _definition(self, result: PyTree) -> PyTree:
        return jnp.asarray(self.order)

    @property
    def _plain_wrt(self) -> Wrt:
        return ("at",) * self.order

    def _from_runs(self, results: PyTree) -> Noisy:
        at = jnp.reshape(jnp.asarray(self.point), (1, -1, 1))
        return Noisy.of_runs((flatten(results)[:, None, None] <= at).astype(float))

    def _shapes(self, binding: Binding) -> PyTree:
        return SCALAR

    def _may_be_rare(self, point: Any) -> bool:
        return bool(np.isfinite(point).all())

    def _watched(self, binding: Binding) -> Model:
        return watched(binding, self.fn)

    def _searches(self, pilot: Pilot, points: np.ndarray) -> list[Search]:
        return pilot.of_points(points)

    def _derivative(self, binding: Binding, moments: Moments, wrt: Wrt, errors: bool) -> Noisy:
        model = below(binding, binding.scalar("fn", self.fn), self._points)
        wrt = ("at",) * self.order + wrt
        at = _checked_points(moments, model, "The output of fn", self.point, "at" in wrt)
        mean = derivative_below(moments, model, wrt, at)
        mean = guarded(moments, model, wrt, mean) if errors else mean
        return lift(lambda value: value[:, :, 0], mean) if self.order else mean


class ConditionalExpectation(Statistic):
    given: Callable[..., Array]

    _streams: ClassVar[bool] = True
    _reads_errors: ClassVar[bool] = True

    @property
    def _functions(self) -> list[Function]:
        return [self.fn, self.given]

    def _shaped_like(self, result: PyTree) -> PyTree:
        return result

    def _shapes(self, binding: Binding) -> PyTree:
        return binding.shapes("fn", binding.bind(self.fn))

    def _derivative(self, binding: Binding, moments: Moments, wrt: Wrt, errors: bool) -> Noisy:
        given = binding.scalar("given", self.given)
        model = below(binding, given, self._points, binding.bind(self.fn))
        at = _checked_points(moments, model, "`given`", self.point, True)
        subsets = [
            c for k in range(len(wrt) + 1) for c in itertools.combinations(range(len(wrt)), k)
        ]
        names = {subset: ("at", *(wrt[index] for index in subset)) for subset in subsets}
        means = {
            name: derivative_below(moments, model, name, at)
            for name in dict.fromkeys(names.values())
        }

        def ratio(*values: Array) -> Array:
            # Leibniz's rule for numerator = ratio * density, solved for each derivative in turn.
            found, ratios = dict(zip(means, values, strict=True)), {}

            def both(subset: tuple[int, ...]) -> Array:
                absent = [2 + index for index in range(len(wrt)) if index not in subset]
                return jnp.expand_dims(found[names[subset]][:, :, 0], absent)

            for subset in subsets:
                known = sum(
                    value * both(tuple(i for i in subset if i not in part))[:, -1:]
                    for part, value in ratios.items()
                    if set(part) < set(subset)
                )
                ratios[subset] = (both(subset)[:, :-1] - known) / both(())[:, -1:]
            return ratios[subsets[-1]]

        density = means["at",]
        rare = ~(density.value > 4 * density.stderr)[:, -1, 0]
        moments.flag(_RARE, rare.sum())
        return lift(ratio, *means.values()).unknown_where(rare.reshape(-1, *[1] * (len(wrt) + 1)))


def points(name: str, value: ArrayLike | list) -> Any:
    """`at` or `level` as a floating array, without a trip to the device if it is concrete."""
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, float)
    try:
        array = np.array(value, float) if value is not None else np.zeros(0)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if not array.size:
        raise TypeError(f"{name} must be a number or an array of numbers, but is {value!r}.")
    return array


def cdf(
    fn: Callable[..., Array],
    inputs: Any = None,
    *,
    at: ArrayLike | list,
    method: AbstractMethod | None = None,
    sampler: AbstractSampler | None = None,
    n_samples: float = DEFAULT_SAMPLES,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    max_steps: int | None = None,
) -> Statistic:
    """The distribution function P(fn(theta, x) <= at).

    Args:
        fn: One run of the simulation, which returns one number.
        inputs: As for `expectation`, and so are the options.
        at: A number or an array. All its points share the same runs.

    Returns:
        A `Statistic` shaped like `at`, which is differentiable in theta and in `at`.

    Raises:
        TypeError: If `at` is not numeric.
        ModelError: When it is called, if `fn` returns more than one number.

    Examples:
        >>> stat = glr.cdf(lambda scale, z: scale * z, glr.Normal(), at=2.0)
        >>> round(float(stat(2.0, jax.random.key(0))), 3)
        0.841
    """
    options = Options.checked(method, sampler, n_samples, batch_size, mesh, progress, max_steps)
    return Distribution(fn, or_key(inputs), options, points("at", at), 0)


def density(
    fn: Callable[..., Array],
    inputs: Any = None,
    *,
    at: ArrayLike | list,
    method: AbstractMethod | None = None,
    sampler: AbstractSampler | None = None,
    n_samples: float = DEFAULT_SAMPLES,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    max_steps: int | None = None,
) -> Statistic:
    """The derivative of the cdf in `at`: a density with no bandwidth and no bias.

    Being unbiased, it can come out below zero where the density is within its error of zero.

    Args:
        fn: One run of the simulation, which returns one number.
        inputs: As for `expectation`, and so are the options.
        at: A number or an array. All its points share the same runs.

    Returns:
        A `Statistic` shaped like `at`. Its gradient is a second derivative of the cdf.

    Raises:
        ModelError: When it is called, if the output is discrete.

    Examples:
        >>> stat = glr.density(lambda rate, x: x / rate, glr.Exponential(), at=1.0)
        >>> round(float(stat(1.0, jax.random.key(0))), 3)
        0.368
    """
    options = Options.checked(method, sampler, n_samples, batch_size, mesh, progress, max_steps)
    return Distribution(fn, or_key(inputs), options, points("at", at), 1)


def conditional_expectation(
    fn: Callable[..., PyTree],
    inputs: Any = None,
    *,
    given: Callable[..., Array],
    at: ArrayLike | list,
    method: AbstractMethod | None = None,
    sampler: AbstractSampler | None = None,
    n_samples: float = DEFAULT_SAMPLES,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    max_steps: int | None = None,
) -> Statistic:
    """E[fn(theta, x) | given(theta, x) = at], a mean given an event of probability zero.

    It is the ratio of the derivatives in `at` of E[fn 1{given <= at}] and of P(given <= at), as in
    Zhou, Fu and Ryzhov, "Estimating a Conditional Expectation with the Generalized Likelihood Ratio
    Method". Both are unbiased; their ratio is consistent, with an error from the delta method.

    Args:
        fn: One run of the simulation. It may return an array or a pytree.
        inputs: As for `expectation`, and so are the options.
        given: A function with the arguments of `fn`, which returns one continuous number.
        at: The value of `given`: a number or an array.

    Returns:
        A `Statistic` with the axes of `at` and then those of `fn`. Where almost no run comes near
        `at`, it warns and its standard error is infinite.

    Raises:
        ModelError: When it is called, if `given` is discrete.

    Examples:
        >>> stat = glr.conditional_expectation(
        ...     lambda t, z: z**2, glr.Normal(), given=lambda t, z: t * z, at=1.0
        ... )
        >>> round(float(stat(2.0, jax.random.key(0))), 2)
        0.25
    """
    if not callable(given):
        raise TypeError(f"given must be a function of (theta, x), but is {given!r}.")
    options = Options.checked(method, sampler, n_samples, batch_size, mesh, progress, max_steps)
    return ConditionalExpectation(fn, or_key(inputs), options, points("at", at), given)
