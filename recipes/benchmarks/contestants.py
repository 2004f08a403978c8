"""The same problem in evoxels-nn and in its peers. Each contestant is a function from u to u."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

import evoxels_nn as enn

PERIODIC = ("periodic",) * 3
PEERS = ("evoxels eager", "evoxels compiled", "evoxels JAX")
STORING = "ours, checkpoint=False"
CHECKPOINTS = {"ours, checkpoint=auto": "auto", "ours, checkpoint=True": True}


class Case(NamedTuple):
    equation: str
    shape: tuple[int, ...]
    steps: int
    bc: tuple[str, ...] = PERIODIC
    batch: int = 1
    exponential: bool = False  # a first-order exponential step, in place of IMEX
    masked: bool = False  # in the pores of a random medium, with RKC
    learns: str = ""  # the coefficient to take a gradient by, in place of the start
    refinement: int = 1  # of the usual dt

    @property
    def dt(self):
        return (1.0 if self.equation == "CahnHilliard" else 0.5) / self.refinement

    def __str__(self):
        walls = f", {self.bc.count('neumann')} no-flux" if "neumann" in self.bc else ""
        extras = ", RKC in a mask" * self.masked + f", learning {self.learns}" * bool(self.learns)
        return f"{self.equation} {self.batch} × {self.shape}{walls}{extras}"


def start(case, device):
    """Smooth domains about 12 voxels wide, built in place."""
    if case.equation == "GrainGrowth":
        labels = enn.synthetic.voronoi(case.shape, math.prod(case.shape) // 16**3)
        return our_equation(case).from_labels(labels.tensor(device=device))
    u = torch.zeros(case.batch, 1, *case.shape, device=device)
    for axis, n in enumerate(case.shape):
        x = (torch.arange(n, device=device) + 0.5) * 2 * math.pi * max(round(n / 24), 1) / n
        u += (torch.cos(x) * (1 + 0.1 * axis)).view([-1] + [1] * (len(case.shape) - 1 - axis))
    u.tanh_().mul_(0.45).add_(0.5)
    if case.equation == "GrayScott":
        return torch.cat([u, (1 - u) / 2], 1)
    if case.equation == "MultiPhaseField":  # the two models agree where only two phases meet
        return torch.cat([u, 1 - u, 0 * u, 0 * u], 1)
    return u


def our_equation(case):
    options = {"phases": 4} if case.equation == "MultiPhaseField" else {}
    if case.masked:
        options["mask"] = enn.synthetic.gaussian_field(case.shape, 0.6).tensor()
    return getattr(enn, case.equation)(bc=case.bc[: len(case.shape)], **options)


def contestant(name, case, device):
    if name == "Tsit5":
        return enn.Adaptive(our_equation(case), case.steps * case.dt, compiled=True)
    if name.startswith("ours"):
        stepper = partial(enn.ETDRK, order=1) if case.exponential else enn.IMEX
        stepper = enn.RKC if case.masked or case.equation == "GrainGrowth" else stepper
        step = stepper(our_equation(case), case.dt, compiled=name != "ours eager").to(device)
        return enn.Rollout(
            step, case.steps, checkpoint={**CHECKPOINTS, STORING: False}.get(name, "auto")
        )
    return _IN_JAX.get(name, _evoxels_torch)(name, case, device)


def _peer_step(case, make_grid):
    from evoxels import VoxelFields, pdes
    from evoxels.timesteppers import PseudoSpectralIMEX

    shape = list(case.shape)
    if len(shape) == 2:  # it has only 3D grids, but takes a batch in place of channels
        shape.insert(0, 1)
    grid = make_grid(VoxelFields(tuple(shape), tuple(shape)).grid_info())
    pde = {
        "CahnHilliard": lambda: pdes.CahnHilliard(grid, bc=case.bc),
        "AllenCahn": lambda: pdes.TwoPhaseAllenCahn(grid, eps=3.0, curvature=1.0, bc=case.bc),
        "GrayScott": lambda: pdes.CoupledReactionDiffusion(grid),
        "MultiPhaseField": lambda: pdes.MultiPhaseAllenCahn(grid, bc=case.bc),
    }[case.equation]()
    return PseudoSpectralIMEX(pde, case.dt).step, shape


def _evoxels_torch(name, case, device):
    from evoxels.voxelgrid import VoxelGridTorch

    step, shape = _peer_step(case, lambda info: VoxelGridTorch(info, device=device))
    torch.set_default_device(None)  # its grid sets one, which slows every later call
    if name == "evoxels compiled":
        step = torch.compile(step, dynamic=False, recompile_limit=64)

    def run(u):
        v = u.reshape(-1, *shape)
        for _ in range(case.steps):
            v = step(0.0, v)
        return v.reshape(u.shape)

    return run


def _place(device):
    import jax

    return jax.devices("cpu" if device == "cpu" else "gpu")[0]


def _jitted(evolve, shape, device, with_gradient):
    import jax

    whole = jax.jit(jax.grad(lambda v: (evolve(v) ** 2).sum()) if with_gradient else evolve)

    def run(u):
        v = jax.device_put(jax.dlpack.from_dlpack(u.detach().reshape(-1, *shape)), _place(device))
        return torch.from_dlpack(whole(v).block_until_ready()).reshape(u.shape)

    return run


def _evoxels_jax(name, case, device, with_gradient=False):
    import jax
    from evoxels.voxelgrid import VoxelGridJax

    with jax.default_device(_place(device)):
        step, shape = _peer_step(case, VoxelGridJax)

    def evolve(v):
        return jax.lax.scan(lambda v, _: (step(0.0, v), None), v, length=case.steps)[0]

    return _jitted(evolve, shape, device, with_gradient)


def _exponax(name, case, device, with_gradient=False):
    import exponax
    import jax

    pde, side = our_equation(case), case.shape[0]
    rates = {"feed_rate": pde.feed, "kill_rate": pde.kill - pde.feed}
    rates |= {"diffusivity_1": pde.diffusivity_a, "diffusivity_2": pde.diffusivity_b}
    with jax.default_device(_place(device)):
        step = exponax.stepper.reaction.GrayScott(
            len(case.shape), side, side, case.dt, order=1, **rates
        )
    evolve = jax.vmap(exponax.repeat(step, case.steps))
    return _jitted(evolve, (2, *case.shape), device, with_gradient)


_IN_JAX = {"evoxels JAX": _evoxels_jax, "exponax": _exponax}


def gradient_contestant(name, case, device):
    """A function from u to the gradient of the final state's squared norm."""
    if name in _IN_JAX:
        return _IN_JAX[name](name, case, device, with_gradient=True)
    layer = contestant(name, case, device)

    def run(u):
        if case.learns:
            value = u.new_ones(()).requires_grad_()
            return torch.autograd.grad(layer(u, **{case.learns: value}).square().sum(), value)[0]
        u = u.detach().requires_grad_()
        return torch.autograd.grad(layer(u).square().sum(), u)[0]

    return run


def disagreement(results, baseline):
    """The largest difference from our result, as a share of how far that lies from `baseline`."""
    change = (results["ours"] - baseline).norm()
    worst = float(np.max([float((r - results["ours"]).norm() / change) for r in results.values()]))
    if not worst < 0.25:  # the schemes share their right-hand side, but not their symbol
        raise RuntimeError(f"The contestants' results differ by {worst:.0%} of the change.")
    return round(worst, 3)
