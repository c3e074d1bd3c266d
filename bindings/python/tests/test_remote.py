"""The same worker on the daemon's host and on a joined one."""

import ctypes.util
import sys

import pytest
from harness import Sandbox

WORKER = """
import contextlib, os, signal, threading, checkpointd, numpy

w = checkpointd.attach()
if w.incarnation == 0:
    w.commit({"grid": numpy.full((300, 300), w.rank + 1.0)})
    os.kill(os.getpid(), signal.SIGKILL)
assert w.get("grid").sum() == 90000 * (w.rank + 1)
w.commit({"text": "abc", "json": [1]}, patch=[("text", 1, "é".encode()), ("json", 1, b"2")])
for key in ("text", "json"):
    with contextlib.suppress(checkpointd.InvalidError):
        w.patch(key, 2, b"x")
assert (w.get("text"), w.get("json")) == ("aé", [2])
threading.Timer(0.05, lambda: w.commit({"ready": True})).start()
while True:
    with w.snapshot() as cut:
        if cut[1 - w.rank].get("ready"):
            print(cut[1 - w.rank].get("grid")[299, 299])
            break
        w.wait_for_change(since=cut)
"""


@pytest.mark.skipif(not ctypes.util.find_library("fabric"), reason="needs libfabric1")
def test_a_remote_worker_restarts_and_shares_a_cut(sandbox: Sandbox) -> None:
    (sandbox.folder / "token").write_text("a secret of some length")
    worker = (sys.executable, "-c", WORKER)
    sandbox.start("-n 2 --local 1 --listen 127.0.0.1:0 --token-file token", *worker)
    join = ("checkpointd", "join", sandbox.status()["listen"], "--token-file", "token", "--")
    assert sandbox.output(*join, *worker) == "[1] 1.0\n"
