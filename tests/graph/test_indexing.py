import jax
import numpy as np
import pytest

from glrjax._graph import take_rows

GRID = np.arange(24).reshape(4, 6)
BY_SLICES = {
    "a run": GRID[1],
    "one": GRID[1, 2:3],
    "a corner": GRID[1:, 3:],
    "a column": GRID[:, 5],
    "every other": GRID[::2, 1::2],
    "transposed": GRID[:, 1:4].T,
    "repeated": np.repeat(GRID[2], 3),
    "tiled": np.tile(GRID[3], 2),
    "one, repeated": np.full(5, 7),
    "side by side": np.concatenate([GRID[:2], GRID[2:]], axis=1),
}


@pytest.mark.parametrize("index", BY_SLICES.values(), ids=BY_SLICES)
def test_a_regular_index_needs_no_gather(index):
    array = np.arange(48.0).reshape(24, 2)
    np.testing.assert_array_equal(take_rows(array, index), array[index])
    assert "gather" not in str(jax.make_jaxpr(lambda x: take_rows(x, index))(array))


def test_any_index():
    generator, array = np.random.default_rng(0), np.arange(12.0)
    for _ in range(60):
        strides, counts = generator.integers(-2, 5, 2), generator.integers(1, 4, 2)
        index = np.add.outer(*map(np.multiply, strides, map(np.arange, counts)))
        index = (index + generator.integers(12)) % 12
        np.testing.assert_array_equal(take_rows(array, index), array[index])
