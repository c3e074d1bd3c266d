"""Training that is killed ends with the same bits as training that is not."""

import json
import sys
from pathlib import Path
from typing import Any

import pytest
import torch
from harness import Sandbox
from training_loop import digest

import checkpointd

LOOP = str(Path(__file__).with_name("training_loop.py"))


def torchrun(ranks: int, *flags: str, program: str = LOOP) -> list[str]:
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    launcher = [sys.executable, "-m", "torch.distributed.run", *loopback]
    return [*launcher, f"--nproc-per-node={ranks}", *flags, program]


def take_log(sandbox: Sandbox, rank: int = 0) -> list[dict[str, Any]]:
    path = sandbox.folder / f"rank-{rank}.log"
    events = [json.loads(line) for line in path.read_text().splitlines()]
    path.unlink()
    return events


def starts(events: list[dict[str, Any]]) -> list[int]:
    return [event["step"] for event in events if event["event"] == "start"]


def test_a_plain_loop_with_shuffled_data(sandbox: Sandbox) -> None:
    command = [sys.executable, LOOP, "plain", "--loaders=1"]
    sandbox.output(*command, "--dir=calm")
    calm = take_log(sandbox)
    # An epoch has six steps.
    deaths = ["--deaths", "step:4", "commit:9", "step:13"]
    codes = [sandbox.call(*command, *deaths).returncode for _ in range(4)]
    killed = take_log(sandbox)
    assert codes == [-9, -7, -9, 0]
    assert starts(killed) == [0, 3, 8, 12]
    assert killed[-1]["state"] == calm[-1]["state"] != calm[0]["state"]


@pytest.mark.parametrize("strategy", ["ddp", "fsdp"])
def test_two_ranks_are_killed_and_then_resized(sandbox: Sandbox, strategy: str) -> None:
    sandbox.output(*torchrun(2), strategy, "--dir=calm")
    calm = take_log(sandbox)
    take_log(sandbox, rank=1)

    deaths = ["--deaths", "step:5", "commit:9"]
    if strategy == "ddp":
        # torchrun restarts its ranks once, and then checkpointd restarts torchrun.
        launcher = torchrun(2, "--max-restarts=1")
        sandbox.run("--launcher", *launcher, strategy, *deaths)
    else:
        sandbox.output(*torchrun(2, "--max-restarts=2"), strategy, *deaths)
    killed = take_log(sandbox)
    other = take_log(sandbox, rank=1)
    assert starts(killed) == starts(other)
    assert starts(killed) == [0, 4, 8]
    final = killed[-1]["state"]
    assert final == calm[-1]["state"] != calm[0]["state"]
    assert [it for it in killed + other if Path(f"/proc/{it['pid']}").exists()] == []

    loaded = checkpointd.load(sandbox.folder / "calm")
    assert [digest(loaded[name]) for name in ("model", "optimizer", "scheduler")] == final
    assert loaded["model"]["4.weight"] is loaded["model"]["0.weight"]
    assert isinstance(loaded["loss"], torch.Tensor)

    # Each goes a step further, so that the next starts from what this number of ranks has saved.
    for ranks, steps in (3, 15), (1, 16):
        done = sandbox.call(*torchrun(ranks), strategy, f"--steps={steps}", "--dir=calm")
        assert done.returncode == 0, done.stderr
        assert "each rank had its own: loader" in done.stderr
        logs = [take_log(sandbox, rank) for rank in range(ranks)]
        assert [events[0]["state"] for events in logs] == [final] * ranks
        final = logs[0][-1]["state"]
