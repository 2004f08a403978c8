"""Keeps a graph's exchanges in order. Inductor may sort slabs of two thicknesses differently."""

import torch
from torch.fx import GraphModule, Node


def chain_exchanges(module: GraphModule) -> None:
    """Make each depend on the one before, and drop those that repeat an earlier one."""
    graph = module.graph
    if not any(map(_is_exchange, graph.nodes)):
        return
    _merge_equal_nodes(graph)
    previous: Node | None = None
    following: set[Node] = set()  # the nodes that depend on it
    for node in graph.nodes:
        follows = any(source in following for source in node.all_input_nodes)
        if _is_exchange(node):
            if not follows:  # otherwise, naming it would only keep its memory for longer
                node.args = (*node.args[:6], previous)
            previous, following = node, {node}
        elif follows:
            following.add(node)
    module.recompile()


def refuse_exchanges(module: GraphModule) -> None:
    """For a torch whose compiler offers no place at which to chain them."""
    graphs = [part.graph for part in module.modules() if isinstance(part, GraphModule)]
    if any(_is_exchange(node) for graph in graphs for node in graph.nodes):
        raise RuntimeError("This torch cannot compile for a split volume. Pass compiled=False.")


def _is_exchange(node: Node) -> bool:
    return str(node.target).startswith("evoxels_nn.exchange")


def _merge_equal_nodes(graph: torch.fx.Graph) -> None:
    """Of exchanges and of the views that they send."""
    first: dict[str, Node] = {}
    for node in list(graph.nodes):
        if _is_exchange(node) or node.target is torch.ops.aten.slice.Tensor:
            earlier = first.setdefault(repr((node.target, node.args, node.kwargs)), node)
            if earlier is not node and not any(user.op == "output" for user in node.users):
                node.replace_all_uses_with(earlier)
                graph.erase_node(node)
