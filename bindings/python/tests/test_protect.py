"""`protect` without torch. Protecting again in one process is what a notebook's cell does."""

import collections
import os
import random
import subprocess
import sys
import textwrap
from typing import Any

import numpy as np
import pytest
from harness import PATIENCE, Sandbox

import checkpointd
from checkpointd import InvalidError, WrongTypeError, protect


class Replay:
    """Its array grows."""

    def __init__(self) -> None:
        self.seen = np.zeros(1)

    def state_dict(self) -> dict[str, Any]:
        return {"seen": self.seen}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.seen = state["seen"]


def objects() -> dict[str, Any]:
    return {
        "grid": np.zeros((3, 4), order="F"),
        "fields": {"u": np.zeros(5), "log": [], "count": 0, "particles": np.zeros(2)},
        "list": [np.zeros(1)],
        "tally": collections.defaultdict(int),
        "replay": Replay(),
        "generator": np.random.default_rng(0),
        "legacy": np.random.RandomState(0),
        "python": random.Random(0),
    }


def advance(it: dict[str, Any]) -> None:
    noise = random.gauss(0, 1) + np.random.randn() + it["python"].random()
    it["grid"] += it["generator"].normal(size=(3, 4)) + it["legacy"].randn() + noise
    it["fields"]["u"] += it["grid"].sum()
    it["fields"]["log"].append((noise, float("inf")))
    it["fields"]["count"] += 1
    it["fields"]["particles"] = np.append(it["fields"]["particles"], noise)
    it["list"].append(noise)
    it["tally"][noise > 0] += 1
    it["replay"].seen = np.append(it["replay"].seen, noise)


def test_a_state_that_outgrows_the_caches_is_restored_exactly(sandbox: Sandbox) -> None:
    # From 16 MiB in all, copies stream whole cache lines. These begin and end inside one.
    generator = np.random.default_rng(0)
    sizes = [(16 << 20) + 3, 4099, 5]
    saved = [generator.integers(1, 256, size, dtype=np.uint8) for size in sizes]
    protect({"arrays": saved}, sandbox.directory).commit(1)

    padded = [np.zeros(size + 2, dtype=np.uint8) for size in sizes]
    state = protect({"arrays": [it[1:-1] for it in padded]}, sandbox.directory)
    state.worker._leave()
    for found, expected in zip(padded, saved, strict=True):
        assert np.array_equal(found, np.pad(expected, 1))


def test_everything_is_restored_in_place(sandbox: Sandbox) -> None:
    def run(directory: str, until: int) -> str:
        random.seed(0)
        np.random.seed(0)
        it = objects()
        fields = it["fields"]
        kept = fields["u"], fields["log"]
        state = protect(it, sandbox.folder / directory)
        assert fields["u"] is kept[0] and fields["log"] is kept[1]
        for step in range(state.step, until):
            advance(it)
            state.commit(step + 1, {"last": (step,)}, wait=step % 2 == 0)
        assert (state.step, state.worker.get("last")) == (until, (until - 1,))
        return repr([it["grid"].tobytes(), fields, it["list"], it["tally"], it["replay"].seen])

    run("resumed", 2)
    run("resumed", 5)
    assert run("resumed", 7) == run("calm", 7)
    assert sorted(checkpointd.load(sandbox.folder / "calm")) == sorted([*objects(), "last"])


def test_the_generators_can_be_left_alone(sandbox: Sandbox) -> None:
    protect({}, sandbox.directory).commit(1)
    random.random()
    before = random.getstate()
    protect({}, sandbox.directory, rng=False)
    assert random.getstate() == before


def test_what_cannot_be_saved_is_named_before_anything_starts(sandbox: Sandbox) -> None:
    bad: list[tuple[Any, type[Exception], str]] = [
        ({"a": {"b": [0, print]}}, WrongTypeError, r"""key "a": at \['b'\]\[1\]: .*pickled"""),
        ({"a": [Replay()]}, WrongTypeError, "a name of its own"),
        ({"a": 3}, WrongTypeError, "int cannot be restored in place"),
        ({"a": np.array([None])}, WrongTypeError, 'key "a": .*pointers'),
        ({"a": np.broadcast_to(0, (2,))}, InvalidError, "cannot be written"),
        ({"a": checkpointd.Piece(np.zeros(2), (2,), (1,))}, InvalidError, "not inside"),
        ({1: []}, WrongTypeError, "a key is a str"),
        ([Replay()], WrongTypeError, "takes a dict"),
    ]
    for things, error, words in bad:
        with pytest.raises(error, match=words):
            protect(things, sandbox.directory)
    with pytest.raises(InvalidError, match="modle"):
        protect({"model": []}, sandbox.directory, replicated=["modle"])
    assert not sandbox.directory.exists()


def test_a_bad_commit_changes_nothing(sandbox: Sandbox) -> None:
    notes: list[object] = [1]
    state = protect({"notes": notes}, sandbox.directory)
    state.commit(1)
    with pytest.raises(InvalidError, match="must rise"):
        state.commit(1)
    with pytest.raises(InvalidError, match="has this name"):
        state.commit(2, {"notes": 0})
    notes.append(print)
    with pytest.raises(WrongTypeError, match=r"at \[1\]"):
        state.commit(2)
    assert (state.step, checkpointd.load(sandbox.directory)) == (1, {"notes": [1]})


def test_a_misfit_is_found_before_anything_is_changed(sandbox: Sandbox) -> None:
    protect({"first": np.ones(2), "net": {"w": np.ones((2, 3))}}, sandbox.directory).commit(1)
    first = np.zeros(2)
    misfits: list[tuple[dict[str, Any], str]] = [
        ({"net": {"w": np.zeros((3, 3))}}, r'"net/w".* \[2, 3\].* \[3, 3\]'),
        ({"net": {"w": np.zeros((2, 3), "f4")}}, "float64.*float32"),
        ({"net": {"w": np.zeros((2, 3)), "bias": np.zeros(3)}}, '"net/bias"'),
        ({"net": []}, "saved as dict"),
        ({"net": {}, "other": []}, '"other".*not saved'),
    ]
    for things, words in misfits:
        with pytest.raises(WrongTypeError, match=words):
            protect({"first": first, **things}, sandbox.directory)
        assert not first.any()
    with pytest.warns(UserWarning, match=r"also has \['net'\]"):
        assert protect({"first": first}, sandbox.directory).step == 1
    assert first.all()


def run_ranks(sandbox: Sandbox, workers: int, program: str) -> list[str]:
    """What each rank has printed to either stream."""
    prelude = "import checkpointd, sys, numpy as np\nrank, workers = map(int, sys.argv[1:])\n"
    command = [sys.executable, "-c", prelude + textwrap.dedent(program)]
    ranks = [
        subprocess.Popen(
            [*command, str(rank), str(workers)],
            cwd=sandbox.folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for rank in range(workers)
    ]
    try:
        return [rank.communicate(timeout=PATIENCE)[0] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()


RESIZED = """
    start, end = (2 * it // workers for it in (rank, rank + 1))
    strip = checkpointd.Piece(np.zeros((end - start, 3)), (2, 3), (start, 0))
    model = {"w": np.zeros(1001), "rate": 1.0}
    own = [None]
    state = checkpointd.protect(
        {"strip": strip, "model": model, "own": own}, "checkpoints",
        replicated=["model"], resize=True, rank=rank, workers=workers,
    )
    plate = np.arange(6.0).reshape(2, 3)
    if state.step == 0:
        strip.array[:] = plate[start:end]
        model.update(w=np.arange(1001.0), rate=0.5)
    assert (strip.array == plate[start:end]).all()
    assert (model["w"] == np.arange(1001.0)).all() and model["rate"] == 0.5
    print("own", own, "step", state.step)
    own[0] = rank
    state.commit(state.step + 1)
    print("share", state.worker.get("model/w").array.size)
    state.checkpoint()
"""


def test_replicas_and_pieces_are_held_once_and_cut_anew(sandbox: Sandbox) -> None:
    first = run_ranks(sandbox, 2, RESIZED)
    assert first == ["own [None] step 0\nshare 500\n", "own [None] step 0\nshare 501\n"]
    assert run_ranks(sandbox, 2, RESIZED)[1] == "own [1] step 1\nshare 501\n"
    for step, workers in (2, 3), (3, 1):
        for said in run_ranks(sandbox, workers, RESIZED):
            assert f"own [None] step {step}\nshare" in said
            assert "each rank had its own: own, the random generators" in said
    loaded = checkpointd.load(sandbox.directory)
    assert loaded["strip"].tolist() == [[0, 1, 2], [3, 4, 5]]
    assert np.array_equal(loaded["model"]["w"], np.arange(1001.0))


@pytest.mark.parametrize(
    ("change", "key"), [('model["w"] += rank', "model/w"), ('model["rate"] = rank', "model")]
)
def test_replicas_that_differ_never_become_the_line(
    sandbox: Sandbox, change: str, key: str
) -> None:
    program = f"""
        model = {{"w": np.ones(1000), "rate": 1}}
        state = checkpointd.protect(
            {{"model": model}}, "checkpoints", replicated="model", rank=rank, workers=workers
        )
        state.commit(1)
        state.checkpoint()
        {change}
        state.commit(2)
    """
    assert f'differ in "{key}" at step 2' in "".join(run_ranks(sandbox, 2, program))
    model = checkpointd.load(sandbox.directory)["model"]
    assert model["w"].min() == model["w"].max() == model["rate"] == 1


def test_too_little_shared_memory_says_how_much_is_needed(sandbox: Sandbox) -> None:
    if sandbox.call("unshare", "--map-root-user", "--mount", "true").returncode != 0:
        assert "CHECKPOINTD_TEST_ALL" not in os.environ
        pytest.skip("this needs a mount namespace")
    program = """if True:
        import checkpointd, numpy as np
        grid = np.ones(20 << 20, "u1")
        state = checkpointd.protect({"grid": grid}, "checkpoints", segment_dir="small")
        state.commit(1)
        state.commit(2)
    """
    script = 'mkdir small && mount -t tmpfs -o size=32m tmpfs small && exec "$@"'
    inside = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh"]
    done = sandbox.call(*inside, sys.executable, "-c", program)
    assert "FullError" in done.stderr and "the job needs 42.0 MiB" in done.stderr
    assert checkpointd.open(sandbox.directory).snapshot().step == 1
