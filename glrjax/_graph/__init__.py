"""A function in, a graph of its operations out. No other folder knows jaxprs."""

from . import primitives
from .analysis.axes import kept_axes
from .analysis.constants import Constants, evaluate_closed, folded, is_key, moved, rearranged
from .analysis.sparsity import Pattern, TooDense, components, dependence_pattern, jacobian_pattern
from .analysis.work import NOMINAL_STEPS, operations, work
from .flow import Flow, keep, pruned
from .graph import (
    Block,
    Carry,
    Graph,
    Loops,
    Node,
    Scan,
    Source,
    Values,
    Var,
    While,
    execute,
    recompute_steps,
    scans,
    walk,
    walk_deep,
)
from .indexing import table, take, take_rows
from .reading.branches import guard, without_assertions
from .reading.context import INLINED, VERBATIM, Context
from .reading.cumulative import as_scan
from .reading.fingerprints import fingerprint, primitives_in
from .reading.searches import neighbours
from .reading.sources import Frame, in_jax, user_line
from .reading.splicing import is_splicing, splice, splicing
from .reading.tracing import emit, to_graph, trace, where_leading
from .running.caching import Slot, configuration, shared_slot
from .running.compiling import Effort, compile_hastily, run_now
from .running.threads import Ledger, Pieces, runs_in_pieces, shared_sum
from .simplifying import simplified, without_repeats
from .trials import has_own_derivative, needs_host, tame

__all__ = [
    "Block",
    "Carry",
    "Constants",
    "Context",
    "Effort",
    "Flow",
    "Frame",
    "Graph",
    "INLINED",
    "Ledger",
    "Loops",
    "NOMINAL_STEPS",
    "Node",
    "Pattern",
    "Pieces",
    "Scan",
    "Slot",
    "Source",
    "TooDense",
    "VERBATIM",
    "Values",
    "Var",
    "While",
    "as_scan",
    "compile_hastily",
    "components",
    "configuration",
    "dependence_pattern",
    "emit",
    "evaluate_closed",
    "execute",
    "fingerprint",
    "folded",
    "guard",
    "has_own_derivative",
    "in_jax",
    "is_key",
    "is_splicing",
    "jacobian_pattern",
    "keep",
    "kept_axes",
    "moved",
    "needs_host",
    "neighbours",
    "operations",
    "primitives",
    "primitives_in",
    "pruned",
    "rearranged",
    "recompute_steps",
    "run_now",
    "runs_in_pieces",
    "scans",
    "shared_slot",
    "shared_sum",
    "simplified",
    "splice",
    "splicing",
    "table",
    "take",
    "take_rows",
    "tame",
    "to_graph",
    "trace",
    "user_line",
    "walk",
    "walk_deep",
    "where_leading",
    "without_repeats",
    "without_assertions",
    "work",
]
