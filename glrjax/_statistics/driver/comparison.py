"""On a first call, compares a value or a gradient with plain runs of the user's own function.

A false alarm is costly, so a disagreement has to hold up. A first look takes a few runs. Only if it
finds something are more made, at a ladder of steps, and the estimate repeated with another key.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from ..._average import Estimate, rounded
from ..._errors import Fault, report
from ..._graph import has_own_derivative
from ..._methods import Wrt
from ..arguments import is_typed, typed_key
from ..kernel.computing import Request, lenient
from .identity import Identified
from .reference import Figure, Reference

# As shares of each parameter. The widest shows how large a jump is that few runs reach. The next
# gives the bias of those that are judged, and the rest show any detail that those step over.
_STEPS, _JUDGED = 0.64 / 4 ** np.arange(7), (2, 3)

_FIRST_LOOK, _SECOND_LOOK = 3, 6  # Standard errors. The second look has four times the runs.
_SLACK = 0.005  # A smaller relative gap is let pass.
_LEAST_SAMPLES = 512  # An estimate from fewer is too noisy to be judged.

_CAUSES = (
    "The likely cause is a draw that is not made as JAX makes it: try declaring it in `inputs`.",
    "The likely cause is a jump or a discrete draw that the estimator misses: leave out any "
    "`method=`, `phi=` or glr.smooth, and see which jumps glr.check finds.",
)

# The same call's results, for another request and other constants.
Rerun = Callable[[Request, list], list]


def compare_once(
    identified: Identified, request: Request, caps: tuple, variables: dict, constants: list
) -> Callable[[list, bool, Rerun], None]:
    """Starts to compile the reference. The result warns if the call's results disagree with it.

    It takes those results, whether theta's axis is unfolded in them, and a way to make more.
    Each order of a statistic is compared once, and later calls only repeat the verdict.
    """
    options, arrays = identified.options, (variables, constants)
    if (
        identified.closes_over
        or options.n_samples < _LEAST_SAMPLES
        or min(map(len, request.orders)) > 1
    ):
        return lambda *_: None
    make = functools.partial(Reference, identified.call, caps, *arrays)
    reference = identified.program("reference", make, *arrays)

    def compare(results: list, unfolded: bool, rerun: Rerun) -> None:
        for index, wrt in enumerate(request.orders if reference.exists else ()):
            if wrt not in reference.verdicts:
                reference.verdicts[wrt] = {}  # A repeated estimate is not compared in its turn.
                judge = _Judge(reference, identified, *arrays, wrt, unfolded)
                again = functools.partial(_again, rerun, request, constants, index)
                with np.errstate(all="ignore"):
                    reference.verdicts[wrt] = judge.faults(results[index], again)
            report(reference.verdicts[wrt])

    return compare


def _again(rerun: Rerun, request: Request, constants: list, index: int) -> Estimate:
    key = jax.random.fold_in(typed_key(constants[-1]), 4)
    key = key if is_typed(constants[-1]) else jax.random.key_data(key)
    return rerun(request._replace(errors=True), [*constants[:-1], key])[index]


class _Judge:
    """Compares a value, or with a `wrt` a derivative along one or two directions."""

    def __init__(
        self,
        reference: Reference,
        call: Identified,
        variables: dict,
        constants: list,
        wrt: Wrt,
        unfolded: bool,
    ):
        stat = call.call.statistic.filled(constants[0])
        self._reference, self._call, self._unfolded = reference, call, unfolded
        self._samples = int(stat._runs or stat.options.n_samples)
        self._wrt = stat._plain_wrt + wrt
        differenced = self._wrt == ("theta",) or (self._wrt == ("at",) and not wrt)
        self._applies = not self._wrt or (differenced and not stat.options.method.biased)
        self._variables, self._constants = jax.tree.map(np.asarray, variables), constants
        self._leaves = jax.tree.leaves(self._variables[self._wrt[0]]) if self._wrt else []

    def faults(self, result: Any, again: Callable[[], Estimate]) -> dict[Fault, int]:
        if not self._applies:
            return {}
        generator, size = np.random.default_rng(0), sum(leaf.size for leaf in self._leaves)
        directions = [generator.uniform(0.7, 1.4, size)]
        if size > 1 and self._wrt == ("theta",):
            directions.append(directions[0] * generator.permutation(np.resize([1, -1], size)))
        for direction in directions:
            rung = functools.cache(functools.partial(self._rung, direction))
            for k in _JUDGED if self._wrt else _JUDGED[:1]:
                if (
                    self._gaps(result, *rung(k, 1), _FIRST_LOOK).any()
                    and self._confirmed(result, rung, k).any()
                    and not (self._wrt == ("theta",) and self._is_meant_to_differ())
                    and (wrong := self._confirmed(result := again(), rung, k)).any()
                ):
                    return {self._fault(result, *rung(k, 4), int(np.argmax(wrong))): 1}
        return {}

    def _rung(self, direction: np.ndarray, k: int, calls: int) -> tuple[Figure, np.ndarray]:
        """The reference at one step, and the direction as rounding leaves it. Signs are kept."""
        steps, moved = _STEPS[k] * np.array([-1, 0, 1]), []
        ends = np.cumsum([leaf.size for leaf in self._leaves], dtype=int)
        for leaf, part in zip(self._leaves, np.split(direction, ends[:-1]), strict=False):
            shift = np.multiply.outer(steps, part.reshape(leaf.shape))
            dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
            moved.append(np.where(leaf == 0, shift, leaf * np.exp(shift)).astype(dtype))
        points = jax.tree.map(lambda x: np.stack([x] * 3), self._variables)
        if self._wrt:
            points[self._wrt[0]] = moved if self._wrt == ("theta",) else moved[0]
        move = [np.ravel(x[2].astype(float) - x[0].astype(float)) / (2 * steps[2]) for x in moved]
        step = steps[2] if self._wrt else None
        figure = self._reference.figure(points, self._constants, step, calls)
        return figure, np.concatenate(move or [np.ones(1)])

    def _gaps(
        self, result: Any, figure: Figure, move: np.ndarray, errors: float, one_run: Any = 0
    ) -> Float[np.ndarray, " results"]:
        """By how much the result and the figure differ beyond what can be explained, if at all."""
        ours, our_error = self._along(result, move)
        # Our error bar may be missing, or too small because few runs came near a jump.
        least = figure.error * math.sqrt(figure.runs / self._samples)
        our_error = np.where(ours == 0, 0, our_error)  # If no run saw a jump, it is infinite.
        noise = np.hypot(figure.error, np.fmax(figure.one_run, one_run))
        noise = np.hypot(noise, np.fmax(our_error, least)) * (errors + math.log10(len(ours)))
        slack = _SLACK * np.maximum(np.abs(ours), np.abs(figure.value))
        return np.fmax(np.abs(ours - figure.value) - noise - figure.bend - slack, 0)

    def _confirmed(self, result: Any, rung: Callable, k: int) -> Bool[np.ndarray, " results"]:
        figure, move = rung(k, 4)
        unseen = rung(0, 4)[0].one_run * (_STEPS[0] / _STEPS[k] if self._wrt else 1)
        gaps = self._gaps(result, figure, move, _SECOND_LOOK, unseen)
        if not self._wrt:
            return gaps > 0

        def shift(j: int) -> np.ndarray:
            other, its_move = rung(j, 4)
            return np.abs(other.value - figure.value - self._along(result, its_move - move)[0])

        # The wider step may have left the model's domain. A finer one may see no jump at all.
        bias = np.nan_to_num(shift(k - 1))
        wrong = gaps > bias
        for j in range(k + 1, len(_STEPS)):
            if wrong.any():
                noise = np.fmax(rung(j, 4)[0].error, rung(j, 4)[0].one_run)
                wrong &= shift(j) < 3 * np.hypot(noise, figure.error) + bias / 4
        return wrong

    def _along(self, result: Any, move: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A result times the move, and the most that its standard error can be."""
        if not isinstance(result, Estimate):
            return self._times(result, move), np.zeros(1)
        return self._times(result.value, move), self._times(result.stderr, np.abs(move))

    def _times(self, tree: PyTree, move: np.ndarray) -> Float[np.ndarray, " results"]:
        leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(tree) if leaf.size]
        if self._wrt != ("theta",):
            return np.concatenate([leaf.ravel() for leaf in leaves]) * move
        # Each leaf of the value has a derivative for each leaf of theta, or one for them all.
        sizes = [leaf.size for leaf in self._leaves if leaf.size] if self._unfolded else [move.size]
        blocks = [leaf.reshape(-1, size) for leaf, size in zip(leaves, itertools.cycle(sizes))]
        rows = [np.hstack(blocks[k : k + len(sizes)]) for k in range(0, len(blocks), len(sizes))]
        return np.vstack(rows) @ move

    def _is_meant_to_differ(self) -> bool:
        found = []

        def read(variables: dict, constants: list) -> None:
            plain = self._call.call.plain(variables, constants)[1]
            found.extend(has_own_derivative(each.graph) for each in plain.simulators)

        with lenient():
            jax.eval_shape(read, self._variables, self._constants)
        return any(found)

    def _fault(self, result: Estimate, figure: Figure, move: np.ndarray, index: int) -> Fault:
        scale = 1 / move[index % len(move)] if len(move) == 1 or self._wrt == ("at",) else 1
        ours, theirs = (
            " ± ".join(rounded(scale * value[index], scale * error[index]))
            for value, error in (self._along(result, move), figure[:2])
        )
        what = {(): "value", ("at",): "density"}.get(self._wrt, "derivative")
        what += " along a test direction" * (self._wrt == ("theta",) and len(move) > 1)
        what += f" (element {index})" * (len(figure.value) > 1)
        return Fault(
            f"At this model's first call its {what} was {ours}, but "
            f"{'a finite difference of ' * bool(self._wrt)}{figure.runs:,} plain runs of your own "
            f"function gave {theirs}. {_CAUSES[bool(self._wrt)]} It can also be an event too rare "
            "for those runs. Otherwise it is a fault in glrjax: please report it, with the model.",
            "warning",
        )
