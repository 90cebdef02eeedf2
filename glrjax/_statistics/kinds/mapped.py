"""A function f of a statistic's value m, such as a ratio or a sum of squares.

Its derivatives are functions h of the means m, m' and m'' of the same runs: h = f'(m) m' for the
gradient. With d_g the share of their error that each independent group of runs has,

    h(means) - sum_g h''[d_g, d_g] / 2

is the jackknife's estimate, to second order. For least squares h is quadratic, and this is exactly
unbiased: it is the mean of f'(m) from one group times m' from another, over all such pairs.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from ..._average import Noisy, lift
from ..._errors import Fault, ModelError
from ..._graph import Flow, Node, pruned
from ..._methods import Model, Wrt, flatten
from ..._switches import Program
from ..kernel.binding import Binding, Function
from ..kernel.moments import Moments
from ..options import LEAST_SHARED
from ..quantity import Quantity
from ..rare.pilot import Pilot, Search

_NOT_FINITE = Fault(
    "The f of map(f), or its derivative, is NaN or infinite at the statistic's value. Look for a "
    "denominator that is zero in every run, or a log or root of a number that is not positive. "
    "Print the statistic's own estimate, and raise n_samples if it is noisy."
)


class Mapped(Quantity):
    """`f(inner)`. The model and the options are its own, and replace those of `inner`."""

    inner: Quantity
    f: Callable[[PyTree], PyTree]

    _most_groups: ClassVar[int] = 32  # Each holds a copy of the inner result, which may be large.
    _reads_errors: ClassVar[bool] = True

    @property
    def unmapped(self) -> Quantity:
        """The statistic whose value `f` takes."""
        return dataclasses.replace(self.inner, **shared_fields(self))

    @property
    def _points(self) -> int:
        return self.inner._points

    def _for_any_size(self, least: int = LEAST_SHARED) -> Self:
        return dataclasses.replace(self, **shared_fields(self.unmapped._for_any_size(least)))

    @property
    def _functions(self) -> list[Function]:
        return self.unmapped._functions

    def _definition(self, result: PyTree) -> PyTree:
        inner = self.unmapped
        value = self.f(self._on_grid(inner._shaped_like(result)))
        return {type(inner).__name__: inner._definition(result)}, jax.tree.map(jnp.asarray, value)

    def _shapes(self, binding: Binding) -> PyTree:
        shapes = self.unmapped._shapes(binding)
        return binding.shapes("f", lambda params, x: self.f(self._on_grid(shapes)))

    def _from_runs(self, results: PyTree) -> Noisy | None:
        inner = self.unmapped
        if inner._plain_wrt or (mean := inner._from_runs(results)) is None:
            return None
        shapes = jax.eval_shape(inner._shaped_like, jax.tree.map(lambda x: x[0], results))
        return _debiased(functools.partial(self._of_flat, shapes), [mean])

    def _may_be_rare(self, point: Any) -> bool:
        return self.inner._may_be_rare(self.inner.point)

    def _watched(self, binding: Binding) -> Model:
        return self.unmapped._watched(binding)

    def _searches(self, pilot: Pilot, points: np.ndarray) -> list[Search]:
        own = points if self.inner.point is None else np.ravel(np.asarray(self.inner.point, float))
        return self.unmapped._searches(pilot, own)

    def _on_grid(self, shapes: PyTree) -> PyTree:
        """Zeros shaped like the inner value, which has these shapes at one point."""
        grid = () if self.inner.point is None else self.inner.point.shape
        return jax.tree.map(lambda leaf: jnp.zeros(grid + leaf.shape), shapes)

    def _of_flat(self, shapes: PyTree, m: Float[Array, "points outputs"]) -> Float[Array, " _"]:
        ends = np.cumsum([math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes)])
        rebuild = ravel_pytree(self._on_grid(shapes))[1]
        return flatten(self.f(rebuild(flatten(jnp.split(m, ends[:-1], axis=1)))))

    def _derivative(self, binding: Binding, moments: Moments, wrt: Wrt, errors: bool) -> Noisy:
        inner = self.unmapped
        f = functools.partial(self._of_flat, inner._shapes(binding))
        means = [inner._derivative(binding, moments, wrt[:k], errors) for k in range(len(wrt) + 1)]
        poles = _poles(f, means[0])
        result = _debiased(functools.partial(_chain_rule, f), means)
        if moments.settings.diagnose:  # The means are stand-ins then.
            return result

        sound = jnp.stack([jnp.isfinite(mean.value).all() for mean in means]).all()
        moments.flag(_NOT_FINITE, sound & ~jnp.isfinite(result.value).all())
        # An optimizer's compiled steps are meant to be noisy, and claim no error bar.
        for line, near in poles if errors or not moments.settings.traced else ():
            moments.flag(_near_zero(line), near)
            result = result.unknown_where(near)
        return result


def shared_fields(stat: Quantity) -> dict:
    """All that says which runs are made, and how."""
    names = (field.name for field in dataclasses.fields(Quantity) if field.name != "point")
    return {name: getattr(stat, name) for name in names}


def composed(outer: Callable, inner: Callable, value: PyTree) -> PyTree:
    return outer(inner(value))


def _chain_rule(f: Callable[[Array], Array], m: Array, *derivatives: Array) -> Array:
    """The derivative of f(m) whose order is the number of `derivatives` of m."""

    def slope(m: Array, a: Array) -> Array:
        return jax.jvp(f, (m,), (a,))[1]

    def bend(a: Array, b: Array, ab: Array) -> Array:
        return jax.jvp(slope, (m, a), (b, ab))[1]

    if not derivatives:
        return f(m)[None]
    if len(derivatives) == 1:
        return jax.vmap(slope, (None, 2), 1)(m, *derivatives)[None]
    first, second = derivatives
    return jax.vmap(jax.vmap(bend, (None, 2, 2), 1), (2, None, 2), 1)(first, first, second)[None]


def _debiased(h: Callable[..., Array], means: list[Noisy]) -> Noisy:
    values, groups = [mean.value for mean in means], max(len(mean.deviations) for mean in means)
    shares = [jnp.broadcast_to(m.deviations, (groups, *m.value.shape)) for m in means]
    unknown = [jnp.isinf(share).any(axis=0) for share in shares]
    shares = [jnp.where(jnp.isinf(share), 0, share) for share in shares]

    def slope(values: list, a: list) -> Array:
        return jax.jvp(h, values, a)[1]

    @jax.vmap
    def bends(a: list, b: list) -> Array:
        found = jax.jvp(lambda values: slope(values, a), (values,), (b,))[1]
        return jnp.where(jnp.isfinite(found), found, 0)

    def scattered(sizes: list[Array], count: int) -> list[Array]:
        normal = np.random.default_rng(0).standard_normal
        return [size[None] * normal((count, *size.shape)).astype(size.dtype) for size in sizes]

    # The error has the means' rounding too, which a difference of them magnifies, and the term of
    # second order, which is all that is left where h is flat.
    rounding = [2 * jnp.finfo(value.dtype).eps * value / groups**0.5 for value in values]
    noisy = lift(h, *map(Noisy, values, map(jnp.add, shares, scattered(rounding, groups))))
    curved = bends(shares, [jnp.roll(share, 1, axis=0) for share in shares]) * (groups / 2) ** 0.5
    result = Noisy(noisy.value - bends(shares, shares).sum(axis=0) / 2, noisy.deviations + curved)
    doubt = [each[0] for each in scattered([mask.astype(float) for mask in unknown], 1)]
    return result.unknown_where(jnp.abs(slope(values, doubt)) > 0)


def _poles(f: Callable[[Array], Array], mean: Noisy) -> list[tuple[str, Bool[Array, ""]]]:
    """The lines where f divides by a mean, and whether that may be zero. A jump is refused."""
    flat = Noisy(mean.value.ravel(), mean.deviations.reshape(len(mean.deviations), -1))
    try:
        program = Program(jax.make_jaxpr(lambda m: f(m.reshape(mean.value.shape)))(flat.value), {})
        lines = program.switches(kinks="none").jump_lines
    except ModelError:  # As for an iteration that stops at a tolerance. JAX can differentiate it.
        return []
    if lines:
        raise ModelError(
            f"The f of map(f) jumps, at {lines}, so its value has no error bar and its gradient "
            "would miss the jump. To test each run, move the comparison into the model. To keep "
            "a denominator positive, use jnp.maximum. If f is smooth after all, use glr.smooth(f)."
        )
    graph, poles = program.graph, []
    varying = Flow(graph.block).after(graph.inputs)
    for node in graph.block:
        if isinstance(node, Node) and _has_pole(node):
            operand = node.inputs[node.op == "div"]
            if operand in varying:
                found = lift(lambda m, var=operand: pruned(graph, [var])(m)[0], flat)
                poles.append((node.source.line, jnp.any(jnp.abs(found.value) < 3 * found.spread)))
    return poles


def _has_pole(node: Node) -> bool:
    if node.op in ("pow", "integer_pow"):
        exponent = node.params["y"] if node.op == "integer_pow" else node.inputs[1].constant
        return isinstance(exponent, int | np.ndarray) and bool(np.any(exponent < 0))
    return node.op in ("div", "log", "rsqrt")


def _near_zero(line: str) -> Fault:
    return Fault(
        f"In the f of map(f), the denominator or the log's argument at {line} is within 3 standard "
        "errors of zero, so the result is unknown and its standard error infinite. Raise "
        "n_samples, or report the numerator and the denominator apart.",
        "warning",
    )
