"""What things cost, each beside what it is best compared with."""

import functools
import itertools
import json
import pathlib
import re
import tempfile
import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax

import glrjax as glr
from experiments.models import credit, networks, options
from experiments.models.simulators import SIMULATORS, Simulator, Theta, heston_of, spiking_layer_of

from . import cases
from .at_full_size import binary_training, gammas, lengths, memory, threshold_rules
from .rivals import scored_pole
from .timing import last_line, warm

KEY = jax.random.key(0)
Row = tuple[str, str]


def tranche() -> Iterator[Row]:
    runs, method = 2**20, glr.GLR(baseline=False)
    settings = {
        "phi": credit.tranche,
        "method": method,
        "sampler": glr.MonteCarlo(),
        "n_samples": runs,
    }
    generator = np.random.default_rng(0)
    by_hand = min(warm(lambda n=n: cases.tranche_by_hand(generator, n)) / n for n in (2**12, 2**16))
    for bits in (32, 64):
        with jax.enable_x64(bits == 64):
            grad = glr.glr_grad(credit.default_times, credit.clayton, **settings)
            seconds = warm(lambda grad=grad: grad(0.5, KEY)) / runs
        yield f"bare GLR on the tranche in float{bits} / NumPy by hand", f"{seconds / by_hand:.2f}"


def parameters() -> Iterator[Row]:
    loadings = jnp.linspace(0.01, 0.05, 1000)

    def exceeds(theta: jax.Array, z: jax.Array) -> jax.Array:
        return jnp.sum(theta * loadings * z) > 1

    grad = glr.glr_grad(exceeds, glr.Normal(shape=1000), n_samples=2**14)
    many, one = (warm(lambda theta=theta: grad(theta, KEY)) for theta in (jnp.ones(1000), 1.0))
    yield "gradient in 1,000 parameters / in 1, same model", f"{many / one:.2f}"


def paths() -> Iterator[Row]:
    def cost(dates: int) -> tuple[float, float]:
        case = cases.barrier(options.barrier_with_flag, dates)
        grad, theta = glr.glr_grad(case.fn, case.inputs, n_samples=2**14), jnp.array(case.theta)
        compiled = jax.jit(grad).lower(theta, KEY).compile()
        return warm(lambda: compiled(theta, KEY)), compiled.memory_analysis().temp_size_in_bytes

    case = cases.barrier(options.barrier_with_flag, 252)
    theta = jnp.array(case.theta)
    plain = jax.jit(
        lambda theta, key: jax.vmap(case.fn, (None, 1))(theta, case.plain(key, theta, 2**14)).mean()
    )
    value = glr.expectation(case.fn, case.inputs, n_samples=2**14)
    short, long = cost(252), cost(2520)
    yield (
        "252-date Greeks / the simulation in plain JAX",
        f"{short[0] / warm(lambda: plain(theta, KEY)):.1f}",
    )
    yield (
        "252-date Greeks / glrjax's own value",
        f"{short[0] / warm(lambda: value(theta, KEY)):.1f}",
    )
    yield (
        "2,520 dates / 252 dates: time, memory",
        f"{long[0] / short[0]:.1f}, {long[1] / short[1]:.1f}",
    )


def grids() -> Iterator[Row]:
    stats = (
        glr.density(networks.network_time, networks.DURATIONS, at=at)
        for at in (np.linspace(1, 20, 1000), 5)
    )
    many, one = (warm(lambda stat=stat: stat(None, KEY)) for stat in stats)
    yield "the network's density at 1,000 points / at 1", f"{many / one:.1f}"


def latency() -> Iterator[Row]:
    case = cases.CASES["digital"]
    grad, theta = glr.glr_grad(case.fn, case.inputs, n_samples=256), jnp.array(case.theta)
    yield (
        "a warm call on the digital, 256 samples",
        f"{1e3 * warm(lambda: grad(theta, KEY)):.2f} ms",
    )

    readme = pathlib.Path(__file__).parent.parent / "README.md"
    example = re.findall(r"```python\n(.*?)```", readme.read_text(), re.DOTALL)[0]
    start = "import jax, equinox, optax, time; start = time.perf_counter()\n"
    for name, code in (("import glrjax", "import glrjax"), ("the README's first example", example)):
        seconds = min(
            float(last_line("-c", f"{start}{code}\nprint(time.perf_counter() - start)"))
            for _ in range(2)
        )
        yield f"{name}, after importing JAX, Equinox and optax", f"{seconds:.2f} s"


def cores() -> Iterator[Row]:
    for name in ("digital", "barrier 252, scan", "queue"):
        case = cases.CASES[name]
        grad, theta = glr.glr_grad(case.fn, case.inputs, n_samples=2**18), jnp.array(case.theta)
        jax.block_until_ready(grad(theta, KEY))
        wall, busy = time.perf_counter(), time.process_time()
        while time.perf_counter() < wall + 1:
            jax.block_until_ready(grad(theta, KEY))
        yield (
            f"cores busy: {name}",
            f"{(time.process_time() - busy) / (time.perf_counter() - wall):.1f}",
        )


def billion() -> Iterator[Row]:
    code = """
import jax, time, glrjax as glr
from benchmarks.cases import CASES
from benchmarks.timing import peak_gigabytes
case, start = CASES["digital"], time.perf_counter()
grad = glr.glr_grad(case.fn, case.inputs, n_samples=1e9)
found = grad(jax.numpy.array(case.theta), jax.random.key(0))
error = abs(found[0].item() / case.truth[0] - 1)
print(f"{time.perf_counter() - start:.0f} s, {peak_gigabytes():.2f} GB, {error:.0e}")
"""
    yield (
        "10^9 samples of the digital: time, memory, delta's relative error",
        last_line("-c", code),
    )


def _plain(simulator: Simulator, runs: int) -> Callable[[Theta, jax.Array], jax.Array]:
    def mean(theta: Theta, key: jax.Array) -> jax.Array:
        return jax.vmap(simulator.sim, (None, 0))(theta, jax.random.split(key, runs)).mean()

    return mean


def _footprint(fn: Callable, theta: Theta) -> np.ndarray:
    """Under `jit`: the warm seconds, the bytes of working memory, and the seconds to compile."""
    start = time.perf_counter()
    compiled = jax.jit(fn).lower(theta, KEY).compile()
    compiling = time.perf_counter() - start
    held = compiled.memory_analysis().temp_size_in_bytes
    return np.array([warm(lambda: compiled(theta, KEY)), held, compiling])


def _growth(what: str, small: Simulator, large: Simulator, runs: int) -> Iterator[Row]:
    makers = {
        "gradient": lambda simulator: glr.glr_grad(simulator.sim, n_samples=runs),
        "plain simulation": lambda simulator: _plain(simulator, runs),
    }
    for name, make in makers.items():
        before, after = (_footprint(make(each), each.theta) for each in (small, large))
        yield (
            f"{what}, {name}: time, memory, compiling",
            ", ".join(f"{x:.1f}" for x in after / before),
        )


def steps() -> Iterator[Row]:
    yield from _growth("Heston, 500 / 50 dates", heston_of(50), heston_of(500), 2**13)


def neurons() -> Iterator[Row]:
    yield from _growth("200 / 20 neurons", spiking_layer_of(20), spiking_layer_of(200), 2**11)


def weights() -> Iterator[Row]:
    runs = 2**12
    code = f"""
import jax, glrjax as glr
from benchmarks.timing import peak_gigabytes, warm
from experiments.models.simulators import spiking_layer_of
layer, key = spiking_layer_of(100), jax.random.key(0)
grad = glr.glr_grad(layer.sim, n_samples={runs})
print(warm(lambda: grad(layer.theta, key)), peak_gigabytes())
"""
    seconds, peak = map(float, last_line("-c", code).split())
    layer = spiking_layer_of(100)
    plain = jax.jit(_plain(layer, runs))
    yield (
        "gradient in 10,000 spiking weights / plain simulation; peak memory",
        f"{seconds / warm(lambda: plain(layer.theta, KEY)):.1f}; {peak:.2f} GB",
    )


def training() -> Iterator[Row]:
    runs, pole, optimizer = 256, SIMULATORS["pole"], optax.adam(0.01)

    def surrogate(theta: Theta, key: jax.Array) -> jax.Array:
        steps, log_probs = jax.vmap(scored_pole, (None, 0))(theta, jax.random.split(key, runs))
        return jnp.mean((steps - steps.mean()) * log_probs)

    def seconds(grad: Callable[[Theta, jax.Array], Theta]) -> float:
        @jax.jit
        def step(theta: Theta, state: optax.OptState, key: jax.Array) -> tuple:
            moves, state = optimizer.update(jax.tree.map(jnp.negative, grad(theta, key)), state)
            return optax.apply_updates(theta, moves), state

        state = optimizer.init(pole.theta)
        return warm(lambda: step(pole.theta, state, KEY))

    ours, by_hand = seconds(glr.glr_grad(pole.sim, n_samples=runs)), seconds(jax.grad(surrogate))
    yield "an optax step on 256 runs of the pole / REINFORCE by hand", f"{ours / by_hand:.1f}"


# Simulators whose results are continuous, so that their quantiles have gradients.
STARTED = ("heston_barrier", "inventory", "particle_filter")


@functools.cache
def _first_call(name: str, call: str) -> dict[str, float]:
    return json.loads(last_line("-m", "benchmarks.startup", name, call))


def first_calls() -> Iterator[Row]:
    for name, call in itertools.product(STARTED, ("eager", "jit")):
        found = _first_call(name, call)
        yield (
            f"{name}, {call}: first call; processor time in Python, in XLA",
            f"{found['first']:.1f} s; {found['python']:.1f} s, {found['xla']:.1f} s",
        )


def quantile_and_check() -> Iterator[Row]:
    for name in STARTED:
        gradient, quantile, check = (
            _first_call(name, call)["first"] for call in ("eager", "quantile", "check")
        )
        yield (
            f"{name}, first call: a quantile's gradient, check / gradient",
            f"{quantile / gradient:.1f}, {check / gradient:.1f}",
        )


def cache() -> Iterator[Row]:
    for name in STARTED:
        with tempfile.TemporaryDirectory() as folder:
            settings = {
                "JAX_COMPILATION_CACHE_DIR": folder,
                "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            }
            filling, reading = (
                json.loads(last_line("-m", "benchmarks.startup", name, "eager", **settings))
                for _ in range(2)
            )
        yield (
            f"{name}, first call with JAX's cache: process 1, process 2",
            f"{filling['first']:.1f} s, {reading['first']:.1f} s",
        )


MEASURES = {
    fn.__name__: fn
    for group in (
        (tranche, parameters, paths, grids, latency, cores, billion),
        (steps, neurons, weights, training, first_calls, quantile_and_check, cache),
        (threshold_rules, lengths, gammas, binary_training, memory),
    )
    for fn in group
}


def table(names: list[str]) -> Iterator[str]:
    yield f"| {'measure':<68} | result |\n|{'-' * 70}|---|"
    for name in names or MEASURES:
        yield from (f"| {what:<68} | {result} |" for what, result in MEASURES[name]())
