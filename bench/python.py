"""Commits from Python, against py-lmdb and numpy.copyto in the same process.

    pip install ./bindings/python numpy lmdb
    python bench/python.py

It starts itself as the one worker of a job, so `checkpointd` must be on the PATH. Rounds alternate
between the two sides, and each ratio is taken within a round. It exits 1 if a target is missed.
"""

import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import lmdb
import numpy as np

import checkpointd

ROUNDS = 31
SMALL_COMMITS = 20_000
LEAST_SPEED_UP = 4.0
MOST_COST = 1.2

Side = Callable[[], object]


def alternate(ours: Side, peer: Side, calls: int) -> tuple[list[float], list[float]]:
    """Each side's seconds for one call in each round, after rounds that touch every page."""
    times: dict[Side, list[float]] = {ours: [], peer: []}
    for number in range(-4, ROUNDS):
        for side in (ours, peer) if number % 2 else (peer, ours):
            began = time.perf_counter()
            side()
            if number >= 0:
                times[side].append((time.perf_counter() - began) / calls)
    return times[ours], times[peer]


def show(name: str, samples: list[float], unit: str) -> float:
    scale = {"ns": 1e9, "ms": 1e3, "x": 1}[unit]
    low, median, high = (scale * sample for sample in statistics.quantiles(samples, n=4))
    print(f"  {name:<22} {median:8.2f} {unit:<2}  (quartiles {low:.2f} to {high:.2f})")
    return median


def ratios(above: list[float], below: list[float]) -> list[float]:
    return [a / b for a, b in zip(above, below, strict=True)]


def small(w: checkpointd.Worker) -> float:
    value = os.urandom(64)
    with (
        tempfile.TemporaryDirectory(dir="/dev/shm") as folder,
        lmdb.open(folder, sync=False, metasync=False, writemap=True) as database,
    ):

        def commit() -> None:
            for _ in itertools.repeat(None, SMALL_COMMITS):
                w.commit({"key": value})

        def transact() -> None:
            for _ in itertools.repeat(None, SMALL_COMMITS):
                with database.begin(write=True) as transaction:
                    transaction.put(b"key", value)

        ours, peer = alternate(commit, transact, SMALL_COMMITS)
    assert w.get("key") == value
    print("64 bytes")
    show("commit", ours, "ns")
    show("py-lmdb transaction", peer, "ns")
    return show("py-lmdb / commit", ratios(peer, ours), "x")


def large(w: checkpointd.Worker) -> float:
    array = np.random.default_rng(0).random(100_000_000 // 8)
    # A key alternates between two buffers, so the copy does too.
    targets = itertools.cycle([np.empty_like(array), np.empty_like(array)])
    ours, peer = alternate(
        lambda: w.commit({"array": array}), lambda: np.copyto(next(targets), array), 1
    )
    assert np.array_equal(w.get("array"), array)
    print("100 MB array")
    show("commit", ours, "ms")
    show("numpy.copyto", peer, "ms")
    return show("commit / copyto", ratios(ours, peer), "x")


def measure() -> None:
    w = checkpointd.attach()
    speed_up, cost = small(w), large(w)
    w.delete("array")
    w.commit({"met": speed_up >= LEAST_SPEED_UP and cost <= MOST_COST})


def launch() -> int:
    with tempfile.TemporaryDirectory() as directory:
        flags = ["--dir", directory, "--interval=0", "--max-restarts=0", "--log-level=warn"]
        subprocess.run(["checkpointd", "run", *flags, "--", sys.executable, __file__], check=True)
        met = checkpointd.open(directory).snapshot()[0]["met"]
    print(
        f"targets (at least {LEAST_SPEED_UP}x, at most {MOST_COST}x):", "met" if met else "MISSED"
    )
    return 0 if met else 1


if __name__ == "__main__":
    if "CHECKPOINTD_RANK" in os.environ:
        measure()
    else:
        sys.exit(launch())
