"""Every sampler of `jax.random`, in every mode and dtype, draws as in JAX or is refused by name."""

import inspect
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random

import glrjax as glr
from glrjax._draws import Simulator, lift
from glrjax._methods.model import read_program
from tests.models import KEY

P = np.array([0.2, 0.5, 0.3], np.float32)
COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]], np.float32)
RUNS, INF, NAN = 2**12, np.inf, np.nan

# For each sampler, its parameters.
SAMPLERS = {
    "ball": {"d": 2, "p": 1.5},
    "bernoulli": {"p": 0.3},
    "beta": {"a": 2.0, "b": 5.0},
    "binomial": {"n": np.array([5.0, 200.0]), "p": 0.3},
    "bits": {},
    "categorical": {"logits": np.log(P)},
    "cauchy": {},
    "chisquare": {"df": 3.0},
    "choice": {"a": 3, "shape": (2,), "p": P},
    "dirichlet": {"alpha": 10 * P},
    "double_sided_maxwell": {"loc": 0.5, "scale": 2.0},
    "exponential": {},
    "f": {"dfnum": 4.0, "dfden": 9.0},
    "gamma": {"a": 0.4},
    "generalized_normal": {"p": 1.5},
    "geometric": {"p": 0.3},
    "gumbel": {"shape": (2,)},
    "laplace": {},
    "loggamma": {"a": 3.0},
    "logistic": {},
    "lognormal": {"sigma": 0.7},
    "maxwell": {},
    "multinomial": {"n": 9.0, "p": P},
    "multivariate_normal": {"mean": np.zeros(2), "cov": COVARIANCE},
    "normal": {"shape": (2,)},
    "orthogonal": {"n": 2},
    "pareto": {"b": 2.5},
    "permutation": {"x": np.arange(4).reshape(2, 2)},
    "poisson": {"lam": np.array([0.7, 12.0, 90.0])},
    "rademacher": {},
    "randint": {"shape": (), "minval": 2, "maxval": 7},
    "rayleigh": {"scale": 1.5},
    "t": {"df": 4.0},
    "triangular": {"left": 0.0, "mode": 1.0, "right": 4.0},
    "truncated_normal": {"lower": -0.5, "upper": 2.0},
    "uniform": {"minval": -1.0, "maxval": 3.0},
    "wald": {"mean": 1.5},
    "weibull_min": {"scale": 2.0, "concentration": 1.5},
}
# Each sampler is tried with all of these that it accepts.
OPTIONS = {
    "mode": ["low", "high", "highest"],
    "method": ["exact", "approximate", "cholesky", "eigh", "svd"],
    "replace": [True, False],
    "independent": [False, True],
    "num_streams": [None, 2],
    "order": [None, "unordered"],
}
LAYOUT = {"key", "shape", "dtype", "axis", "m", "unroll", "out_sharding"}
NO_DRAW = """Key PRNGKey clone fold_in key key_data key_dtype key_impl
split wrap_key_data random_gamma_p"""
# For each width, the types of the result to try. The parameters have the first.
DTYPES = {
    "32": ["float32", "int32", "uint32", "complex64"],
    "64": ["float64", "int64", "uint64"],
    "16": ["float16", "int16", "uint16"],
    "8": ["bfloat16", "int8", "uint8"],
}
# Parameters at the ends of their ranges, and beyond them.
EDGES = [
    ("uniform", {"minval": [1.0, 2.0], "maxval": [0.0, 2.0]}),
    ("bernoulli", {"p": [0.0, 1.0, -0.5, 1.5, NAN]}),
    ("bernoulli", {"p": [0.0, 1.0, 0.3], "mode": "high"}),
    ("categorical", {"logits": [[0.0, -INF, 0.0], [0.0, INF, 1.0], [NAN, 0.0, 0.0]]}),
    ("choice", {"a": 3, "p": [0.0, 1.0, 0.0]}),
    ("randint", {"minval": np.array([3, 5, -(2**31)]), "maxval": np.array([3, 2, 2**31 - 1])}),
    ("truncated_normal", {"lower": [-INF, 4.0, 1.0], "upper": [INF, INF, 0.0]}),
    ("geometric", {"p": [1.0, 1e-6]}),
    ("gamma", {"a": [0.0, 0.01, 1e7, NAN]}),
    ("dirichlet", {"alpha": [0.0, 1.0, 2.0]}),
    ("poisson", {"lam": [0.0, -1.0, NAN, 1e4]}),
    ("poisson", {"lam": -2.0}),
    ("poisson", {"lam": 2.5}),
    ("binomial", {"n": [0.0, 9.0, 9.0, 3e9, 2.5], "p": [0.5, 0.0, 1.0, 0.6, 0.5]}),
    ("binomial", {"n": [-1.0, 9.0, 9.0, 9.0, NAN], "p": [0.5, -0.1, 1.1, NAN, 0.5]}),
    ("binomial", {"n": 7.0, "p": 1.5}),
    ("binomial", {"n": 7.0, "p": 0.6}),
    ("multinomial", {"n": 5.0, "p": [0.0, 1.0, 0.0]}),
]


@pytest.fixture(autouse=True)
def ranks_may_differ():
    with jax.numpy_rank_promotion("allow"):
        yield


def accepted(name):
    return inspect.signature(getattr(random, name)).parameters.keys()


def sampler(name, floats="float32", **arguments):
    """A function from a key to a flat array of real numbers."""

    def typed(x):
        return jnp.asarray(x, floats) if np.asarray(x).dtype.kind == "f" else x

    def draw(key):
        values = getattr(random, name)(key, **{k: typed(x) for k, x in arguments.items()})
        flat = jnp.ravel(jnp.asarray(values))
        return jnp.append(flat.real, flat.imag) if jnp.iscomplexobj(flat) else flat

    return draw


def variants(width):
    """Every call of this width that JAX itself accepts, by a description."""
    found, floats = {}, DTYPES[width][0]
    for name, arguments in SAMPLERS.items():
        choices = {k: v for k, v in OPTIONS.items() if k in accepted(name) - arguments.keys()}
        choices |= {"dtype": DTYPES[width]} if "dtype" in accepted(name) else {}
        for values in itertools.product(*choices.values()):
            options = dict(zip(choices, values, strict=True))
            natural = {"poisson": "i", "rademacher": "i", "normal": "fc"}.get(name, "fiuV")
            if np.dtype(options.get("dtype", "int32")).kind not in natural:
                continue
            draw = sampler(name, floats, **arguments, **options)
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("error")
                    traced = jax.jit(draw).trace(KEY)
                    if name in ("multivariate_normal", "orthogonal"):  # LAPACK lacks some types.
                        traced.lower()
            except Exception:
                continue
            found[f"{name} {options}"] = draw
    return found


def from_scores(draw):
    """The draw as glrjax makes it, and how many normal scores that takes."""
    (lifted,) = lift([Simulator(draw, [KEY], [0], [0])], [])
    return lambda z: lifted([None], z), lifted.size


def assert_alike(draws):
    """The shares up to some quantiles agree, as do those of NaN, the ranges and the types."""

    def every(key):
        return {name: draws[name](random.fold_in(key, k)) for k, name in enumerate(draws)}

    lifted, size = from_scores(every)
    theirs = jax.jit(jax.vmap(every))(random.split(KEY, RUNS))
    ours = jax.jit(jax.vmap(lifted))(random.normal(random.key(1), (RUNS, size)))
    failures = []
    for name in draws:
        assert ours[name].dtype == theirs[name].dtype, name
        a, b = (np.asarray(x[name]).astype(float) for x in (theirs, ours))
        cuts = np.sort(a, axis=0)[(RUNS * np.array([0, 0.02, 0.2, 0.5, 0.8, 0.98])).astype(int)]
        shares = [
            np.mean([*(x <= cut for cut in cuts), x < cuts[0], x > a.max(0), x != x], axis=1)
            for x in (a, b)
        ]
        pooled = (shares[0] + shares[1]) / 2
        close = np.abs(shares[0] - shares[1]) <= 4.5 * np.sqrt(2 * pooled * (1 - pooled) / RUNS)
        # Where JAX gives one value only, so must we.
        certain = np.all((a == a[0]) | (a != a), axis=0)
        if not (close.all() and np.array_equal(a[:, certain], b[:, certain], equal_nan=True)):
            failures.append(f"{name}:\n{shares[1]}\nagainst\n{shares[0]}")
    assert not failures, "\n".join(failures)


def test_every_sampler_and_option_is_listed():
    assert {name for name in dir(random) if name[0] != "_"} - {*NO_DRAW.split()} <= {*SAMPLERS}
    for name, arguments in SAMPLERS.items():
        assert accepted(name) <= {*arguments, *OPTIONS, *LAYOUT}, name


@pytest.mark.slow
@pytest.mark.parametrize("width", DTYPES)
def test_the_laws_agree_and_a_jump_is_read_or_refused(width):
    with jax.enable_x64(width == "64"):
        draws = variants(width)
        assert len(draws) >= len(SAMPLERS) - 3
        readings = {name: read(draw) for name, draw in draws.items()}
        assert_alike({name: draws[name] for name in draws if readings[name] != "no draw"})
    for name, reading in readings.items():
        if reading == "no draw":
            assert width == "8" and name.split()[0] in BY_REJECTION, name
        elif reading != "continuous":
            whole = name.split()[0] in WHOLE_NUMBERS
            assert whole or (reading == "refused" and is_coarse(width, name)), name


WHOLE_NUMBERS = """bernoulli binomial bits categorical choice geometric multinomial permutation
poisson rademacher randint""".split()  # noqa: SIM905
BY_REJECTION = """ball beta binomial chisquare dirichlet f gamma generalized_normal loggamma
multinomial t""".split()  # noqa: SIM905


def is_coarse(width, name):
    """Whether the draw has 16 bits or fewer, or is made from raw bits in a way of its own."""
    return width in ("16", "8") or (name.startswith("truncated_normal") and "high" in name)


def read(draw):
    """What is made of a threshold on the draw."""
    lifted, size = from_scores(draw)
    params = {"theta": [jnp.zeros(())]}
    try:
        program = read_program(
            lambda p, z, _: (lifted(z).astype(float) > p["theta"][0]).astype(float),
            params,
            jnp.zeros(size),
            [],
        )
    except glr.ModelError as error:
        assert "test_samplers.py" in str(error) and "float32" in str(error)
        return "no draw" if "by rejection" in str(error) else "refused"
    return "continuous" if any(program.leaves_moving_a_jump()) else "discrete"


@pytest.mark.slow
def test_edge_values_and_invalid_parameters():
    shapes = {"uniform": {"shape": (2,)}, "randint": {"shape": (3,)}}
    assert_alike({f"{n} {given}": sampler(n, **given, **shapes.get(n, {})) for n, given in EDGES})


def test_a_negative_shape_is_an_error():
    with pytest.raises(glr.ModelError, match="NaN"):
        glr.expectation(lambda a, key: random.gamma(key, a), n_samples=16)(-0.5, KEY)
