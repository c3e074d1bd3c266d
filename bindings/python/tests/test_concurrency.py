"""Threads, waits, signals and forks."""

import itertools
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytest
from harness import PATIENCE, Sandbox

import checkpointd
from checkpointd import Worker


@contextmanager
def repeating(action: Callable[[], object]) -> Iterator[None]:
    """Calls `action` over and over in another thread."""
    done = threading.Event()

    def repeat() -> None:
        while not done.is_set():
            action()

    with ThreadPoolExecutor() as pool:
        running = pool.submit(repeat)
        try:
            yield
        finally:
            done.set()
        running.result()


@contextmanager
def stopped_daemon(sandbox: Sandbox) -> Iterator[None]:
    assert sandbox.daemon
    os.kill(sandbox.daemon.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(sandbox.daemon.pid, signal.SIGCONT)


def test_only_another_workers_commit_ends_a_wait(w: Worker, sandbox: Sandbox) -> None:
    other = sandbox.attach(1)
    with w.snapshot() as cut:
        w.commit({"own": 1})
    began = time.monotonic()
    assert [w.wait_for_change(since=cut, timeout=limit) for limit in (-1, 0, 0.12)] == [False] * 3
    assert time.monotonic() - began >= 0.12
    with pytest.raises(checkpointd.InvalidError):
        w.wait_for_change(cut, float("nan"))
    threading.Timer(0.1, other.commit, [{}]).start()
    assert w.wait_for_change(cut) and w.wait_for_change(cut, float("inf"))


def test_commits_go_on_while_other_threads_wait(w: Worker, sandbox: Sandbox) -> None:
    with ThreadPoolExecutor() as pool:
        with stopped_daemon(sandbox):
            waits = pool.submit(w.wait_for_change, w.snapshot()), pool.submit(w.checkpoint)
            for step in range(100):
                w.commit({"step": step})
                time.sleep(0.001)
            assert not any(wait.done() for wait in waits)
        sandbox.attach(1).commit({})
        assert all(wait.result() for wait in waits)


def test_ctrl_c_ends_a_wait(w: Worker, sandbox: Sandbox) -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    waits: list[Callable[[], object]] = [lambda: w.wait_for_change(w.snapshot()), w.checkpoint]
    with stopped_daemon(sandbox):
        for wait in waits:
            with pytest.raises(KeyboardInterrupt):
                threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()
                wait()
    w.commit({"after": 1})
    assert checkpointd.open(sandbox.directory).snapshot(at=w.checkpoint())[0]["after"] == 1


def test_a_signal_handler_may_commit_during_a_wait(w: Worker, sandbox: Sandbox) -> None:
    other = sandbox.attach(1)
    signal.signal(signal.SIGALRM, lambda *_: (w.commit({"seen": 1}), other.commit({})))
    cut = w.snapshot()
    signal.setitimer(signal.ITIMER_REAL, 0.05)
    assert w.wait_for_change(cut) and w.get("seen") == 1


def test_large_copies_release_the_gil(w: Worker) -> None:
    array, data, turns = np.ones((1000, 1000)), bytes(8 << 20), [0]

    def take_a_turn() -> None:
        turns[0] += 1
        time.sleep(0.0001)

    def lets_others_run(call: Callable[[], object]) -> bool:
        before = turns[0]
        for _ in range(2000):
            call()
            if turns[0] != before:
                return True
        return False

    w.commit({"array": array, "bytes": data})
    cut = w.snapshot()
    # Python itself now never takes the GIL from a thread.
    sys.setswitchinterval(1000)
    with repeating(take_a_turn):
        assert not lets_others_run(lambda: w.commit({"small": 1}))
        assert lets_others_run(lambda: w.commit({"array": array}))
        assert lets_others_run(lambda: w.commit({"array": array.T}))
        assert lets_others_run(lambda: w.patch("bytes", 0, data))
        assert lets_others_run(lambda: w.put_shared("bytes", data))
        assert lets_others_run(lambda: w.get("bytes"))
        assert lets_others_run(lambda: cut[0].get("bytes"))


def test_threads_see_only_whole_commits(w: Worker) -> None:
    def work(thread: int) -> list[int]:
        numbers = []
        for step in range(150):
            # Sizes on both sides of the one from which the GIL is released.
            size = 1000 * (1 + (thread + 7 * step) % 20)
            numbers.append(w.commit({"size": size, "array": np.full(size, size)}))
            own = w.get("array")
            assert (own == len(own)).all()
            with w.snapshot() as cut:
                assert (cut[0]["array"] == cut[0]["size"]).all()
        return numbers

    with ThreadPoolExecutor(4) as pool:
        numbers = [number for some in pool.map(work, range(4)) for number in some]
    assert sorted(numbers) == list(range(1, 601))


def test_a_forked_child_gets_an_error_and_may_read_from_outside(
    w: Worker, sandbox: Sandbox
) -> None:
    w.commit({"step": 1, "held": np.ones(10_000)})
    cut, data = w.snapshot(), bytes(16 << 20)
    calls: list[Callable[[], Any]] = [
        *(w.keys, w.snapshot, w.checkpoint, w.timestamp),
        *(lambda: w.commit({"step": 2}), lambda: w.put_shared("a", 1), lambda: w.get("step")),
        *(lambda: w.wait_for_change(cut), lambda: cut[0].get("step")),
    ]

    def child() -> None:
        for call in calls:
            with pytest.raises(checkpointd.NotOwnerError, match="fork"):
                call()
        cut.__exit__()
        assert checkpointd.open(sandbox.directory).snapshot()[0]["step"] == 1

    # The other thread holds the worker's lock at nearly every fork.
    with repeating(lambda: w.commit({"held": data})):
        for _ in range(5):
            process = multiprocessing.get_context("fork").Process(target=child)
            process.start()
            process.join()
            assert process.exitcode == 0
    assert w.get("step") == 1 and (cut[0]["held"] == 1).all()


def test_a_small_array_is_committed_whole_while_a_thread_writes_to_it(w: Worker) -> None:
    array = np.zeros(400, "S128")
    data = bytes(1 << 20)
    w.commit({"large": data, "array": array})
    commits: list[Callable[[], object]] = [
        lambda: w.commit({"array": array}),
        lambda: w.commit({"array": array[::-1]}),
        lambda: w.commit({"array": array, "large": data}),
        lambda: w.patch("array", 0, array),
    ]
    memory = array.view("u1").data
    fills = itertools.cycle([bytes([byte]) * array.nbytes for byte in b"abc"])

    def overwrite() -> None:
        # This keeps the GIL, so it is one step to other threads.
        memory[:] = next(fills)

    sys.setswitchinterval(0.0001)
    with repeating(overwrite), repeating(lambda: w.commit({"large": data})):
        for commit in commits * 400:
            commit()
            w.put_shared("array", array)
            for got in (w.get("array"), w.snapshot().shared["array"]):
                assert (got == got[0]).all()


def test_a_child_reads_a_stored_cut_that_a_thread_was_reading(w: Worker, sandbox: Sandbox) -> None:
    # With many keys and packs, a thread spends its time on the indexes of both.
    w.commit({str(key): key for key in range(3000)})
    for pack in range(20):
        w.commit({f"array {pack}": np.full(10_000, pack)})
        w.checkpoint()
    job = checkpointd.open(sandbox.directory)
    cuts = [job.snapshot(at="latest")]

    def read_a_new_cut() -> None:
        cuts[0] = job.snapshot(at="latest")
        cuts[0][0].get("array 7")

    with repeating(read_a_new_cut):
        for _ in range(60):
            child = os.fork()
            if child == 0:
                signal.alarm(PATIENCE // 4)
                try:
                    os._exit(int(cuts[0][0]["array 7"][0]))
                finally:
                    os._exit(1)
            assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7
