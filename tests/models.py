"""What the tests share: helpers, and the reference models of `experiments.models`."""

# ruff: noqa: F401

import equinox as eqx
import jax
import numpy as np
import pytest

import glrjax as glr
from experiments.models import options
from experiments.models.credit import (
    LOSSES,
    RATES,
    clayton,
    default_times,
    third_to_default,
    tranche,
)
from experiments.models.networks import NETWORK, activities, eleven_links, longest_path, network
from experiments.models.operations import QUEUE, orders, queue, run_length
from experiments.models.options import (
    BARRIER,
    DIGITAL,
    JUMP_DIFFUSION,
    barrier_after_scan,
    barrier_with_cumsum,
    barrier_with_flag,
    digital,
    digital_price,
    jump_diffusion_payoff,
)
from experiments.models.small import cubic, linear

KEY = jax.random.key(0)


def slow(*values):
    """A case of a parametrized test that the quick tests leave out."""
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_close(estimate, truth, most_error, digits=0.0):
    """Within 4.5 standard errors of a truth known to `digits`, with a standard error in bounds."""
    leaves = (
        jax.tree.leaves(x, is_leaf=lambda x: isinstance(x, list)) for x in (truth, most_error)
    )
    truths, bounds = leaves
    values, errors = jax.tree.leaves(estimate.value), jax.tree.leaves(estimate.stderr)
    bounds = bounds * len(values) if len(bounds) == 1 else bounds
    for value, error, true, bound in zip(values, errors, truths, bounds, strict=True):
        value, error = np.asarray(value), np.asarray(error)
        assert np.all(np.abs(value - true) <= 4.5 * error + digits), f"{estimate}\nis not {truth}"
        assert np.all(error <= bound), f"{estimate}\nis noisier than {most_error}"


def slope(fn, inputs=None, theta=0.3, **options):
    """The estimate of the gradient of an expectation."""
    return glr.expectation(fn, inputs, **options).estimate_grad(theta, KEY)


def assert_matches_a_difference(sim, theta, most_error, step=0.05, runs=2**16, **options):
    """The derivative in a common scale of theta's arrays, against plain JAX on common keys.

    The difference is allowed 1% of its value for its bias, and has the same bound on its error.
    """

    def scaled(factor):
        return jax.tree.map(lambda x: x * factor if eqx.is_inexact_array_like(x) else x, theta)

    def difference(key):
        ends = jax.vmap(lambda factor: sim(scaled(factor), key))(1 + step * np.array([1.0, -1.0]))
        return (1.0 * ends[0] - ends[1]) / (2 * step)

    slopes = jax.jit(lambda keys: jax.lax.map(difference, keys, batch_size=1024))(
        jax.random.split(KEY, runs)
    )
    truth, error = float(slopes.mean()), float(slopes.std()) / runs**0.5
    grad, values = glr.glr_grad(sim, **options), []
    for key in jax.random.split(KEY, 16):
        parts = zip(*(_floats(tree) for tree in (theta, grad(theta, key))), strict=True)
        values.append(sum(np.sum(np.multiply(a, b)) for a, b in parts))
    found, ours = np.mean(values), np.std(values, ddof=1) / 4
    message = f"{found} ± {ours}, against {truth} ± {error}"
    assert abs(found - truth) <= 4.5 * np.hypot(ours, error) + 0.01 * abs(truth), message
    assert max(ours, error) <= most_error, message


def _floats(tree):
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array_like(leaf)]


def variance(estimate):
    """Per sample, for an estimate from `MonteCarlo`."""
    return jax.tree.map(lambda error: float(error) ** 2 * estimate.n_samples, estimate.stderr)


one_run = {"n_samples": 1, "sampler": glr.MonteCarlo()}


def _for_each_key(fn, theta):
    results = [fn(theta, key) for key in jax.random.split(KEY, 32)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def draws(inputs, theta):
    """The draws behind `run_by_run`."""
    return _for_each_key(glr.expectation(lambda _, x: x, inputs, **one_run), theta)


def run_by_run(stat, theta, grad=True):
    """The estimator itself, for a statistic of `one_run`."""
    return _for_each_key(jax.grad(stat) if grad else stat, theta)


BARRIER_GREEKS = {dates: options.barrier_greeks(dates) for dates in (12, 252)}
BARRIER_GAMMA = {dates: options.barrier_gamma(dates) for dates in (12, 252)}


def merton(t):
    """The put, the price at time t, and their inputs, with the diffusion as standard normals."""
    inputs = options.merton_periods(t)

    def scaled(x):
        return x | {"w": inputs["w"].scale * x["w"]}

    def put(theta, x):
        return options.merton_put(t, scaled(x))

    def price(theta, x):
        return options.MERTON_SPOT * jax.numpy.exp(options.merton_returns(t, scaled(x))[0])

    return put, price, inputs | {"w": glr.Normal(shape=2)}
