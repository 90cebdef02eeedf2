"""Reads a jaxpr and finds where it jumps or bends. No other folder knows jaxprs."""

from .batching import Hoisted, map_rows
from .cutting import CutPath, State
from .program import Params, Point, Program, Site, Switches
from .refusals import explaining_python_control_flow
from .sparsity import Pattern, TooDense, jacobian_pattern

__all__ = [
    "CutPath",
    "Hoisted",
    "Params",
    "Pattern",
    "Point",
    "Program",
    "Site",
    "State",
    "Switches",
    "TooDense",
    "explaining_python_control_flow",
    "jacobian_pattern",
    "map_rows",
]
