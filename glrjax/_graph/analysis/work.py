"""A count of the arithmetic in a program. Unlike a clock, it ignores the machine's load."""

import math
from collections.abc import Sequence
from typing import Any

from jax.extend.core import jaxprs_in_params

# A `while_loop` does not show its length, and counts as this many steps.
NOMINAL_STEPS = 16

_FREE = frozenset({"broadcast_in_dim", "convert_element_type", "iota", "reshape", "squeeze"})
# In additions. A product of matrices is vectorized far better than anything else.
_PRICES = dict.fromkeys(["erf", "erf_inv", "erfc", "exp", "log", "log1p", "logistic", "pow"], 4.0)
_PRICES |= {"gather": 4.0, "scatter": 4.0, "scatter-add": 4.0, "sort": 16.0, "dot_general": 0.125}


def work(closed: Any) -> float:
    """About how many additions take as long as one run of a jaxpr."""
    return sum(map(work_of, getattr(closed, "jaxpr", closed).eqns))


def lengthening(caps: Sequence[int]) -> float:
    """The factor on a run's work, if its open-ended loops go on for about half these caps."""
    return max([2 * NOMINAL_STEPS, *caps]) / (2 * NOMINAL_STEPS)


def operations(closed: Any) -> int:
    """Those that are written in a jaxpr, which is what compiling it takes time for."""
    inner = [jaxprs_in_params(e.params) for e in getattr(closed, "jaxpr", closed).eqns]
    return sum(max(sum(map(operations, jaxprs)), 1) for jaxprs in inner)


def work_of(equation: Any) -> float:
    op, params = equation.primitive.name, equation.params
    if not op.startswith("scatter") and (inner := [*map(work, jaxprs_in_params(params))]):
        steps = params["length"] if op == "scan" else NOMINAL_STEPS if op == "while" else 1
        return max(inner) if op == "cond" else steps * sum(inner)
    if op in _FREE or not equation.outvars:
        return 0.0
    # A reduction is as large as its operand, and an update in place as what it writes.
    place = {"dynamic_update_slice": 1}.get(op, 0 if op.startswith(("reduce", "arg")) else None)
    array = equation.outvars[0] if place is None else equation.invars[place]
    size = math.prod(getattr(array.aval, "shape", ()))
    if op == "dot_general":
        summed = params["dimension_numbers"][0][0]
        size *= math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
    return size * _PRICES.get(op, 1.0)
