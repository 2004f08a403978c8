"""Keeps the import paths of earlier releases working, in programs, configs and pickles."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

# From, to, and the modules that went there. "old:new" marks one that has a new name too.
_MOVES = """
grid                backend                    allocation:buffers bases
grid                backend.kernels            factorise native
grid                backend.transforms         portable transform
grid                backend.compile            rolls
steppers            backend.compile            backend:inductor compilation
backend             backend.kernels            clusters conduction elasticity factorise native
backend             backend.kernels            sparse toolchain
backend             backend.transforms         filtering portable spectra transform walls
backend             backend.compile            compilation costs graph_calls inductor replay rolls
backend             backend.compile            seeds
backend.distributed backend.compile            ordering
backend             backend                    surroundings:captured
backend.distributed backend                    locality
grid                distributed                partition slabs split_call
grid                grid.sparse                chunks slots
equations           equations.trials           keywords rehearsal:locality_check
steppers            steppers.checks            audit:probe doubts:diagnostics inspector:base monitor
steppers            steppers.checks            stability
properties          solvers                    solver:cg steady:implicit
properties.flow     solvers                    minres multigrid
properties          properties.geometry        chords contacts correlations morphology resolution
properties          properties.geometry        scatter thickness topology
training            training.fitting           experiment fit linearisation
training            training.fitting.optimisers   line_search marquardt
training            training.fitting           noise_in_starts nuisance observations shooting
training            training.fitting           uncertainty unknowns
training            training.fitting.diagnostics  verdict:identifiability
training            training.surrogates        labels property_fit structures surrogate
training            training.batches           data gaps loaders needs:spec splitting windows
fields.formats      fields.formats.pictures    imagej numbering ome palettes picture slices tiff
fields.formats      fields.formats.pictures    tiff_log tiff_pages tiff_tags
fields.formats      fields.formats.containers  dream3d ebsd hdf5 hdf5_output hdf5_tree itk matlab
fields.formats      fields.formats.containers  nexus npy ome_zarr
properties          properties                 fractions:sample solution:transport_solution
cli                 cli.commands               configs demo design doctor generate info measure
cli                 cli.commands               reconstruct samples simulate train
cli                 simulation                 history pace pictures problem
cli                 backend                    memory
"""
# A package's entry covers the modules inside it that have none of their own.
MOVED = {
    "evoxels_nn.backend.distributed": "evoxels_nn.distributed",
    "evoxels_nn.cli.measurement": "evoxels_nn.measurement",
    "evoxels_nn.grid.inputs": "evoxels_nn.inputs",
    "evoxels_nn.training.design": "evoxels_nn.design",
} | {
    f"evoxels_nn.{old}.{name.split(':')[0]}": f"evoxels_nn.{new}.{name.split(':')[-1]}"
    for old, new, *names in map(str.split, _MOVES.strip().splitlines())
    for name in names
}
RENAMED = {
    "Surroundings": "backend.captured.CapturedState",
    "Rehearsal": "distributed.slabs.TrialSlab",
    "Doubt": "equations.definition.Diagnostic",
    "Character": "steppers.checks.base.SchemeTraits",
    "Audit": "steppers.checks.probe.EquationProbe",
    "Lookout": "steppers.checks.monitor.StateSampler",
    "Sighting": "steppers.checks.monitor.StateSummary",
    "Solution": "properties.transport_solution.TransportSolution",
    "Flowing": "properties.flow.job.FlowJob",
    "Loading": "properties.elasticity.job.ElasticJob",
    "LawPlot": "training.fitting.diagnostics.law_plot.LawPlot",
    "Needs": "training.batches.spec.DataSpec",
    "Inventory": "training.fitting.unknowns.ParameterSet",
    "write_back": "training.fitting.fit.write_back",
    "_make_room_for_shifts": "training.fitting.fit._make_room_for_shifts",
}


def former_name(name: str) -> Any:
    """The `__getattr__` of a module from which a class has gone, or in which one has a new name."""
    if name not in RENAMED:
        raise AttributeError(f"This module of evoxels_nn has no attribute {name!r}")
    module, _, present = RENAMED[name].rpartition(".")
    return getattr(import_module(f"evoxels_nn.{module}"), present)


class _Importer:
    """Answers an old name with the module itself, or with a package that has the same exports."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if not name.startswith("evoxels_nn."):
            return None
        for old in sorted(MOVED, key=len, reverse=True):
            present = MOVED[old] + name[len(old) :]
            if f"{name}.".startswith(f"{old}.") and find_spec(present):
                return ModuleSpec(name, self, loader_state=present)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: ModuleType) -> None:
        assert placeholder.__spec__ is not None
        moved = import_module(placeholder.__spec__.loader_state)
        if hasattr(moved, "__path__"):
            public = {name: value for name, value in vars(moved).items() if name[0] != "_"}
            vars(placeholder).update(public, __all__=getattr(moved, "__all__", []), __path__=[])
        else:
            vars(moved).setdefault("__getattr__", former_name)
            sys.modules[placeholder.__name__] = moved


def install() -> None:
    sys.meta_path.append(_Importer())
