"""Rewrites the traced graph of a step that has complex spectra, before it is compiled.

An equation reads best with one `grid.filter` per term, and a scheme with one transform per stage.
Most of those transforms undo each other, and the compiler generates no code for complex numbers.
"""

from torch.fx import GraphModule

from evoxels_nn.backend.rewrite import nodes
from evoxels_nn.backend.rewrite.cancelling import cancel_transforms
from evoxels_nn.backend.rewrite.pairs import split_complex_numbers


def has_waves(module: GraphModule) -> bool:
    """Whether there is anything to gain, and every node stands for one lasting value."""
    graph = module.graph
    return any(map(nodes.is_to_waves, graph.nodes)) and not any(map(nodes.has_effect, graph.nodes))


def simplify(module: GraphModule) -> None:
    for rewrite in (nodes.merge_equal, cancel_transforms, split_complex_numbers, nodes.merge_equal):
        rewrite(module.graph)
        module.graph.eliminate_dead_code()
    module.recompile()
