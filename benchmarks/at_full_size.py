"""Further costs of the simulators at full size: other models and lengths, gammas, memory."""

import functools
import warnings
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import glrjax as glr
from experiments.models import full_size, options, rules
from experiments.models.simulators import Theta, bump

from .reporting import geometric_mean
from .timing import last_line, once, warm

KEY = jax.random.key(0)
Row = tuple[str, str]


def _against_a_bump(sim: Callable, theta: Theta) -> tuple[float, float, float]:
    """Our first call's seconds; a 1% difference's variance times seconds over ours; and the largest
    gap between the two in standard errors. Our variance is that which two calls report."""
    runs, batch, ones = 2**14, 2**8, dict.fromkeys(sorted(theta), 1.0)

    def scaled(factors: Theta, key: Array) -> Array:
        return sim({leaf: theta[leaf] * factors[leaf] for leaf in theta}, key)

    grad = functools.partial(glr.expectation(scaled, n_samples=runs).estimate_grad, ones)
    with warnings.catch_warnings(action="ignore", category=glr.PerformanceWarning):
        cold = once(lambda: grad(KEY))
    found, seconds = [], []
    for key in jax.random.split(KEY):
        seconds.append(once(lambda key=key: found.append(grad(key)) or found[-1]))
    values, errors = np.array(
        [[[*x.value.values()], [*x.stderr.values()]] for x in found]
    ).swapaxes(0, 1)
    mean, variance = values.mean(axis=0), np.mean(errors**2, axis=0)

    bumps = jax.jit(
        lambda key: jax.vmap(lambda k: bump(scaled, ones, k))(jax.random.split(key, batch))
    )
    slopes = np.concatenate([bumps(key) for key in jax.random.split(KEY, 8)])
    ratios = slopes.var(axis=0) * warm(lambda: bumps(KEY)) / batch / (variance * min(seconds))
    gaps = np.abs(mean - slopes.mean(axis=0)) / np.sqrt(
        variance / 2 + slopes.var(axis=0) / len(slopes)
    )
    return cold, geometric_mean(ratios), gaps.max()


def threshold_rules() -> Iterator[Row]:
    for name, (sim, theta, *_) in rules.SIMULATORS.items():
        yield (
            f"{name}: first call; 1% difference / ours; their gap in errors",
            "{:.0f} s; {:.2g}; {:.1f}".format(*_against_a_bump(sim, theta)),
        )


def lengths() -> Iterator[Row]:
    for name, length in (("long_queue", 2000), ("tandem_line", 400), ("range_accrual", 252)):
        sim, theta, *_ = full_size.SIMULATORS[name]
        sims = (functools.partial(sim, length=steps) for steps in (length // 10, length))
        yield (
            f"{name}: 1% difference / ours, at a tenth of the length and at all",
            "; ".join(f"{_against_a_bump(each, theta)[1]:.2g}" for each in sims),
        )


def _gamma(name: str, spot: float, runs: int, step: float = 0.01) -> Row:
    sim, theta, *_ = full_size.SIMULATORS[name]

    def price(spot: Array, key: Array) -> Array:
        return sim(theta | {"spot": jnp.full(np.shape(theta["spot"]), spot)}, key)

    @jax.jit
    def differences(key: Array) -> Array:
        def one(key: Array) -> Array:
            low, middle, high = jax.vmap(price, (0, None))(
                spot * (1 + step * jnp.arange(-1, 2)), key
            )
            return (low - 2 * middle + high) / (spot * step) ** 2

        return jax.lax.map(one, jax.random.split(key, runs), batch_size=256)

    stat = glr.expectation(price, n_samples=runs)
    cold, found = once(lambda: stat.estimate_hessian(spot, KEY)), stat.estimate_hessian(spot, KEY)
    our_cost = float(found.stderr) ** 2 * once(lambda: stat.estimate_hessian(spot, KEY))
    their_cost = float(differences(KEY).var()) / runs * once(lambda: differences(KEY))
    return (
        f"{name}'s gamma: estimate; first call; 1% second difference / ours",
        f"{found}; {cold:.0f} s; {their_cost / our_cost:.2g}",
    )


def gammas() -> Iterator[Row]:
    yield _gamma("bermudan", 36.0, 2**16)
    yield _gamma("phoenix", 100.0, 2**14)
    spot = 0.999 * options.BARRIER["barrier"]
    stat = glr.expectation(
        lambda spot, z: options.barrier_with_flag(options.BARRIER | {"spot": spot}, z),
        glr.Normal(shape=252),
    )
    yield (
        "a gamma 0.1% from a daily barrier: estimate; truth",
        f"{stat.estimate_hessian(spot, KEY)}; {options.barrier_gamma(252, spot):.3g}",
    )


def _leave_one_out(theta: Theta, key: Array, runs: int) -> Array:
    """REINFORCE's surrogate for the binary network. An example's baseline is its other runs."""

    def run(key: Array) -> tuple[Array, Array]:
        units, log_prob = full_size.IMAGES, 0.0
        for layer, part in zip(("first", "second"), jax.random.split(key), strict=True):
            logits = units @ theta[layer]
            units = 2.0 * jax.random.bernoulli(part, jax.nn.sigmoid(logits)) - 1
            log_prob += jax.nn.log_sigmoid(units * logits).sum(axis=1)
        scores = jax.nn.log_softmax(units @ theta["last"])
        return -jnp.take_along_axis(scores, full_size.LABELS[:, None], 1)[:, 0], log_prob

    losses, log_probs = jax.vmap(run)(jax.random.split(key, runs))
    surprises = (losses - losses.mean(axis=0)) * runs / (runs - 1)
    return jnp.mean(losses + jax.lax.stop_gradient(surprises) * log_probs)


def binary_training() -> Iterator[Row]:
    runs, (sim, theta, *_) = 16, full_size.SIMULATORS["binary_network"]

    def measure(grad: Callable[[Theta, Array], Theta]) -> np.ndarray:
        grad = jax.jit(grad)
        found = [jax.tree.leaves(grad(theta, key)) for key in jax.random.split(KEY, 200)]
        variance = sum(np.var(leaf, axis=0).sum() for leaf in zip(*found, strict=True))
        return np.array([variance, warm(lambda: grad(theta, KEY))])

    by_hand = measure(jax.grad(lambda theta, key: _leave_one_out(theta, key, runs)))
    variance, seconds = measure(glr.glr_grad(sim, n_samples=runs)) / by_hand
    yield (
        "binary network, 16 runs / leave-one-out REINFORCE: variance, time",
        f"{variance:.2f}, {seconds:.1f}",
    )


def memory() -> Iterator[Row]:
    for name in full_size.SIMULATORS:
        code = f"""
import jax, glrjax as glr
from benchmarks.timing import peak_gigabytes
from experiments.models.full_size import SIMULATORS
sim, theta, *_ = SIMULATORS[{name!r}]
glr.glr_grad(sim, n_samples=2**14)(theta, jax.random.key(0))
print(f"{{peak_gigabytes():.2f}} GB")
"""
        yield f"{name}: peak memory of a first call", last_line("-c", code)
