"""Looks inside a statistic: its switches, and its estimators run by run."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._errors import ModelError
from .._methods import Attempt, Model, Sample, Wrt, over, typical, weighted_sample
from .._statistics import (
    Identified,
    Request,
    Settings,
    lenient,
    on_bits,
    pilot_bits,
    start,
    typed_key,
)
from .._switches import Params, Switch

# A tail shows only in many runs. A second derivative, or a model with many inputs, gets fewer.
_RUNS, _COSTLY_RUNS, _MANY_INPUTS = 2**17, 2**14, 256
_SWITCH_RUNS = 2**14


class Terms(NamedTuple):
    """One estimator's results along a fixed direction, and its weights if it has any."""

    values: Float[Array, "runs outputs"]
    weights: Float[Array, " runs"] | None


class Nearness(NamedTuple):
    """For each site, the shares of the runs that come near it, and that rounding blinds to it."""

    near: Float[Array, " sites"]
    blind: Float[Array, " sites"]


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["terms", "nearness"],
    meta_fields=["wrt", "description", "reason", "inverts_jacobian", "integrates", "sites"],
)
@dataclasses.dataclass(frozen=True)
class Probe:
    """What was seen of one derivative. The fields before `sites` are its `Attempt`'s."""

    wrt: Wrt
    description: str
    reason: str
    inverts_jacobian: bool
    integrates: bool
    sites: tuple[Switch, ...]
    terms: Terms
    nearness: Nearness | None


def probe(
    identified: Identified, request: Request, settings: Settings, *arrays: Any
) -> list[Probe]:
    """A probe of each derivative that the request is made from, at the middle of any grid."""
    fn = functools.partial(_probes, identified, request, settings)
    return identified.program(("probe", request, settings), lambda: jax.jit(fn), *arrays)(*arrays)


@lenient()
def _probes(
    identified: Identified, request: Request, settings: Settings, variables: dict, constants: list
) -> list[Probe]:
    stat, binding, moments = start(identified.call, request, settings, variables, constants)
    for wrt in request.orders:
        stat._derivative(binding, moments, wrt, request.errors)
    key, probes = jax.random.fold_in(typed_key(constants[-1]), 2), []
    for model, wrt, grid, attempt in moments.taken:
        if wrt or len(moments.taken) == 1:
            middle = stat._points // 2
            params = model.params | {name: values[middle] for name, values in grid.items()}
            terms = _terms(model, attempt, wrt, params, moments.pilot, key)
            sites, nearness = _switches(model, params, key)
            about = attempt.description, attempt.reason, attempt.inverts_jacobian
            probes.append(Probe(wrt, *about, attempt.integrates, sites, terms, nearness))
    return probes


def _in_batches(fn: Any, key: Array, dim: int, runs: int) -> Any:
    size = min(runs, max(64, 2 ** (22 - dim.bit_length())))
    results = jax.lax.map(
        lambda k: over(pilot_bits(k, dim, size), fn), jax.random.split(key, runs // size)
    )
    return jax.tree.map(lambda leaf: leaf.reshape(runs, *leaf.shape[2:]), results)


def _terms(
    model: Model, attempt: Attempt, wrt: Wrt, params: Params, pilot: Sample, key: Array
) -> Terms:
    estimator, directions = attempt.prepare(params, pilot), [typical(params, name) for name in wrt]

    def run(bits: Array) -> Terms:
        # Under importance sampling, the weights' mean would rest on the few runs at the origin.
        plain = model.centres is None and estimator.weight
        weight = plain(Sample.of(bits), directions)[0][-1] if plain else None
        terms = (on_bits(t, estimator, model) for t in (estimator.term, estimator.leak) if t)
        return Terms(jnp.stack([term(bits, directions)[0][-16:] for term in terms]).sum(0), weight)

    dim = pilot.z.shape[1]
    return _in_batches(run, key, dim, _COSTLY_RUNS if len(wrt) > 1 or dim > _MANY_INPUTS else _RUNS)


def _switches(
    model: Model, params: Params, key: Array
) -> tuple[tuple[Switch, ...], Nearness | None]:
    try:
        switches = model.program.switches(kinks="all")
    except ModelError:  # A `phi` need not be readable.
        return (), None
    if not switches.sites:
        return (), None

    def run(bits: Array) -> Nearness:
        sample = (
            Sample.of(bits) if model.centres is None else weighted_sample(model.centres, bits)[0]
        )
        z, discrete = model.split(params, sample)
        step = sample.signs(z.shape, 0)
        values, slopes = jax.jvp(lambda z: switches.by_site(params, z, discrete), (z,), (step,))
        nudged = switches.by_site(params, z + step / 256, discrete)
        near, blind = [], []
        for site, value, slope, after in zip(switches.sites, values, slopes, nudged, strict=True):
            gap = value - jnp.round(value) if site.periodic else value
            near.append(jnp.any(jnp.abs(gap) < jnp.abs(slope) / 4))
            blind.append(jnp.any((after == value) & (jnp.abs(gap) < jnp.abs(slope))))
        return Nearness(jnp.stack(near), jnp.stack(blind))

    shares = jax.tree.map(
        lambda flags: flags.mean(axis=0), _in_batches(run, key, model.layout.dim, _SWITCH_RUNS)
    )
    return tuple(switches.sites), shares
