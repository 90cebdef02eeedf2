"""A function in, a graph of its operations out. No other folder knows jaxprs."""

from . import primitives
from .analysis.axes import kept_axes
from .analysis.constants import Constants, evaluate_closed, folded, is_key, moved, rearranged
from .analysis.sparsity import (
    Pattern,
    TooDense,
    components,
    dependence_pattern,
    jacobian_pattern,
    step_pattern,
)
from .analysis.work import lengthening, operations, work
from .flow import Flow, keep, pruned
from .graph import (
    Block,
    Carry,
    Evaluator,
    Graph,
    Loops,
    Node,
    Scan,
    Source,
    Values,
    Var,
    While,
    scans,
    walk,
    walk_deep,
)
from .indexing import table, take, take_rows
from .reading.branches import guarded, without_assertions
from .reading.context import INLINED
from .reading.cumulative import as_scan
from .reading.fingerprints import fingerprint, primitives_in
from .reading.searches import neighbours
from .reading.sources import Frame, in_jax, user_line
from .reading.splicing import is_splicing, splice, splicing
from .reading.tracing import (
    emit,
    emit_all,
    emitted,
    to_graph,
    trace,
    where_leading,
    with_own_constants,
)
from .rewriting import by_block, by_node, marked, put, recomputing, replacing
from .running.caching import Slot, configuration, drop_traces_of_other_precision, shared_slot
from .running.compiling import Effort, compile_hastily, run_now
from .running.threads import Ledger, Pieces, runs_in_pieces, shared_sum
from .simplifying import simplified, without_repeats
from .trials import has_own_derivative, needs_host, tamed
