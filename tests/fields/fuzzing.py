"""Feeds damaged files to the parsers that are our own. Run as a script, it fuzzes with atheris:

ulimit -v 12000000; python -m tests.fields.fuzzing .vti CORPUS_FOLDER -max_total_time=180
"""

import lzma
import sys
import tempfile
import warnings
import zlib
from pathlib import Path

import imagecodecs

import evoxels_nn as enn
from tests.fields.forms import FORMS, saved

SUFFIXES = (".am", ".mha", ".nrrd", ".pvd", ".vti", ".vtk")
# What a decoder or a conversion to a number says of bad bytes. Any other cause is a fault of ours.
EXPECTED = (type(None), ValueError, OSError, zlib.error, lzma.LZMAError, imagecodecs.Lz4Error)


def seeds(suffix, folder):
    """Files beside them, such as the frames of a .pvd, stay in `folder`."""
    forms = [form for form, (name, _) in FORMS.items() if name.endswith(suffix)]
    return [saved(form, folder)[0].read_bytes() for form in forms]


def is_read(path, data):
    path.write_bytes(data)
    try:
        with warnings.catch_warnings(action="ignore"):
            enn.VoxelFields.load(path, max_bytes=2**22)
    except ValueError as error:
        cause = error.__cause__
        is_expected = isinstance(cause, EXPECTED) or path.suffix == ".nrrd"  # pynrrd's own header
        if not (str(error).startswith(f"Cannot read {path}") and is_expected):
            raise
        return False
    return True


if __name__ == "__main__":
    import atheris

    suffix, corpus, *flags = sys.argv[1:]
    Path(corpus).mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        for number, seed in enumerate(seeds(suffix, Path(folder))):
            Path(corpus, str(number)).write_bytes(seed)
        for name, module in list(sys.modules.items()):
            for value in vars(module).values() if name.startswith("evoxels_nn.fields.") else ():
                members = vars(value).values() if isinstance(value, type) else [value]
                for member in (getattr(member, "__wrapped__", member) for member in members):
                    if getattr(member, "__module__", None) == name and hasattr(member, "__code__"):
                        atheris.instrument_func(member)
        atheris.Setup(
            [sys.argv[0], corpus, *flags], lambda data: is_read(Path(folder, f"f{suffix}"), data)
        )
        atheris.Fuzz()
