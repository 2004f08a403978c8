"""The public scans behind `sample:NAME`: their pinned sources, and where they are kept."""

import difflib
import glob
import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from evoxels_nn.backend.cache import cache_folder, can_write

PREFIX = "sample:"
VARIABLE = "EVOXELS_NN_DATA"
HOST = "https://raw.githubusercontent.com"
_PATIENCE = 30  # seconds without an answer


@dataclass(frozen=True)
class Sample:
    file: str
    about: str
    credit: str
    licence: str
    source: str  # the repository on GitHub, a commit, and the path in it
    sha256: str

    @property
    def name(self) -> str:
        return Path(self.file).stem

    @property
    def url(self) -> str:
        return f"{HOST}/{self.source}"

    def is_intact_at(self, path: Path) -> bool:
        return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == self.sha256


_SUPERRES = "amirDahari1/SuperRes/a0b192598316847bd290c43ba8c29d1cc6272345/data"
_DAHARI = "Dahari et al., doi:10.1002/aenm.202202407"
_LISTED = [
    Sample(
        "sofc_anode.tif",
        "a fuel-cell anode, 62³, with the labels 0, 1 and 2",
        _DAHARI,
        "MIT",
        f"{_SUPERRES}/SOFC_lr_input.tif",
        "5c77275f15c0ecc33d91149926a7411a49008dd8cf3c771de7103b1af2c5ff68",
    ),
    Sample(
        "nmc_cathode.tif",
        "a battery cathode, 128³, with the labels 0 and 1",
        _DAHARI,
        "MIT",
        f"{_SUPERRES}/NMC_lr_input.tif",
        "4d64452986d0de9beea24918fa98605dfd9445a9e4188c3a59b0cf4967ce7eae",
    ),
    Sample(
        "cathode_slice.tif",
        "a section of a cathode, 427², with the labels 0, 1 and 2",
        _DAHARI,
        "MIT",
        f"{_SUPERRES}/SEM_hr_input.tif",
        "4deaeb57d186d55a3904ff7c19af72386d4a4fc150f1ac075b3d09dd9e1a5c01",
    ),
    Sample(
        "electrode.tiff",
        "an electrode from a generative model, 256³: pore 0, NMC 85, binder 170",
        "Polaron, trained on Usseglio-Viretta et al. 2018; from tldr-group/taufactor",
        "MIT",
        "tldr-group/taufactor/fb6454851241247e780e20056845c94c42e4c4fd"
        "/docs/notebooks/electrode.tiff",
        "848a5afaa339cffa68ca75a4a7f3b72b3cd4efeeced91c8bad03bee2811da7a6",
    ),
    Sample(
        "sofc_slice.png",
        "a section of a fuel-cell anode, 2286 × 1326, with the labels 0, 128 and 255",
        "tldr-group/microstructure-inpainter",
        "MIT",
        "tldr-group/microstructure-inpainter/c101446785dcff5817085088c4ff71af39abd075"
        "/data/sofc.png",
        "a9b026086f9458acad965e01420516eb9cef13608ea78ab7732e4ba9aebc3e4b",
    ),
    Sample(
        "sandstone.npy",
        "a section of sandstone, 256², with the labels 0 and 1",
        "Li et al. 2018, doi:10.1038/s41598-018-31571-7; as resized in NEFM-TUDresden/MCRpy",
        "CC BY 4.0",
        "NEFM-TUDresden/MCRpy/08b51b7c3be4dd9336d0b45c542fe8a18904a00e"
        "/example_microstructures/sandstone_resized.npy",
        "6098034f56b695e1ccdf51698b7115c6a1975c29f6d910ba490117dab32f15a1",
    ),
]
SAMPLES = {sample.name: sample for sample in _LISTED}


def named(name: str) -> Sample:
    """The prefix and the suffix of its file may be given too."""
    bare = str(name).removeprefix(PREFIX).strip().lower()
    for sample in SAMPLES.values():
        if bare in (sample.name, sample.file):
            return sample
    close = difflib.get_close_matches(bare, SAMPLES, 1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    raise ValueError(f"There is no sample {bare!r}. {hint}Choose from {', '.join(SAMPLES)}.")


def is_sample(path: str | Path) -> bool:
    """A user's own file, or glob, may begin with the prefix too."""
    text = str(path)
    return text.startswith(PREFIX) and not os.path.exists(text) and not glob.has_magic(text)


def located(path: str | Path) -> Path:
    """The file that a path to read stands for: it may be `sample:NAME`, or begin with `~`."""
    return fetch(named(str(path))) if is_sample(path) else Path(path).expanduser()


def users_folder() -> Path | None:
    given = os.environ.get(VARIABLE)
    return Path(given).expanduser() if given else None


def place_of(sample: Sample) -> Path:
    """Where its file is, or else where a download would put it."""
    cached = cache_folder() / "samples" / sample.file
    if (folder := users_folder()) is None:
        return cached
    own = folder / sample.file
    return own if os.path.exists(own) or can_write(folder) else cached


def fetch(sample: Sample) -> Path:
    """The file, with its checksum verified. It is downloaded if it is not there."""
    path = place_of(sample)
    if sample.is_intact_at(path):
        return path
    if path.exists() and path.parent == users_folder():  # it may be the user's own work
        raise ValueError(
            f"{path} is not the sample {sample.name}: its checksum differs. Move it away, or put "
            f"{sample.url} in its place."
        )
    _download(sample, path)
    return path


def _download(sample: Sample, path: Path) -> None:
    """pooch gives the file its name only once the checksum is right."""
    import pooch
    import requests

    downloader = pooch.HTTPDownloader(timeout=_PATIENCE)
    try:
        pooch.retrieve(sample.url, sample.sha256, path.name, path.parent, downloader=downloader)
    except requests.HTTPError as error:
        raise _failure(sample, path, f"the server answered {error.response.status_code}") from None
    except requests.exceptions.ChunkedEncodingError:
        raise _failure(sample, path, "the download was cut off") from None
    except requests.RequestException as error:
        raise _failure(sample, path, f"there is no connection ({type(error).__name__})") from None
    except ValueError:
        raise _failure(sample, path, "the download has the wrong checksum") from None
    except OSError as error:
        raise _failure(sample, path, f"it cannot be written ({error.strerror or error})") from None


def _failure(sample: Sample, path: Path, cause: str) -> OSError:
    return OSError(
        f"Cannot fetch the sample {sample.name}: {cause}. Try again, or download {sample.url} "
        f"elsewhere and save it as {path}. {VARIABLE} can name another folder for {sample.file}."
    )
