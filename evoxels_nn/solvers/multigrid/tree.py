"""A proved bound on r·A⁻¹r, which is by how much a dissipation exceeds its minimum.

Take a spanning tree that is rooted in the ground. It has fewer links, so its matrix lies below A.
So r·A⁻¹r ≤ Σ f²/w over its links, where f is the sum of r over the nodes that hang on a link.
"""

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.solvers.multigrid.graphs import Lattice, clusters_of


class SpanningTree:
    """Built on the host. It prefers heavy links, and among similar ones the short way to ground."""

    def __init__(self, lattice: Lattice) -> None:
        self._shape = lattice.like.shape[:2]
        device = lattice.like.device
        order, parents, weights = _grown(*_links_with_ground(lattice), len(lattice.ground))
        starts, stops = _subtrees(order, parents)
        nodes = order[1:]
        self._nodes = torch.from_numpy(nodes).to(device)
        self._starts = torch.from_numpy(starts[nodes] - 1).to(device)
        self._stops = torch.from_numpy(stops[nodes] - 1).to(device)
        self._resistances = torch.from_numpy(1 / weights[nodes]).to(lattice.like)

    def bound(self, residual: Tensor) -> Tensor:
        """Per voxel, `(batch, channels)`. Depth first, a subtree is a run, and f a difference."""
        running = residual.new_zeros(len(self._nodes) + 1, dtype=torch.float64)
        running[1:][self._starts] = residual.flatten()[self._nodes].double()
        running.cumsum_(0)
        heat = (running[self._stops] - running[self._starts]).square_().mul_(self._resistances)
        each = heat.new_zeros(residual.numel()).index_copy_(0, self._nodes, heat)
        return each.view(*self._shape, -1).mean(2)


def _links_with_ground(lattice: Lattice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ground is one more node. A floating cluster is tied to it at no cost, at one node."""
    ground = lattice.ground.clone()
    parts = [[part.cpu().numpy() for part in links] for links in lattice.each_links()]
    clusters = clusters_of(lattice)
    nodes = torch.arange(len(ground), device=ground.device)
    firsts = torch.full_like(nodes, len(nodes)).scatter_reduce_(0, clusters, nodes, "amin")
    floats = torch.zeros_like(ground).index_add_(0, clusters, ground) == 0
    ground[firsts[floats & (torch.bincount(clusters, minlength=len(nodes)) > 1)]] = torch.inf
    tied = ground.nonzero()[:, 0].cpu().numpy()
    parts.append([tied, np.full_like(tied, len(ground)), ground.cpu().numpy()[tied]])
    first, second, weights = map(np.concatenate, zip(*parts, strict=True))
    return first.astype(np.int32), second.astype(np.int32), weights


def _grown(
    first: np.ndarray, second: np.ndarray, weights: np.ndarray, root: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes with parents first; and for each its parent, and the weight of the link to it."""
    from scipy.sparse import csgraph, csr_array

    size = root + 1
    ends = np.minimum(first, second), np.maximum(first, second)
    graph = csr_array((weights.astype(float), ends), (size, size))
    distance = np.zeros(size)
    reached = csgraph.breadth_first_order(graph, root, False, False)
    distance[reached] = np.arange(len(reached))
    costs = graph.tocoo()
    grades = np.floor(np.log2(costs.data.clip(max=1e300)) / 2 + 0.25)
    nearer = np.minimum(distance[costs.row], distance[costs.col])
    costs.data = (grades.max(initial=0) - grades) * size + nearer + 1
    tree = csgraph.minimum_spanning_tree(costs)
    order, parents = csgraph.breadth_first_order(tree, root, False)
    nodes, links = order[1:], np.ones(size)
    if len(nodes):
        links[nodes] = graph[np.minimum(nodes, parents[nodes]), np.maximum(nodes, parents[nodes])]
    return order.astype(np.int64), parents, links


def _subtrees(order: np.ndarray, parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each node's subtree starts and stops in the order of a walk that goes depth first."""
    from scipy.sparse import csgraph, csr_array

    nodes, size = order[1:], len(parents)
    places = []
    # The second walk takes siblings in the opposite order. Read backwards, it ends each subtree.
    for names in (np.arange(size), np.arange(size)[::-1]):
        tree = csr_array((np.ones(len(nodes)), (names[parents[nodes]], names[nodes])), (size, size))
        tree.sort_indices()
        walk = names[csgraph.depth_first_order(tree, names[order[0]], True, False)]
        places.append(np.zeros(size, np.int64))
        places[-1][walk] = np.arange(len(walk))
    depths, ancestors = np.zeros(size, np.int64), np.full(size, order[0])
    depths[nodes], ancestors[nodes] = 1, parents[nodes]
    while (ancestors != order[0]).any():
        depths, ancestors = depths + depths[ancestors], ancestors[ancestors]
    return places[0], len(order) - places[1] + depths
