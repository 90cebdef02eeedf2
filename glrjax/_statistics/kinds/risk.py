"""Quantiles and conditional values at risk."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PyTree

from ..._average import MOST_RANKED, Noisy, lift
from ..._errors import Fault, ModelError
from ..._inputs import smooth
from ..._methods import AbstractMethod, Model, Wrt, flatten
from ..._samplers import AbstractSampler
from ..kernel.binding import Binding
from ..kernel.moments import Moments
from ..options import DEFAULT_SAMPLES, Options, or_key
from ..rare.pilot import RARE, Pilot, Search
from .distribution import SCALAR, Level, below, derivative_below, is_discrete, points, watched
from .statistic import Statistic

_OUTSIDE = "level must be strictly between 0 and 1, but is {}. For 95%, pass 0.95."
_AT_ATOM = (
    "The quantile is at an atom of the output, where there is no density and so no gradient to "
    "estimate. Use glr.cvar, which has one, or a level away from the atom."
)
_FLAT = Fault(
    "The density at {count} of the quantiles is within 3 standard errors of zero, and dividing by "
    "it is not reliable. Raise n_samples, or use glr.track_quantile, which needs no ratio.",
    "warning",
)


def excess(binding: Binding, level: Level, grid: int) -> Model:
    """The model of `max(level - at, 0)`, whose slope on an atom at `at` is `share`."""

    @smooth
    def at_atom(y: Array, at: Array, share: Array, otherwise: Array) -> Array:
        return jnp.where(ties(y, at), share * (y - at), otherwise)

    def outcome(params: dict, x: PyTree) -> Array:
        y, at = level(params, x), params["at"]
        return at_atom(y, at, params["share"], jnp.maximum(y - at, 0))[None]

    return binding.model(outcome, {"at": jnp.zeros(()), "share": jnp.zeros(())}, grid=grid)


def blur(y: Array) -> Array:
    """How far apart two evaluations of one number may be."""
    return 4 * jnp.finfo(y.dtype).eps * jnp.abs(y)


def ties(y: Array, at: Array) -> Array:
    return jnp.abs(y - at) <= blur(at)


class _Tail:
    """The sample quantiles at some levels, and means at them.

    With `errors`, each mean is also taken at a nearby level. Its slope in the level turns the
    noise of the empirical cdf into the noise that the quantile passes on.
    """

    def __init__(
        self, binding: Binding, moments: Moments, stat: "_OfTail", levels: Any, errors: bool
    ):
        self.moments, self.errors, self.levels = moments, errors, jnp.ravel(levels)
        y, levels = binding.scalar("fn", stat.fn), self.levels
        grid = len(levels) * (1 + errors)
        self.event, self.excess = (make(binding, y, grid) for make in (below, excess))
        self.ranked = moments.rank(self.event)
        single = levels.dtype == jnp.float32
        self.ranked.rounding = self.rounding = jnp.ravel(stat.rounding) * single
        self.runs, self.quantiles = self.ranked.runs(levels), self.ranked.quantiles
        _check_levels(moments, levels, self.runs)

        rarer, sd = jnp.minimum(levels, 1 - levels), jnp.sqrt(levels * (1 - levels) / self.runs)
        offset = jnp.minimum(jnp.maximum(4 * sd, blur(levels)), rarer)
        nearby = levels + jnp.where(levels < 0.5, offset, -offset)
        self.offset, both = nearby - levels, jnp.concatenate([levels, nearby])[:grid]
        self.q, self.share, atom = self.at(both)
        self.atom = self.own(atom)
        self._found: dict[tuple, Noisy] = {}

    def at(self, levels: Array) -> tuple[Array, Array, Array]:
        """Each quantile, the share of its ties that lie beyond the level, and if they are many."""
        q, runs = self.quantiles(levels), self.ranked.runs(levels)
        upto = self.ranked.surplus(q + blur(q), levels, inclusive=True)
        tied = upto - self.ranked.surplus(q - blur(q), levels, inclusive=False)
        many = tied > jnp.maximum(2.5, jnp.sqrt(levels * (1 - levels) * runs) / 4)
        return q, jnp.clip(upto / jnp.where(tied > 0, tied, 1), 0, 1), many

    def own(self, array: Array) -> Array:
        return array[: len(self.levels)]

    def cdf(self, *wrt: str) -> Noisy:
        if wrt not in self._found:
            self._found[wrt] = derivative_below(self.moments, self.event, wrt, self.q)
        return self._found[wrt]

    def mean_excess(self, *wrt: str) -> Noisy:
        return self.moments.mean(self.excess, wrt, {"at": self.q, "share": self.share})

    def density(self) -> Noisy:
        """With axes (levels, 1)."""
        if is_discrete(self.event):
            raise ModelError(_AT_ATOM)
        self.moments.flag(Fault(_AT_ATOM), self.atom.any())
        density = lift(lambda f: f[:, :, 0], self.cdf("at"))
        self.moments.flag(_FLAT, self.own(~(density.value > 3 * density.stderr)).sum())
        return density

    def slope(self, name: str) -> Noisy:
        """The quantile's derivative, from F(theta, q) = level."""
        if name == "at":
            return lift(lambda f: 1 / f[..., None], self.density())
        return lift(lambda f, slope: -slope / f[..., None], self.density(), self.cdf("theta"))

    def finished(self, mean: Noisy) -> Noisy:
        if not self.errors:
            return mean
        count, axes = len(self.levels), [1] * (mean.value.ndim - 1)
        slope = (mean.value[count:] - mean.value[:count]) / self.offset.reshape(-1, *axes)
        noise = self.cdf().deviations[:, :count].reshape(-1, count, *axes)
        return Noisy(mean.value[:count], mean.deviations[:, :count] - slope[None] * noise)


def _check_levels(moments: Moments, levels: Array, runs: Array) -> None:
    n = moments.options.n_samples
    if n > MOST_RANKED:
        raise ValueError(f"n_samples is {n:,}, but a quantile stores every run: use at most 2**30.")
    beyond = runs * jnp.minimum(levels, 1 - levels)
    extreme = f"level is too extreme for n_samples={n:,}: {{}}. Raise n_samples."
    moments.flag(Fault(_OUTSIDE.format("not")), ~jnp.all((levels > 0) & (levels < 1)))
    moments.flag(Fault(extreme.format("no run lies beyond it")), jnp.any(beyond < 0.999))
    few = extreme.format(
        "under 5 runs lie beyond it, so the estimate is biased and its error a guess"
    )
    moments.flag(Fault(few, "warning"), jnp.any(beyond < 4.999))


def _plain_tail(results: PyTree, levels: Any) -> tuple[Array, Array, Array, Array]:
    """The runs as a column. As rows, the levels, their quantiles, and one over the density there,
    which is NaN where few runs lie beyond."""
    y, levels = flatten(results), jnp.reshape(levels, (1, -1))
    beyond = len(y) * jnp.minimum(levels, 1 - levels)
    reach = 3 * jnp.sqrt(beyond)
    ranks = jnp.ceil(len(y) * levels + jnp.array([[-1], [0], [1]]) * reach).astype(int)
    low, q, high = jnp.sort(y)[ranks - 1][:, None]
    sparsity = jnp.where(beyond < 16, jnp.nan, (high - low) * len(y) / (2 * reach))
    return y[:, None], levels, q, sparsity


def _outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


class _OfTail(Statistic):
    """A statistic of the output's tail beyond each level."""

    # What float32 loses of each level. At 1 - 1e-6 that is up to 3% of the tail.
    rounding: Any = 0.0

    def _from_runs(self, results: PyTree) -> Noisy:
        y, levels, q, sparsity = _plain_tail(results, self.point)
        return Noisy(q.T, ((levels - (y <= q)) * sparsity / len(y))[..., None])

    def _shapes(self, binding: Binding) -> PyTree:
        return SCALAR

    def _may_be_rare(self, point: Any) -> bool:
        tails = np.minimum(point, 1 - np.asarray(point))
        return bool(0 < tails.min() < RARE)

    def _watched(self, binding: Binding) -> Model:
        return watched(binding, self.fn)

    def _searches(self, pilot: Pilot, points: np.ndarray) -> list[Search]:
        return pilot.of_levels(points)


class Quantile(_OfTail):
    _reads_errors: ClassVar[bool] = True

    def _derivative(self, binding: Binding, moments: Moments, wrt: Wrt, errors: bool) -> Noisy:
        if wrt == ("theta",) and is_discrete(below(binding, binding.scalar("fn", self.fn), 1)):
            return self._slope_in_a_window(binding, moments, errors)
        tail = _Tail(binding, moments, self, self.point, errors and bool(wrt))
        if not wrt:
            return self._value(tail, errors)
        if len(wrt) == 1:
            return tail.finished(tail.slope(wrt[0]))

        # Differentiate F(theta, q) = level twice. In the level, F's own partials are constant.
        def partial(*names: str) -> Noisy:
            direct = all(name != "level" for name in names)
            return (
                tail.cdf(*names)
                if direct
                else lift(lambda f: 0 * f[..., None, None], tail.density())
            )

        def second(
            f: Array, qa: Array, qb: Array, ab: Array, az: Array, zb: Array, zz: Array
        ) -> Array:
            bend = ab + az * qb[..., None, :] + zb * qa[..., :, None] + zz * _outer(qa, qb)
            return -bend / f[..., None, None]

        a, b = ("level" if name == "at" else name for name in wrt)
        partials = partial(a, b), partial(a, "at"), partial("at", b), partial("at", "at")
        return tail.finished(lift(second, tail.density(), *map(tail.slope, wrt), *partials))

    def _slope_in_a_window(self, binding: Binding, moments: Moments, errors: bool) -> Noisy:
        """For an output with no density but very many values, such as a portfolio's loss.

        The mean of the quantiles between two levels is the difference of two mean excesses over
        that of the levels. The window narrows as the runs grow in number, and lies a little
        towards the centre, which makes up for the bend of an exponential tail.
        """
        levels, n = jnp.ravel(jnp.asarray(self.point)), self.options.n_samples
        rarer = jnp.minimum(levels, 1 - levels)
        beyond = n * rarer if binding.blank.centres is None else n / 3
        half = jnp.minimum(1.5 * beyond**-0.2, 0.5)
        middle = levels + (1 - 2 * levels) * rarer * half**2 / 6
        low, high = middle - half * rarer, middle + half * rarer
        tail = _Tail(binding, moments, self, jnp.append(low, high), errors)
        moments.flag(Fault(_AT_ATOM), tail.at(levels)[2].any())
        count, width = len(levels), (high - low)[:, None, None]
        excess = tail.finished(tail.mean_excess("theta"))
        return lift(lambda both: (both[:count] - both[count:]) / width, excess)

    def _value(self, tail: _Tail, errors: bool) -> Noisy:
        q, smooths = tail.q[:, None], self.options.method.smooths_values
        if not (errors or smooths):
            return Noisy(q, jnp.zeros((1, *q.shape)))
        cdf = tail.cdf()
        # At an atom, or where the density is too noisy, the spacing of the runs stands in for it.
        step = jnp.maximum(2 * cdf.spread[:, 0], jnp.maximum(1 / tail.runs, blur(tail.levels)))
        sparsity = (tail.quantiles(tail.levels + step) - tail.quantiles(tail.levels - step)) / (
            2 * step
        )
        sparsity = sparsity[:, None]
        if not is_discrete(tail.event):
            density = lift(lambda f: f[:, :, 0], tail.cdf("at"))
            usable = (density.value > 4 * density.stderr) & ~tail.atom[:, None]
            sparsity = jnp.where(usable, 1 / density.value, sparsity)
            if smooths:  # One Newton step, from the sample quantile to that of the smoothed cdf.
                q += jnp.where(usable, (tail.levels[:, None] - cdf.value) * sparsity, 0)
        return Noisy(q, -sparsity[None] * cdf.deviations)


class CVaR(_OfTail):
    """q + E[max(Y - q, 0)] / (1 - level), which is least at the quantile q, so flat in q there."""

    def _from_runs(self, results: PyTree) -> Noisy:
        y, levels, q, sparsity = _plain_tail(results, self.point)
        return Noisy.of_runs((q + jnp.maximum(y - q, 0 * sparsity) / (1 - levels))[..., None])

    def _derivative(self, binding: Binding, moments: Moments, wrt: Wrt, errors: bool) -> Noisy:
        tail = _Tail(binding, moments, self, self.point, errors and bool(wrt))
        mass = jnp.resize(1 - tail.levels - tail.rounding, tail.q.shape)[:, None]

        def per_mass(mean: Noisy) -> Noisy:
            return lift(lambda x: x / mass.reshape(-1, *[1] * (x.ndim - 1)), mean)

        def derivative(wrt: Wrt) -> Noisy:
            if "at" not in wrt:
                return per_mass(tail.mean_excess(*wrt))
            # The derivative in the level is (CVaR - q) / (1 - level).
            index = wrt.index("at")
            rest = wrt[:index] + wrt[index + 1 :]
            gap = derivative(rest)
            if rest:
                gap = lift(lambda c, q: (1 + (rest == ("at",))) * c - q, gap, tail.slope(rest[0]))
            return per_mass(lift(lambda x: jnp.expand_dims(x, 2 + index), gap))

        mean = derivative(wrt)
        if not wrt:
            return Noisy(tail.q[:, None] + mean.value, mean.deviations)
        if wrt == ("theta", "theta"):
            moved = lift(
                lambda f, s: _outer(s, s) / f[..., None, None], tail.density(), tail.cdf("theta")
            )
            mean = lift(jnp.subtract, mean, per_mass(moved))
        return tail.finished(mean)


def levels(level: ArrayLike | list) -> Any:
    array = points("level", level)
    if isinstance(array, np.ndarray) and not np.all((array > 0) & (array < 1)):
        raise ValueError(_OUTSIDE.format(level))
    return array


def _with_rounding(level: Any) -> tuple[Any, Any]:
    return level, np.asarray(
        level - level.astype(np.float32) if isinstance(level, np.ndarray) else 0.0
    )


def quantile(
    fn: Callable[..., Array],
    inputs: Any = None,
    *,
    level: ArrayLike | list,
    method: AbstractMethod | None = None,
    sampler: AbstractSampler | None = None,
    n_samples: float = DEFAULT_SAMPLES,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    max_steps: int | None = None,
) -> Statistic:
    """The least q with P(fn(theta, x) <= q) >= level, among all the runs pooled.

    Its gradient is -(dF/dtheta) / f at q, for the cdf F and the density f. As a ratio that is
    consistent, but not unbiased: for small batches use `track_quantile`. Every run is stored.
    An output that takes very many separate values, like a portfolio's loss, has no density. Its
    gradient is that of the mean quantile over a narrow window of levels.

    Args:
        fn: One run of the simulation, which returns one number.
        inputs: As for `expectation`, and so are the options.
        level: A probability or an array of them, strictly between 0 and 1.

    Returns:
        A `Statistic` shaped like `level`, which is differentiable in theta and in `level`.

    Raises:
        ValueError: If `level` is outside (0, 1).
        ModelError: When called, if no run lies beyond the level, or for a gradient at an atom.

    Examples:
        >>> stat = glr.quantile(lambda scale, z: scale * z, glr.Normal(), level=0.975)
        >>> round(float(stat(2.0, jax.random.key(0))), 2)
        3.92
    """
    options = Options.checked(method, sampler, n_samples, batch_size, mesh, progress, max_steps)
    return Quantile(fn, or_key(inputs), options, *_with_rounding(levels(level)))


def cvar(
    fn: Callable[..., Array],
    inputs: Any = None,
    *,
    level: ArrayLike | list,
    method: AbstractMethod | None = None,
    sampler: AbstractSampler | None = None,
    n_samples: float = DEFAULT_SAMPLES,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    max_steps: int | None = None,
) -> Statistic:
    """The conditional value at risk: the mean of the largest `1 - level` of the outputs.

    It is q + E[max(Y - q, 0)] / (1 - level), for the output Y and its quantile q. The output may be
    discrete. Like `quantile`, it is consistent, and every run is stored.

    Args:
        fn: One run of the simulation, which returns one number.
        inputs: As for `expectation`, and so are the options.
        level: A probability or an array of them, strictly between 0 and 1.

    Returns:
        A `Statistic` shaped like `level`, which is differentiable in theta and in `level`.

    Raises:
        ValueError: If `level` is outside (0, 1).
        ModelError: When it is called, if no run lies beyond the level.

    Examples:
        >>> stat = glr.cvar(lambda high, u: high * u, glr.Uniform(), level=0.9)
        >>> round(float(stat(2.0, jax.random.key(0))), 2)
        1.9
    """
    options = Options.checked(method, sampler, n_samples, batch_size, mesh, progress, max_steps)
    return CVaR(fn, or_key(inputs), options, *_with_rounding(levels(level)))
