"""Hands a graph its uniforms as they are, where it would work them out from normal scores."""

from ..._graph import Block, Graph, Node, Scan, Var, primitives, pruned
from ..._inputs import UNIFORM_DRAW


def given_uniforms(graph: Graph, point: Var) -> Graph:
    """The graph with a last input more, Phi(point). It cannot be differentiated in `point`."""
    graph, twins = pruned(graph), {point: point.twin()}

    def rewritten(block: Block) -> Block:
        result: Block = []
        for node in block:
            if isinstance(node, Scan):
                for pairs in (node.shared, node.sliced):
                    twins.update({inner: inner.twin() for outer, inner in pairs if outer in twins})
                    pairs += [(twins[a], twins[b]) for a, b in pairs if a in twins]
                node = node.but(body=rewritten(node.body))
            elif node.op == UNIFORM_DRAW and node.inputs[0] in twins:
                node = Node.copy(twins[node.inputs[0]], node.outputs[0])
            elif node.op in primitives.SELECTIONS - {"gather"} and node.inputs[0] in twins:
                twins.update({var: var.twin() for var in node.outputs})
                inputs = [twins[node.inputs[0]], *node.inputs[1:]]
                outputs = [twins[var] for var in node.outputs]
                result.append(Node(node.op, node.params, inputs, outputs, node.apply))
            result.append(node)
        return result

    return pruned(Graph([*graph.inputs, twins[point]], rewritten(graph.block), graph.outputs))
