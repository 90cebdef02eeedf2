"""The compiled part of a call: from arrays to results shaped as the user expects them."""

import contextlib
import dataclasses
import functools
import math
import numbers
import traceback
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import jaxpr_as_fun
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, PyTree, UInt32

from ..._average import MOST_PER_RUN, Estimate
from ..._errors import Fault, Faults, ModelError, merge
from ..._graph import in_jax, with_own_constants
from ..._methods import Automatic, Wrt, flatten, typical
from ..._records import closed
from ..arguments import Skeleton, is_typed, split, typed_key, types_of
from ..options import Memory
from ..quantity import Quantity
from .binding import Binding, Function, Plain
from .moments import Moments, Settings, n_groups


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """Lifts JAX's strict checks from our own code. The model has been traced under them once."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_key_reuse(False),
    ):
        yield


@contextlib.contextmanager
def own_failures() -> Iterator[None]:
    """Says whose fault an unexpected error is. The model itself has been traced without one."""
    try:
        yield
    except (
        LookupError,
        AssertionError,
        AttributeError,
        NotImplementedError,
        TypeError,
        ValueError,
    ) as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        deliberate = isinstance(error, TypeError | ValueError) and not in_jax(
            frame.f_code.co_filename
        )
        if deliberate or isinstance(error, ModelError):
            raise
        raise ModelError(
            f"glrjax could not differentiate this model: {type(error).__name__}: {error}\nIf JAX "
            "lacks a derivative that is named there, write that part another way, or try "
            "method=glr.Crossings(), which needs first derivatives only. Otherwise this is a fault "
            "in glrjax: please report it, with the model."
        ) from error


@dataclasses.dataclass(frozen=True)
class Call:
    """A call without its arrays. Those are the `variables`, which may be differentiated, and the
    `constants`: the statistic's own arrays, theta's integers, the data, and the key."""

    statistic: Skeleton
    theta: Skeleton
    data: Skeleton
    memory: Memory = dataclasses.field(compare=False)
    traces: dict = dataclasses.field(compare=False)
    runs_at: int | None = None  # Which of the statistic's arrays is the number of runs, if any.

    def plain(self, variables: dict, constants: list) -> tuple[Quantity, Plain]:
        own, integers, arrays, key = constants
        point = None if "at" not in variables else jnp.asarray(variables["at"], float)
        stat = self.statistic.filled([point if leaf is None else leaf for leaf in own])
        leaves = [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in variables["theta"]]

        def theta_of(leaves: list) -> PyTree:
            return closed(self.theta.filled(integers, leaves))

        def run(fn: Function, leaves: list, x: PyTree) -> PyTree:
            """The user's function is traced once. From then on its trace stands for it."""
            function, weights, _ = split(fn)

            def as_written(weights: list, integers: list, leaves: list, x: PyTree, arrays: list):
                theta, args = closed(
                    (self.theta.filled(integers, leaves), self.data.filled(arrays))
                )
                return jax.tree.map(_as_array, function.filled(weights)(theta, x, *args))

            flat, structure = jax.tree.flatten(everything := (weights, integers, leaves, x, arrays))
            kind = function, self.theta, self.data, structure, types_of(flat)
            if (trace := self.traces.get(kind)) is None:
                jaxpr, shapes = jax.make_jaxpr(as_written, return_shape=True)(*everything)
                trace = with_own_constants(jaxpr), shapes
                if not any(isinstance(const, Tracer) for const in trace[0].consts):
                    self.traces[kind] = trace
            return jax.tree.unflatten(jax.tree.structure(trace[1]), jaxpr_as_fun(trace[0])(*flat))

        return stat, Plain(stat.inputs, stat._functions, theta_of, leaves, run, not is_typed(key))


def _as_array(leaf: Any) -> Array:
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic | numbers.Number):
        raise TypeError(f"fn must return numbers or arrays, but returned {leaf!r}.")
    return jnp.asarray(leaf)


class Request(NamedTuple):
    """Which derivatives to take, and whether as `Estimate`s."""

    orders: tuple[Wrt, ...]
    errors: bool


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["counts", "variances"], meta_fields=["kinds"]
)
@dataclasses.dataclass(frozen=True)
class Tally:
    """What the host reads of a call besides its results.

    Attributes:
        kinds: Its faults, in the order of their causes.
        counts: Theirs, which one transfer brings over.
        variances: If it is being measured, that of the gradient along each leaf of theta.
    """

    kinds: tuple[Fault, ...]
    counts: UInt32[Array, " faults"]
    variances: Float[Array, " leaves"] | None

    @property
    def faults(self) -> Faults:
        return dict(zip(self.kinds, self.counts, strict=True))


def start(
    static: Call, request: Request, settings: Settings, variables: dict, constants: list
) -> tuple[Quantity, Binding, Moments]:
    stat, plain = static.plain(variables, constants)
    if settings.choice is not None:
        stat = stat._with(method=Automatic(settings.choice))
    if settings.only_runs and stat._runs is not None:
        stat = stat._with(n_samples=settings.only_runs)
    planned = stat.options.n_samples
    actual = planned if stat._runs is None else jnp.asarray(stat._runs).astype(float)
    binding = Binding(plain, settings.caps, planned, actual, stat.importance)
    parameters = sum(leaf.size for leaf in binding.params["theta"])
    order = max(wrt.count("theta") for wrt in request.orders)
    outputs = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(stat._shapes(binding)))
    groups = n_groups(
        stat.options, stat._points * outputs * parameters**order, parameters * (order > 0)
    )
    groups = min(groups, stat._most_groups) if stat.options.sampler.replicates == 1 else groups
    errors = request.errors or stat._reads_errors or settings.measured
    pooled = order > 0 and parameters > MOST_PER_RUN and not errors
    key, dim = typed_key(constants[-1]), binding.blank.layout.dim
    moments = Moments(stat.options, key, binding.params, dim, groups, pooled, settings, stat._runs)
    return stat, binding, moments


def compute(
    static: Call, request: Request, settings: Settings, variables: dict, constants: list
) -> tuple[list, Tally]:
    """For each order, the statistic's pytree with a flat trailing axis for each derivative."""

    def on_one_device(variables: dict, constants: list) -> tuple[list, Tally]:
        stat, binding, moments = start(static, request, settings, variables, constants)
        shapes, n, results = stat._shapes(binding), stat.options.n_samples, []
        grid = () if stat.point is None else stat.point.shape
        variances, moments.watched = None, request.errors and not settings.only_runs
        for wrt in request.orders:
            mean = stat._derivative(binding, moments, wrt, request.errors)
            if settings.measured and wrt[-1:] == ("theta",):
                variances = _along_leaves(mean.deviations, binding.params)
            result = _unflatten(mean.value, shapes, grid)
            if request.errors:
                stderr = _unflatten(
                    mean.stderr if n > 1 else mean.value * 0 + jnp.inf, shapes, grid
                )
                result = Estimate(result, stderr, n, min(moments.stream.groups, n) - 1)
            results.append(result)
        faults = merge(binding.faults, moments.faults)
        counts = jnp.asarray(list(faults.values()), jnp.uint32)
        return results, Tally(tuple(faults), counts, variances)

    mesh = static.statistic.filled(constants[0]).options.mesh
    if mesh is None:
        return on_one_device(variables, constants)
    everywhere = PartitionSpec()
    return jax.shard_map(
        on_one_device, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )(variables, constants)


def _along_leaves(deviations: Array, params: dict) -> Float[Array, " leaves"]:
    scales = typical(params, "theta")["theta"]
    parts = _pieces(deviations * flatten(scales), scales, deviations.ndim - 1)
    return jnp.stack([jnp.sum(x.reshape(*deviations.shape[:-1], -1).sum(-1) ** 2) for x in parts])


def _pieces(array: Array, leaves: list, axis: int) -> list[Array]:
    """`array`, with one axis cut and reshaped to match the leaves."""
    ends = np.cumsum([math.prod(np.shape(leaf)) for leaf in leaves])
    return [
        piece.reshape(array.shape[:axis] + np.shape(leaf) + array.shape[axis + 1 :])
        for piece, leaf in zip(jnp.split(array, ends[:-1], axis), leaves, strict=True)
    ]


def _unflatten(array: Array, shapes: PyTree, grid: tuple[int, ...]) -> PyTree:
    leaves, structure = jax.tree.flatten(shapes)
    return jax.tree.unflatten(
        structure, _pieces(array.reshape(grid + array.shape[1:]), leaves, len(grid))
    )


def shaped(static: Call, request: Request, results: list, leaves: list) -> list:
    """The results with each flat axis of theta unfolded, as `jax.jacobian` does it."""

    def unfold(array: Array, left: int) -> Any:
        if not left:
            return array
        pieces = _pieces(array, leaves, array.ndim - left)
        if left == 1:
            pieces = [
                p.astype(jnp.result_type(leaf)) for p, leaf in zip(pieces, leaves, strict=True)
            ]
        return static.theta.like([unfold(piece, left - 1) for piece in pieces])

    return [
        jax.tree.map(functools.partial(unfold, left=len(wrt)), result)
        for wrt, result in zip(request.orders, results, strict=True)
    ]
