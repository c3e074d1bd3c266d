"""Pieces of global arrays, column-major arrays, and resizing."""

import shutil
import sys
from typing import Any

import numpy as np
import pytest
from harness import REPOSITORY, Sandbox, wait_until

import checkpointd
from checkpointd import Piece, Worker

GRID = np.arange(30_000.0).reshape(200, 150)


@pytest.mark.parametrize("rows", [0, 3, 120])
def test_a_piece_comes_back_as_it_was(w: Worker, rows: int) -> None:
    w.commit({"grid": Piece(GRID[5 : 5 + rows, 10:], GRID.shape, (5, 10))})
    with w.snapshot() as cut:
        for piece in w.get("grid"), cut[0]["grid"]:
            assert (piece.shape, piece.offset) == (GRID.shape, (5, 10))
            assert np.array_equal(piece.array, GRID[5 : 5 + rows, 10:])


def test_any_part_is_read_into_any_array(w: Worker, sandbox: Sandbox) -> None:
    flat = GRID.ravel()
    w.commit({"grid": Piece(flat[:12_345], GRID.shape, 0)})
    with w.snapshot() as cut, pytest.raises(checkpointd.WrongTypeError, match='"grid": no piece'):
        cut.array("grid")
    sandbox.attach(1).commit({"grid": Piece(flat[12_345:], GRID.shape, 12_345)})
    assert w.get("grid").offset == 0

    with w.snapshot() as cut:
        assert np.array_equal(cut.array("grid"), GRID)
        assert cut.array("none") is None
        for reader in w, cut:
            with_halo = np.zeros((42, 32))
            for into in np.zeros((40, 30)), np.zeros((40, 30), order="F"), with_halo[1:-1, 1:-1]:
                assert reader.read_array("grid", Piece(into, GRID.shape, (70, 5)))
                assert np.array_equal(into, GRID[70:110, 5:35])
            assert not with_halo[0].any()
            whole = np.zeros_like(GRID)
            assert reader.read_arrays({"none": np.zeros(1), "grid": whole}) == ["none"]
            assert np.array_equal(whole, GRID)


def test_bad_pieces_are_refused(w: Worker) -> None:
    with pytest.raises(checkpointd.InvalidError, match="integers from 0 on"):
        Piece(GRID, GRID.shape, (-1, 0))
    with pytest.raises(checkpointd.InvalidError, match="is not inside"):
        w.commit({"grid": Piece(GRID, GRID.shape, (1, 0))})
    with pytest.raises(checkpointd.InvalidError, match="must be a tuple"):
        w.commit({"grid": Piece(GRID, GRID.shape, 0)})
    with pytest.raises(checkpointd.WrongTypeError, match="not list"):
        w.commit({"grid": Piece([1], (1,), (0,))})
    w.commit({"grid": GRID})
    with pytest.raises(checkpointd.InvalidError, match="read-only"):
        w.read_array("grid", np.broadcast_to(0.0, GRID.shape))
    with pytest.raises(checkpointd.WrongTypeError, match=r"\[200, 150\].*\[150, 200\]"):
        w.read_array("grid", np.zeros((150, 200)))


def test_column_major_arrays_show_the_right_way_round(sandbox: Sandbox) -> None:
    shutil.copytree(REPOSITORY / "tests/samples/pieces/job", sandbox.directory)
    sandbox.output("ctl", "export", "out")
    table = np.array([[1, 2, 3], [4, 5, 6]])
    cut = checkpointd.open(sandbox.directory).snapshot()
    shown: list[Any] = [cut[0]["fortran"], cut.array("columns")]
    for name in "rank-0/fortran", "joined/columns":
        shown.append(np.load(sandbox.folder / f"out/{name}.npy"))
    for array in shown:
        assert np.array_equal(array, table)
    assert np.array_equal(cut[1]["columns"].array, table[:, 1:])


WORKER = """
import checkpointd, numpy as np, time
w = checkpointd.attach()
start, end = (10 * rank // w.workers for rank in (w.rank, w.rank + 1))
piece = checkpointd.Piece(np.arange(start, end) * w.workers, (10,), (start,))
if w.read_array("line", piece):
    print(piece.array.tolist(), [old["seed"] for old in w.previous()], w.get("seed"))
else:
    assert w.previous() is None
    w.commit({"line": piece, "seed": 100 + w.rank})
    time.sleep(1000)
"""


def test_a_job_resumes_on_more_ranks(sandbox: Sandbox) -> None:
    sandbox.start("-n 2", sys.executable, "-c", WORKER)
    wait_until("both commit", lambda: all(it["commit"] for it in sandbox.status()["workers"]))
    sandbox.stop()
    printed = sandbox.run("-n 3 --resize", sys.executable, "-c", WORKER)
    assert sorted(printed.splitlines()) == [
        "[0] [0, 2, 4] [100, 101] None",
        "[1] [6, 8, 10] [100, 101] None",
        "[2] [12, 14, 16, 18] [100, 101] None",
    ]
