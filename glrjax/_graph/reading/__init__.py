"""From a jaxpr to a graph: calls are inlined, and a few operations rewritten as plainer ones."""
