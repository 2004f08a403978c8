"""Timing that treats all contestants alike."""

import statistics
import time

import torch


def rounded(value):
    return float(f"{value:.3g}")


def timed(run):
    start = time.perf_counter()
    result = run()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start, result


def race(runs, repeats):
    """Median seconds of alternating runs, the extra seconds of the first run, and the results."""
    first = {name: timed(run) for name, run in runs.items()}
    laps = [{name: timed(run)[0] for name, run in runs.items()} for _ in range(repeats)]
    medians = {name: statistics.median(lap[name] for lap in laps) for name in runs}
    compiling = {name: round(max(first[name][0] - medians[name], 0), 1) for name in runs}
    return medians, compiling, {name: result for name, (_, result) in first.items()}
