import dataclasses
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
from glrjax._optimize.sources import source
from tests.models import KEY


def distance(theta: Array, key: Array) -> Array:
    return jnp.sum((theta - 2) ** 2)


def budget(theta: Array, key: Array) -> Array:
    return theta.sum() - 2


OPTIMIZERS = {
    "lbfgs": optax.lbfgs(),
    # Without `rtol` its step shrinks to zero for good, once rounding hides a decrease.
    "backtracking": optax.chain(
        optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20, rtol=1e-6)
    ),
    "lookahead": optax.lookahead(optax.sgd(0.02), 5, 0.5),
    "sophia": optax.contrib.sophia(0.04, b1=0.5, b2=0.5, gamma=1.0, weight_decay=0.0),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_under_a_constraint(name: str) -> None:
    start = jnp.array([0.5, 0.8])
    found = glr.minimize(distance, start, KEY, optimizer=OPTIMIZERS[name], constraints=[budget])
    np.testing.assert_allclose(found.theta, 1, atol=0.02)
    assert found.converged, found


@pytest.mark.parametrize("start", [[0.5, 0.5], [5.0, -1.0]])
def test_lbfgs_from_either_side_of_a_constraint(start: list[float]) -> None:
    lbfgs = OPTIMIZERS["lbfgs"]
    found = glr.minimize(distance, jnp.array(start), KEY, optimizer=lbfgs, constraints=[budget])
    np.testing.assert_allclose(found.theta, 1, atol=0.02)
    assert found.converged, found


@pytest.mark.slow
def test_a_line_search_on_an_objective_that_only_its_constraint_bounds() -> None:
    found = glr.minimize(
        lambda t, key: t[0] + 2 * t[1],
        jnp.array([0.5, 0.1]),
        KEY,
        optimizer=optax.lbfgs(),
        constraints=[lambda t, key: jnp.sum(t**2) - 5],
    )
    np.testing.assert_allclose(found.theta, [-1, -2], atol=0.02)


def test_lookahead_takes_its_slow_steps() -> None:
    """Two fast steps take the gap from 2 to 1/2, and the slow step goes half as far."""
    optimizer = optax.lookahead(optax.sgd(0.25), 2, 0.5)
    found = glr.minimize(distance, 0.0, KEY, optimizer=optimizer, steps=3)
    np.testing.assert_allclose(found.history.theta, [0, 1, 0.75])


@pytest.mark.parametrize("opaque", [False, True])
def test_sharpness_aware_steps(opaque: bool) -> None:
    ascent = optax.chain(optax.contrib.normalize(), optax.sgd(1e-3))
    optimizer = optax.contrib.sam(optax.sgd(0.1), ascent, opaque_mode=opaque)
    found = glr.minimize(distance, 0.0, KEY, optimizer=optimizer, steps=200)
    np.testing.assert_allclose(found.theta, 2, atol=0.01)


@dataclasses.dataclass
class Plain:
    """It is no pytree, and cannot be hashed."""

    centre: float

    def __call__(self, theta: "Plain", key: Array) -> Array:
        return (theta.centre - self.centre) ** 2


@pytest.mark.parametrize(
    "project",
    [lambda t: Plain(jnp.maximum(t.centre, 0)), optax.projections.projection_non_negative],
)
def test_plain_dataclasses(project) -> None:
    found = glr.minimize(Plain(-1.0), Plain(1.0), KEY, project=project, steps=100)
    assert found.theta == Plain(0) and found.converged


def test_an_optimizer_with_a_mask() -> None:
    optimizer = optax.partition({"on": optax.sgd(0.25), "off": optax.set_to_zero()}, ["on", "off"])
    found = glr.minimize(
        lambda t, key: distance(jnp.stack(t), key), [0.0, 0.0], KEY, optimizer=optimizer, steps=50
    )
    np.testing.assert_allclose(found.theta, [2, 0], atol=1e-5)


@pytest.mark.slow
def test_a_line_search_sees_the_trackers_value_and_gradient() -> None:
    stat = glr.quantile(lambda t, z: t**2 + z, glr.Normal(), level=0.9, n_samples=256)
    tracked, at, value, slope = source("objective", stat), *map(jnp.float32, (1, 5, 7))
    near = jax.value_and_grad(lambda t: tracked.surrogate(t, at, value, slope, lambda t: t, KEY))
    np.testing.assert_allclose(jax.jit(near)(at), [5, 7], rtol=1e-5)


def test_under_jaxs_strict_checks(precision: str) -> None:
    def noisy(theta: Array, key: Array) -> Array:
        return distance(theta + 0.01 * jax.random.normal(key, (2,), theta.dtype), key)

    def limit(theta: Array, key: Array) -> Array:
        return budget(theta + 0.01 * jax.random.normal(key, (2,), theta.dtype), key)

    with jax.numpy_dtype_promotion("strict"), jax.debug_key_reuse(True):
        start = jnp.full(2, 0.5, jnp.float32)
        found = glr.minimize(noisy, start, jax.random.key(0), constraints=[limit])
    np.testing.assert_allclose(found.theta, 1, atol=0.02)
    assert found.converged, found


def test_a_state_saved_by_the_first_release_goes_on() -> None:
    """The file holds the state of this tracker after 200 updates at a scale of 2."""
    tracker = glr.track_quantile(
        lambda t, z: t["loc"] + t["scale"] * z, glr.Normal(), level=0.9, n_samples=64
    )
    theta, z = {"loc": 1.0, "scale": 2.0}, stats.norm.ppf(0.9)
    path = Path(__file__).with_name("tracker_state_7e97007.eqx")
    state = eqx.tree_deserialise_leaves(path, tracker.init(theta, KEY))
    assert state.step == 200 and state.theta == theta
    assert state.quantile == pytest.approx(1 + 2 * z, rel=0.05)

    found = []
    for key in jax.random.split(KEY, 2100):
        grads, state = tracker.update(state, {"loc": 1.0, "scale": 2.5}, key)
        found.append([state.quantile, grads["loc"], grads["scale"]])
    # Successive steps are correlated, so the error comes from the means of long blocks.
    blocks = np.array(found[100:]).reshape(20, 100, 3).mean(axis=1)
    error = blocks.std(axis=0, ddof=1) / 20**0.5
    assert np.all(np.abs(blocks.mean(axis=0) - [1 + 2.5 * z, 1, z]) <= 4.5 * error + 1e-6)
    assert np.all(error < 0.01)
