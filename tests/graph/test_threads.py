import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import glrjax as glr
from glrjax._graph import Ledger, Pieces, shared_sum
from glrjax._graph.running import caching, threads
from tests.models import KEY


def power_sums(count, x, scale):
    """Sums over k of k ** x and k ** 2x, scaled, and how many stretches made them."""

    def share(start, stop, power):
        k = jnp.arange(1.0, 11.0)
        return jnp.sum(jnp.where((k > start) & (k <= stop), scale * k**power, 0)), jnp.ones(())

    total = shared_sum(share, 2)
    (first, stretches), (second, _) = total(count, x), total(count, 2 * x)
    return {"first": first, "both": first + second, "stretches": stretches}


@pytest.mark.parametrize(("cores", "stretches"), [(1, 1), (3, 3), (8, 5)])
def test_the_stretches_make_the_whole_sum(monkeypatch, precision, cores, stretches):
    monkeypatch.setattr(threads, "cores", lambda: cores)
    arguments = 10, 1.0, np.float64(0.1)
    found = Pieces(power_sums, *arguments)(*arguments)
    assert found["both"].dtype == precision
    assert found == pytest.approx({"first": 5.5, "both": 44, "stretches": stretches})


def test_under_jit_one_stretch_makes_it():
    found = jax.jit(power_sums)(10, 1.0, 0.1)
    assert found == pytest.approx({"first": 5.5, "both": 44, "stretches": 1})


def test_two_calls_of_a_sum_are_compiled_once(monkeypatch):
    efforts, original = [], threads.compile_later
    monkeypatch.setattr(threads, "compile_later", lambda t, e: efforts.append(e) or original(t, e))
    run = Pieces(power_sums, 10, 1.0, 1.0)
    assert [run(10, x, 1.0)["first"] for x in (1.0, 2.0)] == pytest.approx([55, 385])
    assert efforts.count(threads.Effort.FULL) == 1


def test_a_longer_sum_adds_to_the_terms_that_are_kept():
    run, ledger = Pieces(power_sums, 10, 1.0, 1.0), Ledger(kept={})
    assert run(4, 1.0, 1.0, ledger=ledger)["first"] == 10
    of_four = ledger.work
    assert run(10, 1.0, 1.0, ledger=ledger)["first"] == 55
    assert ledger.work == pytest.approx(2.5 * of_four)
    assert run(10, 1.0, 2.0, ledger=ledger)["first"] == 110


def test_a_callback_is_kept_to_one_thread(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 4)

    def stretches(x):
        def share(start, stop):
            return jax.pure_callback(np.ones_like, jax.ShapeDtypeStruct((), x.dtype), x)

        return shared_sum(share, 1)(4)

    assert Pieces(stretches, 1.0)(1.0) == 1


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
    made = []

    def get(name):
        return caching.shared_slot(("a test", name), lambda: made.append(name) or name)[1]

    assert [get(name) for name in "aa"] == ["a", "a"] and made == ["a"]
    monkeypatch.setattr(caching, "_MOST_MAPPINGS", 0)
    assert [get(name) for name in "abba"] == [*"abba"] and made == [*"aba"]


def test_what_does_not_depend_on_the_key_is_kept_for_the_same_values(monkeypatch):
    monkeypatch.setattr(threads, "_WORTH_REMEMBERING", 0)
    run = Pieces(lambda x, key: power_sums(10, 1.0, x**2 * key)["first"], 1.0, 1.0)
    found, kept = [], []
    for arguments in [(1.0, 1.0), (1.0, 2.0), (3.0, 2.0)]:
        found.append(run(*arguments))
        kept.append(run._pieces[0].last)
    assert found == pytest.approx([55, 110, 990])
    assert kept[0] is kept[1] is not kept[2]


def test_what_the_host_supplies_is_not_kept(monkeypatch):
    monkeypatch.setattr(threads, "_WORTH_REMEMBERING", 0)
    prices = [1, 2]

    def priced(x, key):
        return key * jax.pure_callback(lambda x: x * np.float32(prices.pop(0)), x, x)

    run = Pieces(priced, np.float32(1), 1.0)
    assert [run(np.float32(1), 1.0) for _ in range(2)] == [1, 2]
