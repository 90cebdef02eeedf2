"""What things cost, each beside what it is best compared with."""

import pathlib
import re
import subprocess
import sys
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import glrjax as glr

from . import cases
from .timing import warm

KEY = jax.random.key(0)
Row = tuple[str, str]


def tranche() -> Iterator[Row]:
    runs, method = 2**20, glr.GLR(baseline=False)
    options = {
        "phi": cases.tranche_loss,
        "method": method,
        "sampler": glr.MonteCarlo(),
        "n_samples": runs,
    }
    generator = np.random.default_rng(0)
    by_hand = min(warm(lambda n=n: cases.tranche_by_hand(generator, n)) / n for n in (2**12, 2**16))
    for bits in (32, 64):
        with jax.enable_x64(bits == 64):
            grad = glr.glr_grad(cases.default_times, lambda t: glr.ClaytonCopula(t, 10), **options)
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
        case = cases.barrier(cases.barrier_scan, dates)
        grad, theta = glr.glr_grad(case.fn, case.inputs, n_samples=2**14), jnp.array(case.theta)
        compiled = jax.jit(grad).lower(theta, KEY).compile()
        return warm(lambda: compiled(theta, KEY)), compiled.memory_analysis().temp_size_in_bytes

    case = cases.barrier(cases.barrier_scan, 252)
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
        glr.density(cases.network_time, cases.ACTIVITIES, at=at)
        for at in (np.linspace(1, 20, 1000), 5)
    )
    many, one = (warm(lambda stat=stat: stat(None, KEY)) for stat in stats)
    yield "the network's density at 1,000 points / at 1", f"{many / one:.1f}"


def latency() -> Iterator[Row]:
    grad = glr.glr_grad(cases.digital, glr.Normal(), n_samples=256)
    theta = jnp.array([100.0, 105.0, 0.2])
    yield (
        "a warm call on the digital, 256 samples",
        f"{1e3 * warm(lambda: grad(theta, KEY)):.2f} ms",
    )

    readme = pathlib.Path(__file__).parent.parent / "README.md"
    example = re.findall(r"```python\n(.*?)```", readme.read_text(), re.DOTALL)[0]
    start = "import jax, equinox, optax, time; start = time.perf_counter()\n"
    for name, code in (("import glrjax", "import glrjax"), ("the README's first example", example)):
        seconds = min(
            float(_last_line(f"{start}{code}\nprint(time.perf_counter() - start)"))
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
import jax, re, time, glrjax as glr
from benchmarks.cases import CASES
case, start = CASES["digital"], time.perf_counter()
grad = glr.glr_grad(case.fn, case.inputs, n_samples=1e9)
found = grad(jax.numpy.array(case.theta), jax.random.key(0))
error = abs(found[0].item() / case.truth[0] - 1)
peak = int(re.findall(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[0]) / 1e6
print(f"{time.perf_counter() - start:.0f} s, {peak:.2f} GB, {error:.0e}")
"""
    yield "10^9 samples of the digital: time, memory, delta's relative error", _last_line(code)


def _last_line(code: str) -> str:
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    return done.stdout.splitlines()[-1]


MEASURES = {fn.__name__: fn for fn in (tranche, parameters, paths, grids, latency, cores, billion)}


def table(names: list[str]) -> Iterator[str]:
    yield f"| {'measure':<68} | result |\n|{'-' * 70}|---|"
    for name in names or MEASURES:
        yield from (f"| {what:<68} | {result} |" for what, result in MEASURES[name]())
