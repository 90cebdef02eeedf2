import gc
import math

import jax
import pytest

from glrjax._graph.running import compiling
from glrjax._graph.running.caching import crowded
from glrjax._statistics.driver import comparison

jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(100_000, 20, 20)  # A trace makes many objects, and few of them are garbage.


@pytest.fixture(autouse=True)
def _optimized_only_if_marked(request, monkeypatch):
    """Most tests spend their time compiling, and XLA's optimizer is half of that."""
    marked = request.node.get_closest_marker("optimized") is not None
    jax.config.update("jax_disable_most_optimizations", not marked)
    if not marked:
        hasty = compiling._options(compiling.Effort.LEAST)
        monkeypatch.setattr(compiling, "_options", lambda effort: hasty)


@pytest.fixture(autouse=True)
def _compared_only_where_it_counts(request, monkeypatch):
    """Comparing a first call with plain runs takes about a second, and changes no result."""
    about_faults = {"faults", "test_comparison.py", "test_faithfulness.py"}
    if not (
        about_faults & {*request.path.parts[-2:]} or request.node.get_closest_marker("optimized")
    ):
        monkeypatch.setattr(comparison, "_LEAST_SAMPLES", math.inf)


@pytest.fixture(autouse=True)
def _room_for_compiled_code():
    """The library drops its own programs in time, but not those that the tests compile."""
    if crowded():
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True, scope="module")
def _small_caches():
    """JAX keeps thousands of traces, and collecting garbage among them slows every later test."""
    jax.clear_caches()
    gc.collect()


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.slow)])
def precision(request):
    """Run a test once in each precision."""
    if request.param == "float64":
        gc.collect()  # A dead trace would make JAX use its float32 copy of a NumPy constant.
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield
