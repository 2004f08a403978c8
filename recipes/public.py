"""The public methods and properties of the exported classes. A release promises to keep them."""

import inspect

# By the name of a class. Each of its subclasses that has such a member makes it public.
PUBLIC = {
    "Equation": "rhs symbol reaction_rate thermal_noise energy",
    "GrainGrowth": "fractions from_labels to_labels",
    "Intercalation": "voltage",
    "MultiPhaseField": "from_labels to_labels",
    "SmoothedBoundary": "to_concentration to_state",
    "Coefficients": "derivative faces peak",
    "Law": "derivative",
    "Faces": "map",
    "Grid": "bounded_by conserved_noise coordinates derivative divergence filter gradient harmonic "
    "inside integrate k2 laplacian mean no_flux norm peak poisson squared_gradient surface "
    "to_cells to_faces upwind wavevector white_noise",
    "Rollout": "frames",
    "Iterative": "solve",
    "Solution": "bulk concentration expansion flux poisson potential pressure shear strain "
    "strain_under stress stress_under velocity young",
    "Measurement": "export report to_dict",
    "ChordLengths": "distribution",
    "VolumeFraction": "uncertainty",
    "VoxelFields": "load load_split save save_split spacing tensor",
    "LiveView": "update",
    "Report": "plot",
    "Study": "order",
    "Task": "load_from_checkpoint setup train_dataloader",
    "ResumableData": "setup state_dict train_dataloader",
    "CoefficientFit": "check_uncertainty learned uncertainty",
    "Design": "run sample",
    "Reconstruction": "load run sample save",
    "Result": "met save",
}


def members(kind):
    """Those that we define for this class, by name."""
    names = {name for base in kind.__mro__ for name in PUBLIC.get(base.__name__, "").split()}
    found = {}
    for name in sorted(names & set(dir(kind))):
        member = getattr(kind, name)
        function = member.fget if isinstance(member, property) else member
        if inspect.isroutine(function) and function.__module__.startswith("evoxels_nn"):
            found[name] = member
    return found
