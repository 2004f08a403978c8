"""Runs functions of the test modules on several ranks, which stay alive between tests."""

import importlib.util
import os
import socket
import subprocess
import sys
import tempfile
import traceback
import warnings
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import torch
from torch import distributed as dist
from torch import multiprocessing

import evoxels_nn as enn
from evoxels_nn.backend.compile import costs
from evoxels_nn.distributed import meshes

SECONDS = int(os.environ.get("RANK_SECONDS", 240))  # after which a test counts as hanging


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def environment(rank, count, port):
    """As torchrun sets it, and on this machine alone."""
    numbers = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": count, "MASTER_PORT": port}
    numbers |= {"LOCAL_WORLD_SIZE": count, "GROUP_RANK": 0, "OMP_NUM_THREADS": 1}
    places = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}
    return places | {name: str(number) for name, number in numbers.items()}


def launch(count, *words, **variables):
    """Run Python on so many new ranks, and give the exit status and the errors of each."""
    port, root = free_port(), Path(__file__).parents[2]
    with ExitStack() as stack:
        logs = [stack.enter_context(tempfile.TemporaryFile("w+")) for _ in range(count)]
        jobs = []
        for rank, log in enumerate(logs):
            its = os.environ | environment(rank, count, port) | variables
            options = {"env": its, "cwd": root, "stdout": subprocess.DEVNULL, "stderr": log}
            jobs.append(subprocess.Popen([sys.executable, *words], **options))
            stack.callback(jobs[-1].kill)
        statuses = [job.wait(SECONDS) for job in jobs]
        for log in logs:
            log.seek(0)
        return [(status, log.read()) for status, log in zip(statuses, logs, strict=True)]


@cache
def _module(path):
    spec = importlib.util.spec_from_file_location(os.path.basename(path)[:-3], path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _serve(rank, count, port, pipe):
    os.environ.update(environment(rank, count, port))
    torch.set_num_threads(1)
    costs.BREAK_EVEN = float("inf")
    meshes.whole_job()
    while job := pipe.recv():
        path, name, arguments = job
        torch.manual_seed(0)
        try:
            with warnings.catch_warnings(action="error", category=enn.AccuracyWarning):
                pipe.send((True, getattr(_module(path), name)(*arguments)))
        except BaseException:
            pipe.send((False, f"On rank {rank}:\n{traceback.format_exc()}"))


class Ranks:
    """`ranks(function, *arguments)` returns each rank's result."""

    def __init__(self, count):
        self.count, self._processes, self._pipes = count, [], []

    def __call__(self, function, *arguments):
        if not self._processes:
            self._start()
        for pipe in self._pipes:
            pipe.send((function.__code__.co_filename, function.__name__, arguments))
        results = []
        for pipe in self._pipes:
            succeeded, result = pipe.recv() if pipe.poll(SECONDS) else (False, "A rank hangs.")
            if not succeeded:
                self.stop()
                raise AssertionError(result)
            results.append(result)
        return results

    def _start(self):
        context, port = multiprocessing.get_context("spawn"), free_port()
        for rank in range(self.count):
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(rank, self.count, port, theirs))
            process.daemon = True
            process.start()
            self._processes.append(process)
            self._pipes.append(ours)

    def stop(self):
        for process in self._processes:
            process.kill()
        self._processes, self._pipes = [], []


def split(whole, dim=2, mesh=None):
    """This rank's share of a tensor that all have, as a DTensor."""
    mesh = mesh or meshes.whole_job(whole.device)
    slab = whole.detach().chunk(mesh.size(), dim)[mesh.get_local_rank()].clone()
    return meshes.assemble(slab, mesh, 0, dim, whole.shape[dim])


def whole(x):
    return x.full_tensor() if hasattr(x, "full_tensor") else x


def assert_agrees(ours, theirs, tolerance=1e-10):
    ours = whole(ours)
    assert ours.shape == theirs.shape
    scale = theirs.abs().max().item()
    assert scale > 0, "nothing is compared"
    torch.testing.assert_close(ours, theirs, rtol=0, atol=tolerance * scale)


def compare(run, fields, parameters=(), tolerance=1e-10):
    """`run(*fields)` and all its gradients, on split fields and on whole ones."""
    outcomes = []
    for convert in (torch.clone, split):
        inputs = [convert(field).requires_grad_() for field in fields]
        result = run(*inputs)
        generator = torch.Generator().manual_seed(7)
        weights = torch.rand(result.shape, generator=generator).to(result.dtype)
        if hasattr(result, "placements"):
            weights = split(weights, result.placements[0].dim)
        loss = enn.split_mean(result * weights)
        outcomes.append([result.detach(), *torch.autograd.grad(loss, [*inputs, *parameters])])
        with torch.no_grad():  # which takes the lean way through the stencils
            outcomes[-1].append(run(*inputs))
    for theirs, ours in zip(*outcomes, strict=True):
        assert_agrees(ours, theirs, tolerance)


def rank():
    return dist.get_rank()
