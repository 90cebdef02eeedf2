"""How a credit tranche's expected loss depends on the firms' tendency to default together."""

import jax
import jax.numpy as jnp

import glrjax as glr

RATES = jnp.linspace(0.1, 1.0, 10)
LOSSES = jnp.linspace(1.0, 0.1, 10)
TRUE_SENSITIVITY = -0.210531  # By quadrature over the copula's frailty.


def tranche(theta, v):
    defaulted = -jnp.log(v) / RATES < 1
    return jnp.minimum(jnp.sum(LOSSES * defaulted), 1.65)


def firms(theta):
    return glr.ClaytonCopula(theta, 10)


def plain_average(theta, key, runs=2**16):
    """The same simulation with no glrjax, by Marshall and Olkin's construction."""
    frailty_key, firms_key = jax.random.split(key)
    frailty = jax.random.gamma(frailty_key, 1 / theta, (runs, 1))
    v = (1 + jax.random.exponential(firms_key, (runs, 10)) / frailty) ** (-1 / theta)
    return jax.vmap(tranche, (None, 0))(theta, v).mean()


if __name__ == "__main__":
    key = jax.random.key(0)
    print("Sensitivity of a ten-firm credit tranche to its Clayton copula's theta, at 0.5")
    print(f"  true value  {TRUE_SENSITIVITY}")
    print(f"  glrjax      {glr.expectation(tranche, firms).estimate_grad(0.5, key)}")
    print(
        f"  jax.grad    {jax.jit(jax.grad(plain_average))(0.5, key):g}, wrong: defaults are jumps"
    )
