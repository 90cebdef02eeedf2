"""Arithmetic on parameter trees, whose leaves may differ in precision."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._statistics import split

Scalar = Float[Array, ""]


def dot(a: PyTree, b: PyTree) -> Scalar:
    """The inner product, in the default float type.

    It is a sum of products, since an accelerator may round the operands of a matrix product.
    """
    products = jax.tree.map(lambda x, y: jnp.sum(x.astype(float) * y.astype(float)), a, b)
    return sum(jax.tree.leaves(products), jnp.zeros(()))


def squared_norm(tree: PyTree) -> Scalar:
    return dot(tree, tree)


def weighted_sum(weights: Float[Array, " trees"], trees: Sequence[PyTree]) -> PyTree:
    def combine(*leaves: Array) -> PyTree:
        return sum(w.astype(x.dtype) * x for w, x in zip(weights, leaves, strict=True))

    return jax.tree.map(combine, *trees)


def scaled(factor: Scalar, tree: PyTree) -> PyTree:
    """`factor * tree`, with each leaf in its own type."""
    return jax.tree.map(lambda leaf: (factor * leaf.astype(float)).astype(leaf.dtype), tree)


def filter_jit(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Like Equinox's, but a leaf need not be hashable, as a callable dataclass is not."""
    compiled = jax.jit(lambda skeleton, arrays: fn(*skeleton.filled(arrays)), static_argnums=0)
    return lambda *arguments: compiled(*split(arguments)[:2])
