"""A generator of small random simulations, to search for crashes, refusals and bias.

A model is a loop over one to three levels. Each step first moves the levels by a drift and by
fresh noise, and then applies a few randomly chosen statements: a reset, a flag, a counter and so
on. More tests are made on the recorded path after the loop.

Every test that theta moves is made on the levels just after they were moved, before a floor or a
reset can put an atom in their law. So the mean is absolutely continuous in theta, and the integral
of its derivative over an interval is the difference of the means at the ends.

All random choices are made when the model is built. Each builder below takes the generator of
those choices, and returns a function of JAX values.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import glrjax as glr

STEPS = 4, 16  # The least and the most steps of a loop.


class Law(NamedTuple):
    draw: Callable[..., Array]  # The same law in `jax.random`.
    mean: float
    deviation: float


LAWS = {
    glr.Normal: Law(jax.random.normal, 0.0, 1.0),
    glr.Exponential: Law(jax.random.exponential, 1.0, 1.0),
    glr.Uniform: Law(jax.random.uniform, 0.5, 12**-0.5),
}


class RandomModel(NamedTuple):
    """`fn.__doc__` lists what the model is made of."""

    fn: Callable[[Array, tuple[Array, ...]], Array]
    inputs: tuple[Any, ...]
    interval: tuple[float, float]


class State(NamedTuple):
    levels: Array
    moved: Array  # The levels just after this step's noise.
    moved_before: Array  # The same of the step before.
    clock: Array
    alive: Array
    count: Array
    reward: Array


class Choices:
    """The generator of a model's random choices, and the sizes that are settled first."""

    def __init__(self, seed: int, steps: tuple[int, int]) -> None:
        self.generator = np.random.default_rng(seed)
        self.steps, self.levels = self.integer(*steps), self.integer(1, 3)
        low = self.number(0.5, 1.0)
        self.interval = low, low + self.number(0.3, 0.6)

    def number(self, low: float, high: float) -> float:
        return float(self.generator.uniform(low, high))

    def integer(self, low: int, high: int) -> int:
        """Both ends included."""
        return int(self.generator.integers(low, high + 1))

    def chance(self, probability: float) -> bool:
        return self.number(0, 1) < probability

    def one_of(self, options: Any) -> Any:
        return list(options)[self.integer(0, len(options) - 1)]

    def level(self) -> int:
        return self.integer(0, self.levels - 1)

    def coefficient(self, low: float, high: float, moves: float = 0.5) -> Callable[[Array], Any]:
        """A function of theta that stays between `low` and `high`, and is often constant."""
        first, last = self.number(low, high), self.number(low, high)
        if not self.chance(moves):
            return lambda theta: first
        start, end = self.interval
        return lambda theta: first + (last - first) * (theta - start) / (end - start)


Test = Callable[[Array, State], Array]
Statement = Callable[[Array, State], State]


def _test(choose: Choices, low: float = -0.3, high: float = 0.9) -> Test:
    """Whether a level is beyond a threshold between `low` and `high`, in one of many spellings."""
    index, threshold = choose.level(), choose.coefficient(low, high, moves=0.7)
    lags, seasonal = choose.chance(0.2), choose.chance(0.25)
    beyond = choose.one_of(
        [
            lambda levels, limit: levels[index] > limit,
            lambda levels, limit: -limit >= levels[index],
            lambda levels, limit: jnp.abs(levels[index]) > 0.6 + limit,
            lambda levels, limit: jnp.exp(levels[index]) > 1.2 + limit,
            lambda levels, limit: jnp.sign(levels[index] - limit) > 0,
            lambda levels, limit: levels.max() > limit,
            lambda levels, limit: jnp.any(levels < -limit),
        ]
    )

    def test(theta: Array, state: State) -> Array:
        limit = threshold(theta) + 0.2 * jnp.sin(5 * state.clock) if seasonal else threshold(theta)
        if lags:  # It starts one tick after the clock does.
            return beyond(state.moved_before, limit) & (state.clock > 1.5 / choose.steps)
        return beyond(state.moved, limit)

    return test


def _reset(choose: Choices) -> Statement:
    test, index, value = _test(choose), choose.level(), choose.coefficient(-0.5, 0.5)

    def reset(theta: Array, state: State) -> State:
        hit = test(theta, state)
        levels = state.levels.at[index].set(jnp.where(hit, value(theta), state.levels[index]))
        return state._replace(levels=levels, reward=state.reward + hit)

    return reset


def _flag(choose: Choices) -> Statement:
    test = _test(choose, 0.8, 1.8)  # Rare enough for some runs to survive.
    return lambda theta, state: state._replace(alive=state.alive & ~test(theta, state))


def _counter(choose: Choices) -> Statement:
    """Counts hits: all of them, or those in a row."""
    test, in_a_row = _test(choose), choose.chance(0.4)

    def counter(theta: Array, state: State) -> State:
        count = jnp.where(test(theta, state), state.count + 1, 0 if in_a_row else state.count)
        return state._replace(count=count)

    return counter


def _timer(choose: Choices) -> Statement:
    """Pays for a hit, and restarts the clock, if the clock has run for long enough."""
    test = _test(choose)
    wait = (choose.integer(1, 3) + 0.5) / choose.steps  # Between ticks, safe from rounding.

    def timer(theta: Array, state: State) -> State:
        due = test(theta, state) & (state.clock > wait)
        return state._replace(clock=jnp.where(due, 0.0, state.clock), reward=state.reward + due)

    return timer


def _indexing(choose: Choices) -> Statement:
    """Looks a reward up, and pushes a level, at an index that the state picks."""
    table, push = choose.generator.uniform(-1, 1, 4), choose.coefficient(-0.5, 0.5)
    level, shift = choose.level(), choose.coefficient(1.0, 3.0)
    pickers = [
        lambda theta, state: state.count % 4,
        lambda theta, state: jnp.argmax(jnp.append(state.moved, shift(theta) - 2)),
        lambda theta, state: jnp.clip(jnp.floor(state.moved[level] + shift(theta)), 0, 3),
    ]
    pick = choose.one_of(pickers)

    def indexing(theta: Array, state: State) -> State:
        index = pick(theta, state).astype(int)
        levels = state.levels.at[index % choose.levels].add(push(theta))
        return state._replace(levels=levels, reward=state.reward + jnp.asarray(table)[index])

    return indexing


def _cond(choose: Choices) -> Statement:
    test, gain, shrink = _test(choose), choose.coefficient(0.2, 1.5), choose.coefficient(-0.5, 0.8)

    def cond(theta: Array, state: State) -> State:
        return lax.cond(
            test(theta, state),
            lambda state: state._replace(levels=shrink(theta) * state.levels),
            lambda state: state._replace(reward=state.reward + gain(theta) * jnp.cos(state.clock)),
            state,
        )

    return cond


def _sort(choose: Choices) -> Statement:
    """Keeps the least of the levels and one newcomer, in order."""
    newcomer = choose.coefficient(0.0, 1.0)

    def sort(theta: Array, state: State) -> State:
        return state._replace(levels=jnp.sort(jnp.append(state.levels, newcomer(theta)))[:-1])

    return sort


def _floor(choose: Choices) -> Statement:
    floor = choose.one_of(
        [lambda x: jnp.maximum(x, 0), jax.nn.relu, lambda x: jnp.where(x > 0, x, 0.0)]
    )
    return lambda theta, state: state._replace(levels=floor(state.levels))


def _payment(choose: Choices) -> Statement:
    """A discounted reward, while the flag is up, at each step that passes a test."""
    test, index = _test(choose), choose.level()

    def payment(theta: Array, state: State) -> State:
        amount = jnp.exp(-state.clock) * (1 + jnp.tanh(state.levels[index]))
        return state._replace(reward=state.reward + (state.alive & test(theta, state)) * amount)

    return payment


STATEMENTS = {
    "reset": _reset,
    "flag": _flag,
    "counter": _counter,
    "timer": _timer,
    "indexing": _indexing,
    "cond": _cond,
    "sort": _sort,
    "floor": _floor,
    "payment": _payment,
}

# Tests after the loop, of one level's path against a limit.
READINGS = {
    "last": lambda path, limit: path[-1] > limit,
    "maximum": lambda path, limit: path.max() < 1 + limit,
    "share": lambda path, limit: jnp.mean(path > limit),
    "first passage": lambda path, limit: jnp.argmax(path > limit) / len(path),
    "median": lambda path, limit: jnp.sort(path)[len(path) // 2] > limit,
    "running sum": lambda path, limit: jnp.any(jnp.cumsum(path) > 1 + limit),
    "every third": lambda path, limit: jnp.all(path[2::3] > -limit),
}


def _move(choose: Choices, noises: int) -> Callable[[Array, State, Array], State]:
    """The start of a step. The levels decay, so they stay near zero however long the loop is."""
    decay, drift = choose.coefficient(0.4, 0.9, moves=0.3), choose.coefficient(-0.3, 0.3, moves=0.7)
    scale, coupling = choose.coefficient(0.4, 0.9, moves=0.3), choose.number(-0.3, 0.3)
    # Each level has a loading of its own size, so that the difference of two has noise too.
    loadings = np.eye(noises)[np.arange(choose.levels) % noises]
    if choose.chance(0.5):
        loadings[:, -1] += 0.4
    loadings *= np.array([1.0, 0.7, -0.5])[: choose.levels, None]
    heteroscedastic = choose.chance(0.25)

    def move(theta: Array, state: State, noise: Array) -> State:
        size = scale(theta)
        if heteroscedastic:
            size = size * (1 + 0.5 * jnp.tanh(state.levels[0]))
        pull = drift(theta) + coupling * jnp.sin(state.levels[::-1])
        moved = decay(theta) * state.levels + pull + size * (loadings @ noise)
        clock = state.clock + 1 / choose.steps
        return state._replace(levels=moved, moved=moved, moved_before=state.moved, clock=clock)

    return move


Step = Callable[[State, Array], State]


def _scan(step: Step, start: State, noise: Array) -> tuple[State, Array]:
    def body(state: State, noise: Array) -> tuple[State, tuple]:
        state = step(state, noise)
        return state, (state.moved, state.clock, state.levels > 0.5)

    end, (path, _, _) = lax.scan(body, start, noise)  # Two of the outputs are unused.
    return end, path


def _fori_loop(step: Step, start: State, noise: Array) -> tuple[State, Array]:
    def body(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state = step(carry[0], noise[index])
        return state, carry[1].at[index].set(state.moved)

    return lax.fori_loop(0, len(noise), body, (start, jnp.zeros((len(noise), len(start.levels)))))


LOOPS = {"scan": _scan, "fori_loop": _fori_loop}


def random_model(seed: int, steps: tuple[int, int] = STEPS) -> RandomModel:
    """`(fn, inputs, (low, high))`: a bounded `fn(theta, x)`, for a scalar theta in that range."""
    choose = Choices(seed, steps)
    kinds = [choose.one_of(LAWS) for _ in range(choose.integer(1, 3))]
    move, loop = _move(choose, len(kinds)), choose.one_of(LOOPS)
    names = [choose.one_of(STATEMENTS) for _ in range(choose.integer(2, 4))]
    statements = [STATEMENTS[name](choose) for name in names]
    readings = [
        (choose.one_of(READINGS), choose.level(), choose.coefficient(-0.2, 0.8, moves=0.7))
        for _ in range(choose.integer(0, 2))
    ]
    first_level, knocks_out = choose.coefficient(-0.5, 0.5), choose.chance(0.5)

    def fn(theta: Array, x: tuple[Array, ...]) -> Array:
        def step(state: State, noise: Array) -> State:
            state = move(theta, state, noise)
            for statement in statements:
                state = statement(theta, state)
            return state

        laws = [LAWS[kind] for kind in kinds]
        noise = [(draws - law.mean) / law.deviation for draws, law in zip(x, laws, strict=True)]
        # A test that lags sees `moved` in the first step, where it has no noise. No threshold comes
        # near -4, so theta cannot flip that test.
        start = State(
            levels=jnp.zeros(choose.levels) + first_level(theta),
            moved=jnp.zeros(choose.levels) - 4,
            moved_before=jnp.zeros(choose.levels),
            clock=jnp.zeros(()),
            alive=jnp.array(True),
            count=jnp.zeros((), int),
            reward=jnp.zeros(()),
        )
        end, path = LOOPS[loop](step, start, jnp.stack(noise, axis=1))
        result = (end.reward + end.count) / choose.steps + 0.5 * jnp.tanh(end.levels[0])
        for name, level, limit in readings:
            result += READINGS[name](path[:, level], limit(theta))
        return jnp.where(end.alive, 1 + result, 0.0) if knocks_out else result + end.alive

    parts = [*names, *(name for name, _, _ in readings)]
    fn.__doc__ = f"{loop} of {choose.steps} steps: {', '.join(parts)}"
    return RandomModel(fn, tuple(kind(shape=choose.steps) for kind in kinds), choose.interval)


def plain_draw(inputs: tuple[Any, ...], key: Array) -> tuple[Array, ...]:
    """One draw of a random model's inputs, made by `jax.random`."""
    keys = jax.random.split(key, len(inputs))
    return tuple(LAWS[type(law)].draw(k, law.shape) for law, k in zip(inputs, keys, strict=True))
