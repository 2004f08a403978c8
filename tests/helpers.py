"""References that share no code with the library, and small builders."""

import itertools
import os
import weakref
from functools import reduce

import numpy as np
import pytest
import torch
from hypothesis import settings
from scipy import sparse
from torch.utils._python_dispatch import TorchDispatchMode

import evoxels_nn as enn
from evoxels_nn.backend.compile import patches

SIDES = ("neumann", "face", "node")
AXIS_KINDS = ["periodic", *itertools.product(SIDES, SIDES)]


def rms(x):
    return float(torch.as_tensor(x).detach().double().square().mean().sqrt())


def noise(*shape, amplitude=0.05, **options):
    return 0.5 + amplitude * (2 * torch.rand(*shape, **options) - 1)


def radius_from_centre(n, ndim):
    x = torch.arange(n, dtype=torch.float64) + 0.5 - n / 2
    return sum(c**2 for c in torch.meshgrid(*[x] * ndim, indexing="ij")).sqrt()[None, None]


def profile(distance, epsilon=3.0):
    """The flat equilibrium interface: 1 where distance is positive."""
    return (1 + torch.tanh(1.5 * distance / epsilon)) / 2


def condition(kind, value):
    return enn.Neumann(value) if kind == "neumann" else enn.Dirichlet(value, at=kind)


def boundary(kinds, values=(0.7, -0.4)):
    return tuple(k if k == "periodic" else tuple(map(condition, k, values)) for k in kinds)


def dense_laplacian(shape, spacing, kinds, values=(0.7, -0.4)):
    """The matrix A and vector b with ∇²u = A u + b, assembled cell by cell."""
    size = int(np.prod(shape))
    matrix, offset = np.zeros((size, size)), np.zeros(size)
    for row, cell in enumerate(np.ndindex(*shape)):
        for (axis, h), side in itertools.product(enumerate(spacing), (0, 1)):
            other = list(cell)
            other[axis] += 2 * side - 1
            if kinds[axis] == "periodic" or 0 <= other[axis] < shape[axis]:
                matrix[row, np.ravel_multi_index(other, shape, mode="wrap")] += 1 / h**2
                matrix[row, row] -= 1 / h**2
            elif kinds[axis][side] == "neumann":
                offset[row] += values[side] / h
            else:
                distance = h / 2 if kinds[axis][side] == "face" else h
                matrix[row, row] -= 1 / (h * distance)
                offset[row] += values[side] / (h * distance)
    return matrix, offset


def conduction_matrix(conductivity, spacing=None, periodic=()):
    """The sparse ∇·(k∇·) with harmonic faces; axes not in `periodic` are closed."""
    index = np.arange(conductivity.size).reshape(conductivity.shape)
    k, parts = conductivity.ravel(), []
    for axis, h in enumerate(spacing or [1.0] * index.ndim):
        count = index.shape[axis] - (axis not in periodic)
        a, b = (np.take(i, range(count), axis).ravel() for i in (index, np.roll(index, -1, axis)))
        face = 2 * k[a] * k[b] / np.maximum(k[a] + k[b], 1e-300) / h**2
        entries = np.r_[face, face, -face, -face], (np.r_[a, b, a, b], np.r_[b, a, a, b])
        parts.append(sparse.coo_matrix(entries, shape=(k.size, k.size)))
    return reduce(lambda x, y: x + y, parts).tocsr()


def make_equation(name, shape=(6, 5), **options):
    """Each built-in equation with all of its terms switched on."""
    mask = 0.3 + 0.7 * torch.rand(1, 1, *shape, generator=torch.Generator().manual_seed(1))
    holed = mask * (mask > 0.45)
    pairs = torch.tensor([[0, 1.0, 0.8], [1.0, 0, 1.2], [0.8, 1.2, 0]])
    return {
        "CahnHilliard": lambda: enn.CahnHilliard(diffusivity=0.05, **options),
        "AllenCahn": lambda: enn.AllenCahn(curvature=0.5, driving_force=0.1, **options),
        "MultiPhaseField": lambda: enn.MultiPhaseField(
            3, gamma=pairs, mobility=pairs / 2, bulk_energies=[0.0, 0.1, 0.2], **options
        ),
        "ReactionDiffusion": lambda: enn.ReactionDiffusion(
            [1.0, 0.5], lambda u, t: torch.cos(t) - u.flip(1), lambda u: u + u**3 / 3, 2, **options
        ),
        "GrayScott": lambda: enn.GrayScott(**options),
        "SmoothedBoundary": lambda: enn.SmoothedBoundary(
            mask, flux=lambda c, t: 0.1 * (1 + t - c), source=0.05, **options
        ),
        "Wetting": lambda: enn.CahnHilliard(
            diffusivity=0.05, mask=holed, contact_angle=60.0, **options
        ),
        "MaskedAllenCahn": lambda: enn.AllenCahn(
            curvature=0.5, mask=holed, contact_angle=120.0, **options
        ),
        "Intercalation": lambda: enn.Intercalation(
            holed, lambda c, t: 0.01 * (1 - t), gradient_penalty=1.0, diffusivity=0.1, **options
        ),
        "GrainGrowth": lambda: enn.GrainGrowth(
            gamma=lambda a, b: 1 + 0.05 * (b - a), slots=3, **options
        ),
    }[name]()


EQUATIONS = [
    "CahnHilliard",
    "AllenCahn",
    "MultiPhaseField",
    "ReactionDiffusion",
    "GrayScott",
    "SmoothedBoundary",
]
LOCAL_EQUATIONS = ["Wetting", "MaskedAllenCahn", "Intercalation", "GrainGrowth"]  # not spectral


def state_for(pde, batch, shape=(6, 5), **options):
    u = noise(batch, pde.channels, *shape, amplitude=0.2, **options)
    if isinstance(pde, enn.GrainGrowth):  # each voxel lists three of four grains, in any order
        ids = torch.rand(batch, 4, *shape).argsort(1)[:, :3].to(u)
        return torch.cat([u[:, :3] / u[:, :3].sum(1, keepdim=True), ids], 1)
    return u / u.sum(1, keepdim=True) if isinstance(pde, enn.MultiPhaseField) else u


class Operations(TorchDispatchMode):
    """Notes the operators that run, other than views, and the most bytes their results hold."""

    def __init__(self):
        super().__init__()
        self.names, self.peak, self._live = [], 0, weakref.WeakSet()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.namespace == "evoxels_nn":  # look inside
            with self:
                return function._op_dk(torch.DispatchKey.CompositeExplicitAutograd, *args)
        result = function(*args, **(kwargs or {}))
        name = function.overloadpacket.__name__
        if not function.is_view or name == "lift_fresh":
            self.names.append(name)
        if not function.is_view and isinstance(result, torch.Tensor):
            self._live.add(result.untyped_storage())
            self.peak = max(self.peak, sum(storage.nbytes() for storage in self._live))
        return result


def peak_bytes(function, *arguments):
    with Operations() as operations:
        function(*arguments)
    return operations.peak


def examples(count):
    """Settings for a property test, which `EXAMPLES=3000 pytest …` runs at length."""
    return settings(max_examples=int(os.environ.get("EXAMPLES", count)))


def needs(patch):
    """For a test of what a patch of torch itself gives."""
    return pytest.mark.skipif(not patch.is_active, reason=f"needs the patch: {patch.name}")


def tracing_only(graph, inputs):
    """A backend that splits a graph into its two passes, and builds no C++."""
    with patches.DONATED_BUFFERS.applied():
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)


def stalked(random, shape):
    """A frame, and boxes that hang on it or on each other by stalks of one voxel."""
    depth = np.indices(shape).min(0)
    solid = depth < random.integers(1, 4)
    for _ in range(random.integers(1, 5)):
        low = random.integers(0, shape)
        high = random.integers(low + 1, np.add(shape, 1))
        solid[tuple(map(slice, np.maximum(low - 2, 0), high + 1))] = False
        solid[tuple(map(slice, low, high))] = True
        stalk, axis = list(random.integers(low, high)), random.integers(len(shape))
        stalk[axis] = slice(low[axis])
        solid[tuple(stalk)] = True
    return solid | (depth == 0)
