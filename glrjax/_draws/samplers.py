"""Makes each `jax.random` call a function of normal scores in place of a key.

JAX builds all its samplers on four sources: uniform floats, gamma variates, counts and raw bits.
Replacing those four covers the rest, whose own arithmetic stays in the graph.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its submodules are slow to import, and load on first use.
from jaxtyping import Array, UInt32

from .._errors import ModelError
from .._graph import Block, Node, Var, primitives
from .._inputs import DRAW, UNIFORM_DRAW, exp_excess, log_gamma_variate, standard_uniform
from .._samplers import scramble
from .counts import RANDOM_COUNT, CountLaw
from .keys import Site
from .slots import family

# The scores that a fitted quantile function covers. A normal lies beyond with probability 2e-17.
_REACH = 8.5
_MOST_TERMS = 48  # A longer series or table is no faster than solving for the quantile.


def replace_draw(site: Site, z: Var, block: Block, known: Callable[[Var], Any]) -> None:
    """Make the site, which stands in `block`, draw from the scores `z`."""
    node = site.node
    if family(site) == "uniform":
        _uniform(node, z, block)
    elif family(site) == "bits":
        dtype = node.outputs[0].dtype
        _become(node, primitives.BITS, [z], lambda z: [bits_of(z, dtype)])
    elif node.op == RANDOM_COUNT:
        node.outputs = [node.outputs[0], z.twin(), z.twin()]
        law, fixed = node.params["law"], [_one_number(known(var)) for var in node.inputs[1:]]
        apply = functools.partial(_count, law, _steps(law, fixed))
        _become(node, primitives.COUNT, [*node.inputs[1:], z], apply)
    else:
        _gamma(node, z, _one_number(known(node.inputs[1])))


def _one_number(parameter: np.ndarray | None) -> float | None:
    """Its value, if it is known while tracing and is the same for all the draws."""
    values = np.unique([] if parameter is None else parameter)
    return float(values[0]) if len(values) == 1 else None


def _become(node: Node, op: str, inputs: list[Var], apply: Callable[..., list]) -> None:
    node.op, node.params, node.inputs, node.apply, node.assumed_smooth = op, {}, inputs, apply, True


def _cast(node: Node, value: Var) -> None:
    """Make the operation hand on `value`, in its own type."""
    dtype = node.outputs[0].dtype
    _become(node, "convert_element_type", [value], lambda x: [jnp.asarray(x).astype(dtype)])
    node.params, node.assumed_smooth = {"new_dtype": dtype}, False


def _uniform(bits: Node, z: Var, block: Block) -> None:
    def next_step(node: Node) -> Node:
        for other in block[block.index(node) + 1 :]:
            if isinstance(other, Node) and node.outputs[0] in other.inputs:
                return other
        raise ModelError(
            f"The draw at {bits.source.line} is made in a way that this version of glrjax does "
            "not know. Declare it in `inputs`, for example as glr.Uniform(shape=...)."
        )

    # JAX turns the bits into a float, shifts or scales that into [0, 1), maps it to the range
    # asked for, and takes a maximum with the lower end against rounding.
    node = bits
    while not node.outputs[0].is_float:
        node = next_step(node)
    unit = node = next_step(node)
    while node.op != "max":
        node = next_step(node)
    u = z.twin()
    draw = Node(UNIFORM_DRAW, {}, [z], [u], lambda z: [standard_uniform(z)], bits.source, True)
    block.insert(block.index(unit), draw)
    _cast(unit, u)
    _cast(node, node.inputs[1])

    # A normal is then sqrt(2) erf_inv of that, which is the score itself.
    normal = "_normal_real" in bits.source.samplers and (node := next_step(node)).op == "erf_inv"
    if normal and (node := next_step(node)).op == "mul" and node.outputs[0].shape == z.shape:
        _cast(node, z)


def _gamma(node: Node, z: Var, fixed: float | None) -> None:
    dtype, in_logs = node.outputs[0].dtype, node.params["log_space"]
    series = fixed and _fitted_gamma(fixed, z.dtype)

    def apply(a: Array, z: Array) -> list:
        log = _log_gamma(fixed, series, z) if series else log_gamma_variate(z, a.astype(z.dtype))
        return [(log if in_logs else jnp.exp(log)).astype(dtype)]

    _become(node, DRAW, [node.inputs[1], z], lambda a, z: apply(jnp.asarray(a), z))


@functools.lru_cache(maxsize=64)
def _fitted_gamma(a: float, dtype: Any) -> tuple[float, ...] | None:
    """A Chebyshev series for the log of the quantile, which costs far less than solving for it.

    None if it would be too long, which is so for a small shape.
    """

    def log_quantile(x: Any) -> Any:
        special, tail = scipy.special, scipy.special.ndtr(-_REACH * np.abs(x))
        return np.log(np.where(x < 0, special.gammaincinv(a, tail), special.gammainccinv(a, tail)))

    with np.errstate(all="ignore"):
        series = np.polynomial.chebyshev.chebinterpolate(log_quantile, 64)
    left_out = np.cumsum(np.abs(series[::-1]))[::-1]
    enough = np.flatnonzero(left_out < (2e-5 if dtype == np.float32 else 1e-7) / max(a, 1) ** 0.5)
    return (
        tuple(series[: max(enough[0], 2)].tolist())
        if len(enough) and enough[0] <= _MOST_TERMS
        else None
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_gamma(a: float, series: tuple[float, ...], z: Array) -> Array:
    """Sums the series by Clenshaw's recurrence."""
    x, after, later = jnp.clip(z, -_REACH, _REACH) / _REACH, 0.0, 0.0
    for coefficient in series[:0:-1]:
        after, later = coefficient + 2 * x * after - later, after
    return series[0] + x * after - later


@_log_gamma.defjvp
def _log_gamma_jvp(a: float, series: tuple[float, ...], primals: tuple, tangents: tuple) -> tuple:
    # Differentiating the recurrence would make very long code. But y and z carry one probability,
    # so dy/dz is the ratio of their densities. That of y is written about its mode, log(a).
    (z,), (dz,) = primals, tangents
    y = _log_gamma(a, series, z)
    peak = a * math.log(a) - a - math.lgamma(a) + math.log(2 * math.pi) / 2
    return y, dz * jnp.exp(a * exp_excess(y - math.log(a)) - z * z / 2 - peak)


def _steps(law: CountLaw, parameters: list[float | None]) -> tuple[float, ...] | None:
    """The scores at which a count goes up by one. Comparing with them costs far less than
    searching for the count, unless they are many."""
    if None in parameters:
        return None
    below, above = law.tails(np.arange(_MOST_TERMS), *parameters)
    steps = np.where(below < above, scipy.special.ndtri(below), -scipy.special.ndtri(above))
    usable = steps[-1] >= _REACH and not np.isnan(steps).any()
    return tuple(steps[steps < _REACH].tolist()) if usable else None


@functools.partial(jax.jit, static_argnums=(0, 1))
def _count(law: CountLaw, steps: tuple[float, ...] | None, *operands: Array) -> list:
    *parameters, z = map(jnp.asarray, operands)
    if steps is None:
        count = law.variate(*jax.lax.stop_gradient((z, *parameters)))
    else:
        count = sum(((z > step).astype(int) for step in steps), jnp.zeros(z.shape, int))
    return [count, law.log_mass(count.astype(z.dtype), *parameters), law.impossible(*parameters)]


def bits_of(z: Array, dtype: Any) -> UInt32[Array, "..."]:
    """Random bits, by scrambling the digits of normal scores."""
    z = jax.lax.stop_gradient(z)
    word = scramble(jax.lax.bitcast_convert_type(z.astype(jnp.float32), jnp.uint32))
    if np.dtype(dtype).itemsize < 8:
        return word.astype(dtype)
    return (word.astype(dtype) << 32) | scramble(~word).astype(dtype)
