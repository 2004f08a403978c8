"""Our steppers beside torchode's Tsit5 on the paper's problem: Cahn–Hilliard from noise."""

from functools import partial

import torch

import evoxels_nn as enn
from recipes.benchmarks.clock import race, rounded, timed

PATIENCE = 600  # seconds


def _noise(side, device):
    return enn.synthetic.noise((side,) * 3, seed=0).tensor(device=device)


def _tsit5(duration, rtol=1e-4):
    pde = enn.CahnHilliard()
    return enn.Adaptive(pde, duration, rtol=rtol, atol=rtol / 100, max_steps=10**6, compiled=True)


def rms(x):
    return rounded(float(x.square().mean().sqrt()))


@torch.no_grad()
def work_and_precision(device):
    """Error against time at 32³ to t = 20."""
    u, pde, duration = _noise(32, device), enn.CahnHilliard(), 20
    reference = enn.Rollout(enn.RungeKutta(pde, 0.005, compiled=True), 200 * duration)(u.double())
    schemes = {
        "IMEX": enn.IMEX,
        "ETDRK2": partial(enn.ETDRK, order=2),
        "ETDRK4": partial(enn.ETDRK, order=4),
        "RKC2": enn.RKC,
    }
    layers = {("Tsit5", f"rtol={rtol:g}"): _tsit5(duration, rtol) for rtol in (1e-2, 1e-4)}
    for name, scheme in schemes.items():
        for per_unit in (1, 4, 16, 64):
            step = scheme(pde, 1 / per_unit, compiled=True)
            layers[name, f"dt=1/{per_unit}"] = enn.Rollout(step, duration * per_unit, startup=4)
    medians, _, results = race({key: partial(layer, u) for key, layer in layers.items()}, 1)
    for key, result in results.items():
        error, seconds = rms(result - reference), rounded(medians[key])
        yield {"scheme": key[0], "setting": key[1], "seconds": seconds, "rms error": error}


@torch.no_grad()
def papers_problem(device):
    """To t = 1000, at the largest size for which a short trial says that Tsit5 will finish."""
    chosen = None
    for side in (16, 24, 32, 40, 48, 64, 96, 128, 192, 256):
        trial = race({"trial": partial(_tsit5(4.0), _noise(side, device))}, 1)[0]["trial"]
        yield {"side": side, "Tsit5 projected s": rounded(250 * trial)}
        if 250 * trial > PATIENCE:
            break
        chosen = side
    if chosen is None:
        return
    u, pde = _noise(chosen, device), enn.CahnHilliard()
    ours = enn.Rollout(enn.IMEX(pde, 1.0, compiled=True), 1000)
    medians, _, results = race({"ours": partial(ours, u)}, 3)
    seconds, theirs = timed(partial(_tsit5(1000.0), u))
    yield {
        "side": chosen,
        "Tsit5 s": rounded(seconds),
        "IMEX s": rounded(medians["ours"]),
        "speed-up": rounded(seconds / medians["ours"]),
        "rms difference": rms(results["ours"] - theirs),
        "energy ratio": rounded(float(pde.energy(results["ours"]) / pde.energy(theirs))),
    }
