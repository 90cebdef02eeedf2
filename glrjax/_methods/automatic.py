"""The default: whichever right method should reach a given accuracy soonest."""

from .base import AbstractMethod, Attempt, Wrt
from .glr import GLR
from .localized import Localized
from .model import Model
from .search import Search

_FEW_ROOTS = 3
_SMALL_GRID = 8


class Automatic(AbstractMethod):
    """`GLR` with `phi=`. Otherwise stages, then conditioning, then one localized stage."""

    def derivative(self, model: Model, wrt: Wrt) -> list[Attempt]:
        if model.phi is not None:
            reason = "`phi` is only evaluated, so its jumps are unknown"
            return [attempt._replace(reason=reason) for attempt in GLR().derivative(model, wrt)]
        options = Localized().options(model, wrt)
        attempts = [attempt._replace(reason=option.reason) for attempt, option in options]
        conditioning = _conditioning(model, wrt, options[-1][1].noisy)
        if conditioning is not None:
            stages_first = options[0][1].staged or (model.grid > _SMALL_GRID and len(options) > 1)
            attempts.insert(int(stages_first), conditioning)
        return attempts


def _conditioning(model: Model, wrt: Wrt, last_resort: bool) -> Attempt | None:
    """Conditioning costs a search for each point of a grid, and quadrature unless the outcome is
    flat between roots. Those are worth paying only as a last resort."""
    if len(wrt) > 1 or model.layout.size < 2:
        return None
    search = Search(model, wrt)
    jumps, periodic = int(search.moving.sum()), search.switches.rows(lambda site: site.periodic)
    direct = model.program.piecewise_constant or wrt == ("at",)
    cheap = direct and model.grid <= _SMALL_GRID
    if not 0 < jumps <= _FEW_ROOTS or periodic.any() or not (cheap or last_resort):
        return None
    # Jumps that do not move are crossed too, and one may be crossed more than once.
    slots = min(int(search.switches.rows(lambda site: site.jumps).sum()), 2 * _FEW_ROOTS)
    slots += 2 if direct else slots + 2
    reason = "few jumps move, and the pilot found a direction that crosses them squarely"
    return search.attempt(slots, picky=True)._replace(reason=reason)
