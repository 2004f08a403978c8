"""List the example configs, or copy them to a folder to edit.

Every command takes one as --config configs/NAME.yaml, wherever it runs. A file of your own at that
path comes first.

examples:
  evoxels-nn configs
  evoxels-nn configs --out my-configs
"""

from collections.abc import Sequence
from pathlib import Path

from evoxels_nn.cli.config import EXAMPLES
from evoxels_nn.cli.outputs import add_output_options, claim
from evoxels_nn.cli.parser import Parser
from evoxels_nn.fields.atomic import write_text
from evoxels_nn.fields.tables import as_text


def main(argv: Sequence[str]) -> int:
    parser = Parser("configs", __doc__)
    add_output_options(parser)
    options = parser.read(argv)
    texts = {
        path.relative_to(EXAMPLES).as_posix(): path.read_text(encoding="utf-8")
        for path in sorted(EXAMPLES.rglob("*.yaml"))
    }
    if options.out is None:
        summaries = {name: text.partition("\n")[0].lstrip("# ") for name, text in texts.items()}
        print(as_text([{"config": f"configs/{n}", "about": s} for n, s in summaries.items()]))
        return 0
    claim([Path(options.out, name) for name in texts], options)
    for name, text in texts.items():
        write_text(Path(options.out, name), text)
    print(f"The configs are in {options.out}.")
    return 0
