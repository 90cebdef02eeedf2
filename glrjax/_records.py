"""Plain dataclasses as pytrees, so that one may be used for theta."""

import dataclasses
from typing import Any

import jax
from jaxtyping import PyTree


@dataclasses.dataclass(frozen=True)
class _Record:
    """A plain dataclass, which JAX takes for a leaf, as a pytree of its fields."""

    kind: type
    fields: dict[str, Any]

    def restored(self) -> Any:
        value = object.__new__(self.kind)
        for name, field in self.fields.items():
            object.__setattr__(value, name, field)
        return value


jax.tree_util.register_pytree_with_keys(
    _Record,
    lambda r: (
        [(jax.tree_util.GetAttrKey(k), v) for k, v in r.fields.items()],
        (r.kind, *r.fields),
    ),
    lambda names, values: _Record(names[0], dict(zip(names[1:], values, strict=True))),
)


def is_plain_dataclass(leaf: Any) -> bool:
    return dataclasses.is_dataclass(leaf) and not isinstance(leaf, type)


def opened(tree: PyTree) -> PyTree:
    """`tree`, with its plain dataclasses made pytrees."""

    def open_(leaf: Any) -> Any:
        if not is_plain_dataclass(leaf):
            return leaf
        return _Record(
            type(leaf), {f.name: opened(getattr(leaf, f.name)) for f in dataclasses.fields(leaf)}
        )

    return jax.tree.map(open_, tree)


def closed(tree: PyTree) -> PyTree:
    """The inverse of `opened`."""

    def close(node: Any) -> Any:
        return (
            _Record(node.kind, closed(node.fields)).restored()
            if isinstance(node, _Record)
            else node
        )

    return jax.tree.map(close, tree, is_leaf=lambda node: isinstance(node, _Record))
