"""A generator of long paths and wide sums whose jumps are comparisons, to search for bias.

Like `random_models.py`, it gives a bounded function of a scalar theta. Here the tests are of kinds
that can be solved for an input, mixed with look-alikes that cannot: stalls, floors, shared inputs,
and one surface written twice.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .random_models import LAWS, Choices, RandomModel

# From the level before a step, the step's two noises and a scale, to the level after it.
MOVES = {
    "sum": lambda x, a, b, s: 0.8 * x + s * a,
    "product": lambda x, a, b, s: (x + 2) ** 0.7 * 2**0.3 * jnp.exp(0.3 * s * a) - 2,
    "two noises": lambda x, a, b, s: 0.7 * x + 0.4 * b - s * a,
    "local scale": lambda x, a, b, s: 0.7 * x + s * (1 + 0.5 * jnp.tanh(x + b)) * a,
    "floor": lambda x, a, b, s: jnp.maximum(x + s * a - 0.2, -0.5),
    "floor first": lambda x, a, b, s: jnp.maximum(0.8 * x, 0.5 * b) + s * a,
    "cap": lambda x, a, b, s: jnp.minimum(0.9 * x + s * a, 1.5),
    "squashed": lambda x, a, b, s: 2 * jnp.tanh((x + s * a) / 2),
    "idle days": lambda x, a, b, s: 0.8 * x + 0.1 + s * a * (b > 0),
    "random sign": lambda x, a, b, s: 0.8 * x + s * a * jnp.where(b > 0, 1, -0.5),
    "noise twice": lambda x, a, b, s: 0.8 * x + s * a + 0.5 * jnp.sin(3 * a),
    "rival": lambda x, a, b, s: jnp.maximum(0.7 * x + s * a, 0.9 * x + 0.1 * b),
    "mixed": lambda x, a, b, s: 0.8 * x + s * (np.array([0.6, -0.8]) @ jnp.stack([a, b])),
}

# From the levels before and after a step, and a limit, to an event.
EVENTS = {
    "above": lambda old, new, limit: new > limit,
    "below": lambda old, new, limit: -limit >= new,
    "band": lambda old, new, limit: (new > limit - 0.5) & (new < limit),
    "outside": lambda old, new, limit: jnp.abs(new) > 0.5 + limit,
    "upcrossing": lambda old, new, limit: (old <= limit) & (new > limit),
    "twice": lambda old, new, limit: (new > limit) & ~(2 * new <= 2 * limit),
    "rise": lambda old, new, limit: new - 0.5 * old > limit,
    "late": lambda old, new, limit: old > limit,
    "off the floor": lambda old, new, limit: new > -0.5,
    "either": lambda old, new, limit: jnp.maximum(new, 0.8 * old) > limit,
}

# From each step's event and level to the result.
RESULTS = {
    "share": lambda hits, levels: hits.mean(),
    "weighted": lambda hits, levels: jnp.mean(hits * jnp.cos(levels)),
    "never late": lambda hits, levels: jnp.where(hits[-4:].any(), 0, 2 + jnp.tanh(levels[-1])),
    "quota": lambda hits, levels: 1.0 * (hits.sum() > len(hits) // 5),
    "tranche": lambda hits, levels: jnp.clip(hits.mean() - 0.1, 0, 0.2) * 5,
    "pairs": lambda hits, levels: jnp.mean(hits[1:] & hits[:-1]),
    "first": lambda hits, levels: jnp.tanh(jnp.argmax(hits) / 8),
    "ending": lambda hits, levels: hits.mean() * (levels[-1] > 0.1),
}


def path_model(seed: int, steps: tuple[int, int] = (20, 120)) -> RandomModel:
    choose = Choices(seed, steps)
    kinds = [choose.one_of(LAWS) for _ in range(2)]
    names = [choose.one_of(options) for options in (MOVES, EVENTS, RESULTS)]
    form = choose.one_of(["loop", "loop", "reset", "after", "wide", "walk"])
    move, event, result = MOVES[names[0]], EVENTS[names[1]], RESULTS[names[2]]
    scale, limit = choose.coefficient(0.3, 0.9, 0.7), choose.coefficient(0.1, 0.9, 0.8)

    def fn(theta: Array, x: tuple[Array, ...]) -> Array:
        pairs = zip(x, kinds, strict=True)
        a, b = ((draws - LAWS[kind].mean) / LAWS[kind].deviation for draws, kind in pairs)
        moved: Callable = lambda old, a, b: move(old, a, b, scale(theta))  # noqa: E731

        def step(old: Array, noise: tuple) -> tuple:
            hit = event(old, new := moved(old, *noise), limit(theta))
            return jnp.where(hit, 0.5 * new - 0.3, new) if form == "reset" else new, (hit, new)

        if form == "wide":
            old = 0.5 * jnp.tanh(b[0])
            levels = jax.vmap(moved, (None, 0, 0))(old, a[1:], b[1:])
            return result(event(old, levels, limit(theta)), levels)
        if form == "walk":
            levels = jnp.cumsum(0.3 * scale(theta) * a + 0.1 * b)
        else:
            hits, levels = lax.scan(step, jnp.asarray(-0.2), (a, b))[1]
        if form in ("after", "walk"):
            hits, levels = event(levels[:-1], levels[1:], limit(theta)), levels[1:]
        return result(hits, levels)

    fn.__doc__ = f"{form} of {choose.steps}: {', '.join(names)}"
    return RandomModel(fn, tuple(kind(shape=choose.steps) for kind in kinds), choose.interval)


# From a level after its step, the event and the step's other noise, to the level that goes on.
RESPONSES = {
    "reset": lambda new, hit, b: jnp.where(hit, -0.3, new),
    "push": lambda new, hit, b: new - hit * (0.8 + 0.2 * b),
    "halve": lambda new, hit, b: jnp.where(hit, 0.5 * new - 0.3, new),
}


def feedback_model(seed: int, steps: tuple[int, int] = (20, 120)) -> RandomModel:
    """Paths side by side whose events change what follows, and whose rewards add up."""
    choose = Choices(seed, steps)
    kinds = [choose.one_of(LAWS) for _ in range(2)]
    names = [choose.one_of(options) for options in (MOVES, EVENTS, RESPONSES)]
    form = choose.one_of(["outputs", "total", "discounted", "ending", "delayed", "mingled"])
    names[2] = "halve" if names[0] == "product" else names[2]  # A push would leave its domain.
    move, event, respond = MOVES[names[0]], EVENTS[names[1]], RESPONSES[names[2]]
    scale, limit = choose.coefficient(0.3, 0.9, 0.7), choose.coefficient(0.1, 0.9, 0.8)
    width = choose.one_of([1, 3])

    def fn(theta: Array, x: tuple[Array, ...]) -> Array:
        pairs = zip(x, kinds, strict=True)
        a, b = ((draws - LAWS[kind].mean) / LAWS[kind].deviation for draws, kind in pairs)

        def step(state: tuple, noise: tuple) -> tuple:
            old, tally, total = state
            new = jax.vmap(move, (0, 0, 0, None))(old, *noise, scale(theta))
            hit = event(old, new, limit(theta))
            tally = 0.7 * tally + hit
            reward = jnp.mean(hit + 0.3 * jnp.cos(new) + 0.2 * jnp.tanh(tally))
            new = new if form == "delayed" else respond(new, hit, noise[1])
            new = 0.8 * new + 0.2 * new.mean() if form == "mingled" else new
            return (new, tally, (0.95 * total if form == "discounted" else total) + reward), reward

        start = jnp.full(width, -0.2), jnp.zeros(width), 0.0
        (level, _, total), rewards = lax.scan(step, start, (a, b))
        if form in ("total", "discounted"):
            return total / len(a)
        return rewards[3:].mean() * theta + (0.1 * level.sum() if form == "ending" else 0)

    fn.__doc__ = f"{width} {form} of {choose.steps}: {', '.join(names)}"
    shape = choose.steps, width
    return RandomModel(fn, tuple(kind(shape=shape) for kind in kinds), choose.interval)
