"""Stiffness beside muGrid, and permeability beside two flow solvers.

Every contestant runs to 1e-4 of its own converged value. A peer is stopped with hindsight, and we
by our default `rtol`. lbmpy is under the GPL, so nothing here installs it; it runs if it is there.
"""

import importlib.util
import time
import warnings
from functools import partial

import numpy as np
import torch

import evoxels_nn as enn
from evoxels_nn.backend.kernels import native
from recipes.benchmarks.clock import rounded, timed
from recipes.benchmarks.memory import in_fresh_process, peak_of

ELECTRODE, ANODE, CATHODE = "sample:electrode", "sample:sofc_anode", "sample:nmc_cathode"
STIFFNESS_SIDES, FLOW_SIDE, GROWTH_SIDES, WHOLE = (64, 128), 62, (32, 128), 256
ACCURACY = 1e-4
PATIENCE = 60  # seconds for a flow solver


def _pores(file, side, device="cpu"):
    warnings.filterwarnings("ignore", "Pores are too narrow")
    return enn.VoxelFields.load(file, crop=[(0, side)] * 3).tensor(phase=0, device=device)


def _with_gradient(layer, x):
    """Seconds, the first entry, the iterations, and forward plus backward over forward."""
    seconds, solution = timed(partial(layer.solve, x.requires_grad_()))
    backward, _ = timed(solution.effective.sum().backward)
    first = solution.effective.flatten()[0].item()
    return seconds, first, solution.iterations.item(), rounded(1 + backward / seconds)


def _our_stiffness(side, device):
    return _with_gradient(
        enn.EffectiveStiffness(sides="periodic"), 1 - _pores(ELECTRODE, side, device)
    )


def _mugrid(side, rtol, loads=6):
    """Seconds and C₀₀, in float32 with full hexahedra."""
    import muGrid
    from muGrid.Preconditioners import make_reference_stiffness_preconditioner
    from muGrid.Solvers import conjugate_gradients

    solid, began = 1 - _pores(ELECTRODE, side)[0, 0].numpy(), time.perf_counter()
    operator, lame = muGrid.IsotropicStiffnessOperator3D((1, 1, 1)), (0.3 / 0.52, 1 / 2.6)
    engine = muGrid.FFTEngine(solid.shape, ghosts=1)
    material = [engine.real_space_field(name, dtype=np.float32) for name in ("lambda", "mu")]
    for field, value in zip(material, lame, strict=True):
        field.p[...] = value * solid
        engine.communicate_ghosts(field)
    u, force = (engine.real_space_field(name, (3,), np.float32) for name in ("u", "force"))
    reference = {"grid_spacing": (1, 1, 1), "lambda_ref": lame[0], "mu_ref": lame[1]}
    green = make_reference_stiffness_preconditioner(
        engine, nb_components=3, dtype=np.float32, element=muGrid.FEMElement.q1, **reference
    )

    def product(x, result):
        engine.communicate_ghosts(x)
        operator.apply(x, *material, result)

    stresses, raw = [], [field._cpp for field in material]
    for a, b in [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)][:loads]:
        strain = np.zeros((3, 3))
        strain[a, b] = strain[b, a] = 1 if a == b else 0.5
        operator.apply_macro_rhs(*raw, -strain.ravel(), force._cpp)
        u.p[...] = 0
        conjugate_gradients(
            engine.communicator, engine.real_space_collection, force, u, product, green, rtol=rtol
        )
        engine.communicate_ghosts(u)
        stresses.append(operator.average_stress(u._cpp, *raw, strain.ravel()))
    return time.perf_counter() - began, stresses[0][0] / solid.size


def _loosest_tolerance(side):
    exact = _mugrid(side, 1e-4, 1)[1]
    ladder = (1e-2, 5e-3, 3e-3, 2e-3, 1e-3, 5e-4)
    return next(r for r in ladder if abs(_mugrid(side, r, 1)[1] / exact - 1) < ACCURACY)


def _agree(ours, theirs, tolerance):
    if not abs(ours / theirs - 1) < tolerance:
        raise RuntimeError(f"The contestants' results differ: {ours} and {theirs}.")


def stiffness(device):
    """All six loads on the electrode's solid, as first calls."""
    native.library()
    rtol = in_fresh_process(_loosest_tolerance, STIFFNESS_SIDES[0])
    for side in STIFFNESS_SIDES:
        seconds, ours, iterations, both = in_fresh_process(_our_stiffness, side, device, cold=True)
        other, theirs = in_fresh_process(_mugrid, side, rtol)
        _agree(ours, theirs, 0.05)  # the elements differ
        yield {
            "side": side,
            "C00": {"ours": ours, "muGrid": theirs},
            "seconds": {"ours": rounded(seconds), "muGrid": rounded(other)},
            "speed-up": rounded(other / seconds),
            "iterations": iterations,
            "with gradient": both,
            "muGrid's rtol": rtol,
        }


def _since_near(trace):
    """Of (seconds, value): the time from which the value stayed near its last, and that last."""
    misses = [i for i, (_, value) in enumerate(trace) if abs(value / trace[-1][1] - 1) > ACCURACY]
    return trace[max(misses, default=-1) + 1][0], float(trace[-1][1])


def _settling(advance):
    began, trace = time.perf_counter(), []
    while time.perf_counter() - began < PATIENCE:
        value = advance()
        trace.append((time.perf_counter() - began, value))
        if (
            is_settled := len(trace) > 8
            and abs(trace[len(trace) * 3 // 4][1] / value - 1) < ACCURACY / 10
        ):
            break
    return *_since_near(trace), is_settled


def _lbmpy(rate):
    """Two relaxation times, without the seconds that it takes to generate its kernels."""
    import lbmpy
    import pystencils
    from lbmpy.boundaries import NoSlip
    from lbmpy.scenarios import create_fully_periodic_flow

    pores, force, viscosity = _pores(ANODE, FLOW_SIDE)[0, 0].numpy() > 0, 1e-6, (1 / rate - 0.5) / 3
    method = {
        "method": lbmpy.Method.TRT,
        "relaxation_rate": rate,
        "force_model": lbmpy.ForceModel.GUO,
    }
    config = pystencils.CreateKernelConfig()
    config.cpu.openmp.enable = True
    run = create_fully_periodic_flow(
        np.zeros((*pores.shape, 3)),
        lbm_config=lbmpy.LBMConfig(
            lbmpy.LBStencil(lbmpy.Stencil.D3Q19), force=(force, 0, 0), **method
        ),
        config=config,
    )
    walls = np.pad(~pores, 1, "wrap")
    run.boundary_handling.set_boundary(NoSlip(), mask_callback=lambda *_: walls)
    run.run(2)

    def advance():
        run.run(50)
        speed = np.ma.filled(run.velocity[:, :, :, 0], 0)[pores].sum() / pores.size
        return (speed / force - pores.mean()) * viscosity  # its output is a whole force ahead

    return _settling(advance)


def _peclet():
    from peclet import flow

    pores = _pores(ANODE, FLOW_SIDE)[0, 0].numpy()
    solver = flow.Solver(*pores.shape)
    for setting, value in {
        "rho": 1,
        "mu": 1,
        "dt": 6,
        "advection": False,
        "body_force": (1, 0, 0),
    }.items():
        getattr(solver, f"set_{setting}")(value)
    solver.set_solid(np.asfortranarray(pores - 0.5, float), cutcell_pressure=True)

    def advance():
        solver.step()
        return solver.get_u().mean()

    return _settling(advance)


def _flow_peers():
    rates = (0.6, 1.0, 1.5) if importlib.util.find_spec("lbmpy") else ()
    return {"peclet": _peclet} | {f"lbmpy, ω = {rate}": partial(_lbmpy, rate) for rate in rates}


def _our_flow(kind, file, side, device):
    return _with_gradient(kind(), _pores(file, side, device))


def permeability(device):
    """Along one axis of the anode. The peers are periodic, as is a third of our tensor."""
    native.library()
    solve = partial(in_fresh_process, _our_flow, cold=True)
    tensor, ours, *_ = solve(enn.PermeabilityTensor, ANODE, FLOW_SIDE, device)
    seconds, _, _, both = solve(enn.Permeability, ANODE, FLOW_SIDE, device)
    yield {
        "ours": ours,
        "seconds": rounded(seconds),
        "tensor": rounded(tensor),
        "with gradient": both,
    }
    for name, run in _flow_peers().items():
        other, theirs, is_settled = in_fresh_process(run)
        if is_settled:  # in pores of a few voxels, the walls' treatment decides much
            _agree(ours, theirs, 0.5)
        ratio = rounded(other / max(seconds, tensor / 3))
        yield {
            name: theirs,
            "seconds": rounded(other),
            "speed-up": ratio,
            "settled": bool(is_settled),
        }
    for file in (CATHODE, ELECTRODE):
        counts = [_our_flow(enn.Permeability, file, side, device)[2] for side in GROWTH_SIDES]
        yield {"scan": file, "iterations": dict(zip(GROWTH_SIDES, counts, strict=True))}


def _whole(layer, device):
    pores = _pores(ELECTRODE, WHOLE, device)
    x, found = 1 - pores if isinstance(layer, enn.EffectiveStiffness) else pores, []
    with torch.no_grad():
        seconds, peak = peak_of(lambda: found.append(layer.solve(x)), device)
    return {
        type(layer).__name__: found[0].effective.flatten()[0].item(),
        "seconds": rounded(seconds),
        "iterations": found[0].iterations.item(),
        "bytes per voxel": rounded(peak / x.numel()),
    }


def whole_electrode(device):
    """The stiffness is periodic, as beside muGrid."""
    native.library()
    for layer in (enn.Permeability(), enn.EffectiveStiffness(sides="periodic")):
        yield in_fresh_process(_whole, layer, device)
