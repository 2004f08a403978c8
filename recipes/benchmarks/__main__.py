"""Runs benchmark suites, and writes one JSON file each and the figures."""

import argparse
import json
import os
import platform
import warnings
from pathlib import Path

import torch

from evoxels_nn.backend.compile.patches import STORED_KERNELS, given_up
from recipes.benchmarks import (
    accuracy,
    coarsening,
    electrodes,
    figures,
    grains,
    measurements,
    mechanics,
    memory,
    patches,
    portable,
    solvers,
    speed,
    transport,
    versions,
    waves,
)

SUITES = {
    "steps": speed.steps,
    "exponax": speed.exponax,
    "waves": waves.beside_exponax,
    "eager": speed.eager,
    "auto": speed.auto,
    "gradients": speed.gradients,
    "versions": versions.compare,
    "patches": patches.gains,
    "release": speed.since_release,
    "startup": speed.startup,
    "memory": memory.large_runs,
    "scaling": memory.scaling,
    "accuracy": accuracy.work_and_precision,
    "coarsening": coarsening.time_to_the_answer,
    "starts": coarsening.other_starts,
    "tsit5": accuracy.papers_problem,
    "transport": transport.first_calls,
    "measure": transport.commands,
    "impedance": electrodes.spectra,
    "report": electrodes.report,
    "stiffness": mechanics.stiffness,
    "permeability": mechanics.permeability,
    "electrode": mechanics.whole_electrode,
    "grains": grains.costs,
    "portable": portable.costs,
    "multigrid": solvers.transport,
    "algebraic": solvers.algebraic,
    "solids": solvers.mechanics,
    "solver-memory": solvers.memory,
    "steady": solvers.steady,
    "fits": measurements.clean_fits,
    "tables": measurements.tables,
}


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m recipes.benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"of {', '.join(SUITES)}; by default all")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()!r}; choose from {', '.join(SUITES)}")
    warnings.filterwarnings("ignore", "Diffrax not found|Torchinductor does not support")
    # Steps are timed as a long session has them. Stored code would check its first calls eagerly.
    given_up.add(STORED_KERNELS.name)
    arguments.out.mkdir(parents=True, exist_ok=True)
    machine = {"platform": platform.platform(), "cores": os.cpu_count(), "torch": torch.__version__}
    if arguments.device.startswith("cuda"):
        machine["gpu"] = torch.cuda.get_device_name(arguments.device)
    for name in arguments.suites or SUITES:
        rows = []
        for row in SUITES[name](arguments.device):
            print(name, json.dumps(row), flush=True)
            rows.append(row)
            record = {"machine": machine, "device": arguments.device, "rows": rows}
            (arguments.out / f"{name}.json").write_text(json.dumps(record, indent=1))
    figures.draw(arguments.out)


if __name__ == "__main__":
    main()
