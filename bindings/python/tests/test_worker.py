"""Commits, cuts and errors."""

import gc
import mmap
import types
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from harness import Sandbox

import checkpointd
from checkpointd import InvalidError, Worker

LARGE = 10_000


def test_attach_outside_a_job_says_how_to_start_one() -> None:
    with pytest.raises(checkpointd.NotInJobError, match="checkpointd run"):
        checkpointd.attach()


def test_open_names_a_missing_job(tmp_path: Path) -> None:
    with pytest.raises(checkpointd.NotFoundError, match="nowhere"):
        checkpointd.open(tmp_path / "nowhere")


def test_identity_and_time_stamps(w: Worker, sandbox: Sandbox) -> None:
    other = sandbox.attach(1)
    assert (w.rank, other.rank, w.workers, w.incarnation) == (0, 1, 2, 0)
    assert w.timestamp() < other.timestamp() < w.timestamp()


def test_one_commit_deletes_sets_and_patches(w: Worker) -> None:
    w.commit(types.MappingProxyType({"old": 1, "again": 1, "grid": np.zeros(6)}))
    patches = [("grid", 0, np.float64(7)), ("grid", 24, np.arange(6.0)[::-2]), ("new", 1, b"!")]
    assert w.commit({"new": b"abc", "again": 2}, patch=patches, delete=["old", "again"]) == 2
    assert w.keys() == ["again", "grid", "new"]
    assert (w.get("again"), w.get("new"), list(w.get("grid"))) == (2, b"a!c", [7, 0, 0, 5, 3, 1])
    w.patch("new", 0, memoryview(b"x.y")[::2])
    w.delete("grid")
    w.delete("never")
    assert (w.get("new"), w.get("grid"), w.get("grid", 5)) == (b"xyc", None, 5)


@pytest.mark.flags("--max-state 1MiB")
def test_a_failed_commit_leaves_no_trace(w: Worker) -> None:
    w.commit({"a": 1, "b": b"xyz"})
    attempts: list[tuple[Any, Any, type[Exception]]] = [
        ({"a": 2, "huge": bytes(64 << 20)}, [], checkpointd.FullError),
        ({"a": 2, "k" * 5000: 1}, [], InvalidError),
        ({"a": 2, 3: 4}, [], checkpointd.WrongTypeError),
        ([("a", 2)], [], checkpointd.WrongTypeError),
        ({"a": 2}, [("b", 0, b"!"), ("b", 3, b"!")], InvalidError),
        ({"a": 2}, [("b", -1, b"!")], InvalidError),
        ({"a": 2}, [("none", 0, b"!")], InvalidError),
        ({"a": 2}, [("b", 0, 1)], checkpointd.WrongTypeError),
        ({"a": 2}, [("b", 0, np.array([None]))], checkpointd.WrongTypeError),
    ]
    for values, patch, error in attempts:
        with pytest.raises(error):
            w.commit(values, patch=patch)
    with pytest.raises(TypeError):
        w.commit({}, delete="ab")
    assert w.commit({}) == 2
    assert dict(w.snapshot()[0]) == {"a": 1, "b": b"xyz"}


def test_a_patch_that_would_break_text_or_json_is_refused(w: Worker) -> None:
    w.commit({"text": "a", "json": [1]})
    for key, data in [("text", b"\xff"), ("json", b"}")]:
        with pytest.raises(InvalidError, match=key):
            w.patch(key, 0, data)
    w.commit({}, patch=[("json", 0, b'"'), ("json", 2, b'"')])
    assert (w.get("text"), w.get("json")) == ("a", "1")


@pytest.mark.flags("--max-state 1MiB")
def test_a_value_that_a_stray_write_broke_is_reported(w: Worker, sandbox: Sandbox) -> None:
    w.commit({"text": "marked text", "json": ["marked JSON"]})
    with sandbox.segment().open("r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
        memory[memory.find(b"marked text")] = 0xFF
        memory[memory.find(b'["marked JSON')] = ord("}")
    for key in w.keys():
        with pytest.raises(checkpointd.DamagedError, match=key):
            w.get(key)


@pytest.mark.parametrize("size", [3, LARGE])
def test_get_returns_a_copy_of_ones_own(w: Worker, size: int) -> None:
    w.commit({"array": np.zeros(size)})
    first, second = w.get("array"), w.get("array")
    first += 1
    assert first.flags.owndata and not w.get("array").any()
    for _ in range(4):
        w.commit({"array": first})
    assert not second.any()


def test_a_cut_stands_still_and_ends_with_its_block(w: Worker, sandbox: Sandbox) -> None:
    other = sandbox.attach(1)
    other.commit({"step": 1})
    other.put_shared("phase", "heating")
    w.put_shared("phase", "cooling")
    with w.snapshot() as cut:
        other.commit({"step": 2})
        state = cut[-1]
        assert (len(cut), [dict(each) for each in cut]) == (2, [{}, {"step": 1}])
        assert (cut.shared["phase"], "step" in state, "phase" in state) == ("cooling", True, False)
        with pytest.raises(KeyError):
            state["none"]
        for rank in (2, -3):
            with pytest.raises(IndexError, match="2 workers"):
                cut[rank]
    with pytest.raises(InvalidError, match="`with` block has ended"):
        state.get("step")


@pytest.mark.flags("--readers 1")
def test_a_large_view_holds_its_cut_and_a_small_copy_does_not(w: Worker) -> None:
    w.commit({"large": np.ones(LARGE), "small": np.ones(3)})
    with w.snapshot() as cut:
        small, view = cut[0]["small"], cut[0]["large"][10:]
        assert np.shares_memory(view, cut[0]["large"]) and small.flags.owndata
    for array in (view, view.base):
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.flags.writeable = True
    del cut, array
    for number in range(5):
        w.commit({"large": np.full(LARGE, number + 2.0)})
    w.delete("large")
    assert (view == 1).all()
    with pytest.raises(checkpointd.NoSeatError, match="--readers"):
        w.snapshot()
    del view
    assert list(w.snapshot()[0]["small"]) == list(small)


def test_a_view_outlives_its_worker(w: Worker, sandbox: Sandbox) -> None:
    other = sandbox.attach(1)
    other.commit({"large": np.ones(LARGE)})
    other.checkpoint()
    views = [
        other.snapshot()[1]["large"],
        checkpointd.open(sandbox.directory).snapshot()[1]["large"],
        checkpointd.open(sandbox.directory).snapshot(at="latest")[1]["large"],
    ]
    del other
    gc.collect()
    successor = sandbox.attach(1)
    for _ in range(5):
        successor.commit({"large": np.zeros(LARGE)})
    assert all((view == 1).all() for view in views)


def test_reading_checkpoints_from_outside(w: Worker, sandbox: Sandbox) -> None:
    job = checkpointd.open(str(sandbox.directory))
    w.commit({"step": 1})
    first = w.checkpoint()
    w.commit({"step": 2})
    assert w.checkpoint() > first
    w.commit({"step": 3})
    cuts = job.snapshot(at=first), job.snapshot(at="latest"), job.snapshot()
    assert [cut[0]["step"] for cut in cuts] == [1, 2, 3]
    with pytest.raises(checkpointd.NotFoundError, match="999"):
        job.snapshot(at=999)
    with pytest.raises(InvalidError, match="neither"):
        job.snapshot(at=-1)
