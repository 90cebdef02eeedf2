"""NumPyro distributions that are functions of other inputs: transformed and multivariate normal."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..base import AbstractDistribution, AbstractInput
from ..dependent.multivariate import MultivariateNormal, cholesky
from ..distributions.continuous import Normal
from ..numerics import aligned, smooth
from .wrapped import broken_constraints, numpyro_name


def is_transformed(source: Any) -> bool:
    """Whether NumPyro draws `source` by applying `source.transforms` to `source.base_dist`."""
    owner = next(cls for cls in type(source).__mro__ if "sample" in vars(cls))
    return numpyro_name(owner) == "TransformedDistribution"


class Transformed(AbstractInput):
    """A base input, passed through NumPyro's transforms.

    The methods move the base variables, so the transforms need no inverse and no Jacobian. They
    are not marked smooth: like the model, they are read for jumps and kinks.
    """

    source: Any
    base: AbstractInput

    @property
    def parts(self) -> tuple[AbstractDistribution, ...]:
        return self.base.parts

    def assemble(self, *values: Array) -> Array:
        x = self.base.assemble(*values)
        with jax.numpy_rank_promotion("allow"):  # As NumPyro's transforms assume.
            for transform in self.source.transforms:
                x = transform(x)
        return x

    def violations(self) -> dict[str, Bool[Array, ""]]:
        return self.base.violations() | broken_constraints(self.source)


class NormalVectors(AbstractInput):
    """Independent normal vectors along the last axis, each with its own mean and covariance."""

    loc: Float[Array, "*#batch dim"]
    covariance: Float[Array, "*#batch dim dim"]
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def parts(self) -> tuple[AbstractDistribution, ...]:
        return (Normal(shape=self.shape),)

    @smooth
    def assemble(self, *values: Array) -> Array:
        factor = jax.vmap(cholesky)(self._matrices()).reshape(self.covariance.shape)
        factor, z = aligned(factor, values[0][..., None])
        return jnp.add(*aligned(self.loc, jnp.matmul(factor, z, precision="highest")[..., 0]))

    def violations(self) -> dict[str, Bool[Array, ""]]:
        def check(covariance: Array) -> dict[str, Bool[Array, ""]]:
            # The largest mean in size is finite only if they all are.
            return MultivariateNormal(jnp.abs(self.loc).max(), covariance).violations()

        return jax.tree.map(jnp.any, jax.vmap(check)(self._matrices()))

    def _matrices(self) -> Float[Array, "count dim dim"]:
        return self.covariance.reshape(-1, *self.covariance.shape[-2:])
