"""A daemon whose workers are puppets, and the files that it keeps. It expects nothing of them."""

import contextlib
import json
import os
import pickle
import select
import signal
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any

from harness import PATIENCE, Sandbox, wait_until

WORKERS = 2


class Puppet:
    """The test's end of a worker that runs `puppet.py`."""

    def __init__(self, connection: socket.socket) -> None:
        connection.settimeout(PATIENCE)
        self.channel = connection.makefile("rwb")
        connection.close()
        self.rank, self.pid, self.first_values = pickle.load(self.channel)

    def send(self, method: str, *arguments: object, **keywords: object) -> None:
        pickle.dump((method, arguments, keywords), self.channel)
        self.channel.flush()

    def receive(self) -> Any:
        answer = pickle.load(self.channel)
        if isinstance(answer, Exception):
            raise answer
        return answer

    def call(self, method: str, *arguments: object, **keywords: object) -> Any:
        self.send(method, *arguments, **keywords)
        return self.receive()

    def await_death(self) -> Any:
        """Returns the answer that the worker still gave to a call, if it gave one."""
        answer = None
        with contextlib.suppress(EOFError, ConnectionResetError), self.channel:
            while True:
                answer = pickle.load(self.channel)
        return None if isinstance(answer, Exception) else answer


class Service:
    def __init__(self, folder: Path, flags: list[str]) -> None:
        self.sandbox = Sandbox(folder)
        self.directory = self.sandbox.directory
        self.log = folder / "log"
        self.segments = folder / "segments"
        self.segments.mkdir()
        self.address = str(folder / "puppets")
        self.listener = socket.socket(socket.AF_UNIX)
        self.listener.bind(self.address)
        self.listener.listen()
        self.flags = flags
        self.daemon: subprocess.Popen[bytes] | None = None
        self.puppets: dict[int, Puppet] = {}

    def start(self, *flags: str) -> bool:
        """Returns False if the daemon refused."""
        command = [
            "checkpointd",
            "run",
            f"--workers={WORKERS}",
            "--interval=0",
            *self.flags,
            *flags,
        ]
        command += ["--max-state=16MiB", "--max-restarts=100000", "--log-format=json"]
        command += [f"--dir={self.directory}", f"--segment-dir={self.segments}", "--"]
        command += [sys.executable, str(Path(__file__).with_name("puppet.py")), self.address]
        with self.log.open("w") as log:
            self.daemon = subprocess.Popen(command, stderr=log, stdout=subprocess.DEVNULL)
        if self.meet_workers():
            return True
        assert not self.puppets, "the daemon ended after it had started a worker"
        code = self.await_end()[0]
        assert code in (1, 2), f"the daemon refused with the exit code {code}"
        return False

    def meet_workers(self) -> bool:
        """Waits until every rank has a worker, or returns False because the daemon has ended."""
        daemon = self.daemon
        assert daemon

        def all_met() -> bool:
            while select.select([self.listener], [], [], 0)[0]:
                puppet = Puppet(self.listener.accept()[0])
                assert puppet.rank not in self.puppets, "a worker was restarted without a cause"
                self.puppets[puppet.rank] = puppet
            return len(self.puppets) == WORKERS or daemon.poll() is not None

        wait_until("the workers have started", all_met)
        return len(self.puppets) == WORKERS

    def kill_worker(self, rank: int) -> Any:
        puppet = self.puppets.pop(rank)
        os.kill(puppet.pid, signal.SIGKILL)
        return puppet.await_death()

    def await_deaths(self) -> list[Any]:
        """Returns the answers that the workers still gave."""
        answers = [puppet.await_death() for puppet in self.puppets.values()]
        self.puppets = {}
        return [answer for answer in answers if answer is not None]

    def await_end(self) -> tuple[int, list[Any]]:
        assert self.daemon
        code = self.daemon.wait(PATIENCE)
        self.daemon = None
        return code, self.await_deaths()

    def end(self, how: signal.Signals) -> tuple[int, list[Any]]:
        """Returns the daemon's exit code, and the answers that the workers still gave."""
        assert self.daemon
        self.daemon.send_signal(how)
        return self.await_end()

    def close(self) -> None:
        if self.daemon:
            self.daemon.kill()
            self.daemon.wait(PATIENCE)
        self.listener.close()

    def verify(self) -> int:
        return self.sandbox.call("ctl", f"--dir={self.directory}", "verify").returncode

    def has_complained(self) -> bool:
        """Whether the latest daemon has logged a warning or an error."""
        lines = self.log.read_text().splitlines()
        levels = [json.loads(line)["level"].lower() for line in lines if line.endswith("}")]
        return "warn" in levels or "error" in levels

    def remove_segments(self, pattern: str = "*") -> None:
        for file in list(self.segments.glob(pattern)):
            file.unlink(missing_ok=True)

    def has_segment(self) -> bool:
        return any(file.suffix != ".leases" for file in self.segments.iterdir())

    def record(self) -> Path:
        return self.directory / "checkpointd.run"

    def stored_files(self, suffixes: tuple[str, ...] = (".manifest", ".pack")) -> list[Path]:
        files = (self.directory / "checkpointd.store").glob("*")
        return sorted(file for file in files if file.suffix in suffixes)

    def checkpoint_ids(self) -> list[int]:
        return [int(file.stem) for file in self.stored_files((".manifest",))]
