"""Takes out of a loop what changes from step to step but is the same in every run.

Such are discount factors, calendars and the day's slice of a table. XLA would fuse them into the
batch's loops, work them out again for each run, and often fail to vectorize those loops.
"""

from .._graph import Block, Flow, Graph, Node, Scan, Var, is_key, pruned, scans, walk_deep

_MOST_ELEMENTS = 2**20  # Of one variable over all steps.


def with_schedules(graph: Graph) -> Graph:
    """The same function. The graph's inputs are what differs between runs."""
    flow, block = Flow(graph.block), []
    changing = flow.after(graph.inputs)
    # An inner loop cannot be split, so if it differs between runs, all its results count as such.
    inner = [loop for loop in scans(graph.block) if loop not in graph.block]
    while more := {v for x in inner if changing & {*x.inputs} for v in x.outputs} - changing:
        changing |= flow.after(more)
    for node in graph.block:
        differs = not changing.isdisjoint(node.inputs)
        block += _split(node, changing) if isinstance(node, Scan) and differs else [node]
    return pruned(Graph(graph.inputs, block, graph.outputs))


def _split(loop: Scan, changing: set[Var]) -> Block:
    """A loop that makes the schedules, and then this one, which is handed them."""
    common = [node for node in loop.body if changing.isdisjoint(node.inputs)]
    if any("callback" in node.op for node in walk_deep(common)):
        return [loop]
    shared, sliced = (
        [p for p in pairs if p[0] not in changing] for pairs in (loop.shared, loop.sliced)
    )
    carries = [c for c in loop.carries if c.entering not in changing]
    by_step = Flow(common).after([inner for _, inner in sliced] + [c.entering for c in carries])
    makers = {var: node for node in common if isinstance(node, Node) for var in node.outputs}
    read = [var for node in loop.body if node not in common for var in node.inputs]

    def source(var: Var) -> Var:
        """A broadcast is cheaper to redo than to store."""
        widens = var in makers and makers[var].op == "broadcast_in_dim"
        return source(makers[var].inputs[0]) if widens else var

    wanted = [var for var in dict.fromkeys(map(source, read)) if var in by_step and var in makers]
    wanted = [var for var in wanted if var.size * loop.length <= _MOST_ELEMENTS and not is_key(var)]
    if not wanted:
        return [loop]
    first = loop.but(shared=shared, carries=carries, sliced=sliced, stacked=[], body=common)
    stacks, inputs = [first.stack(var) for var in wanted], list(dict.fromkeys(first.inputs))
    before: Block = []
    handed = zip(Graph(inputs, [first], stacks).inline(inputs, before), wanted, strict=True)
    body = [
        node.but(outputs=[var.twin() if var in wanted else var for var in node.outputs])
        if isinstance(node, Node)
        else node
        for node in loop.body
    ]
    return [*before, loop.but(sliced=[*loop.sliced, *handed], body=body)]
