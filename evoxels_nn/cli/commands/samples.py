"""List the public scans that sample:NAME stands for, with their credits, or download them.

A command downloads a sample when it first needs it. Fetch them beforehand for the tests, or for a
machine without a network. They go to the folder that EVOXELS_NN_DATA names, or else to the cache.

examples:
  evoxels-nn samples
  evoxels-nn samples sofc_anode --fetch
"""

from collections.abc import Sequence

from evoxels_nn.cli import images
from evoxels_nn.cli.parser import Parser
from evoxels_nn.fields import samples


def main(argv: Sequence[str]) -> int:
    parser = Parser("samples", __doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default all")
    parser.add_argument("--fetch", action="store_true", help="download those that are missing")
    options = parser.read(argv)
    for sample in [samples.named(name) for name in options.names or samples.SAMPLES]:
        if options.fetch:
            samples.fetch(sample)
        print(f"{samples.PREFIX}{sample.name}")
        credit = f"{sample.credit} ({sample.licence})"
        images.show({"  is": sample.about, "  credit": credit, "  file": _state_of(sample)})
    return 0


def _state_of(sample: samples.Sample) -> str:
    path = samples.place_of(sample)
    if sample.is_intact_at(path):
        return str(path)
    return f"{path} ({'damaged' if path.exists() else 'not fetched yet'})"
