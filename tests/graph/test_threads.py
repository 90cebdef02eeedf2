import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import glrjax as glr
from glrjax._graph import compiling, jit_in_pieces, shared_sum, threads
from tests.models import KEY


def power_sums(most, x, scale):
    """Sums over k of k ** x and k ** 2x, scaled, and how many workers had a share of them."""

    def share(worker, workers, power):
        k = jnp.arange(1.0, 11.0)
        return jnp.sum(jnp.where((k - 1) % workers == worker, scale * k**power, 0)), jnp.ones(())

    total = shared_sum(share, most)
    (first, workers), (second, _) = total(x), total(2 * x)
    return {"first": first, "both": first + second, "workers": workers, "most": most}


@pytest.mark.parametrize(("cores", "most", "workers"), [(1, 10, 1), (3, 10, 3), (8, 2, 2)])
def test_the_workers_make_the_whole_sum(monkeypatch, precision, cores, most, workers):
    monkeypatch.setattr(threads, "cores", lambda: cores)
    found = jit_in_pieces(power_sums)(most, 1.0, np.float64(0.1))
    assert found["both"].dtype == precision
    assert found == pytest.approx({"first": 5.5, "both": 44, "workers": workers, "most": most})


def test_under_jit_one_worker_makes_it():
    found = jax.jit(power_sums, static_argnums=0)(10, 1.0, 0.1)
    assert found == pytest.approx({"first": 5.5, "both": 44, "workers": 1, "most": 10})


def test_two_calls_of_a_sum_are_compiled_once(monkeypatch):
    efforts, original = [], threads.compile_later
    monkeypatch.setattr(threads, "compile_later", lambda t, e: efforts.append(e) or original(t, e))
    run = jit_in_pieces(power_sums)
    assert [run(10, x, 1.0)["first"] for x in (1.0, 2.0)] == pytest.approx([55, 385])
    assert efforts.count(threads.Effort.FULL) == 1


def test_a_callback_is_kept_to_one_thread(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 4)

    def workers(_, x):
        def share(worker, workers):
            return jax.pure_callback(np.ones_like, jax.ShapeDtypeStruct((), x.dtype), x)

        return shared_sum(share, 4)()

    assert jit_in_pieces(workers)(None, 1.0) == 1


def test_the_number_of_cores_changes_nothing(monkeypatch):
    def estimate(cores):
        monkeypatch.setattr(threads, "cores", lambda: cores)
        jax.clear_caches()
        stat = glr.cdf(lambda t, z: t * z, glr.Normal(), at=[0, 1], n_samples=5003, batch_size=256)
        return jax.tree.leaves(stat.estimate(2.0, KEY))

    alone = estimate(1)
    np.testing.assert_allclose(alone[0], [0.5, 0.69146], atol=2e-3)
    np.testing.assert_allclose(estimate(3), alone, rtol=1e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux limits the mappings.")
def test_old_code_is_dropped_before_the_mappings_run_out(monkeypatch):
    traces = []
    run = jit_in_pieces(lambda name, x: traces.append(name) or x + 1)
    assert [run(name, 1.0) for name in "aa"] == [2, 2] and traces == ["a"]
    monkeypatch.setattr(compiling, "_MOST_MAPPINGS", 0)
    assert [run(name, 1.0) for name in "abb"] == [2, 2, 2] and traces == ["a", "b", "b"]
    assert run("a", 1.0) == 2 and traces[-1] == "a"
