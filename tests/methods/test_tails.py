import jax
import numpy as np
import pytest

from glrjax._methods import tail_index


@pytest.mark.parametrize("index", [0.5, 1.0, 3.0])
def test_the_index_of_a_pareto_tail(index):
    largest = (np.arange(1, 1001) / 1000) ** (-1 / index)
    np.testing.assert_allclose(tail_index(largest), index, rtol=0.01)


@pytest.mark.optimized
def test_equal_values_have_no_heavy_tail():
    """An exponential input's weight is a constant, and must raise no warning."""
    compiled = jax.jit(tail_index)
    assert all(compiled(np.full(25, value, np.float32)) > 1e3 for value in np.linspace(1, 5, 200))
