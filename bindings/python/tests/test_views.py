"""Nothing can be written through a view."""

import faulthandler
import os
import resource
import signal
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from harness import Sandbox

import checkpointd
from checkpointd import Worker

SIZES = {"medium": 10_000, "large": 300_000}


def a_write_is_fatal(view: Any) -> bool:
    """`np.add.at` ignores the flag that makes an array read-only."""
    child = os.fork()
    if child == 0:
        faulthandler.disable()
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        try:
            np.add.at(view, [0], 1)
        finally:
            os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGSEGV


def check_views(w: Worker, sandbox: Sandbox) -> None:
    other = sandbox.attach(1)
    for key, size in SIZES.items():
        w.commit({key: np.ones(size)})
        other.commit({key: np.ones(size)})
        w.put_shared(key, np.ones(size))
    job = checkpointd.open(sandbox.directory)
    cuts = {"own": w.snapshot(), "outside": job.snapshot(), "stored": job.snapshot(w.checkpoint())}
    for name, cut in cuts.items():
        for state in (*cut, cut.shared):
            for key, size in SIZES.items():
                assert a_write_is_fatal(state[key]), (name, key)
                assert state[key].sum() == size
                assert np.shares_memory(state[key], state[key])


def test_no_view_can_be_written(w: Worker, sandbox: Sandbox) -> None:
    check_views(w, sandbox)


@pytest.mark.flags("--protocol afek --max-state 6MB")
def test_nor_under_another_protocol(w: Worker, sandbox: Sandbox) -> None:
    check_views(w, sandbox)


def test_a_view_needs_no_room_for_a_second_mapping(w: Worker) -> None:
    w.commit({"array": np.ones(10_000)})
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    limit = mapped + (32 << 20)
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    view = w.snapshot()[0]["array"]
    assert a_write_is_fatal(view) and view.sum() == 10_000
