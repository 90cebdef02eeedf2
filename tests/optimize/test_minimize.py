from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import Array
from scipy import stats

import glrjax as glr
from experiments.models import portfolio
from glrjax._methods import Automatic
from tests.models import KEY


def miss(theta: Array, z: Array) -> Array:
    return jnp.abs(z + 2 - theta) > 1


@pytest.mark.slow
@pytest.mark.parametrize(("name", "batch"), [("VaR", 32), ("CVaR", 32), ("CVaR", 1024)])
def test_portfolios(name: str, batch: int) -> None:
    risk, factor = portfolio.RISKS[name]
    returns = glr.MultivariateNormal(portfolio.MEANS, portfolio.COVARIANCE)
    objective = risk(portfolio.loss, returns, level=portfolio.LEVEL, n_samples=batch)
    for key in jax.random.split(KEY, 3):
        found = glr.minimize(
            objective, jnp.full(3, 1 / 3), key, project=optax.projections.projection_simplex
        )
        exact = portfolio.exact(np.asarray(found.theta), factor)
        assert exact < 1.01 * portfolio.least(factor)
        assert found.converged, found
        assert abs(found.objective.value - exact) < 4.5 * found.objective.stderr < 0.002
    assert found.history.theta.shape == (1000, 3)


@pytest.mark.slow
def test_chance_constraint() -> None:
    """The cheapest two capacities that both cover their normal demands with probability 0.9."""
    covered = glr.expectation(lambda c, z: jnp.all(2 + z < c), glr.Normal(shape=2), n_samples=256)
    found = glr.minimize(
        lambda c, key: c.sum(),
        jnp.array([2.0, 5.0]),
        KEY,
        constraints=[lambda c, key: 0.9 - covered(c, key)],
    )
    assert found.theta.sum() == pytest.approx(2 * (2 + stats.norm.ppf(0.9**0.5)), rel=0.01)
    assert stats.norm.cdf(found.theta - 2).prod() == pytest.approx(0.9, abs=0.005)
    assert found.unmet == () and found.converged, found


def total(capacity: Array, key: Array) -> Array:
    return capacity.sum()


def shortfall(capacity: Array, key: Array) -> Array:
    """A chance constraint with a gradient only in a band narrower than the first steps."""
    return 0.9 - jax.scipy.stats.norm.cdf(capacity, 4.0, 0.1).prod()


def test_an_overrun_constraint_is_regained() -> None:
    found = glr.minimize(total, jnp.array([9.0, 12.0]), KEY, constraints=[shortfall])
    assert found.theta.sum() == pytest.approx(2 * stats.norm.ppf(0.9**0.5, 4, 0.1), rel=0.01)
    assert shortfall(found.theta, KEY) == pytest.approx(0, abs=0.01)
    assert found.unmet == () and found.converged, found


def test_a_constraint_with_no_gradient_is_reported() -> None:
    with pytest.warns(RuntimeWarning, match="Constraint 0 is unmet"):
        found = glr.minimize(total, jnp.array([2.0, 2.0]), KEY, constraints=[shortfall])
    assert found.unmet == (0,) and not found.converged


def test_a_distant_constraint_is_not_taken_for_a_plateau() -> None:
    found = glr.minimize(lambda t, key: t, 0.0, KEY, constraints=[lambda t, key: 50 - t])
    assert found.theta == pytest.approx(50, rel=0.01)


def test_a_short_run_covers_the_ground() -> None:
    found = glr.minimize(lambda t, key: (t - 1) ** 2, 0.0, KEY, steps=30)
    assert found.theta == pytest.approx(1, abs=0.02)


def test_new_steps_compile_nothing() -> None:
    traces = []

    def objective(theta: Array, key: Array) -> Array:
        traces.append(isinstance(theta, jax.core.Tracer))
        return (theta - 1) ** 2

    glr.minimize(objective, 0.0, KEY, steps=50)
    traces.clear()
    assert glr.minimize(objective, 0.0, KEY, steps=300).theta == pytest.approx(1, abs=0.01)
    assert not any(traces)


def test_an_impossible_constraint_is_reported() -> None:
    with pytest.warns(RuntimeWarning, match="Constraint 0 is unmet"):
        found = glr.minimize(
            lambda t, key: t, 1.0, KEY, steps=200, constraints=[lambda t, key: t**2 + 0.1]
        )
    assert found.unmet == (0,) and not found.converged
    assert "UNMET" in repr(found)


@pytest.mark.slow
def test_a_network_in_an_optax_loop() -> None:
    def wrong(net: eqx.nn.MLP, x: dict) -> Array:
        return (net(x["signal"]) + 0.3 * x["noise"] > 0) != (x["signal"][0] > x["signal"][1])

    inputs = {"signal": glr.Normal(shape=2), "noise": glr.Normal()}
    error_rate, optimizer = glr.expectation(wrong, inputs, n_samples=256), optax.adam(0.05)
    net = eqx.nn.MLP(2, "scalar", 8, 1, jnp.tanh, key=KEY)

    @eqx.filter_jit
    def step(net: eqx.nn.MLP, state: optax.OptState, key: Array) -> tuple:
        value, grads = eqx.filter_value_and_grad(error_rate)(net, key)
        updates, state = optimizer.update(grads, state)
        return eqx.apply_updates(net, updates), state, value

    state, values = optimizer.init(eqx.filter(net, eqx.is_array)), []
    for key in jax.random.split(KEY, 150):
        net, state, value = step(net, state, key)
        values.append(value)
    assert values[0] > 0.3 and np.mean(values[-10:]) < 0.05


@pytest.mark.slow
def test_a_tracker_can_be_saved_and_resumed(tmp_path: Path) -> None:
    tracker = glr.track_quantile(
        lambda t, z: t["scale"] * z, glr.Normal(), level=0.95, n_samples=16
    )
    theta, gradients = {"scale": 2.0, "name": "kept"}, []
    state = start = tracker.init(theta, KEY)
    for key in jax.random.split(KEY, 3000):
        grads, state = tracker.update(state, theta, key)
        gradients.append(grads["scale"])
    assert np.mean(gradients[500:]) == pytest.approx(stats.norm.ppf(0.95), rel=0.02)

    eqx.tree_serialise_leaves(tmp_path / "state.eqx", state)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "state.eqx", start)
    assert eqx.tree_equal(tracker.update(loaded, theta, KEY), tracker.update(state, theta, KEY))


@pytest.mark.parametrize(("level", "wild"), [(0.95, 30.0), (0.95, -30.0), (0.05, 30.0)])
def test_a_descent_recovers_from_one_wild_gradient(level: float, wild: float) -> None:
    """The quantile is least at 1. The wild gradient carries the tracked one past all the runs."""
    tracker = glr.track_quantile(
        lambda t, z: jnp.hypot(t - 1, 1) + 0.1 * z, glr.Normal(), level=level, n_samples=256
    )
    theta = jnp.asarray(1.0)
    grads = jnp.asarray(wild)
    state = tracker.init(theta, KEY)._replace(gradient=grads, step=jnp.asarray(50))
    path = []
    for key in jax.random.split(KEY, 300):
        theta -= 0.05 * grads
        grads, state = tracker.update(state, theta, key)
        path.append(theta)
    assert np.max(np.abs(np.subtract(path, 1))) < 2  # The wild step alone is 1.5.
    assert theta == pytest.approx(1, abs=0.02)
    assert state.quantile == pytest.approx(1 + 0.1 * stats.norm.ppf(level), abs=0.02)


@pytest.mark.parametrize(
    ("objective", "cause"),
    [
        (lambda t, key: jnp.sqrt(t) + t, "the objective or its gradient"),
        (
            glr.expectation(lambda t, z: jnp.sqrt(t) + t + z, glr.Normal(), n_samples=16),
            "16 samples",
        ),
    ],
)
def test_a_nan_stops_the_run(objective: Callable, cause: str) -> None:
    with pytest.raises(glr.ModelError, match=f"step 6: .*{cause}") as caught:
        glr.minimize(objective, 1.0, KEY, optimizer=optax.sgd(0.1))
    assert caught.value.step == 6
    assert 0 < caught.value.theta < 0.3


def test_ctrl_c_returns_the_progress(monkeypatch: pytest.MonkeyPatch) -> None:
    seen = []

    def interrupt(bar: object, steps: int) -> None:
        seen.append(steps)
        if sum(seen) > 200:
            raise KeyboardInterrupt

    monkeypatch.setattr("tqdm.tqdm.update", interrupt)
    found = glr.minimize(glr.expectation(miss, glr.Normal(), n_samples=64), 0.0, KEY, steps=10**6)
    assert found.interrupted and not found.converged
    assert 200 < len(found.history.objective) < 400
    assert found.theta == pytest.approx(2, abs=0.5)


@pytest.mark.slow
def test_a_tracker_conditions_where_that_suits() -> None:
    weights, z = jnp.array([0.6, 0.8, 0.0]), stats.norm.ppf(0.95)
    tracker = glr.track_quantile(
        jnp.dot, glr.Normal(shape=3), level=0.95, n_samples=256, sampler=glr.MonteCarlo()
    )
    state, found = tracker.init(weights, KEY), []
    for key in jax.random.split(KEY, 300):
        grads, state = tracker.update(state, weights, key)
        found.append(grads)
    # Each run leaves a standard normal across the weights, and averaging over steps halves that.
    assert np.std(found[100:], axis=0)[2] < 0.6 / 256**0.5
    np.testing.assert_allclose(
        np.mean(found[100:], axis=0), z * weights, atol=4.5 / (256 * 200) ** 0.5
    )


@pytest.mark.slow
def test_an_estimator_that_ceases_to_suit_gives_way() -> None:
    """Conditioning on the last input needs its weight, which the first step takes to zero."""
    method = Automatic("conditioning on each jump's own input")
    stat = glr.expectation(
        lambda t, z: (z[0] + t * z[1] > 1) + 9 * t, glr.Normal(shape=2), n_samples=64, method=method
    )
    with pytest.raises(Exception, match="Tune the statistic again"):
        jax.block_until_ready(jax.jit(stat.estimate_grad)(0.0, KEY))
    assert stat.estimate_grad(0.0, KEY).value == pytest.approx(9, abs=0.2)
    project = optax.projections.projection_non_negative
    found = glr.minimize(stat, 1.0, KEY, optimizer=optax.sgd(1.0), steps=20, project=project)
    assert found.theta == 0 and found.converged
