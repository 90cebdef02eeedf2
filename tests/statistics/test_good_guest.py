"""What a statistic does to the process that it runs in."""

import gc
import pickle
import re
import signal
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import glrjax as glr
from glrjax._graph.running import caching
from glrjax._statistics.driver import waiting
from tests.models import KEY, assert_close

SMALL = {"n_samples": 4096}


def above(t, key):
    return jax.random.normal(key) > t


def test_it_pickles_after_a_call():
    stat = glr.expectation(above, **SMALL)
    stat.estimate_grad(0.3, KEY)
    assert_close(
        pickle.loads(pickle.dumps(stat)).estimate_grad(0.3, KEY), -stats.norm.pdf(0.3), 0.002
    )


def test_the_model_is_traced_once_and_another_size_compiles_nothing(caplog):
    traces = []
    stat = glr.expectation(lambda t, key: traces.append(None) or above(t, key), **SMALL)
    stat.estimate_grad(0.3, KEY)
    jax.eval_shape(stat.estimate_hessian, 0.3, KEY)
    assert len(traces) == 1
    with jax.log_compiles():
        found = glr.expectation(above, n_samples=100_003).estimate_grad(0.3, KEY)
    assert "Compiling" not in caplog.text and found.n_samples == 100_003
    assert_close(found, -stats.norm.pdf(0.3), 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("through", ["fn", "inputs"])
def test_an_old_statistic_does_not_spoil_a_new_one(through):
    shift = [0.0]

    def make():
        if through == "fn":
            return glr.expectation(lambda t, key: above(t + shift[0], key), **SMALL)
        return glr.expectation(lambda t, x: x > t, lambda _: glr.Normal(shift[0]), **SMALL)

    (old := make()).estimate(0.0, KEY)
    shift[0] = 1.0
    old.estimate_grad(0.0, KEY)
    shift[0] = 0.0
    assert_close(make().estimate_grad(0.0, KEY), -stats.norm.pdf(0), 0.002)


def test_a_discarded_statistic_takes_its_programs_with_it():
    stat = glr.expectation(lambda t, z: 1.25 * t * z**2, glr.Normal(), n_samples=64)
    stat(1.0, KEY)
    (identified,) = stat.options.memory.programs.values()
    slots = [weakref.ref(slot) for slot in identified.slots.values()]
    del stat, identified
    caching._latest.clear()
    gc.collect()
    assert slots and not any(slot() for slot in slots)


def test_calls_from_several_threads_agree():
    stat = glr.expectation(lambda t, key: above(2 * t, key), **SMALL)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda t: float(stat(t, KEY)), [0.1, 0.2] * 4))
    assert found == [float(stat(t, KEY)) for t in [0.1, 0.2] * 4]
    assert found[0] == pytest.approx(stats.norm.sf(0.2), abs=2e-3)


@pytest.fixture
def interruptible():
    """A process that was started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="It sends itself a signal.")
def test_sampling_can_be_interrupted(monkeypatch, interruptible):
    """The signal comes with the first report of progress, long before the sum would end."""
    seen = []

    def report(self, done, total):
        seen.append(done / total)
        assert len(seen) < 5, "It went on after the signal."
        signal.pthread_kill(threading.get_ident(), signal.SIGINT)

    monkeypatch.setattr("glrjax._average.Progress.__call__", report)
    stat = glr.expectation(
        lambda t, z: jnp.sin(t * z).sum(), glr.Normal(shape=100), n_samples=2**31, progress=True
    )
    with pytest.raises(KeyboardInterrupt):
        stat(1.0, KEY)
    assert seen and max(seen) < 0.001


def test_a_long_first_call_says_what_it_is_doing(monkeypatch, caplog):
    monkeypatch.setattr(waiting, "_FIRST", 0)
    stat = glr.expectation(lambda t, key: above(1.5 * t, key), **SMALL)
    stat(0.1, KEY)
    assert re.search(r"first call.* a model of \d+ operations", caplog.text)
    caplog.clear()
    stat(0.2, KEY)
    assert not caplog.text


def test_a_first_gradient_compiles_at_most_eight_programs(caplog):
    def time_above(level, key):
        return jnp.mean(jnp.cumsum(jax.random.normal(key, (12,))).clip(-1) > level)

    with jax.log_compiles():
        glr.glr_grad(time_above, **SMALL)(0.37, KEY)
    assert 3 <= caplog.text.count("Compiling ") <= 8


@pytest.mark.parametrize("place", ["fn", "phi", "inputs"])
def test_a_statistic_does_not_spoil_its_constants_for_the_other_precision(place, request):
    rates = np.linspace(1, 2, 5)
    request.addfinalizer(gc.enable)
    gc.disable()  # Or else the outcome would depend on when a collection happens to come.

    def scaled(where):
        return lambda x: x * rates if where == place else x

    def statistic():
        return glr.expectation(
            lambda t, z: scaled("fn")(z),
            lambda t: glr.Normal(scaled("inputs")(t * jnp.ones(5))),
            phi=lambda y: jnp.sum(scaled("phi")(y)),
            **SMALL,
        )

    single, double = statistic(), statistic()
    assert_close(single.estimate_grad(1.0, KEY), np.sum(rates), 0.2)
    with jax.enable_x64(True):
        assert_close(double.estimate_grad(1.0, KEY), np.sum(rates), 0.2)
