import jax
import pytest


@pytest.fixture
def run():
    """Call a function compiled, but unoptimized: these tests compile much and compute little."""
    options = {"xla_backend_optimization_level": 0}
    return lambda fn, *args: jax.device_get(jax.jit(fn, compiler_options=options)(*args))
