"""The input of a simulator that makes its own draws."""

import equinox as eqx
from jaxtyping import Array

from .distributions.continuous import Normal


class Key(eqx.Module):
    """An input whose draw is a JAX random key, a fresh one in each run.

    It is what `inputs` means when it is left out. Each `jax.random` call that the key reaches
    becomes an input like any other, so Sobol points and every method apply to it. A key that is
    used twice gives the same numbers twice, as in JAX. The numbers themselves are not the ones
    that JAX would draw, but they have the same law.

    The key is typed, unless the statistic is called with a raw `jax.random.PRNGKey`.

    Raises:
        ModelError: When the statistic is called, if the draws decide whether a key is used again.

    Examples:
        >>> def run(theta, x):
        ...     return x["level"] + jax.random.normal(x["key"]) > theta
        >>> stat = glr.expectation(run, {"level": glr.Normal(), "key": glr.Key()})
        >>> round(float(stat(0.0, jax.random.key(0))), 2)
        0.5
    """


class NormalScores(Normal):
    """The standard normal inputs that stand behind the draws from a key."""

    def __init__(self, count: int):
        super().__init__(shape=count)

    def from_normal(self, z: Array) -> Array:
        return z
