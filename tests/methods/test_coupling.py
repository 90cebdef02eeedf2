"""Coupled paths, for decisions that feed back."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import glrjax as glr
from experiments.models.paths import feedback_model
from experiments.random_models import Z_LIMIT, compare
from glrjax._methods.conditional.own_inputs import on_own_inputs
from glrjax.extend import AbstractMethod
from tests.models import KEY, assert_close, slope

N, THETA = 200, 0.3


class Coupled(AbstractMethod):
    def derivative(self, model, wrt):
        if (attempt := on_own_inputs(model, wrt, coupled=True)) is None:
            raise glr.ModelError("It does not apply.")
        return [attempt]


def coupled(fn):
    return slope(fn, None, THETA, method=Coupled(), n_samples=1024)


def tired(theta, key, shape=()):
    """Whether a unit fires in each step. Having just fired makes it harder."""

    def step(before, z):
        return (z - 2.0 * before > theta,) * 2

    return lax.scan(step, jnp.zeros(shape, bool), random.normal(key, (N, *shape)))[1]


def slopes_of_firing():
    def chances(theta):
        found = [0.0]
        for _ in range(N):
            found.append(stats.norm.sf([theta + 2, theta]) @ [found[-1], 1 - found[-1]])
        return np.array(found[1:])

    return (chances(THETA + 1e-4) - chances(THETA - 1e-4)) / 2e-4


def test_each_output_has_rewards_of_its_own():
    def shares(theta, key):
        fired = tired(theta, key)
        return jnp.stack([fired.mean(), fired[:3].mean(), 0.9 ** np.arange(N) @ fired / 10])

    each = slopes_of_firing()
    truth = np.array([each.mean(), each[:3].mean(), 0.9 ** np.arange(N) @ each / 10])
    assert_close(coupled(shares), truth, np.array([0.002, 0.012, 0.006]))


def test_a_running_total_and_a_test_that_comes_a_step_after_its_input():
    def share(theta, key):
        def step(state, z):
            level, before, count = state
            fired = level - 2.0 * before > theta
            return (z, fired, count + fired), None

        return lax.scan(step, (-9.0, False, 0), random.normal(key, (N + 1,)))[0][2] / N

    assert_close(coupled(share), slopes_of_firing().mean(), 0.002)


@pytest.mark.parametrize(
    ("test", "start"),
    [(lambda gap: jnp.sqrt(jnp.maximum(gap, 0)) > 0, 0), (lambda gap: gap > 0, np.uint8(250))],
    ids=["a test whose slope vanishes at its root", "a total that has no sign"],
)
def test_a_count_that_goes_down(test, start):
    def left(theta, key):
        def step(state, z):
            fired = test(z - 2.0 * state[0] - theta)
            return (fired, state[1] - fired), None

        return lax.scan(step, (False, start), random.normal(key, (20,)))[0][1]

    assert_close(coupled(left), -slopes_of_firing()[:20].sum(), 0.2)


def test_independent_parts_follow_a_flip_each():
    found = coupled(lambda theta, key: tired(theta, key, (16,)).mean())
    assert_close(found, slopes_of_firing().mean(), 0.0005)


def test_copies_that_never_merge():
    def parity(theta, key):
        def step(odd, z):
            return (odd ^ (z + 0.0 * odd > theta + 2),) * 2

        return lax.scan(step, False, random.normal(key, (N,)))[1].mean()

    steps, chance = np.arange(1, N + 1), stats.norm.sf(THETA + 2)
    truth = -stats.norm.pdf(THETA + 2) * np.mean(steps * (1 - 2 * chance) ** (steps - 1))
    assert_close(coupled(parity), truth, 0.1)


@pytest.mark.parametrize(
    "fn",
    [
        lambda theta, key: tired(theta, key).mean() ** 2,
        lambda theta, key: tired(theta, key).mean() + random.normal(key, (N,)).sum() ** 2,
    ],
    ids=["rewards that do not add up", "inputs that are read again"],
)
def test_the_graph_rules_out(fn):
    with pytest.raises(glr.ModelError, match="does not apply"):
        coupled(fn)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [7, 24, 34])
def test_random_paths(seed):
    found = compare(seed, 2**11, (8, 24), feedback_model, method=Coupled())
    assert abs(found.z) < Z_LIMIT
    assert found.our_error < 0.01 * abs(found.truth)


@pytest.mark.slow
@pytest.mark.optimized
def test_the_default_takes_them_for_a_queue_with_balking():
    def balking(limit, key):
        """A customer leaves if the wait would pass the limit. Both times have a mean of 1."""

        def customer(work, times):
            work = jnp.maximum(work - times[0], 0)
            return work + (work < limit) * times[1], work >= limit

        return lax.scan(customer, 0.0, random.exponential(key, (1000, 2)))[1][100:].mean()

    # The work's density is level up to the limit and exponential beyond, so 1 / (2 + limit) leave.
    found = glr.expectation(balking, n_samples=2**14).estimate_grad(2.0, KEY)
    assert_close(found, -1 / 16, 0.001)
