import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import glrjax as glr
from experiments.models import small
from experiments.models.options import merton_value
from tests import models
from tests.models import KEY, assert_close, draws, one_run, run_by_run

CDF, PDF = stats.norm.cdf, stats.norm.pdf
TAIL_MEAN = small.linear_cvar(0.95)[0]


@pytest.mark.slow
def test_linear_run_by_run(float64):
    inputs, z = glr.Uniform(shape=2), 1.5
    e = -np.log(draws(inputs, 1.0))
    spa = glr.density(
        models.linear, inputs, at=z, method=glr.Conditional(lambda u: u[1]), **one_run
    )
    np.testing.assert_allclose(run_by_run(spa, 1.0, grad=False), stats.expon.pdf(z - e[:, 0]), 1e-6)
    method = glr.Conditional(lambda u: u[1], glr.GLR(lambda u: u[0], baseline=False))
    found = run_by_run(
        glr.density(models.linear, inputs, at=z, method=method, **one_run), 1.0, grad=False
    )
    np.testing.assert_allclose(found, stats.expon.cdf(z) - stats.expon.cdf(z - e[:, 0]), 1e-6, 1e-8)


@pytest.mark.slow
def test_network_run_by_run(float64):
    x = draws(models.NETWORK, 1.0)
    y = np.concatenate([-np.log(x["u"]), np.exp(x["z"])], axis=1).T
    last = stats.lognorm(1)

    def room(*without):
        return 5 - np.asarray(
            models.longest_path(y * ~np.isin(np.arange(6), [5, *without])[:, None])
        )

    glr_weight = last.cdf(room(0)) + last.cdf(room(1)) - 2 * last.cdf(room())
    for inner, weight in [
        (None, last.pdf(room())),
        (glr.GLR(lambda x: x["u"][:2], False), glr_weight),
    ]:
        method = glr.Conditional(lambda x: x["z"][2], inner)
        stat = glr.density(models.network, models.NETWORK, at=5.0, method=method, **one_run)
        np.testing.assert_allclose(run_by_run(stat, 1.0, grad=False), weight, 1e-6, 1e-8)


@pytest.mark.slow
def test_queue_run_by_run(float64):
    x = draws(models.QUEUE, 0.0)
    wait = jax.vmap(models.queue, (None, 0))(0.0, jax.tree.map(lambda leaf: leaf[:, :8], x))
    noise, gap = x["service"][:, -1], stats.lognorm(1)
    backlog = wait + np.exp(noise) - 3
    glr_weight = -gap.sf(backlog) * (noise + 1) / np.exp(noise)
    for inner, weight in [
        (None, gap.pdf(backlog)),
        (glr.GLR(lambda x: x["service"][-1], False), glr_weight),
    ]:
        method = glr.Conditional(lambda x: x["gap"][-1], inner)
        stat = glr.density(models.queue, models.QUEUE, at=3.0, method=method, **one_run)
        np.testing.assert_allclose(run_by_run(stat, 0.0, grad=False), weight, 1e-6, 1e-7)


@pytest.mark.slow
def test_barrier_run_by_run(float64):
    def path(spot, z):
        return jnp.log(spot) + jnp.cumsum(0.1 * z)

    def pays_over_five(spot, z):
        return jnp.all(path(spot, z) < jnp.log(120.0)) & (path(spot, z)[-1] > jnp.log(105.0))

    inputs = glr.Normal(shape=4)
    z = draws(inputs, 100.0)
    rest = np.cumsum(z * (np.arange(4) > 0), axis=1)
    high, low = np.log(1.2) / 0.1 - rest.max(axis=1), np.log(1.05) / 0.1 - rest[:, -1]
    spa = np.where(low < high, (PDF(low) - PDF(high)) / 10, 0)
    for inner in (None, glr.GLR(lambda z: z[0], baseline=False)):
        stat = glr.expectation(
            pays_over_five, inputs, method=glr.Conditional(lambda z: z[0], inner), **one_run
        )
        np.testing.assert_allclose(run_by_run(stat, 100.0), spa, 1e-6, 1e-8)


@pytest.mark.slow
def test_conditional_glr_with_sobol_has_the_papers_gain():
    def peak(method, sampler):
        at, inputs = np.array([0.5, 1.0, 2.0]), glr.Uniform(shape=2)
        stat = glr.density(
            models.linear, inputs, at=at, method=method, sampler=sampler, n_samples=2**13
        )
        assert_close(found := stat.estimate(1.0, KEY), at * np.exp(-at), 0.01)
        return found.stderr.max() ** 2

    bare = glr.GLR(lambda u: u[0], baseline=False)
    assert (
        peak(glr.Conditional(lambda u: u[1], bare), glr.Sobol())
        < peak(bare, glr.MonteCarlo()) / 160
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "theta", "value", "slope"),
    [
        (
            lambda t, z: models.cubic(t, z) < t,
            0.0,
            CDF(-1) + CDF(1) - 0.5,
            small.cubic_density_at_zero(),
        ),
        (
            lambda t, z: (z - 0.4) ** 2 < t,
            1e-4,
            CDF(0.41) - CDF(0.39),
            (PDF(0.41) + PDF(0.39)) / 0.02,
        ),
        (lambda t, z: z**2 + 1 > t, 0.5, 1.0, None),
        (lambda t, z: jnp.maximum(z - t, 0), 0.5, PDF(0.5) - 0.5 * CDF(-0.5), -CDF(-0.5)),
        (lambda t, z: z * (z > t), 0.5, PDF(0.5), -0.5 * PDF(0.5)),
        (lambda t, z: jnp.floor(t + 1.5 * z), 0.3, -0.2, 1.0),
        (lambda t, z: jnp.maximum(0, z + t) > 0, 0.4, CDF(0.4), PDF(0.4)),
    ],
)
def test_one_input_is_integrated_exactly(fn, theta, value, slope):
    both = glr.glr_value_and_grad(fn, glr.Normal(), method=glr.Conditional(), n_samples=16)
    np.testing.assert_allclose(both(theta, KEY), (value, slope or 0), 3e-4, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, glr.Conditional()])
def test_narrow_windows_are_not_missed(method):
    def inside(t, z):
        price = jnp.exp(z.sum() / 2**0.5)
        return (price > 1.5) & (price < t), jnp.maximum(0.05 - jnp.abs(price - t), 0) > 0.01

    density = stats.lognorm(1).pdf
    for index, truth in enumerate([density(1.52), density(1.56) - density(1.48)]):
        stat = glr.expectation(
            lambda t, z, k=index: inside(t, z)[k],
            glr.Normal(shape=2),
            method=method,
            n_samples=2**12,
        )
        assert_close(stat.estimate_grad(1.52, KEY), truth, 0.004, 1e-5)


@pytest.mark.slow
def test_the_default_finds_a_direction_when_each_run_depends_on_one_input():
    def estimate(method):
        options = {"at": 1.0, "n_samples": 2**12, "method": method}
        return glr.density(lambda _, z: z.max(), glr.Normal(shape=4), **options).estimate(None, KEY)

    # With no direction it would fall back on Localized, and have the same error.
    fallback = estimate(glr.Localized()).stderr
    assert_close(estimate(None), 4 * CDF(1) ** 3 * PDF(1), 0.75 * fallback)


@pytest.mark.slow
def test_merton_far_in_the_tail():
    put, price, inputs = models.merton(0.1)
    stat = glr.conditional_expectation(put, inputs, given=price, at=10.0, method=glr.Conditional())
    assert_close(stat.estimate(1.0, KEY), merton_value(0.1), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "options", "truth", "most_error"),
    [
        (glr.cdf, {"at": 1.0}, 1 - 2 / np.e, 3e-4),
        (glr.density, {"at": 1.0}, 1 / np.e, 1e-3),
        (glr.quantile, {"level": 0.95}, small.linear_quantile(0.95)[0], 0.003),
        (glr.distortion_risk, {"distortion": lambda s: jnp.minimum(20 * s, 1)}, TAIL_MEAN, 0.04),
        (glr.conditional_expectation, {"given": lambda _, u: u[0], "at": 1 / np.e}, 2.0, 0.01),
    ],
)
def test_every_statistic(make, options, truth, most_error):
    options = options | {"method": glr.Conditional(), "n_samples": 2**12}
    found = make(models.linear, glr.Uniform(shape=2), **options).estimate(1.0, KEY)
    assert_close(found, truth, most_error)


@pytest.mark.slow
def test_an_input_that_leaves_a_jump_unsmoothed_is_refused():
    method = glr.Conditional(lambda x: x["z"][0])
    with pytest.raises(glr.ModelError, match="does not move a jump"):
        glr.density(models.network, models.NETWORK, at=5.0, method=method, n_samples=256)(1.0, KEY)


def test_a_discrete_input_is_refused():
    inputs, method = (glr.Normal(), glr.Poisson(1.0)), glr.Conditional(lambda x: x[1])
    with pytest.raises(glr.ModelError, match="discrete"):
        glr.glr_grad(lambda t, x: x[0] + x[1] > t, inputs, method=method)(1.0, KEY)


def test_too_many_roots_are_not_taken_for_none():
    with pytest.raises(glr.ModelError, match="roots"):
        glr.glr_grad(
            lambda t, z: jnp.floor(t + 99 * z), glr.Normal(), method=glr.Conditional(), n_samples=16
        )(0.5, KEY)


@pytest.mark.slow
def test_combined_beats_both_its_parts():
    def estimate(method):
        options = {"at": 1.0, "method": method, "sampler": glr.MonteCarlo()}
        return glr.density(models.linear, glr.Uniform(shape=2), **options).estimate(1.0, KEY)

    parts = [glr.GLR(lambda u, k=k: u[k], baseline=False) for k in range(2)]
    least = min(estimate(part).stderr for part in parts)
    assert_close(estimate(glr.Combined(*parts)), small.linear_density(1.0), 0.9 * least)
    with pytest.raises(ValueError, match="unbiased"):
        glr.Combined(glr.GLR(), glr.Pathwise())


def test_baselines():
    def delta(method):
        return glr.glr_grad(models.digital, glr.Normal(), method=method)(models.DIGITAL, KEY)[
            "spot"
        ]

    up, down = (models.digital_price(models.DIGITAL | {"spot": spot}) for spot in (100.1, 99.9))
    assert delta(glr.Pathwise()) == 0
    assert delta(glr.FiniteDifference(0.1)) == pytest.approx(float(up - down) / 0.2, abs=1e-3)


@pytest.mark.slow
def test_two_ties_that_hide_a_jump_from_the_search():
    """Whether the first server is busy or not, the margin of `&` is zero if the second is idle."""

    def one_busy(t, z):
        work = jnp.maximum(z + jnp.array([t, 0]), 0)
        return ((work[0] > 0) & (work[1] <= 0)) + t * z[1] ** 2

    found = glr.expectation(one_busy, glr.Normal(shape=2), n_samples=2**14).estimate_grad(0.3, KEY)
    assert_close(found, 1 + PDF(0.3) / 2, 0.02)
    stat = glr.expectation(one_busy, glr.Normal(shape=2), method=glr.Conditional(), n_samples=256)
    with pytest.raises(glr.ModelError, match="search for roots failed"):
        stat(0.3, KEY)


@pytest.mark.slow
def test_rounding_up_from_a_flat_piece():
    def trucks(t, z):
        return jnp.ceil(jnp.clip(z + t, 0, 2))

    stat = glr.expectation(trucks, glr.Normal(), method=glr.Conditional(), n_samples=64)
    np.testing.assert_allclose(stat(0.3, KEY), CDF(0.3) + CDF(-0.7), rtol=1e-3)
    np.testing.assert_allclose(jax.grad(stat)(0.3, KEY), PDF(0.3) + PDF(0.7), rtol=1e-3)
