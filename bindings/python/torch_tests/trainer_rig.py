"""Runs a framework's program again and again, with a death each time, and compares the outcome."""

import ctypes
import faulthandler
import importlib
import json
import mmap
import multiprocessing
import os
import resource
import signal
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any

import torch
from harness import PATIENCE

Options = dict[str, Any]

# Importing a framework takes far longer than any of these runs, so it is done once.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["lightning_program", "transformers_program", "export_program"])


class Witness:
    """In a program: notes each step, and dies at the one that the options name.

    A death in mid-commit comes from a buffer that cannot be read, and so is always inside the copy.
    """

    def __init__(self, options: Options, model: torch.nn.Module) -> None:
        self._death = options.get("death")
        self._page = torch.frombuffer(mmap.mmap(-1, mmap.PAGESIZE), dtype=torch.uint8)
        # The last module, so that a commit has copied the others' tensors when it gets here.
        model.add_module("tripwire", torch.nn.Module())
        self._tripwire = model.get_submodule("tripwire")
        self._tripwire.register_buffer("page", self._page.clone())

    def after_step(self, step: int, rank: int, workers: int) -> None:
        if rank == 0:
            with open("steps", "a") as log:
                print(step, file=log)
        if self._death == ["step", step] and rank == workers - 1:
            os.kill(os.getpid(), signal.SIGKILL)
        # Rank 0 is the one that copies buffers.
        if self._death == ["commit", step] and rank == 0:
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            # Reading the stack of a thread that still runs can crash before ours is printed.
            faulthandler.enable(all_threads=False)
            self._tripwire.page = self._page
            address = ctypes.c_void_p(self._page.data_ptr())
            assert ctypes.CDLL(None).mprotect(address, mmap.PAGESIZE, 0) == 0


def _rank(program: str, options: Options, folder: Path, environment: dict[str, str]) -> None:
    os.chdir(folder)
    os.environ.update(environment)
    log = os.open("log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(log, 1)
    os.dup2(log, 2)
    importlib.import_module(program).main(options)


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


class Program:
    """With a `command`, that starts the ranks. Otherwise they get what torchrun would give them."""

    def __init__(self, name: str, folder: Path, command: list[str] | None = None) -> None:
        self.name = name
        self.folder = folder
        self.command = command
        folder.mkdir(exist_ok=True)

    def launch(self, options: Options) -> bool:
        """Returns whether all ranks succeeded."""
        for name in ["log", "steps"]:
            (self.folder / name).write_text("")
        environment = {
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": str(_free_port()),
            "GLOO_SOCKET_IFNAME": "lo",
            "OMP_NUM_THREADS": "1",
            "HF_HUB_OFFLINE": "1",
            "HF_HUB_DISABLE_TELEMETRY": "1",
        }
        if self.command is not None:
            return self._launch_command(self.command, options, environment)
        workers = options.get("workers", 1)
        ranks = []
        for rank in range(workers):
            own = environment | (_as_under_torchrun(rank, workers) if workers > 1 else {})
            ranks.append(_FORKS.Process(target=_rank, args=(self.name, options, self.folder, own)))
            ranks[-1].start()
        for process in ranks:
            process.join(PATIENCE)
        has_hung = any(process.is_alive() for process in ranks)
        for process in ranks:
            process.kill()
        assert not has_hung, self.log()
        return all(process.exitcode == 0 for process in ranks)

    def _launch_command(self, words: list[str], options: Options, added: dict[str, str]) -> bool:
        script = str(Path(__file__).with_name(f"{self.name}.py"))
        # A pipe ends only with the last rank, which may outlive the first.
        done = subprocess.run(
            [sys.executable, *words, script, json.dumps(options)],
            cwd=self.folder,
            env=os.environ | added | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=3 * PATIENCE,
            check=False,
        )
        (self.folder / "log").write_bytes(done.stdout)
        return done.returncode == 0

    def log(self) -> str:
        return (self.folder / "log").read_text()

    def steps(self) -> list[int]:
        return [int(step) for step in (self.folder / "steps").read_text().split()]

    def finish(self, options: Options) -> dict[str, Any]:
        assert self.launch(options), self.log()
        outcome: dict[str, Any] = torch.load(self.folder / "outcome.pt")
        (self.folder / "outcome.pt").unlink()
        return outcome

    def undisturbed(self, options: Options) -> dict[str, Any]:
        """The outcome without checkpointd."""
        return Program(self.name, self.folder / "plain").finish(options | {"protect": None})

    def survive(self, options: Options, deaths: list[tuple[str, int]]) -> dict[str, Any]:
        """Checks that each death costs the one step that was not committed yet."""
        first = 1
        for kind, step in deaths:
            assert not self.launch(options | {"death": [kind, step]})
            assert self.steps()[:1] == [first], self.log()
            if kind == "commit":
                assert "in _publish" in self.log(), self.log()
            first = step
        outcome = self.finish(options)
        assert self.steps()[:1] == [first], self.log()
        return outcome


def _as_under_torchrun(rank: int, workers: int) -> dict[str, str]:
    return {
        "RANK": str(rank),
        "LOCAL_RANK": str(rank),
        "GROUP_RANK": "0",
        "WORLD_SIZE": str(workers),
        "LOCAL_WORLD_SIZE": str(workers),
        "TORCHELASTIC_RUN_ID": "test",
    }


def assert_identical(outcome: dict[str, Any], expected: dict[str, Any]) -> None:
    torch.testing.assert_close(outcome["weights"], expected["weights"], rtol=0, atol=0)
    assert outcome["facts"] == expected["facts"], (outcome["facts"], expected["facts"])
