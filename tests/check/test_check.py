import jax
import jax.numpy as jnp
import numpy as np
import pytest

import glrjax as glr
from tests import models
from tests.models import KEY


def cut(shape):
    method = glr.PushOut(lambda at, y: y - at * (np.arange(11) >= 9))
    return glr.density(
        models.eleven_links, glr.Weibull(1.0, shape, shape=11), at=4.5, method=method
    )


class Mismatched(glr.AbstractDistribution):
    fixed_support = True

    def icdf(self, u):
        return jax.scipy.special.ndtri(u)

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x, 0.3)


def above(t, z):
    return z > t


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stat", "theta", "problem"),
    [
        (cut(0.5), None, "face term is infinite"),
        (
            glr.density(models.cubic, glr.Normal(), at=0, method=glr.GLR()),
            None,
            "close to singular",
        ),
        (
            glr.expectation(above, glr.Normal(), method=glr.Pathwise()),
            0.5,
            "a finite difference gives",
        ),
        (glr.expectation(above, glr.Normal(), method=glr.Localized()), 4.6, "Too few samples"),
        (glr.expectation(above, glr.Normal(1e6, 1.0)), 1e6, "precision is running out"),
        (glr.expectation(above, Mismatched(), method=glr.GLR()), 0.5, "should have mean zero"),
    ],
)
def test_flags(stat, theta, problem):
    report = glr.check(stat, theta, KEY)
    assert not report.ok
    assert problem in " ".join(report.problems)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stat", "theta"),
    [
        (glr.density(models.cubic, glr.Normal(), at=0), None),
        (glr.expectation(models.barrier_with_flag, glr.Normal(shape=12)), models.BARRIER),
    ],
)
def test_stays_quiet(stat, theta):
    assert glr.check(stat, theta, KEY).problems == ()


@pytest.mark.slow
def test_crossings_are_a_second_opinion_and_a_fixed_key_is_reported():
    stat = glr.expectation(lambda t, z: z > t, glr.Normal(), method=glr.Pathwise())
    assert "glr.Crossings() gives -0.39" in " ".join(glr.check(stat, 0.0, KEY).problems)
    stat = glr.expectation(lambda t, z: t * z + t * jax.random.normal(KEY), glr.Normal())
    assert "same in every run" in " ".join(glr.check(stat, 1.0, KEY).problems)


@pytest.mark.slow
def test_report_names_lines_and_method():
    def payoff(t, z):
        return jnp.maximum(z, -1) * (z > t)

    report = glr.check(glr.expectation(payoff, glr.Normal(), n_samples=4096), 0.5, KEY)
    line = f"test_check.py:{payoff.__code__.co_firstlineno + 1}"
    assert report.ok
    assert [line in switch for switch in report.switches] == [True, True]
    assert "1 jump that theta moves" in repr(report)
    assert "Localized" in repr(report)
