"""Splits a call into the arrays that compiled code takes and the rest, which keys its cache."""

import enum
import numbers
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._records import closed, is_plain_dataclass, opened

_ARRAYS = (jax.Array, np.ndarray, np.generic)
_FROZEN = (
    str,
    bytes,
    numbers.Number,
    enum.Enum,
    type,
    types.FunctionType,
    jax.custom_jvp,
    type(jax.jit(abs)),
)
_VARIABLE, _CONSTANT = object(), object()


class _Static:
    """Any other leaf, compared by type and value or, if it cannot be hashed, by identity."""

    def __init__(self, value: Any):
        self.value = value
        try:
            self._key = hash(value), type(value), value
        except TypeError:
            self._key = (id(value),)

    def __hash__(self) -> int:
        return self._key[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and other._key == self._key


def is_floating(leaf: Any) -> bool:
    if isinstance(leaf, _ARRAYS):
        return jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, float)


class Skeleton(NamedTuple):
    """A pytree with its arrays taken out."""

    structure: Any
    leaves: tuple
    has_records: bool

    @property
    def may_change(self) -> bool:
        """Whether a leaf is an object whose attributes could differ at the next call."""
        others = (leaf.value for leaf in self.leaves if isinstance(leaf, _Static))
        return not all(isinstance(value, _FROZEN) for value in others)

    def filled(self, constants: Sequence[Any], variables: Sequence[Any] = ()) -> PyTree:
        sources = {_CONSTANT: iter(constants), _VARIABLE: iter(variables)}
        leaves = [next(sources[leaf]) if leaf in sources else leaf.value for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)

    def like(self, variables: Sequence[Any]) -> PyTree:
        """The tree with these in place of its floating leaves, and None for the others."""
        values = iter(variables)
        leaves = [next(values) if leaf is _VARIABLE else None for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


def split(
    tree: PyTree, traced: tuple[type, ...] = (), floats: bool = False
) -> tuple[Skeleton, list, list]:
    """(skeleton, constants, variables). Arrays and `traced` are constants, unless `floats` vary."""
    leaves, structure = jax.tree.flatten(tree)
    constants, variables, rest = [], [], []
    for leaf in leaves:
        if floats and is_floating(leaf):
            variables.append(np.asarray(leaf) if isinstance(leaf, float) else leaf)
            rest.append(_VARIABLE)
        elif isinstance(leaf, _ARRAYS + traced):
            constants.append(leaf if isinstance(leaf, _ARRAYS) else np.asarray(leaf))
            rest.append(_CONSTANT)
        elif (floats or traced) and is_plain_dataclass(leaf):
            skeleton, constants, variables = split(opened(tree), traced, floats)
            return skeleton._replace(has_records=True), constants, variables
        else:
            rest.append(_Static(leaf))
    return Skeleton(structure, tuple(rest), False), constants, variables


def split_theta(theta: PyTree) -> tuple[Skeleton, list, list]:
    return split(theta, floats=True)


def require_floating(theta: PyTree, variables: Sequence[Any]) -> None:
    if not variables:
        raise TypeError(
            f"theta has no floating leaf to differentiate: it is {theta!r}. Integers are taken "
            "for constants, so write 1.0 for 1."
        )


def partition(theta: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """The floating leaves of theta as arrays, and a function that puts the rest back."""
    skeleton, integers, leaves = split_theta(theta)
    require_floating(theta, leaves)
    floats = skeleton.like([jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves])
    return floats, _Rest(skeleton, integers)


class _Rest(eqx.Module):
    skeleton: Skeleton = eqx.field(static=True)
    integers: list

    def __call__(self, floats: PyTree) -> PyTree:
        return closed(self.skeleton.filled(self.integers, jax.tree.leaves(floats)))


def checked_key(key: Any) -> Any:
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    raw = isinstance(key, _ARRAYS) and not typed and key.dtype == np.uint32 and key.ndim == 1
    if not (raw or (typed and key.ndim == 0)):
        raise TypeError(
            f"key must be a single JAX random key, but is {key!r}. Pass jax.random.key(0), and "
            "use jax.vmap for an array of keys."
        )
    return key


def is_typed(key: Any) -> bool:
    return jnp.issubdtype(key.dtype, jax.dtypes.prng_key)


def typed_key(key: Array) -> PRNGKeyArray:
    return key if is_typed(key) else jax.random.wrap_key_data(key)


def types_of(leaves: Sequence[Any]) -> tuple:
    """The shapes and types that these arrays have in a trace, and the precision of new ones."""

    def dtype(leaf: Any) -> Any:
        kind = getattr(leaf, "dtype", float)
        return jax.dtypes.canonicalize_dtype(kind, allow_extended_dtype=True)

    return *((np.shape(x), dtype(x)) for x in leaves), jax.config.values["jax_enable_x64"]


def contents(arrays: PyTree) -> list[bytes]:
    """Equal for concrete arrays of equal values."""
    leaves = (jax.random.key_data(x) if is_typed(x) else x for x in jax.tree.leaves(arrays))
    return [np.asarray(leaf).tobytes() for leaf in leaves]
