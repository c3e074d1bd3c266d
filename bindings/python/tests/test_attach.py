"""Steps, and attaching in a process that no daemon started."""

import json
import signal
import subprocess
import sys
import textwrap
from datetime import timedelta
from typing import Any

import numpy as np
import pytest
from harness import Sandbox

import checkpointd
from checkpointd import InvalidError, Worker


def test_the_line_is_the_newest_step_of_all(w: Worker, sandbox: Sandbox) -> None:
    other = sandbox.attach(1)
    before = w.step
    w.commit({"at": 2}, step=2)
    other.commit({"at": 2}, step=np.int64(2))  # type: ignore[arg-type]
    labelled = w.checkpoint(label="two")
    w.commit({"at": 5}, step=5)
    assert (before, w.step) == (None, 5)

    with w.snapshot() as live:
        assert (live.step, [state.step for state in live], live.shared.step) == (None, [5, 2], None)
    job = checkpointd.open(sandbox.directory)
    for cut in job.snapshot(at="line"), job.snapshot(at=labelled):
        assert (cut.step, cut[0]["at"]) == (2, 2)
    assert checkpointd.load(sandbox.directory) == {"at": 2}
    assert '"two"' in sandbox.output("ctl", "--json", "list")


def test_bad_steps_commit_nothing(w: Worker) -> None:
    w.commit({"at": 2}, step=2)
    bad: list[tuple[Any, type[Exception]]] = [
        (2, InvalidError),
        (-1, InvalidError),
        (10**18 + 1, InvalidError),
        (2**70, InvalidError),
        (3.0, checkpointd.WrongTypeError),
    ]
    for step, error in bad:
        for value in 3, (3,):
            with pytest.raises(error, match="step"):
                w.commit({"at": value}, step=step)
    assert (w.step, w.get("at")) == (2, 2)


def test_attaching_again_lets_go_of_the_earlier_worker(sandbox: Sandbox) -> None:
    first = checkpointd.attach(sandbox.directory, interval=timedelta(hours=1), keep=3, resize=False)
    first.commit({"a": 1}, step=1)
    held = first.snapshot()
    second = checkpointd.attach(f"{sandbox.directory}/.")
    assert (second.rank, second.workers, second.step, second.get("a")) == (0, 1, 1, 1)
    assert held[0]["a"] == 1
    with pytest.raises(checkpointd.NotOwnerError, match="attached again"):
        first.commit({"a": 2})


COUNT = """
    import checkpointd, os, sys
    w = checkpointd.attach("checkpoints", interval="1h")
    w.commit({}, step=(w.step or 0) + 1)
    exec(sys.argv[1])
"""


def test_the_same_command_resumes_and_an_exit_saves(sandbox: Sandbox) -> None:
    endings = {
        "os.kill(os.getpid(), 9)": -signal.SIGKILL,
        "raise ValueError": 1,
        "os.fork() or sys.exit(); os.wait(); w.commit({})": 0,
        "pass": 0,
    }
    for ending, code in endings.items():
        done = sandbox.python(COUNT, ending)
        assert done.returncode == code, done.stderr
    assert checkpointd.open(sandbox.directory).snapshot(at="latest").step == len(endings)
    assert json.loads(sandbox.call("ctl", "--json", "status").stdout)["state"] != "running"


def test_a_forked_child_does_not_stand_for_a_rank_that_died_at_once(sandbox: Sandbox) -> None:
    # As a loader's worker does, the child outlives the rank with its connection to the daemon.
    program = """
        import os, signal, checkpointd
        w = checkpointd.attach("checkpoints")
        w.commit({}, step=1)
        if os.fork():
            os.kill(os.getpid(), signal.SIGKILL)
        os.read(0, 1)
    """
    command = [sys.executable, "-c", textwrap.dedent(program)]
    with subprocess.Popen(command, cwd=sandbox.folder, stdin=subprocess.PIPE) as first:
        assert first.wait() == -signal.SIGKILL
        done = sandbox.python(COUNT, "print(w.step)")
    assert done.stdout == "2\n", done.stderr


def test_a_last_checkpoint_that_fails_is_the_exit_code(sandbox: Sandbox) -> None:
    # The daemon inherits the limit. The segment is larger, and is made before it is set.
    limit = """if True:
        import json, resource, subprocess
        w.commit({"noise": os.urandom(1 << 20)}, step=2)
        status = json.loads(subprocess.check_output(["ctl", "--json", "status"]))
        resource.prlimit(status["pid"], resource.RLIMIT_FSIZE, (50_000, 50_000))
    """
    done = sandbox.python(COUNT, limit)
    assert done.returncode == 1
    assert "File too large" in done.stderr
    assert sandbox.python(COUNT, "print(w.step)").stdout == "3\n"


def test_explicit_ranks_and_ctrl_c_while_waiting_for_one(sandbox: Sandbox) -> None:
    program = """
        import checkpointd, signal
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 0.5)
        try:
            checkpointd.attach("checkpoints", rank=1, workers=2, arrival_timeout="1h")
        except KeyboardInterrupt:
            print("interrupted")
    """
    assert sandbox.python(program).stdout == "interrupted\n"


def test_bad_arguments(sandbox: Sandbox) -> None:
    bad: list[tuple[dict[str, Any], str]] = [
        ({"rank": 0}, "both"),
        ({"rank": 2, "workers": 2}, "rank=2"),
        ({"intervall": 1}, "intervall"),
        ({"keep": [1]}, "keep"),
    ]
    for arguments, words in bad:
        with pytest.raises(InvalidError, match=words):
            checkpointd.attach(sandbox.directory, **arguments)


def test_importing_loads_no_framework(sandbox: Sandbox) -> None:
    program = "import checkpointd, sys; print({'numpy', 'torch'} & set(sys.modules))"
    assert sandbox.output(sys.executable, "-c", program) == "set()\n"
