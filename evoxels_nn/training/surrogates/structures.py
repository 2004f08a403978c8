"""Random structures with a property's value and gradient, for `PropertyFit`.

Their file:

    /             attributes format="evoxels-nn/structures", version, recipe, symmetries
    /structures   (structure, 1, *space)
    /values       (structure,)
    /gradients    (structure, 1, *space): ∂ln(value)/∂φ times the number of voxels
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset
from tqdm.auto import tqdm

from evoxels_nn.errors import warn_of_inaccuracy
from evoxels_nn.fields import VoxelFields
from evoxels_nn.fields.atomic import atomic_path, check_writable
from evoxels_nn.fields.formats.containers.hdf5_output import new_hdf5
from evoxels_nn.fields.formats.stored import check_version
from evoxels_nn.inputs import as_count
from evoxels_nn.training import draws, settings
from evoxels_nn.training.batches.data import EpochSampler, ResumableData
from evoxels_nn.training.batches.loaders import HostLoader
from evoxels_nn.training.surrogates.labels import Labeller
from evoxels_nn.training.symmetries import Symmetries

FORMAT, VERSION = "evoxels-nn/structures", 1
_ARRAYS = ("structures", "values", "gradients")
_USUAL: list[dict[str, Any]] = [
    {"kind": "gaussian_field", "fraction": [0.3, 0.8], "length": [1.5, 4.0]},
    {"kind": "spheres", "fraction": [0.2, 0.7], "radius": [3, 9], "values": [1, 0]},
]
_MOST_BLOCKED = 20  # in a row


class Labelled(NamedTuple):
    structures: Tensor  # in half precision, like the gradients
    values: Tensor
    gradients: Tensor
    symmetries: Symmetries


class StructureData(ResumableData):
    """Draws structures, and has the layer of a `PropertyFit` label them. Blocked ones are redrawn.

    Training takes them mirrored and turned, in the ways that the layer is found not to notice.

    Args:
        shape: of each structure.
        count: how many there are.
        structures: the kinds, drawn in turn. Each is a `kind` of `enn.synthetic` with its
            arguments, where `[low, high]` is drawn uniformly and `values` replaces the labels; or
            an `image` to crop, with its `phase`. By default: blurred noise, and the space between
            spheres, at fractions from 0.3 to 0.8.
        path: an HDF5 file that keeps them for the next run.
        batch_size: the structures per batch and process.
        validation: the share held out for validation.
        test: the share held out for testing.
        seed: for the structures, their order and their augmentation.

    >>> crops = {"image": "scan.tif", "phase": 0}
    >>> data = enn.training.StructureData((32, 32, 32), structures=[crops], path="labels.h5")
    """

    def __init__(
        self,
        shape: Sequence[int],
        count: int = 2000,
        structures: list[dict[str, Any]] | None = None,
        path: str | Path | None = None,
        batch_size: int = 8,
        validation: float = 0.05,
        test: float = 0.1,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.shape = tuple(as_count("Each length in shape", n) for n in shape)
        self.count, self.batch_size = as_count("count", count), as_count("batch_size", batch_size)
        self.held = [max(round(s * count), 1) if s else 0 for s in (validation, test)]
        if min(validation, test) < 0 or sum(self.held) >= count:
            raise ValueError(f"validation and test leave none of {count} structures. Lower them.")
        self.structures = [structures] if isinstance(structures, Mapping) else structures or _USUAL
        self.path, self.seed = None if path is None else Path(path).expanduser(), seed
        self._labelled: tuple[str, Labelled] | None = None

    def prepare_data(self) -> None:
        if self.path is not None and not self.path.exists():  # on the first process alone
            self._get(self._module().surrogate.layer)

    def setup(self, stage: str) -> None:
        self.labelled = self._get(self._module().surrogate.layer)
        order = np.random.default_rng(self.seed).permutation(self.count)
        validation, test, train = np.split(order, np.cumsum(self.held))
        self.validation = _Samples(self.labelled, validation, None)
        self.test = _Samples(self.labelled, test, None)
        self.train = _Samples(self.labelled, train, self.seed)

    def _module(self) -> Any:
        module = self.trainer.lightning_module if self.trainer else None
        if not hasattr(module, "surrogate"):
            raise TypeError("StructureData gets its labels from a PropertyFit. Fit one on it.")
        return module

    def _get(self, layer: nn.Module) -> Labelled:
        recipe = self._recipe(layer)
        if self._labelled is None or self._labelled[0] != recipe:
            if self.path is not None and self.path.exists():
                found = _read(self.path, recipe)
            else:
                found = self._make(layer, recipe)
            self._labelled = recipe, found
        return self._labelled[1]

    def _recipe(self, layer: nn.Module) -> str:
        """All that the data depend on."""
        tensors = [x.cpu().double().numpy().tobytes() for x in layer.state_dict().values()]
        tensors += [x.numpy().tobytes() for x in self._scans().values()]
        made_by = [type(layer).__name__, settings.record(nn.Sequential(layer), ())]
        kinds = [{k: v for k, v in kind.items() if k != "image"} for kind in self.structures]
        own = {"shape": self.shape, "count": self.count, "seed": self.seed, "structures": kinds}
        digest = hashlib.sha256(b"".join(tensors)).hexdigest()
        return json.dumps(own | {"layer": made_by, "tensors or scans": digest}, sort_keys=True)

    def _scans(self) -> dict[int, Tensor]:
        return {k: _scan(**kind) for k, kind in enumerate(self.structures) if "image" in kind}

    def _make(self, layer: nn.Module, recipe: str) -> Labelled:
        if self.path is not None:
            check_writable(self.path, 4 * self.count * int(np.prod(self.shape)))
        scans, is_quiet = self._scans(), not (self.trainer and self.trainer.progress_bar_callback)
        numbers = tqdm(range(self.count), "Solving", unit="structure", disable=is_quiet)
        label = Labeller(layer, self.trainer.strategy.root_device if self.trainer else "cpu")
        rows = [self._one(label, number, scans) for number in numbers]
        structures, values, gradients = (torch.cat(column) for column in zip(*rows, strict=True))
        found = Labelled(structures, values, gradients, label.symmetries(structures[:2]))
        if self.path is not None:
            with atomic_path(self.path) as scratch, new_hdf5(scratch) as (file, _):
                file.attrs.update(format=FORMAT, version=VERSION, recipe=recipe)
                file.attrs["symmetries"] = found.symmetries.to_json()
                for name in _ARRAYS:
                    file.create_dataset(name, data=getattr(found, name).numpy(), compression="lzf")
        if label.doubts:
            warn_of_inaccuracy(
                f"The solver had doubts about {len(label.doubts)} of {self.count} labels, and the "
                f"network will inherit their error. The first: {label.doubts[0]}"
            )
        return found

    def _one(self, label: Labeller, number: int, scans: dict[int, Tensor]) -> tuple[Tensor, ...]:
        random, kind = np.random.default_rng([self.seed, number]), number % len(self.structures)
        for _ in range(_MOST_BLOCKED):
            if kind in scans:
                structure = draws.crop(scans[kind], self.shape, random)
            else:
                structure = draws.structure(self.structures[kind], self.shape, random)
            if found := label(structure.half()):
                return structure.half(), *found
        raise ValueError(
            f"{_MOST_BLOCKED} structures in a row of the kind {self.structures[kind]} have a "
            "property of 0 or infinity. Change their fraction or phase, so that they percolate."
        )

    def _loader(self, samples: "_Samples", **options: Any) -> Any:
        options["generator"] = torch.Generator()
        return HostLoader(samples, batch_size=self.batch_size, **options)

    def train_dataloader(self) -> Any:
        sampler = EpochSampler(self.train, self.trainer, self.seed, self._first_step)
        return self._loader(self.train, sampler=sampler)

    def val_dataloader(self) -> Any:
        return self._loader(self.validation) if len(self.validation) else []

    def test_dataloader(self) -> Any:
        if not len(self.test):
            raise ValueError("No structure is held out. Give test > 0.")
        return self._loader(self.test)

    predict_dataloader = test_dataloader


class _Samples(Dataset[dict[str, Any]]):
    """An index past the end means the same structure in a later epoch."""

    def __init__(self, labelled: Labelled, numbers: np.ndarray, augment_seed: int | None) -> None:
        self.labelled, self.numbers, self.augment_seed = labelled, numbers, augment_seed

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, key: int) -> dict[str, Any]:
        data, number = self.labelled, int(self.numbers[key % len(self)])
        fields = {"structure": data.structures[number], "gradient": data.gradients[number]}
        if self.augment_seed is not None:
            random = np.random.default_rng([self.augment_seed, key])
            move = data.symmetries.draw(data.structures.shape[2:], random)
            fields = {name: move(x) for name, x in fields.items()}
        fields = {name: x.float().contiguous() for name, x in fields.items()}
        return fields | {"value": data.values[number], "index": number}


def _scan(image: str | Path, phase: Any = None) -> Tensor:
    return VoxelFields.load(image).tensor(phase=phase, device="cpu")


def _read(path: Path, recipe: str) -> Labelled:
    foreign = ValueError(f"{path} exists, and is no file of structures. Choose another path.")
    if not h5py.is_hdf5(path):
        raise foreign
    with h5py.File(path, "r") as file:
        if str(file.attrs.get("format")) != FORMAT:
            raise foreign
        check_version(file.attrs["version"], VERSION)
        was, now = json.loads(file.attrs["recipe"]), json.loads(recipe)
        if changed := [name for name in now if was.get(name) != now[name]]:
            raise ValueError(
                f"{path} was made with another {changed[0]}. Delete it to make it anew, or choose "
                "another path."
            )
        structures, values, gradients = (torch.from_numpy(file[name][()]) for name in _ARRAYS)
        symmetries = Symmetries(**json.loads(file.attrs["symmetries"]))
    return Labelled(structures, values, gradients, symmetries)
