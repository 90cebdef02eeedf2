"""A progress bar for a compiled loop."""

from typing import Any

import jax
from jaxtyping import Array


def progress_bar(total: int, *, shown: bool = True, **options: Any) -> Any:
    # In a notebook with no widgets, importing tqdm.auto warns, so wait until a bar is wanted.
    if shown:
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    return tqdm(total=total, disable=not shown, leave=False, **options)


def show_progress(turn: Array, turns: int, runs_a_turn: int) -> None:
    """Call in each turn of a loop. It reaches the host about a hundred times in all."""
    bars: list[Any] = []

    def update(turn: Array) -> None:
        if not bars:
            bars.append(progress_bar(turns * runs_a_turn, unit="run", unit_scale=True))
        bars[0].update((int(turn) + 1) * runs_a_turn - bars[0].n)
        if turn == turns - 1:
            bars.pop().close()

    due = (turn % max(turns // 100, 1) == 0) | (turn == turns - 1)
    jax.lax.cond(due, lambda: jax.debug.callback(update, turn), lambda: None)
