"""The compiled part of a call: from arrays to results shaped as the user expects them."""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree, UInt32

from .._average import MOST_PER_RUN, Estimate
from .._errors import Fault, Faults, merge
from .._methods import Wrt
from .._records import closed
from .arguments import Skeleton, typed_key
from .binding import Binding
from .moments import Moments, Skip, n_groups

if TYPE_CHECKING:
    from .statistic import Statistic


class Call(NamedTuple):
    statistic: Skeleton
    theta: Skeleton
    data: Skeleton

    def bound(self, variables: dict, constants: list) -> tuple["Statistic", Binding]:
        own, integers, arrays, _ = constants
        point = None if "at" not in variables else jnp.asarray(variables["at"], float)
        stat = self.statistic.filled([point if leaf is None else leaf for leaf in own])
        leaves = [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in variables["theta"]]
        args = closed(self.data.filled(arrays))
        return stat, Binding(
            stat.inputs, lambda p: closed(self.theta.filled(integers, p)), leaves, args
        )


class Request(NamedTuple):
    """Which derivatives to take, and whether as `Estimate`s."""

    orders: tuple[Wrt, ...]
    errors: bool


@functools.partial(jax.tree_util.register_dataclass, data_fields=["counts"], meta_fields=["kinds"])
@dataclasses.dataclass(frozen=True)
class Tally:
    """Faults in the order of their causes, with counts that one transfer brings to the host."""

    kinds: tuple[Fault, ...]
    counts: UInt32[Array, " faults"]

    @staticmethod
    def of(faults: Faults) -> "Tally":
        return Tally(tuple(faults), jnp.asarray(list(faults.values()), jnp.uint32))

    @property
    def faults(self) -> Faults:
        return dict(zip(self.kinds, self.counts, strict=True))


def start(
    static: Call, request: Request, skip: Skip, variables: dict, constants: list
) -> tuple["Statistic", Binding, Moments]:
    stat, binding = static.bound(variables, constants)
    parameters = sum(leaf.size for leaf in binding.params["theta"])
    order = max(wrt.count("theta") for wrt in request.orders)
    outputs = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(stat._shapes(binding)))
    groups = n_groups(
        stat.options, stat._points * outputs * parameters**order, parameters * (order > 0)
    )
    groups = min(groups, stat._most_groups) if stat.options.sampler.replicates == 1 else groups
    if order and parameters > MOST_PER_RUN and not (request.errors or stat._reads_errors):
        groups = 1
    key = typed_key(constants[-1])
    return stat, binding, Moments(stat.options, key, binding.blank.layout.dim, groups, skip)


def compute(
    static: Call, request: Request, skip: Skip, variables: dict, constants: list
) -> tuple[list, Tally]:
    """For each order, the statistic's pytree with a flat trailing axis for each derivative."""

    def on_one_device(variables: dict, constants: list) -> tuple[list, Tally]:
        stat, binding, moments = start(static, request, skip, variables, constants)
        shapes, n, results = stat._shapes(binding), stat.options.n_samples, []
        grid = () if stat.point is None else stat.point.shape
        for wrt in request.orders:
            mean = stat._derivative(binding, moments, wrt, request.errors)
            result = _unflatten(mean.value, shapes, grid)
            if request.errors:
                stderr = _unflatten(
                    mean.stderr if n > 1 else mean.value * 0 + jnp.inf, shapes, grid
                )
                result = Estimate(result, stderr, n, min(moments.stream.groups, n) - 1)
            results.append(result)
        return results, Tally.of(merge(binding.violations, moments.faults))

    mesh = static.statistic.filled(constants[0]).options.mesh
    if mesh is None:
        return on_one_device(variables, constants)
    everywhere = PartitionSpec()
    return jax.shard_map(
        on_one_device, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )(variables, constants)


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
