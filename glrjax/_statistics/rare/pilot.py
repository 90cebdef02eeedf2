"""A model's events, compiled to be looked at from the host, and which of them need a search."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._graph import compile_hastily, primitives, walk
from ..._methods import (
    SEARCH_RUNS,
    Climb,
    Margin,
    Model,
    Observed,
    climb,
    fitted,
    has_events,
    observe,
)

# An event is rare below this probability, at which 2^16 plain runs have an error of 5%.
RARE = 5e-3
_LEAST_PROBABILITY = 1e-16  # Tables of quantiles end soon after.
_MOST_SEARCHES = 4
_BATCH = 256  # Runs that are enough to clear most models.
_MOST_INPUTS = 2**13  # Beyond this the search, and the weights, would cost too much.

# An event matters if it adds this share to the variance of the runs without it.
_SHARE = 0.1


class Search(NamedTuple):
    """`doubtful` says that it stopped short of an event that may matter."""

    margin: Margin
    found: Climb
    doubtful: bool = False


def _scores(dim: int, dtype: Any) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((SEARCH_RUNS, dim), np.float32).astype(dtype)


class Programs:
    """Each function takes the call's arrays, a threshold, and a batch of normal scores."""

    def __init__(self, model: Callable[[Any], Model], arrays: Any):
        self._model, self._compiled, self.has_events, self._dim = model, {}, False, 0
        self.has_raw_bits = False

        def read(arrays: Any) -> Any:
            found = model(arrays)
            if 0 < found.layout.dim <= _MOST_INPUTS and found.readable:
                self.has_events = has_events(found)
                nodes = walk(found.program.graph.block)
                self.has_raw_bits = any(node.op == primitives.BITS for node, _ in nodes)
                self._dim = found.layout.dim

        jax.eval_shape(read, arrays)

    @functools.cached_property
    def z(self) -> np.ndarray:
        return _scores(self._dim, jnp.result_type(float))

    def __call__(self, name: str, *arguments: Any) -> Any:
        if name not in self._compiled:
            self._compiled[name] = compile_hastily(jax.jit(getattr(self, name)).trace(*arguments))
        return jax.device_get(self._compiled[name](*arguments))

    def _observe(self, arrays: Any, at: Array, scales: Any) -> Callable[..., Observed]:
        model = self._model(arrays)
        params = model.params | ({"at": at} if "at" in model.params else {})
        return functools.partial(observe, model, params, scales=scales)

    def events(self, arrays: Any, at: Array, z: Array, forced: Array) -> tuple[Array, Array]:
        return jax.vmap(self._observe(arrays, at, None))(z, forced)[:2]

    def _margin(self, arrays: Any, at: Array, scales: Any, event: Array) -> Callable:
        run = self._observe(arrays, at, scales)

        def margin(z: Array) -> tuple[Array, Any]:
            seen: Any = run(z, np.full(2, -1, np.int32))
            return jnp.append(seen.margins, seen.result[-1] * jnp.array([1, -1]))[
                event
            ], seen.powers

        return margin

    def margins(self, arrays: Any, at: Array, z: Array, scales: Any, event: Array) -> tuple:
        margins, powers = jax.vmap(self._margin(arrays, at, scales, event))(z)
        return margins, jax.tree.map(lambda x: x.mean(axis=0), powers)

    def slopes(self, arrays: Any, at: Array, z: Array, scales: Any, event: Array) -> Array:
        return jax.vmap(jax.grad(self._margin(arrays, at, scales, event), has_aux=True))(z)[0]

    def unit_scales(self, arrays: Any, at: Any) -> Any:
        if "shapes" not in self._compiled:
            self._compiled["shapes"] = jax.eval_shape(self.margins, arrays, at, self.z, {}, 0)[1]
        return jax.tree.map(lambda x: np.ones(x.shape, x.dtype), self._compiled["shapes"])


class Pilot:
    """The programs at one theta. Its draws are its own, and are the same in every call.

    Attributes:
        elsewhere: Whether the statistic also varies outside the events that were searched for.
    """

    def __init__(self, programs: Programs, arrays: Any):
        self._programs, self._arrays, self.elsewhere = programs, arrays, False
        self.generator = np.random.default_rng(1)

    def _events(self, z: np.ndarray, event: Any = -1, place: Any = -1) -> list[np.ndarray]:
        """The results of these runs, and which events happen in them."""
        forced = np.stack(np.broadcast_arrays(event, place, z[:, 0])[:2], axis=1).astype(np.int32)
        batches = zip(*(np.split(x, len(z) // _BATCH) for x in (z, forced)), strict=True)
        found = [self._programs("events", self._arrays, z.dtype.type(0), *b) for b in batches]
        results, happened = map(np.concatenate, zip(*found, strict=True))
        return [results.astype(float), happened]

    def _climb(self, event: Any, least: Any, at: Any = 0.0, goal: float = 0.0) -> Search:
        """The two events after the last are the model's last result, and its negative."""
        programs, z = self._programs, self._programs.z
        common, index = (self._arrays, z.dtype.type(at)), np.int32(event)
        powers = programs("margins", *common, z, programs.unit_scales(*common), index)[1]
        scales = jax.tree.map(fitted, powers)

        def value(z: np.ndarray) -> np.ndarray:
            return np.nan_to_num(programs("margins", *common, z, scales, index)[0], nan=-1e30)

        def slope(z: np.ndarray) -> np.ndarray:
            try:
                return programs("slopes", *common, z, scales, index)
            except (ValueError, NotImplementedError):  # JAX has no reverse derivative of the model.
                return np.zeros_like(z)

        margin = Margin(value, slope)
        found = climb(margin, z, goal, least, self.generator)
        # Raw bits are scrambled, so an event of theirs is met by luck, and is no likelier nearby.
        if found.reached and programs.has_raw_bits and not slope(found.z).any():
            found = found._replace(reached=False)
        return Search(margin, found)

    def of_mean(self) -> list[Search]:
        """For the events that the runs seldom show, and that would change the result much."""
        z, searches = self._programs.z, []
        results, happened = self._events(z[:_BATCH])
        rare = np.flatnonzero(happened.sum(axis=0) <= RARE * len(z))[::-1][: _BATCH // 2]
        if not len(rare):
            return []
        # What an event changes in one element and step or, if nothing else varies, in all.
        forced, varies = np.resize(rare, _BATCH), _variance(results).any()
        places = self.generator.integers(2**30, size=_BATCH) if varies else -1
        changes = _squares(self._events(z[:_BATCH], forced, places)[0] - results)
        everything = functools.cache(lambda: self._events(z))
        for event in rare:
            variance = _SHARE * _variance(results[~happened[:, event]])
            least = _least_that_matters(variance, changes[forced == event].mean(axis=0))
            if least >= RARE or everything()[1][:, event].mean() > RARE:
                continue
            margin, found, _ = self._climb(event, least)
            if found.reached:  # Now its effect can be measured where it happens.
                inside = found.z[:: len(z) // _BATCH]
                change = self._events(inside)[0] - self._events(inside, event ^ 1)[0]
                least = _least_that_matters(variance, _squares(change).mean(axis=0))
            if least < found.probability < RARE or not (found.reached or variance.any()):
                searches.append(Search(margin, found, found.probability > max(least, 1e-6)))
                self.elsewhere |= bool(variance.any())
            if len(searches) == _MOST_SEARCHES:
                break
        return searches

    def of_points(self, points: np.ndarray) -> list[Search]:
        """For a model whose results are `y <= at` and y: the points that y seldom gets beyond."""
        for z in (self._programs.z[:_BATCH], self._programs.z):
            results, happened = self._events(z)
            below = np.mean(results[:, -1:] <= points[None], axis=0)
            beyond = len(z) * np.minimum(below, 1 - below)
            if not len(chosen := self._some(points, beyond <= RARE * SEARCH_RUNS)):
                return []
        last = happened.shape[1] - 2
        searches = [
            self._climb(last + (below[k] > 0.5), _LEAST_PROBABILITY, points[k]) for k in chosen
        ]
        return [search for search in searches if search.found.probability < RARE]

    def of_levels(self, levels: np.ndarray) -> list[Search]:
        """For the same model: the tails beyond its extreme quantiles."""
        tails = np.minimum(levels, 1 - levels)
        chosen = self._some(levels, tails < RARE)
        return [self._climb(-1 - (levels[k] > 0.5), 2 * tails[k], goal=np.inf) for k in chosen]

    def _some(self, points: np.ndarray, rare: np.ndarray) -> np.ndarray:
        """A few of the rare points, evenly spread, unless most of the points are not rare."""
        order = np.argsort(points)
        order, self.elsewhere = order[rare[order]], not rare.all()
        count = min(len(order), _MOST_SEARCHES) if rare.mean() >= 0.5 else 0
        return order[np.linspace(0, len(order) - 1, count).round().astype(int)]


def _variance(results: np.ndarray) -> np.ndarray:
    """Exactly zero for equal results."""
    finite = results[np.isfinite(results).all(axis=1)]
    return np.var(finite - finite[0], axis=0) if len(finite) else np.zeros(results.shape[1])


def _squares(changes: np.ndarray) -> np.ndarray:
    return np.nan_to_num(changes, posinf=0, neginf=0) ** 2


def _least_that_matters(variance: np.ndarray, squares: np.ndarray) -> float:
    """The probability at which a change of this mean square adds that variance to some result."""
    ratios = variance[squares > 0] / squares[squares > 0]
    return max(ratios.min(initial=np.inf), _LEAST_PROBABILITY)
