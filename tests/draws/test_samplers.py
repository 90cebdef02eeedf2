"""Each sampler of `jax.random` has the same law under glrjax as in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random

import glrjax as glr
from tests.models import KEY

P = np.array([0.2, 0.5, 0.3], np.float32)
COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]], np.float32)
RUNS = 2**13

# For each sampler, its arguments after the key.
GROUPS = {
    "plain": {
        "uniform": ((2,), float, -1.0, 3.0),
        "normal": ((2,),),
        "bernoulli": (0.3,),
        "categorical": (np.log(P),),
        "cauchy": (),
        "exponential": (),
        "gumbel": (),
        "laplace": (),
        "logistic": (),
        "lognormal": (0.7,),
        "maxwell": (),
        "double_sided_maxwell": (0.5, 2.0),
        "pareto": (2.5,),
        "rayleigh": (1.5,),
        "triangular": (0.0, 1.0, 4.0),
        "truncated_normal": (-0.5, 2.0),
        "wald": (1.5,),
        "weibull_min": (2.0, 1.5),
        "geometric": (0.3,),
        "rademacher": (),
        "multivariate_normal": (np.zeros(2, np.float32), COVARIANCE),
        "choice": (3, (2,), True, P),
        "randint": ((), -2, 5),
        "permutation": (4,),
        "bits": ((), jnp.uint8),
        "orthogonal": (2,),
    },
    "gamma": {
        "gamma": (0.4,),
        "loggamma": (3.0,),
        "beta": (2.0, 5.0),
        "chisquare": (3.0,),
        "dirichlet": (10 * P,),
        "f": (4.0, 9.0),
        "t": (4.0,),
        "generalized_normal": (1.5,),
        "ball": (2,),
    },
    "counts": {
        "poisson": (np.array([0.7, 12.0, 300.0], np.float32),),
        "binomial": (np.array([5.0, 400.0], np.float32), 0.3),
        "multinomial": (9.0, P),
    },
    "counts from a table": {"poisson": (2.5, (2,)), "binomial": (7.0, 0.6)},
}
NO_DRAW = """Key PRNGKey clone fold_in key key_data key_dtype key_impl
split wrap_key_data random_gamma_p"""


def test_every_sampler_is_listed():
    public = {name for name in dir(random) if not name.startswith("_")}
    assert public - set(NO_DRAW.split()) <= {name for group in GROUPS.values() for name in group}


@pytest.mark.slow
@pytest.mark.parametrize("group", GROUPS)
def test_the_laws_agree(group):
    samplers = GROUPS[group]

    def draw(key):
        keys = dict(zip(samplers, random.split(key, len(samplers)), strict=True))
        return {
            name: jnp.ravel(getattr(random, name)(keys[name], *arguments)).astype(float)
            for name, arguments in samplers.items()
        }

    def below(_, key):
        return jax.tree.map(lambda x, cut: x[None] <= cut, draw(key), cuts)

    with jax.numpy_rank_promotion("allow"):
        theirs = jax.device_get(jax.jit(jax.vmap(draw))(random.split(KEY, RUNS)))
        levels = [0.02, 0.2, 0.5, 0.8, 0.98]
        cuts = jax.tree.map(lambda x: np.quantile(x, levels, 0, method="lower"), theirs)
        ours = glr.expectation(below, n_samples=RUNS)(None, KEY)
    for name in samplers:
        share = np.mean(theirs[name][:, None] <= cuts[name], axis=0)
        error = np.sqrt(2 * share * (1 - share) / RUNS) + 1 / RUNS
        assert np.all(np.abs(ours[name] - share) <= 4.5 * error), (name, ours[name], share)
