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

# From a number of runs, and any numbers to add to the stream's `branch`, to their mean and faults.
Averaging = Callable[..., tuple[Noisy, Faults]]


@dataclasses.dataclass(frozen=True)
class Stream:
    """Runs 0 to `runs` - 1 of a sampler. Run i is in group `i % groups`, however they are batched,
    and the groups are independent unless there is only one."""

    sampler: AbstractSampler
    key: PRNGKeyArray
    dim: int
    n_samples: int
    groups: int
    batch_size: int | None = None
    axes: tuple[str, ...] = ()  # Of the mesh that this runs under.
    progress: bool = False
    threaded: bool = False  # Whether this runs in `Pieces`.
    limit: UInt32[Array, ""] | None = None  # The runs, if `n_samples` only says what to plan for.
    most_batch: int | None = None
    branch: tuple[Any, ...] = (0,)  # Folded into the key, but only where the draws are made.

    @property
    def runs(self) -> Any:
        """A whole number, which may be known only as the code runs."""
        return self.n_samples if self.limit is None else self.limit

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

    def draw(self, turn: Array, size: int, stop: Any) -> tuple[Array, Bits, Bool[Array, " runs"]]:
        """This device's batch at its `turn`: its number, its uniforms, and which runs count."""
        device = jax.lax.axis_index(self.axes) if self.axes else 0
        number = (turn * self.devices + device).astype(jnp.uint32)
        start = number * np.uint32(size)
        live = start + jnp.arange(size, dtype=jnp.uint32) < jnp.asarray(stop, jnp.uint32)
        key = functools.reduce(jax.random.fold_in, self.branch, self.key)
        return number, self.sampler.bits(key, self.dim, self.n_samples, start, size), live

    def columns(self, size: int) -> int:
        return min(self.groups, size)

    def averaging(self, summand: Summand, size: int, halt: Array | None = None) -> Averaging:
        """With `halt`, it gives up at once if that is true, and at the first fault that asks to
        retry."""

        def share(start: Any, stop: Any, *branch: Any) -> tuple:
            stream = dataclasses.replace(self, branch=self.branch + branch)
            return stream._sums(summand, size, halt, start, stop)

        whole = shared_sum(share, size)

        def mean(runs: Any, *branch: Any) -> tuple[Noisy, Faults]:
            totals, counts = self.across_devices(whole(runs, *branch))
            return Noisy.of(totals, jnp.asarray(self._sizes(runs), totals.dtype)), counts

        return mean

    def _sums(
        self, summand: Summand, size: int, halt: Array | None, start: Array, stop: Array
    ) -> tuple[Float[Array, "groups ..."], Faults]:
        """Each group's sum over the runs from `start`, the first of a batch, up to `stop`."""
        columns, each = self.columns(size), np.uint32(size * self.devices)
        turns = (stop - 1) // each + 1

        def sums(turn: Array) -> tuple[Array, Array, Faults]:
            number, bits, live = self.draw(turn, size, stop)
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
            if self.progress and not self.threaded:  # Otherwise the host shows it.
                show_progress(turn, turns, int(each))
            counts = {fault: counts[fault] + faults[fault].astype(jnp.uint32) for fault in counts}
            return turn + 1, totals.at[slot].set(total), lost, counts

        def going(state: tuple) -> Array:
            more = state[0] < turns
            return more if halt is None else more & ~halt & ~occurred(state[3], "retry")

        turn = start // each
        _, batch, faults = jax.eval_shape(sums := jax.jit(sums, inline=True), turn)
        zeros = jnp.zeros((self.groups // columns, *batch.shape), batch.dtype)
        first = turn, zeros, zeros, dict.fromkeys(faults, jnp.zeros((), jnp.uint32))
        _, totals, _, counts = jax.lax.while_loop(going, step, first)
        return totals.reshape(self.groups, *batch.shape[1:]), counts

    @property
    def sizes(self) -> np.ndarray | Array:
        """The runs in each group."""
        return self._sizes(self.runs)

    def _sizes(self, runs: Any) -> np.ndarray | Array:
        return runs // self.groups + (np.arange(self.groups) < runs % self.groups)
