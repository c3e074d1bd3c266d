"""The MPI heat solver: how long a save blocks it, and how soon it runs again after a kill.

It builds and installs a release in a temporary folder, and needs Debian's Open MPI or MPICH.
Rounds are interleaved, and a ratio is the median of the rounds'.
"""

import argparse
import os
import re
import shutil
import signal
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
WRAPPED = ["attach_rank", "protect_piece", "restore", "save", "detach"]
# The side of the plate, and enough steps for about a second.
PLATES = {512: 3000, 2896: 60}
FOR_EVER = 10**12
MILLISECOND = 1e6
ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    # Otherwise mpirun sleeps for seconds after a failure, which would hide everything else.
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
    "UCX_TLS": "self,posix",
}

Launch = subprocess.Popen[str]


@dataclass
class Rig:
    """The solver, built in `disk`, and the ways to run it."""

    mpi: str
    ranks: int
    disk: Path
    tmpfs: Path

    def build(self) -> None:
        prefix = self.disk / "prefix"
        make = ["make", "--silent", "-C", str(ROOT), "install", f"PREFIX={prefix}"]
        subprocess.run(make, check=True)
        command = [f"mpicc.{self.mpi}", "-O2", "-o", f"{self.disk}/heat"]
        command += [f"{ROOT}/examples/mpi/heat.c", f"{ROOT}/bench/mpi.c", f"-I{prefix}/include"]
        command += [f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib", "-lcheckpointd"]
        command += [f"-Wl,--wrap=checkpointd_{name}" for name in WRAPPED]
        subprocess.run(command, check=True)

    def launch(self, save_to: str, side: int, steps: int, supervised: bool = False) -> Launch:
        command = [f"mpirun.{self.mpi}", "-n", str(self.ranks), "./heat", str(steps), str(side)]
        if supervised:
            command = ["prefix/bin/checkpointd", "run", "--launcher", "--", *command]
        settings = {"SAVE_TO": save_to, "OMPI_MCA_btl_vader_backing_directory": str(self.tmpfs)}
        return subprocess.Popen(
            command,
            cwd=self.disk,
            env=os.environ | ENVIRONMENT | settings,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def from_each_rank(self, launch: Launch, words: str) -> list[int]:
        """The numbers that the ranks print after these words."""
        assert launch.stdout
        numbers = []
        printed = ""
        for line in launch.stdout:
            printed += line
            if found := re.search(words + r" (\d+)", line):
                numbers.append(int(found[1]))
            if len(numbers) == self.ranks:
                return numbers
        raise SystemExit(f"the solver ended early:\n{printed}")

    def end(self, launch: Launch, save_to: str) -> None:
        """Waits for the launcher, and removes its job."""
        if save_to == "checkpointd":
            subprocess.run(["prefix/bin/ctl", "stop"], cwd=self.disk, capture_output=True)
        if launch.returncode is None:
            launch.terminate()
            launch.communicate()
        shutil.rmtree(self.disk / "checkpoints", ignore_errors=True)

    def time_blocked(self, save_to: str, side: int) -> float:
        launch = self.launch(save_to, side, PLATES[side])
        blocked = self.from_each_rank(launch, "blocked for")
        launch.communicate()
        self.end(launch, save_to)
        return statistics.mean(blocked)

    def time_to_run_again(self, save_to: str, side: int, supervised: bool = False) -> float:
        """From the kill of a rank until all ranks have computed a step."""
        launch = self.launch(save_to, side, FOR_EVER, supervised)
        victim = self.from_each_rank(launch, "warm as process")[0]
        killed = time.monotonic_ns()
        os.kill(victim, signal.SIGKILL)
        if not supervised:
            launch.communicate()
            launch = self.launch(save_to, side, FOR_EVER)
        running = max(self.from_each_rank(launch, "running since"))
        self.end(launch, save_to)
        return running - killed


def time_to_copy(size: int) -> float:
    source = bytearray(b"x") * size
    target = bytearray(b"y") * size
    began = time.monotonic_ns()
    target[:] = source
    return time.monotonic_ns() - began


def interleave(title: str, rounds: int, ways: dict[str, Callable[[], float]]) -> list[list[float]]:
    """Measures each way once a round, and prints a table. Who goes first rotates."""
    names = list(ways)
    times: dict[str, list[float]] = {name: [] for name in names}
    for number in range(rounds):
        first = number % len(names)
        for name in names[first:] + names[:first]:
            times[name].append(ways[name]() / MILLISECOND)
    print(f"\n### {title}\n\n| | Median, ms | Least to most |\n|---|--:|--:|")
    for name in names:
        print(f"| {name} | {spread(times[name])} |", flush=True)
    return list(times.values())


def spread(figures: list[float]) -> str:
    return f"{statistics.median(figures):.3g} | {min(figures):.3g} to {max(figures):.3g}"


def target(what: str, ratios: list[float], wanted: str, is_met: Callable[[float], bool]) -> str:
    verdict = "met" if is_met(statistics.median(ratios)) else "**missed**"
    return f"| {what} | {spread(ratios)} | {wanted} | {verdict} |"


def measure(rig: Rig, rounds: int, side: int) -> list[str]:
    """Prints the tables for one plate, and returns its rows of the table of targets."""
    size = side * side * 8
    state = f"{size / 2**20:.0f} MiB on {rig.ranks} ranks"
    ours, tmpfs, disk = interleave(
        f"Blocked by each save, {state}",
        rounds,
        {
            "checkpointd": partial(rig.time_blocked, "checkpointd", side),
            "A file on tmpfs": partial(rig.time_blocked, str(rig.tmpfs), side),
            "A file on disk": partial(rig.time_blocked, str(rig.disk), side),
        },
    )
    rows = []
    for place, theirs in [("tmpfs", tmpfs), ("disk", disk)]:
        ratios = [their / our for their, our in zip(theirs, ours, strict=True)]
        rows.append(target(f"{state}: a file on {place} / a save", ratios, "≥ 2", lambda x: x >= 2))

    again, supervised, bare, copy = interleave(
        f"From a kill to running again, {state}",
        rounds,
        {
            "The same command": partial(rig.time_to_run_again, "checkpointd", side),
            "run --launcher": partial(rig.time_to_run_again, "checkpointd", side, True),
            "The bare relaunch": partial(rig.time_to_run_again, "nowhere", side),
            "One copy of the state": partial(time_to_copy, size),
        },
    )
    allowed = [relaunch + 50 + one for relaunch, one in zip(bare, copy, strict=True)]
    for way, taken in [("the same command", again), ("run --launcher", supervised)]:
        ratios = [took / most for took, most in zip(taken, allowed, strict=True)]
        what = f"{state}: {way} / (bare relaunch + 50 ms + a copy)"
        rows.append(target(what, ratios, "≤ 1", lambda x: x <= 1))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mpi", choices=["openmpi", "mpich"], default="openmpi")
    parser.add_argument("--ranks", type=int, default=min(4, len(os.sched_getaffinity(0))))
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--disk", type=Path, default=ROOT / "bench/target")
    options = parser.parse_args()
    options.disk.mkdir(exist_ok=True)
    with (
        tempfile.TemporaryDirectory(dir=options.disk.resolve()) as disk,
        tempfile.TemporaryDirectory(dir="/dev/shm") as tmpfs,
    ):
        rig = Rig(options.mpi, options.ranks, Path(disk), Path(tmpfs))
        rig.build()
        rows = [row for side in PLATES for row in measure(rig, options.rounds, side)]
    print("\n### Targets\n\n| | Median | Least to most | Target | |\n|---|--:|--:|--:|---|")
    print("\n".join(rows))


if __name__ == "__main__":
    main()
