"""Runs `simulate` across two network namespaces, as two machines would, and compares the result.

python -m recipes.two_hosts

It needs root and iproute2. The two hosts are joined by one cable, and reach nothing else.
"""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import evoxels_nn as enn
from evoxels_nn.cli import main
from recipes.common import report

ADDRESSES, CABLE = ("192.0.2.1", "192.0.2.2"), "cable"  # set aside for documentation by RFC 5737


def _ip(*words):
    return subprocess.run(["ip", *words], check=True, stdout=subprocess.PIPE).stdout


@contextmanager
def hosts():
    names = [f"evoxels-nn-{os.getpid()}-{n}" for n in range(2)]
    with ExitStack() as stack:
        for name in names:
            _ip("netns", "add", name)
            stack.callback(_ip, "netns", "delete", name)
        _ip("-n", names[0], "link", "add", CABLE, "type", "veth", "peer", CABLE, "netns", names[1])
        for name, address in zip(names, ADDRESSES, strict=True):
            _ip("-n", name, "address", "add", f"{address}/30", "dev", CABLE)
            for link in (CABLE, "lo"):
                _ip("-n", name, "link", "set", link, "up")
        yield names


def _run_on(names, words):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    torchrun += [f"--master-addr={ADDRESSES[0]}", "--master-port=29500"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": CABLE, "OMP_NUM_THREADS": "1"}
    with ExitStack() as stack:
        jobs = []
        for rank, name in enumerate(names):
            command = ["ip", "netns", "exec", name, *torchrun, f"--node-rank={rank}"]
            jobs.append(subprocess.Popen([*command, "-m", "evoxels_nn", *words], env=environment))
            stack.callback(jobs[-1].terminate)
        if any(job.wait(timeout=600) for job in jobs):
            raise RuntimeError("A host has failed. Its error is above.")


def compare(side=64, steps=100):
    with tempfile.TemporaryDirectory() as folder, hosts() as names:
        scan, outs = Path(folder, "scan.h5"), [Path(folder, name) for name in ("two", "one")]
        enn.synthetic.gaussian_field((side,) * 3, 0.5, 3.0).save(scan)
        words = ["simulate", str(scan), "--phase=1", f"--steps={steps}", f"--every={steps}"]
        _run_on(names, [*words, f"--out={outs[0]}"])
        (cable,) = json.loads(_ip("-n", names[1], "-json", "-stats", "link", "show", CABLE))
        main([*words, f"--out={outs[1]}"])
        two, one = (enn.VoxelFields.load(out / "frames.h5")["u"] for out in outs)
    figures = {"largest difference": abs(two - one).max()}
    return report("two hosts", figures | {"MB sent by one": cable["stats64"]["tx"]["bytes"] / 1e6})


if __name__ == "__main__":
    compare()
