"""The default: whichever right method should reach a given accuracy soonest."""

from .base import AbstractMethod, Attempt, Wrt
from .conditional import Search
from .glr import GLR
from .localized import Localized
from .model import Model

_FEW_ROOTS = 3
_SMALL_GRID = 8


class Automatic(AbstractMethod):
    """`GLR` with `phi=`. Otherwise stages, then conditioning, then one localized stage."""

    def derivative(self, model: Model, wrt: Wrt) -> list[Attempt]:
        if model.phi is not None:
            return GLR().derivative(model, wrt)
        options = Localized().options(model, wrt)
        attempts = [attempt for attempt, _ in options]
        if len(wrt) > 1 or model.layout.size < 2:
            return attempts
        search = Search(model, wrt)
        jumps, periodic = int(search.moving.sum()), search.switches.rows(lambda s: s.periodic)
        if not 0 < jumps <= _FEW_ROOTS or periodic.any():
            return attempts

        # Conditioning costs a search for each point of a grid, and quadrature unless the
        # outcome is flat between roots. That is worth it when Localized would be noisy.
        direct = model.program.piecewise_constant or wrt == ("at",)
        last_resort = options[-1][1].noisy
        if last_resort:
            conditioning = search.attempt(
                jumps if direct and jumps == 1 else 2 * jumps + 2, picky=True
            )
        elif direct and model.grid <= _SMALL_GRID:
            conditioning = search.attempt(jumps, picky=True)
        else:
            return attempts
        place = int(options[0][1].staged or (model.grid > _SMALL_GRID and len(options) > 1))
        return [*attempts[:place], conditioning, *attempts[place:]]
