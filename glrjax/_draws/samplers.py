"""Makes each `jax.random` call a function of normal scores in place of a key.

JAX builds all its samplers on four sources: uniform floats, gamma variates, counts and raw bits.
Replacing those four covers the rest, whose own arithmetic stays in the graph.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its submodules are slow to import, and load on first use.
from jaxtyping import Array, UInt32

from .._errors import ModelError
from .._graph import Block, Node, Var, primitives, put, trace
from .._inputs import DRAW, UNIFORM_DRAW, exp_excess, log_gamma_variate, standard_uniform
from .._samplers import scramble
from .counts import RANDOM_COUNT, CountLaw
from .keys import Site
from .slots import family

# The scores that a fitted quantile function covers. A normal lies beyond with probability 2e-17.
_REACH = 8.5
_MOST_TERMS = 48  # A longer series or table is no faster than solving for the quantile.


def replace_draw(
    site: Site, operands: Sequence[Var], block: Block, known: Callable[[Var], Any]
) -> None:
    """Make the site, which stands in `block`, draw from some scores: the first of the `operands`.

    For raw bits the second is their `salt_of`.
    """
    node, z, samplers = site.node, operands[0], site.node.source.samplers
    if node.op != "random_bits":
        _refuse_coarse_rejection(node)
    if "_gumbel" in samplers and _takes_two_words(site, block):
        _fine_gumbel(node, z, block)
    elif "_normal_real" in samplers and "_uniform" not in samplers:
        _cast(block, _steps_of("_normal_real", node, block)[-1], z)  # Newer JAX's finer modes.
    elif family(site) == "uniform":
        _uniform(node, z, block, known)
    elif family(site) == "bits":
        dtype = node.outputs[0].dtype
        put(
            block,
            node,
            _as(node, primitives.BITS, [operands[1], z], functools.partial(_bits, dtype)),
        )
    elif node.op == RANDOM_COUNT:
        law, fixed = node.params["law"], [_one_number(known(var)) for var in node.inputs[1:]]
        apply = functools.partial(_count, law, _steps(law, fixed))
        count = _as(node, primitives.COUNT, [*node.inputs[1:], z], apply)
        put(block, node, count.but(outputs=[node.outputs[0], z.twin(), z.twin()]))
    else:
        put(block, node, _gamma(node, z, _one_number(known(node.inputs[1]))))


def _refuse_coarse_rejection(node: Node) -> None:
    dtype = node.params["dtype"] if node.op == RANDOM_COUNT else node.outputs[0].dtype
    if jnp.finfo(dtype).nmant < jnp.finfo(jnp.float16).nmant:
        raise ModelError(
            f"The draw at {node.source.line} is made by rejection in {dtype}, whose rounding "
            "changes its law in a way that glrjax cannot follow. Draw it in float32, with "
            "parameters of that type."
        )


def _one_number(parameter: np.ndarray | None) -> float | None:
    """Its value, if it is known while tracing and is the same for all the draws."""
    values = np.unique([] if parameter is None else parameter)
    return float(values[0]) if len(values) == 1 else None


def _as(node: Node, op: str, inputs: Sequence[Var], apply: Callable[..., list]) -> Node:
    """One of our own operations, with the results and the place of this one."""
    return node.but(op=op, params={}, inputs=inputs, apply=apply, assumed_smooth=True)


def _insert(block: Block, before: Node, fn: Callable[..., Any], *inputs: Var) -> Var:
    """Put the operations of `fn` ahead of a sampler's own, as a part of that sampler."""
    nodes: Block = []
    (result,) = trace(fn, *inputs).inline(inputs, nodes)
    marks = {name: getattr(before, name) for name in ("source", "assumed_smooth", "guards")}
    put(block, before, *(node.but(**marks) for node in nodes), before)
    return result


def _steps_of(sampler: str, bits: Node, block: Block) -> list[Node]:
    """The operations of one call of a sampler that follow from its bits, in order."""
    made, steps = set(bits.outputs), []
    for node in block[block.index(bits) + 1 :]:
        if not isinstance(node, Node) or made.isdisjoint(node.inputs):
            continue
        if sampler in node.source.samplers:
            steps.append(node)
            # A decision ends a call, though it may set the parameters of the next.
            made.update(() if node.op == "lt" and sampler == "_bernoulli" else node.outputs)
    return steps


def _unit(bits: Node, z: Var, before: Node, block: Block) -> Var:
    """Put a standard uniform ahead of an operation."""
    draw = Node(UNIFORM_DRAW, {}, [z], [z.twin()], lambda z: [standard_uniform(z)], bits.source)
    put(block, before, draw.but(assumed_smooth=True), before)
    return draw.outputs[0]


def _cast(block: Block, node: Node, value: Var) -> Node:
    """Put in the operation's place one that hands on `value`, in the same type."""
    dtype = node.outputs[0].dtype
    cast = _as(node, "convert_element_type", [value], lambda x: [jnp.asarray(x).astype(dtype)])
    put(block, node, cast := cast.but(params={"new_dtype": dtype}, assumed_smooth=False))
    return cast


def _uniform(bits: Node, z: Var, block: Block, known: Callable[[Var], Any]) -> None:
    def next_step(node: Node) -> Node:
        for other in block[block.index(node) + 1 :]:
            if isinstance(other, Node) and node.outputs[0] in other.inputs:
                return other
        raise ModelError(
            f"The draw at {bits.source.line} is made in a way that this version of glrjax does "
            "not know. Declare it in `inputs`, for example as glr.Uniform(shape=...)."
        )

    samplers = bits.source.samplers
    if "_bernoulli" in samplers:
        _without_further_digits(block, _steps_of("_bernoulli", bits, block))
    if "_orthogonal" in samplers:
        _with_steady_signs(block, _steps_of("_orthogonal", bits, block))

    # JAX turns the bits into a float, shifts or scales that into [0, 1), and maps it to the range
    # asked for. It then takes a maximum with the lower end, which matters only to rounding, or if
    # the ends are reversed. A width that is never negative does the same.
    node = bits
    while not node.outputs[0].is_float:
        node = next_step(node)
    unit = scaled = node = next_step(node)
    while node.op != "max":
        node = next_step(node)
        scaled = node if node.op == "mul" else scaled
    if scaled is not unit and ((width := known(scaled.inputs[1])) is None or (width < 0).any()):
        inputs = [scaled.inputs[0], _insert(block, scaled, _not_negative, scaled.inputs[1])]
        put(block, scaled, scaled.but(inputs=inputs))
    _cast(block, unit, _unit(bits, z, unit, block))
    node = _cast(block, node, node.inputs[1])

    # A normal is then sqrt(2) erf_inv of that, which is the score itself.
    normal = "_normal_real" in samplers and (node := next_step(node)).op == "erf_inv"
    if normal and (node := next_step(node)).op == "mul" and node.outputs[0].shape == z.shape:
        _cast(block, node, z)


def _not_negative(x: Array) -> Array:
    return jax.lax.max(x, jnp.zeros((), x.dtype))


# In its modes "high" and "highest" a sampler draws a second number, for the digits that the first
# lacks near zero. A uniform made from a score has those digits, so the second is left out.


def _without_further_digits(block: Block, steps: list[Node]) -> None:
    """In `bernoulli`'s `u2 * 2 ** -nmant < p - u1`."""
    for node in steps:
        if node.op == "mul" and "_uniform" not in node.source.samplers:
            zeros = functools.partial(jnp.zeros, node.outputs[0].shape, node.outputs[0].dtype)
            put(block, node, _as(node, "zeros", [], lambda zeros=zeros: [zeros()]))


def _takes_two_words(site: Site, block: Block) -> bool:
    (bits,), (result,) = site.node.outputs, _steps_of("_gumbel", site.node, block)[-1].outputs
    return bits.dtype.itemsize >= 4 and (bits.size > result.size or family(site) == "bits")


def _fine_gumbel(bits: Node, z: Var, block: Block) -> None:
    """The two words lie along an axis, or come from a stream each.

    With streams the first gives the result, and nothing then reads what the second is made into.
    """
    last, axis = _steps_of("_gumbel", bits, block)[-1], len(bits.inputs[0].shape)
    if z.size > last.outputs[0].size:
        z = _insert(block, last, lambda z: jax.lax.index_in_dim(z, 0, axis, keepdims=False), z)
    u = _unit(bits, z, last, block)
    _cast(block, last, _insert(block, last, lambda u: -jnp.log(-jnp.log1p(-u)), u))


def _with_steady_signs(block: Block, steps: list[Node]) -> None:
    """Have `orthogonal` start from a QR decomposition that is continuous.

    LAPACK's columns change sign where no operation shows it, and the sampler then undoes that with
    the signs of R's diagonal. Here those are positive, but for the last of a square matrix. That
    one follows the determinant, whose zero is the sampler's only real jump.
    """

    def steady(apply: Callable[..., Any], matrix: Array) -> list:
        q, r = apply(matrix)
        signs = jnp.sign(jax.lax.stop_gradient(jnp.diagonal(r, axis1=-2, axis2=-1)))
        if q.shape[-2] == q.shape[-1]:
            last = jnp.prod(signs[..., :-1], axis=-1, keepdims=True)
            signs = jnp.concatenate([signs[..., :-1], last], axis=-1)
        return [q * signs[..., None, :], r * signs[..., None]]

    for node in steps:
        if node.op == "qr" and jnp.issubdtype(node.inputs[0].dtype, jnp.floating):
            apply = functools.partial(steady, node.apply)
            put(block, node, node.but(apply=apply, assumed_smooth=True))


def _gamma(node: Node, z: Var, fixed: float | None) -> Node:
    dtype, in_logs = node.outputs[0].dtype, node.params["log_space"]
    series = fixed and _fitted_gamma(fixed, z.dtype)

    def apply(a: Array, z: Array) -> list:
        if series:
            log = _log_gamma(fixed, series, z)
        else:  # A shape of 0 gives 0, as in JAX, and a negative one NaN.
            log = log_gamma_variate(z, jnp.where(a == 0, 1, a).astype(z.dtype))
            log = jnp.where(a == 0, -jnp.inf, log)
        return [(log if in_logs else jnp.exp(log)).astype(dtype)]

    return _as(node, DRAW, [node.inputs[1], z], lambda a, z: apply(jnp.asarray(a), z))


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
    # With invalid parameters the outcome is certain, and the model may yet mask it.
    value = law.value(count, *parameters).astype(z.dtype)
    value, *valid = (jnp.where(value >= 0, x, 0) for x in (value, *parameters))
    return [count, law.log_mass(value, *valid), law.impossible(*parameters)]


def salt_of(places: np.ndarray) -> np.ndarray:
    """A word for each input, which spreads its bits over other values than the other inputs'."""
    return (places.astype(np.uint64) * np.uint64(0x9E3779B9)).astype(np.uint32)


def _bits(dtype: Any, salt: Array, z: Array) -> list:
    return [bits_of(z, salt, dtype)]


def bits_of(z: Array, salt: Array | int, dtype: Any) -> UInt32[Array, "..."]:
    """Random bits, by scrambling the digits of normal scores.

    A score takes only some 2^26 values, so without a `salt` two words would be equal too often.
    """
    z = jax.lax.stop_gradient(z)
    digits = scramble(jax.lax.bitcast_convert_type(z.astype(jnp.float32), jnp.uint32))
    word = scramble(digits + salt)
    if np.dtype(dtype).itemsize < 8:
        return word.astype(dtype)
    return (word.astype(dtype) << 32) | scramble(~digits ^ salt).astype(dtype)
