"""A job in a temporary folder, run by the `checkpointd` and `ctl` on the PATH."""

import json
import os
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import checkpointd

REPOSITORY = Path(__file__).resolve().parents[3]
# Only a hang should reach this, however busy the machine is.
PATIENCE = 120


def wait_until(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.005)


class Sandbox:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.directory = folder / "checkpoints"
        self.daemon: subprocess.Popen[bytes] | None = None

    def call(self, *command: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            command, cwd=self.folder, capture_output=True, text=True, timeout=PATIENCE, check=False
        )

    def output(self, *command: str) -> str:
        done = self.call(*command)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def python(self, program: str, *arguments: str) -> subprocess.CompletedProcess[str]:
        """Runs a program that no daemon starts."""
        return self.call(sys.executable, "-c", textwrap.dedent(program), *arguments)

    def run(self, flags: str, *worker: str) -> str:
        """Runs a job to its end, and returns what its workers printed."""
        return self.output("checkpointd", "run", *flags.split(), "--", *worker)

    def status(self) -> Any:
        return json.loads(self.call("ctl", "--json", "status").stdout or "{}")

    def segment(self) -> Path:
        return Path(self.status()["segment"])

    def start(self, flags: str, *worker: str) -> None:
        command = ["checkpointd", "run", *flags.split(), "--", *worker]
        self.daemon = subprocess.Popen(command, cwd=self.folder)
        wait_until("the job runs", lambda: self.status().get("state") == "running")

    def stop(self) -> None:
        if self.daemon:
            self.daemon.terminate()
            self.daemon.wait(PATIENCE)
            self.daemon = None

    def attach(self, rank: int) -> checkpointd.Worker:
        """Only for a test that takes `w`, since an attached process ends with the daemon."""
        os.environ.update(CHECKPOINTD_DIR=str(self.directory), CHECKPOINTD_RANK=str(rank))
        return checkpointd.attach()
