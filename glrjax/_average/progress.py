"""Progress bars."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def progress_bar(total: int, *, shown: bool = True, **options: Any) -> Any:
    # In a notebook with no widgets, importing tqdm.auto warns, so wait until a bar is wanted.
    if shown:
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    return tqdm(total=total, disable=not shown, leave=False, **options)


def show_progress(turn: Array, turns: Array, runs_a_turn: int) -> None:
    """Call in each turn of a compiled loop. It reaches the host about a hundred times in all."""
    bar = Progress()

    def update(turn: Array, turns: Array) -> None:
        bar((int(turn) + 1) * runs_a_turn, int(turns) * runs_a_turn)

    due = (turn % jnp.maximum(turns // 100, 1) == 0) | (turn == turns - 1)
    jax.lax.cond(due, lambda: jax.debug.callback(update, turn, turns), lambda: None)


class Progress:
    """A bar for each sum in turn, with a `note` beside it."""

    def __init__(self) -> None:
        self.note, self._bar = "", None

    def __call__(self, done: int, total: int) -> None:
        if self._bar is None:
            self._bar = progress_bar(total, unit="run", unit_scale=True, postfix=self.note or None)
        self._bar.update(done - self._bar.n)
        if done >= total:
            self._bar.close()
            self._bar = None
