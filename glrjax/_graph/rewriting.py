"""The shapes that a pass over a graph takes. Each leaves the graph that it is given as it is."""

from collections.abc import Callable, Mapping

from .graph import Block, Graph, Node, Scan, While

_LONG_STEP = 48  # Operations.


def by_block(graph: Graph, rule: Callable[[Block], Block]) -> Graph:
    """With the rule applied to a copy of each block, the bodies of its loops first."""

    def visit(block: Block) -> Block:
        return rule([inside(node) for node in block])

    def inside(node: Node | Scan) -> Node | Scan:
        if isinstance(node, While):
            return node.with_parts(by_block(node.test, rule), by_block(node.body, rule))
        return node.but(body=visit(node.body)) if isinstance(node, Scan) else node

    return graph.but(block=visit(graph.block))


def by_node(graph: Graph, rule: Callable[[Node], Node | Block]) -> Graph:
    """With the rule's operations in place of each one."""

    def replaced(block: Block) -> Block:
        results = (rule(node) if isinstance(node, Node) else node for node in block)
        return [new for each in results for new in (each if isinstance(each, list) else [each])]

    return by_block(graph, replaced)


def replacing(graph: Graph, changes: Mapping[Node, Node]) -> Graph:
    return by_node(graph, lambda node: changes.get(node, node))


def marked(graph: Graph, smooth: bool) -> Graph:
    """With every operation assumed to be smooth, or none."""
    return by_block(graph, lambda block: [node.but(assumed_smooth=smooth) for node in block])


def recomputing(graph: Graph) -> Graph:
    """For a reverse pass through long steps. To store all their parts is slower, and far larger."""

    def rule(node: Node | Scan) -> Node | Scan:
        return node.but(recomputes=len(node.body) >= _LONG_STEP) if isinstance(node, Scan) else node

    return by_block(graph, lambda block: [*map(rule, block)])


def put(block: Block, old: Node | Scan, *new: Node | Scan) -> None:
    """In a block that is being built, put some operations in place of one."""
    position = block.index(old)
    block[position : position + 1] = new
