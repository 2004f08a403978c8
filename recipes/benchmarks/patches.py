"""What each patch of torch gains: the time of a compiled step without it, over that with it."""

import sys

from evoxels_nn.backend.compile import patches
from recipes.benchmarks.contestants import Case
from recipes.benchmarks.versions import take_turns

CASES = [
    (Case("GrayScott", (64, 64), 400, exponential=True), False),
    (Case("GrayScott", (64, 64), 400, exponential=True), True),
    (Case("CahnHilliard", (64,) * 3, 20), True),
    (Case("CahnHilliard", (256,) * 3, 3), False),
]


def gains(device, laps=11):
    names = [patch.name for patch in patches.PATCHES]
    worker = [sys.executable, "-m", take_turns.__module__]
    commands = [worker, *([*worker, name] for name in names)]
    for row in take_turns(commands, CASES, device, laps):
        without = dict(zip(names, row["ratio"][1:], strict=True))
        yield {"case": row["case"], "ms per step": row["ms per step"][0], "without": without}
