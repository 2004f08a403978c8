"""Equations written with `grid.filter`, beside exponax's own spectral steppers."""

from functools import partial
from itertools import product

import numpy as np
import torch

import evoxels_nn as enn
from recipes.benchmarks.clock import race, rounded
from recipes.waves import KdV, KuramotoSivashinsky, soliton


class AxisByAxis(KuramotoSivashinsky):
    """In 2D, exponax leaves the mixed derivative out of ∇⁴."""

    def symbol(self, u, grid, c):
        return sum(k**2 - k**4 for k in grid.wavevector)


BATCH, LENGTH, DT, STEPS = 32, 60.0, 0.005, 1000
CASES = [
    *product((KuramotoSivashinsky, KdV), [(256,), (1024,)], (2, 4)),
    (KuramotoSivashinsky, (512,), 2),
    (AxisByAxis, (64, 64), 2),
]


def _solitons(n, t):
    speeds = torch.linspace(0.5, 1.5, BATCH).tolist()
    return torch.cat([soliton(n, LENGTH, t, speed) for speed in speeds])


def _start(kind, shape, dtype):
    if kind is KdV:
        return _solitons(shape[0], 0.0).to(dtype)
    axes = torch.meshgrid(
        *[torch.arange(n).double() * 2 * torch.pi / n for n in shape], indexing="ij"
    )
    phases = torch.arange(BATCH).view(-1, 1, *[1] * len(shape))
    return (torch.cos(3 * axes[0] + phases) * (1 + torch.sin(2 * axes[-1]))).to(dtype)


def _exponax(kind, shape, order, steps, u):
    import exponax
    import jax

    jax.config.update("jax_enable_x64", u.dtype == torch.float64)
    box = len(shape), LENGTH, shape[0], DT
    options = {"order": order, "single_channel": True, "conservative": True}
    options |= {"dealiasing_fraction": 1.0}  # as ours
    if kind is KdV:
        options |= {"convection_scale": 6.0, "hyper_diffusivity": 0.0}
        step = exponax.stepper.KortewegDeVries(*box, **options)
    else:
        step = exponax.stepper.KuramotoSivashinskyConservative(*box, **options)
    evolve, start = (
        jax.jit(jax.vmap(exponax.repeat(step, steps))),
        jax.numpy.asarray(u.cpu().numpy()),
    )
    return lambda: torch.from_numpy(np.array(evolve(start)))


@torch.no_grad()
def beside_exponax(device):
    for dtype, (kind, shape, order) in product((torch.float32, torch.float64), CASES):
        u, steps = _start(kind, shape, dtype).to(device), STEPS if len(shape) == 1 else STEPS // 10
        step = enn.ETDRK(kind(spacing=LENGTH / shape[0]), DT, order, compiled=True)
        ours = partial(enn.Rollout(step, steps), u)
        medians, _, ends = race(
            {"ours": ours, "exponax": _exponax(kind, shape, order, steps, u)}, 7
        )
        reference = _solitons(shape[0], steps * DT) if kind is KdV else ends.pop("exponax")
        gaps = {
            name: (end.cpu() - reference).abs().max() / reference.abs().max()
            for name, end in ends.items()
        }
        yield {
            "case": f"{kind.__name__} {shape}, order {order}, {dtype}",
            "microseconds per step": {
                name: rounded(1e6 * s / steps) for name, s in medians.items()
            },
            "speed-up": rounded(medians["exponax"] / medians["ours"]),
            "error" if kind is KdV else "disagreement": {
                n: rounded(float(x)) for n, x in gaps.items()
            },
        }
