"""Tensors as values, and modules and optimizers as protected objects."""

import copy
from collections.abc import Callable
from typing import Any

import pytest
import torch
from harness import Sandbox, wait_until
from torch import nn

import checkpointd
from checkpointd import InvalidError, Piece, WrongTypeError, protect

DTYPES = [
    *(torch.bool, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64, torch.uint32),
    *(torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.complex64),
    *(torch.float8_e4m3fn, torch.float8_e5m2),
]


def same(got: Any, sent: Any) -> bool:
    if isinstance(sent, torch.Tensor):
        is_alike = (type(got), got.dtype, got.shape) == (torch.Tensor, sent.dtype, sent.shape)
        return is_alike and got.tolist() == sent.tolist()
    if isinstance(sent, dict):
        return list(got) == list(sent) and all(same(got[name], sent[name]) for name in sent)
    return bool(got == sent)


def test_tensors_of_every_type_and_layout(sandbox: Sandbox) -> None:
    sent: dict[str, Any] = {
        "large": torch.randn(300, 300),
        "parameter": nn.Parameter(torch.ones(2)),
    }
    sent["conjugate"] = torch.tensor([1 + 2j]).conj()
    sent["negated"] = torch.tensor([1 + 2j]).conj().imag
    sent["others"] = (torch.Size([2]), torch.bfloat16, torch.device("cpu"))
    for dtype in DTYPES:
        cube = (torch.arange(24) % 7).to(dtype).reshape(2, 3, 4)
        views = [cube, cube.mT, cube[1, 1:], cube[0, 0, 1], cube[:0], cube[0, 0].expand(2, 4)]
        sent |= {f"{dtype} {number}": view for number, view in enumerate(views)}
    w = checkpointd.attach(sandbox.directory)
    w.commit({**sent, "nested": sent})
    stored = checkpointd.open(sandbox.directory).snapshot(at=w.checkpoint())
    sources: list[Any] = [w, w.snapshot()[0], stored[0], checkpointd.load(sandbox.directory)]
    for source in sources:
        assert [key for key in sent if not same(source.get(key), sent[key])] == []
        assert same(source.get("nested"), sent)
        source.get("large").zero_()


def test_a_piece_of_a_tensor(sandbox: Sandbox) -> None:
    whole = torch.arange(6).bfloat16().reshape(2, 3)
    w = checkpointd.attach(sandbox.directory)
    w.commit({"grid": Piece(whole, (2, 3), (0, 0))})
    assert same(w.get("grid").array, whole)
    assert same(w.snapshot().array("grid"), whole)
    into = torch.zeros(2, 2, dtype=torch.bfloat16).T
    assert w.read_arrays({"grid": Piece(into, (2, 3), (0, 1)), "none": into}) == ["none"]
    assert same(into, whole[:, 1:])


def test_what_cannot_be_kept_is_named(sandbox: Sandbox) -> None:
    bad: list[tuple[object, str]] = [
        ({"w": torch.eye(2).to_sparse()}, r"at \['w'\]: a sparse"),
        (nn.Linear(1, 1, device="meta"), r"at \['weight'\]: .*meta"),
        ({torch.ones(1): 1}, "as a dict's key"),
        (torch.utils.data.DataLoader(torch.utils.data.TensorDataset()), "StatefulDataLoader"),
    ]
    for thing, words in bad:
        with pytest.raises(WrongTypeError, match=f'key "it": .*{words}'):
            protect({"it": thing}, sandbox.directory)


class Trainee:
    def __init__(self, *layers: nn.Module, kind: Any = torch.optim.AdamW) -> None:
        self.model = nn.Sequential(*(layers or [nn.Linear(4, 300), nn.BatchNorm1d(300)]))
        self.optimizer = kind(self.model.parameters(), lr=torch.tensor(0.1))
        self.objects = {"model": self.model, "optimizer": self.optimizer}

    def step(self, inputs: torch.Tensor | None = None) -> None:
        self.model(torch.randn(3, 4) if inputs is None else inputs).square().sum().backward()
        self.optimizer.step()

    def state(self) -> dict[str, Any]:
        return copy.deepcopy({name: it.state_dict() for name, it in self.objects.items()})


@pytest.mark.parametrize("kind", [torch.optim.AdamW, torch.optim.Adagrad, torch.optim.Adafactor])
def test_modules_and_optimizers_are_restored_in_place(sandbox: Sandbox, kind: Any) -> None:
    def make() -> Trainee:
        convolution = nn.Conv2d(2, 3, 2).to(memory_format=torch.channels_last)
        return Trainee(convolution, nn.BatchNorm2d(3), kind=kind)

    saved = make()
    bare = torch.randn(3, requires_grad=True)
    generator = torch.Generator().manual_seed(5)
    others = {"bare": bare, "generator": generator}
    state = protect(saved.objects | others, sandbox.directory, replicated=["model"])
    saved.step(torch.randn(2, 2, 3, 3))
    state.commit(1)
    expected = [bare.tolist(), torch.rand(2).tolist(), torch.rand(2, generator=generator).tolist()]

    fresh = make()
    addresses = [parameter.data_ptr() for parameter in fresh.model.parameters()]
    bare.data.zero_()
    protect(fresh.objects | others, sandbox.directory, replicated=["model"])
    assert same(fresh.state(), saved.state())
    assert addresses == [parameter.data_ptr() for parameter in fresh.model.parameters()]
    got = [bare.tolist(), torch.rand(2).tolist(), torch.rand(2, generator=generator).tolist()]
    assert got == expected


def test_a_lazy_module(sandbox: Sandbox) -> None:
    saved = Trainee(nn.LazyLinear(2))
    state = protect(saved.objects, sandbox.directory)
    saved.step()
    state.commit(1)
    fresh = Trainee(nn.LazyLinear(2))
    protect(fresh.objects, sandbox.directory)
    assert same(fresh.state(), saved.state())


def test_a_changed_architecture_changes_nothing(sandbox: Sandbox) -> None:
    def linear(outputs: int = 4, bias: bool = True) -> nn.Linear:
        return nn.Linear(4, outputs, bias)

    saved = Trainee(linear(), linear())
    saved.step()
    protect(saved.objects, sandbox.directory).commit(1)
    tied = Trainee(linear(), linear())
    tied.model[1].weight = tied.model[0].weight
    reordered = Trainee(linear(), linear())
    reordered.optimizer.param_groups[0]["params"].reverse()
    frozen = Trainee(linear(), linear())
    frozen.optimizer.param_groups[0]["params"].pop()
    misfits = [
        (Trainee(linear(), linear(5)), r'"model/1.weight".*\[4, 4\].*\[5, 4\]'),
        (Trainee(linear(), linear().double()), "float32.*float64"),
        (Trainee(linear(), linear(bias=False)), "the module lacks 1.bias"),
        (Trainee(linear(), linear(), linear()), "the checkpoint lacks 2.weight, 2.bias"),
        (tied, 'tied to "model/0.weight"'),
        (reordered, r"parameter 0 of group 0 .*\[4, 4\].*\[4\]"),
        (frozen, r"\[4\] parameters, and have \[3\]"),
    ]
    for changed, words in misfits:
        before = changed.state()
        with pytest.raises(WrongTypeError, match=words):
            protect(changed.objects, sandbox.directory)
        assert same(changed.state(), before)


@pytest.fixture
def unhurried(monkeypatch: pytest.MonkeyPatch) -> None:
    """A commit in the background lasts until the program waits for it, however slow that is."""
    monkeypatch.setattr("checkpointd._background._SETTLING_TIME", None)


@pytest.mark.usefixtures("unhurried")
def test_the_next_step_waits_for_a_background_commit(sandbox: Sandbox) -> None:
    it = Trainee(nn.Embedding(5, 300, max_norm=0.1), nn.BatchNorm1d(300), nn.Linear(300, 2))
    words = torch.tensor([0, 1, 4])
    state = protect(it.objects, sandbox.directory)
    it.step(words)
    expected = it.state()
    state.commit(1, wait=False)
    assert checkpointd.open(sandbox.directory).snapshot().step is None
    it.optimizer.param_groups[0]["lr"].mul_(0.5)
    it.step(words)
    assert same(checkpointd.load(sandbox.directory), expected)


def test_a_background_commit_ends_by_itself(sandbox: Sandbox) -> None:
    state = protect(Trainee().objects, sandbox.directory)
    state.commit(1, wait=False)
    wait_until("it is committed", lambda: checkpointd.open(sandbox.directory).snapshot().step == 1)
    state.commit(2, wait=False)
    assert checkpointd.open(sandbox.directory).snapshot(at=state.worker.checkpoint()).step == 2


@pytest.mark.usefixtures("unhurried")
@pytest.mark.parametrize(
    "change",
    [lambda weight: weight.detach()[7, 1].add_(1), lambda weight: weight.data.mul_(2)],
    ids=["one element", "through data"],
)
def test_a_change_in_place_fails_the_background_commit(
    sandbox: Sandbox, change: Callable[[Any], object]
) -> None:
    it = Trainee()
    state = protect(it.objects, sandbox.directory)
    state.commit(1)
    expected = it.state()
    state.commit(2, wait=False)
    change(it.model[0].weight)
    with pytest.raises(InvalidError, match=r'step 2 was not committed.*"model/0.weight"'):
        it.step()
    assert state.step == 1
    assert same(checkpointd.load(sandbox.directory), expected)
    state.commit(2)


def test_a_background_commit_that_fails_last_is_the_exit_code(sandbox: Sandbox) -> None:
    program = """
        import checkpointd, checkpointd._background, torch
        checkpointd._background._SETTLING_TIME = 3
        model = torch.nn.Linear(2, 2)
        state = checkpointd.protect({"model": model}, "checkpoints")
        state.commit(1, wait=False)
        state.commit(2, wait=False)
        model.weight.detach().zero_()
    """
    done = sandbox.python(program)
    assert done.returncode == 1
    assert "step 2 was not committed" in done.stderr
    assert checkpointd.open(sandbox.directory).snapshot(at="latest").step == 1
