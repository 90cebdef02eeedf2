"""The mean of a function of one run, over batches and devices, in constant memory."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from .._errors import Faults, occurred
from .._graph import shared_sum
from .._samplers import AbstractSampler
from .noisy import Noisy
from .progress import show_progress

# The elements of a batch's largest array: a CPU wants them in its cache, an accelerator wants many.
_ELEMENTS = {"cpu": 2**17}
_ACCELERATOR_ELEMENTS = 2**24

Bits = UInt32[Array, "dim *batch"]

# The sums of a batch's live runs by column, and the batch's counts of faults.
Summand = Callable[[Bits, Bool[Array, "rows columns"]], tuple[Float[Array, "columns ..."], Faults]]

# From a key, and the number of runs if it is less than `n_samples`, to their mean and faults.
Averaging = Callable[[PRNGKeyArray, UInt32[Array, ""] | None], tuple[Noisy, Faults]]


@dataclasses.dataclass(frozen=True)
class Stream:
    """Runs 0 to `n_samples` - 1 of a sampler. Run i is in group `i % groups`, however they are
    batched, and the groups are independent unless there is only one."""

    sampler: AbstractSampler
    key: PRNGKeyArray
    dim: int
    n_samples: int
    groups: int
    batch_size: int | None = None
    axes: tuple[str, ...] = ()  # Of the mesh that this runs under.
    progress: bool = False
    threaded: bool = False  # Whether this runs under `jit_in_pieces`.
    limit: UInt32[Array, ""] | None = None  # Fewer runs than `n_samples`, decided as the code runs.
    most_batch: int | None = None

    @property
    def devices(self) -> int:
        return jax.lax.axis_size(self.axes) if self.axes else 1

    @property
    def example(self) -> jax.ShapeDtypeStruct:
        """The shape of one run's uniforms."""
        return jax.ShapeDtypeStruct((self.dim,), jnp.uint32)

    def across_devices(self, sums: Any) -> Any:
        return jax.lax.psum(sums, self.axes) if self.axes else sums

    def batch(self, footprint: int) -> int:
        """The replicates times a power of two: the runs in a batch."""
        elements = _ELEMENTS.get(jax.default_backend(), _ACCELERATOR_ELEMENTS)
        # Below a few hundred runs, the steps of a long path cost more to call than to compute.
        least = min(max(32 * elements // footprint, 16), 256)
        wanted = self.batch_size or max(elements // footprint, least)
        share = min(-(-self.n_samples // self.devices), self.most_batch or self.n_samples)
        size = self.sampler.replicates
        while 2 * size <= wanted and size < share:
            size *= 2
        return size

    def turns(self, size: int) -> int:
        return -(-self.n_samples // (size * self.devices))

    def draw(self, turn: Array, size: int) -> tuple[Array, Bits, Bool[Array, " runs"]]:
        """This device's batch at its `turn`: its number, its uniforms, and which runs count."""
        device = jax.lax.axis_index(self.axes) if self.axes else 0
        number = (turn * self.devices + device).astype(jnp.uint32)
        full, rest = divmod(self.n_samples, size)
        live = (number < np.uint32(full)) | (
            (number == np.uint32(full)) & (jnp.arange(size) < rest)
        )
        if self.n_samples % (size * self.devices) == 0:
            live = jnp.ones(size, bool)
        start = number * np.uint32(size)
        if self.limit is not None:
            live = start + jnp.arange(size, dtype=jnp.uint32) < self.limit
        return number, self.sampler.bits(self.key, self.dim, self.n_samples, start, size), live

    def columns(self, size: int) -> int:
        return min(self.groups, size)

    def averaging(self, summand: Summand, size: int, stop: Array | None = None) -> Averaging:
        """With `stop`, it gives up at once if that is true, and at the first fault that asks to
        retry."""

        def share(worker: Any, workers: Any, key: PRNGKeyArray, limit: Array | None) -> tuple:
            stream = dataclasses.replace(self, key=key, limit=limit)
            return stream._sums(summand, size, stop, worker, workers)

        if self.threaded:
            whole = shared_sum(share, 1 if self.progress else self.turns(size))
        else:
            whole = jax.jit(functools.partial(share, 0, 1), inline=True)

        def mean(key: PRNGKeyArray, limit: Array | None) -> tuple[Noisy, Faults]:
            totals, counts = self.across_devices(whole(key, limit))
            sizes = dataclasses.replace(self, limit=limit).sizes
            return Noisy.of(totals, jnp.asarray(sizes, totals.dtype)), counts

        return mean

    def _sums(
        self, summand: Summand, size: int, stop: Array | None, worker: Any, workers: Any
    ) -> tuple[Float[Array, "groups ..."], Faults]:
        """Each group's sum over the turns `worker`, `worker + workers`, and so on."""
        columns, turns = self.columns(size), self.turns(size)

        def sums(turn: Array) -> tuple[Array, Array, Faults]:
            number, bits, live = self.draw(turn, size)
            shape = (size // columns, columns)
            total, faults = summand(bits.reshape(self.dim, *shape), live.reshape(shape))
            return number % np.uint32(self.groups // columns), total, faults

        def step(state: tuple) -> tuple:
            turn, totals, lost, counts = state
            slot, batch, faults = sums(turn)
            # Kahan's summation: `lost` is what rounding has taken from `totals`.
            addend = batch + lost[slot]
            total = totals[slot] + addend
            lost = lost.at[slot].set(addend - (total - totals[slot]))
            if self.progress:
                show_progress(turn, turns, size * self.devices)
            counts = {fault: counts[fault] + faults[fault].astype(jnp.uint32) for fault in counts}
            return turn + workers, totals.at[slot].set(total), lost, counts

        def going(state: tuple) -> Array:
            more = state[0] < turns
            if self.limit is not None:
                more &= state[0].astype(jnp.uint32) * np.uint32(size * self.devices) < self.limit
            return more if stop is None else more & ~stop & ~occurred(state[3], "retry")

        turn = jnp.asarray(worker, int)
        _, batch, faults = jax.eval_shape(sums := jax.jit(sums, inline=True), turn)
        zeros = jnp.zeros((self.groups // columns, *batch.shape), batch.dtype)
        start = turn, zeros, zeros, dict.fromkeys(faults, jnp.zeros((), jnp.uint32))
        _, totals, _, counts = jax.lax.while_loop(going, step, start)
        return totals.reshape(self.groups, *batch.shape[1:]), counts

    @property
    def sizes(self) -> np.ndarray | Array:
        """The runs in each group."""
        runs = self.n_samples if self.limit is None else self.limit
        return runs // self.groups + (np.arange(self.groups) < runs % self.groups)
