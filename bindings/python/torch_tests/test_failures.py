"""Replicas that differ, full memory and a full disk are reported, and the last good step stands."""

import os
import sys
import textwrap

import pytest
import torch
from test_training import torchrun

import checkpointd


def in_small_tmpfs(sandbox, size, program):
    """Runs a program whose folder `small` holds `size` at most."""
    inside = ["unshare", "--map-root-user", "--mount"]
    if sandbox.call(*inside, "true").returncode != 0:
        assert "CHECKPOINTD_TEST_ALL" not in os.environ
        pytest.skip("this needs a mount namespace")
    script = f'mkdir small && mount -t tmpfs -o size={size} tmpfs small && exec "$@"'
    python = [sys.executable, "-c", textwrap.dedent(program)]
    return sandbox.call(*inside, "sh", "-c", script, "sh", *python)


def test_a_replicated_model_that_each_rank_trains_alone(sandbox):
    program = """
        import checkpointd, torch
        model = torch.nn.Linear(50, 50, bias=False)
        torch.nn.init.ones_(model.weight)
        optimizer = torch.optim.SGD(model.parameters())
        state = checkpointd.protect({"model": model}, "checkpoints", replicated=["model"])
        state.commit(1)
        state.checkpoint()
        model(torch.full((50,), 1.0 + state.worker.rank)).sum().backward()
        optimizer.step()
        state.commit(2)
    """
    (sandbox.folder / "apart.py").write_text(textwrap.dedent(program))
    done = sandbox.call(*torchrun(2, program="apart.py"))
    assert done.returncode != 0
    assert 'differ in "model/weight" at step 2' in done.stderr
    assert torch.equal(checkpointd.load(sandbox.directory)["model"]["weight"], torch.ones(50, 50))
    sandbox.call("ctl", "stop")


def test_too_little_shared_memory_for_a_background_commit(sandbox):
    program = """
        import checkpointd, torch
        model = torch.nn.Linear(5 << 10, 1 << 10, bias=False)
        optimizer = torch.optim.SGD(model.parameters())
        objects = {"model": model, "optimizer": optimizer}
        state = checkpointd.protect(objects, "checkpoints", segment_dir="small")
        for step in 1, 2:
            state.commit(step, wait=False)
            optimizer.step()
            print("passed", step)
    """
    done = in_small_tmpfs(sandbox, "32m", program)
    assert done.stdout == "passed 1\n"
    assert "FullError" in done.stderr and "the job needs 42.0 MiB" in done.stderr
    assert checkpointd.open(sandbox.directory).snapshot().step == 1


def test_a_full_disk_is_reported_and_training_goes_on(sandbox):
    program = """
        import checkpointd, os, torch
        model = torch.nn.Linear(1 << 10, 1 << 10)
        state = checkpointd.protect({"model": model}, "small")
        with open("small/ballast", "wb") as ballast:
            ballast.write(bytes(6 << 20))
        state.commit(1)
        try:
            state.checkpoint()
        except checkpointd.Error as error:
            print(error)
        state.commit(2)
        os.remove("small/ballast")
        saved = checkpointd.load("small", at=state.checkpoint())
        assert torch.equal(saved["model"]["weight"], model.weight)
    """
    done = in_small_tmpfs(sandbox, "8m", program)
    assert done.returncode == 0, done.stderr
    assert "No space left" in done.stdout
    assert "No space left" in done.stderr
