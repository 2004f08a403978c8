"""Writes the public layouts, as their own loaders read them."""

import h5py
import numpy as np

TIMES = (100 + 0.01 * np.arange(6)).astype("f4")  # whose differences are uneven in float32


def _store(group, name, values, **attributes):
    group[name] = values
    group[name].attrs.update(attributes)


def write_well(path, scalars, vector=None, walls=False):
    """`scalars` has arrays `(trajectory, time, x, y)`, and `vector` one more axis."""
    count, _, *space = next(iter(scalars.values())).shape
    always = {"sample_varying": True, "time_varying": True, "dim_varying": [True, True]}
    never = {"sample_varying": False, "time_varying": False}
    with h5py.File(path, "w") as file:
        file.attrs.update(dataset_name="test", grid_type="cartesian", simulation_parameters=["F"])
        file.attrs.update(n_spatial_dims=2, n_trajectories=count, F=0.25)
        groups = (
            "dimensions",
            "boundary_conditions",
            "scalars",
            "t0_fields",
            "t1_fields",
            "t2_fields",
        )
        axes, edges, numbers, t0, t1, t2 = map(file.create_group, groups)
        axes.attrs["spatial_dims"] = ["x", "y"]
        _store(axes, "time", TIMES, **never)
        for axis, n in zip("xy", space, strict=True):
            _store(axes, axis, 0.5 * np.arange(n, dtype="f4"), **never)
            edge, kind = edges.create_group(axis), "WALL" if walls and axis == "y" else "PERIODIC"
            edge.attrs.update(associated_dims=[axis], associated_fields=[], bc_type=kind, **never)
            edge["mask"] = np.isin(np.arange(n), [0, n - 1])
        _store(numbers, "F", np.float32(0.25), **never)
        _store(numbers, "k", np.arange(count, dtype="f4"), **never | {"sample_varying": True})
        for name, values in scalars.items():
            _store(t0, name, values, **always)
        ramp = np.arange(space[0], dtype="f4")[:, None]
        _store(t0, "depth", ramp, **never, dim_varying=[True, False])
        if vector is not None:
            _store(t1, "velocity", vector, **always)
        for group, names in ((numbers, "Fk"), (t0, [*scalars, "depth"]), (t1, t1), (t2, [])):
            group.attrs["field_names"] = list(names)


def write_pdebench_arrays(path, fields):
    """Each field is `(trajectory, time, *space)`."""
    with h5py.File(path, "w") as file:
        file.update(fields)
        for axis, n in zip("xyz", next(iter(fields.values())).shape[2:], strict=False):
            file[f"{axis}-coordinate"] = 0.5 * np.arange(n, dtype="f4")
        file["t-coordinate"] = np.append(TIMES, TIMES[-1] + np.float32(0.01))
        file.attrs["Nu"] = 0.25


def write_pdebench_groups(path, frames):
    """`frames` is `(trajectory, time, x, y, channels)`."""
    with h5py.File(path, "w") as file:
        for number, one in enumerate(frames):
            file[f"{number:04d}/data"], file[f"{number:04d}/grid/t"] = one, TIMES
            for axis, n in zip("xy", one.shape[1:], strict=False):
                file[f"{number:04d}/grid/{axis}"] = 0.5 * np.arange(n, dtype="f4")


def write_pdebench_flow(path, frames):
    """`frames` is `(trajectory, time, x, y, 3)`."""
    with h5py.File(path, "w") as file:
        file.update(
            velocity=frames[..., :2], particles=frames[..., 2:], force=frames[:, 0, ..., :2]
        )
        file["t"] = np.tile(TIMES, (len(frames), 1))
