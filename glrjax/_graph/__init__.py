"""A function in, a graph of its operations out. No other folder knows jaxprs."""

from . import primitives
from .axes import kept_axes
from .branches import guard, without_assertions
from .caching import Slot, configuration, shared_slot
from .compiling import compile_hastily, run_now
from .constants import Constants, evaluate_closed, folded, is_key, moved, rearranged
from .context import INLINED, VERBATIM, Context
from .cumulative import as_scan
from .fingerprints import fingerprint, primitives_in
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
from .searches import neighbours
from .simplifying import simplified, without_repeats
from .sources import Frame, in_jax, user_line
from .sparsity import Pattern, TooDense, components, dependence_pattern, jacobian_pattern
from .splicing import is_splicing, splice, splicing
from .threads import Ledger, Pieces, runs_in_pieces, shared_sum
from .tracing import emit, to_graph, trace, where_leading
from .trials import has_own_derivative, needs_host, tame
from .work import NOMINAL_STEPS, work

__all__ = [
    "Block",
    "Carry",
    "Constants",
    "Context",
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
