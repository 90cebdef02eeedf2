"""Correlated normal vectors, and their copula."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..base import AbstractDistribution, AbstractInput
from ..distributions.continuous import Normal
from ..gaussian import normal_tails
from ..numerics import promoting, smooth
from ..parameters import Parameter, Requirement, finite, stored

# How far a matrix may be from symmetric, or a correlation's diagonal from 1. It lets through the
# rounding of a matrix that was computed in float32.
_TOLERANCE = 1e-4


@jax.jit
def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor of the symmetric part of `matrix`; NaN unless it is positive definite.

    It calls no LAPACK routine, since those can deadlock inside a batched loop on a CPU.
    """
    index = jnp.arange(len(matrix))

    def fill(factor: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        j, column = step
        column = column - jnp.matmul(factor, factor[j], precision="highest")
        column = jnp.where(index >= j, column, 0.0) / jnp.sqrt(column[j])
        return factor.at[:, j].set(column), None

    return jax.lax.scan(fill, jnp.zeros_like(matrix), (index, (matrix + matrix.T) / 2))[0]


def _is_square(matrix: Array | np.ndarray) -> bool:
    return matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] > 0


def _symmetric(xp, matrix):
    if not _is_square(matrix):
        return False
    scale = xp.sqrt(xp.abs(xp.diagonal(matrix)))
    return xp.abs(matrix - matrix.T) <= _TOLERANCE * xp.outer(scale, scale)


def _positive_definite(xp, matrix):
    # Scaling to a unit diagonal keeps variables in small units from looking redundant.
    if xp is np:
        return np.isfinite(matrix).all() and np.linalg.eigvalsh(_unit_diagonal(matrix))[0] > 0
    return jnp.diagonal(cholesky(matrix)) > 0


def _unit_diagonal(matrix: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.abs(np.diagonal(matrix)))
    scale = np.where(scale > 0, scale, 1.0)
    return matrix / np.outer(scale, scale)


def _matrix_requirements(name: str) -> tuple[Requirement, ...]:
    return (
        Requirement((name,), _symmetric, "be a symmetric square matrix", "Fill in both triangles."),
        Requirement(
            (name,),
            _positive_definite,
            "be positive definite",
            "Build it as `a @ a.T` from a matrix of full rank, or drop the redundant variables.",
        ),
    )


def _require_square(owner: str, name: str, matrix: Array) -> None:
    if not _is_square(matrix):
        raise ValueError(
            f"{owner}: `{name}` must be a square matrix, but got shape {matrix.shape}. "
            "For independent variables, use Normal or Uniform with `shape=`."
        )


def _correlate(matrix: Array, z: Array) -> Array:
    return jnp.matmul(z, cholesky(matrix).T, precision="highest")


class MultivariateNormal(AbstractInput):
    """A vector of correlated normal variables.

    It is `loc + L @ Z`, where L is the lower Cholesky factor of `covariance` and Z is a vector of
    independent standard normals.

    Args:
        loc: The mean: a vector, or one number for all the elements.
        covariance: A symmetric, positive definite matrix.

    Raises:
        ValueError: If `covariance` is not such a matrix, or `loc` is not finite or does not match
            it in size.

    Examples:
        >>> glr.MultivariateNormal(0.0, [[1.0, 0.5], [0.5, 2.0]]).shape
        (2,)
    """

    loc: Float[Array, " dim"]
    covariance: Float[Array, "dim dim"]

    _rules: ClassVar[tuple[Requirement, ...]] = (finite("loc"), *_matrix_requirements("covariance"))

    def __init__(self, loc: Parameter, covariance: Parameter):
        owner = type(self).__name__
        (mean,) = stored(owner, self._rules, loc=loc)
        (self.covariance,) = stored(owner, self._rules, covariance=covariance)
        _require_square(owner, "covariance", self.covariance)
        if mean.shape not in ((), (1,), self.shape):
            raise ValueError(
                f"{owner}: `loc` has shape {mean.shape} and `covariance` has shape "
                f"{self.covariance.shape}. Pass a number or a vector of shape {self.shape}."
            )
        self.loc = jnp.broadcast_to(mean, self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.covariance.shape[-1:]

    @property
    def parts(self) -> tuple[AbstractDistribution, ...]:
        return (Normal(shape=self.shape),)

    @smooth
    @promoting
    def assemble(self, *values: Array) -> Array:
        (z,) = values
        return jnp.broadcast_to(self.loc, z.shape) + _correlate(self.covariance, z)


class GaussianCopula(AbstractInput):
    """A vector of uniforms with the dependence of a normal vector.

    It is `Phi(X)`, where Phi is the standard normal cdf and X is normal with mean 0 and covariance
    `correlation`. Pass it through any distribution's `icdf` to give it those margins. Kendall's tau
    for a pair with correlation r is `2 * arcsin(r) / pi`.

    Args:
        correlation: A symmetric, positive definite matrix with ones on its diagonal.

    Raises:
        ValueError: If `correlation` is not such a matrix.

    Examples:
        >>> glr.GaussianCopula([[1.0, -0.5], [-0.5, 1.0]]).shape
        (2,)
    """

    correlation: Float[Array, "dim dim"]

    _rules: ClassVar[tuple[Requirement, ...]] = (
        *_matrix_requirements("correlation"),
        Requirement(
            ("correlation",),
            lambda xp, matrix: xp.abs(xp.diagonal(matrix) - 1) <= _TOLERANCE,
            "have ones on its diagonal",
            "Divide a covariance by the outer product of its standard deviations.",
        ),
    )

    def __init__(self, correlation: Parameter):
        (self.correlation,) = self._checked(correlation=correlation)
        _require_square(type(self).__name__, "correlation", self.correlation)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.correlation.shape[-1:]

    @property
    def parts(self) -> tuple[AbstractDistribution, ...]:
        return (Normal(shape=self.shape),)

    @smooth
    @promoting
    def assemble(self, *values: Array) -> Array:
        (z,) = values
        return normal_tails(_correlate(self.correlation, z))[0]
