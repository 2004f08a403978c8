import numpy as np
import pytest
import torch
from torch import nn

import evoxels_nn as enn

U = torch.full((2, 1, 4, 3), 0.5)
PDE = enn.CahnHilliard()
STEP = enn.IMEX(PDE, 1.0)

CASES = [
    (lambda: STEP(torch.rand(8, 8, 8)), r"expects \(batch, 1, \*space\).*u\[None, None\]"),
    (lambda: STEP(torch.rand(2, 3, 8, 8)), r"got \(2, 3, 8, 8\)"),
    (lambda: STEP(torch.rand(1, 1, 2, 2, 2, 2)), "At most 3 space axes"),
    (lambda: enn.GrayScott()(U), "Stack the 2 channels"),
    (lambda: STEP(U.long()), r"floating-point.*u\.float\(\)"),
    (lambda: STEP(np.zeros((1, 1, 4))), "torch.as_tensor"),
    (lambda: STEP(U[..., :0]), "empty shape"),
    (lambda: enn.IMEX(PDE, 0.0), "dt must be positive"),
    (lambda: enn.IMEX(PDE, torch.tensor(-1.0)), "dt must be positive"),
    (lambda: enn.IMEX(PDE, float("nan")), "dt holds NaN"),
    (lambda: STEP(U, dt=-1.0), "dt must be positive"),
    (lambda: STEP(U, dt=U), "one value per sample"),
    (lambda: enn.Rollout(STEP, 1)(U, dt=torch.tensor([1.0, -1e-3])), "dt must be positive"),
    (lambda: enn.IMEX(enn.CahnHilliard, 1.0), "instance of enn.Equation"),
    (lambda: enn.IMEX(PDE, 1.0, compiled="yes"), 'True, False or "auto"'),
    (lambda: enn.ETDRK(PDE, 1.0, order=3), "Choose from 1, 2, 4"),
    (lambda: enn.Adaptive(PDE, 1.0, "rk45"), "Choose from 'tsit5'"),
    (lambda: enn.CahnHilliard(spacing=-1.0), "spacing must be positive"),
    (lambda: enn.CahnHilliard(spacing=(1, 1, 1))(U), "3 entries but the input has 2"),
    (lambda: enn.CahnHilliard(epsilon=0), "epsilon must be positive"),
    (lambda: enn.CahnHilliard(diffusivity=-U), "diffusivity must be non-negative"),
    (lambda: enn.CahnHilliard(free_energy=1.0), "function of the state"),
    (lambda: STEP(U, diffusivity=None), "Give a number"),
    (lambda: STEP(U, diffusivity=torch.ones(3)), r"ambiguous.*shape \(2,\)"),
    (lambda: STEP(U, diffusivity=torch.ones(4, 3)), r"diffusivity\[None, None\]"),
    (lambda: STEP(U[:1], diffusivity=U), "does not fit"),
    (lambda: STEP(U, diffusivity=[1.0, 2.0]), "one number for each of the 1 channels"),
    (lambda: STEP(U, mobility=lambda u: torch.ones(5)), "result of the mobility law"),
    (lambda: STEP(U, difusivity=1.0), "no coefficient 'difusivity'.*diffusivity"),
    (lambda: enn.CahnHilliard(bc="dirichlet"), r"Unknown boundary.*Dirichlet\(value\)"),
    (lambda: enn.CahnHilliard(bc=(("periodic", "neumann"),)), "has no ends"),
    (lambda: enn.CahnHilliard(bc=("periodic",) * 3)(U), "bc has 3 entries"),
    (lambda: enn.CahnHilliard(bc=enn.Dirichlet(U))(U), "one cell thick"),
    (lambda: enn.Dirichlet(0.0, at="edge"), "Choose from 'face', 'node'"),
    (lambda: enn.Rollout(PDE, 3), "Wrap an equation"),
    (lambda: enn.Rollout(STEP, 0), "steps must be a whole number"),
    (lambda: enn.Rollout(STEP, 10, every=3), "multiple of every"),
    (lambda: enn.Rollout(nn.Identity(), 2, startup=1), "startup=0"),
    (lambda: enn.MultiPhaseField(2, gamma=[[0, 1], [2, 0]]), "not symmetric"),
    (lambda: enn.MultiPhaseField(2).from_labels(U), "label 0.5 does not belong"),
    (lambda: enn.SmoothedBoundary(255 * U), "mask runs from 0 to 1"),
    (lambda: enn.Equation(spaceing=2.0), "Did you mean 'spacing'"),
    (lambda: enn.Equation(dt=1.0), "name 'dt' is taken"),
]


@pytest.mark.parametrize(("call", "message"), CASES)
def test_the_error_names_the_cause_and_the_remedy(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
