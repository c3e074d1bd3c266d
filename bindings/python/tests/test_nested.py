"""Nested values come back as they were, and leave no key behind."""

import threading
from collections import Counter, OrderedDict
from typing import Any

import numpy as np
import pytest
from harness import Sandbox

import checkpointd
from checkpointd import Piece, Worker


def sample() -> dict[Any, Any]:
    ordered: Any = OrderedDict(b=np.arange(3), a=b"\xff")
    ordered._metadata = OrderedDict({"": {"version": 1}})
    return {
        "tuple": (1, (2.5, None), [], ()),
        1: np.float32(0.5),
        "1": np.arange(6.0).reshape(2, 3).T,
        (2, "x"): Counter({30: 1, 80: 2}),
        None: [float("inf"), float("-inf"), float("nan"), -0.0, 2**80],
        "ordered": ordered,
        "like a node": {"key": "value/1", "tuple": [1]},
        "long" * 2000: np.zeros(0),
    }


@pytest.mark.parametrize(
    "protocol",
    [
        pytest.param(name, marks=pytest.mark.flags(f"--protocol {name}"))
        for name in ("stamped", "afek")
    ],
)
def test_round_trip(w: Worker, sandbox: Sandbox, protocol: str) -> None:
    w.commit({"value": sample()})
    stored = checkpointd.open(sandbox.directory).snapshot(at=w.checkpoint())
    loaded = checkpointd.load(sandbox.directory, at="latest")
    assert list(loaded) == ["value"]
    for got in w.get("value"), w.snapshot()[0]["value"], stored[0].get("value"), loaded["value"]:
        assert repr(got) == repr(sample())
        assert got["ordered"]._metadata == {"": {"version": 1}}
    assert "value/ordered/b" in sandbox.output("ctl", "snapshot")


def test_an_array_that_occurs_twice_is_stored_once(w: Worker) -> None:
    square = np.arange(4).reshape(2, 2)
    w.commit({"tied": {"a": square, "b": [square[:]], "c": square.T}})
    assert w.keys() == ["tied", "tied/a", "tied/c"]
    got = w.get("tied")
    assert got["a"] is got["b"][0]
    assert np.array_equal(got["c"], square.T)


def test_the_keys_of_a_value_go_with_it(w: Worker, sandbox: Sandbox) -> None:
    pair = {"a": np.ones(1), "b": np.ones(1)}
    w.commit({"less": pair, "plain": pair, "deleted": pair, "listed": pair, "less/mine": 0})
    w.commit({"less": {"b": np.zeros(1)}})
    w.commit({"plain": 3})
    w.delete("deleted")
    w.commit({}, delete=["listed"])
    assert w.keys() == ["less", "less/b", "less/mine", "plain"]


def test_they_also_go_after_a_restart(sandbox: Sandbox) -> None:
    w = checkpointd.attach(sandbox.directory)
    w.commit({"value": (b"",)})
    w = checkpointd.attach(sandbox.directory)
    w.commit({"value": 1})
    assert w.keys() == ["value"]


def test_no_other_value_is_overwritten(w: Worker) -> None:
    w.commit({"a/0": "mine"})
    with pytest.raises(checkpointd.InvalidError, match='needs the key "a/0"'):
        w.commit({"a": [b""]})
    with pytest.raises(checkpointd.InvalidError, match='needs the key "b/0"'):
        w.commit({"b": [b""], "b/0": 1})
    assert w.keys() == ["a/0"]


def test_a_plain_dict_is_never_taken_for_a_tree(w: Worker) -> None:
    lookalike = {"checkpointd.nested": 1, "value": {"tuple": []}}
    w.commit({"plain": lookalike})
    assert w.get("plain") == lookalike


def test_pieces_and_patches_beside_nested_values(w: Worker) -> None:
    w.commit({"text": b"abc"})
    w.commit({"grid": {"u": Piece(np.ones(2), (5,), (1,))}}, patch=[("text", 1, b"x")], step=3)
    piece = w.get("grid")["u"]
    assert (piece.shape, piece.offset, w.get("text"), w.step) == ((5,), (1,), b"axc", 3)


def test_large_arrays_are_copied_by_several_threads(w: Worker, sandbox: Sandbox) -> None:
    arrays = [np.arange(size, dtype="u4") for size in (3_000_001, 0, 5, 2_000_003)]
    w.commit({"arrays": arrays})
    for got, sent in zip(w.get("arrays"), arrays, strict=True):
        assert np.array_equal(got, sent)


def test_a_thread_reads_one_commit(w: Worker) -> None:
    def commit_all() -> None:
        for number in range(1, 300):
            w.commit({"pair": (np.full(10_000, number), np.full(10_000, number))})

    w.commit({"pair": (np.zeros(1), np.zeros(1))})
    writer = threading.Thread(target=commit_all)
    writer.start()
    while writer.is_alive():
        first, second = w.get("pair")
        assert first[0] == second[0]
