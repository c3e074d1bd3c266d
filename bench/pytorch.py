"""GPT-2 with AdamW: commits and restores beside a plain copy and PyTorch's own checkpoints.

    pip install ./bindings/python torch safetensors
    python bench/pytorch.py                  # five minutes, and 16 GiB of memory
    python bench/pytorch.py save restore     # or some of: save, loop, replicated, restore

Each part starts this program as the workers of a job, so `checkpointd` and `ctl` must be on the
PATH. Contenders take turns in each round, and each ratio is taken within a round. It exits 1 if a
target is missed.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import nn
from torch.distributed.checkpoint.staging import DefaultStager, StagingOptions
from torch.distributed.checkpoint.state_dict_saver import async_save

import checkpointd

WORDS = 50257
WIDTH = 768
TOKENS = 64
SAVE_ROUNDS = 7
LOOP_ROUNDS = 11
RESTORE_ROUNDS = 3
# In these every contender gets its pages.
WARM_ROUNDS = 2

# One round's measurements, by name.
Round = dict[str, float]


class Gpt2(nn.Module):
    """GPT-2's 124 million parameters in its 148 tensors, with the output layer tied."""

    def __init__(self) -> None:
        super().__init__()
        self.words = nn.Embedding(WORDS, WIDTH)
        self.places = nn.Embedding(1024, WIDTH)
        block = partial(nn.TransformerEncoderLayer, WIDTH, 12, 4 * WIDTH, norm_first=True)
        self.blocks = nn.Sequential(*(block() for _ in range(12)))
        self.norm = nn.LayerNorm(WIDTH)

    def forward(self, words: torch.Tensor) -> torch.Tensor:
        hidden = self.words(words) + self.places.weight[: len(words)]
        return nn.functional.linear(self.norm(self.blocks(hidden)), self.words.weight)


class Training:
    def __init__(self) -> None:
        torch.manual_seed(0)
        self.model = Gpt2()
        self.optimizer = torch.optim.AdamW(self.model.parameters(), lr=1e-5, fused=True)
        self.objects = {"model": self.model, "optimizer": self.optimizer}

    def fill_optimizer(self) -> None:
        """Quicker than a real step, and leaves no zeros for a store to compress."""
        for parameter in self.model.parameters():
            parameter.grad = parameter.detach()
        self.optimizer.step()
        self.optimizer.zero_grad()

    def step(self) -> None:
        words = torch.randint(WORDS, (TOKENS + 1,))
        loss = nn.functional.cross_entropy(self.model(words[:-1]), words[1:])
        torch.autograd.backward(loss)
        self.optimizer.step()
        self.optimizer.zero_grad(set_to_none=False)

    def state_dict(self) -> dict[str, Any]:
        return {"model": self.model.state_dict(), "optimizer": self.optimizer.state_dict()}

    def tensors(self) -> dict[str, torch.Tensor]:
        tensors = dict(self.model.state_dict())
        for index, state in self.optimizer.state_dict()["state"].items():
            tensors.update({f"{index}.{name}": tensor for name, tensor in state.items()})
        return tensors

    def size(self) -> int:
        return sum(tensor.nbytes for tensor in self.tensors().values())


def seconds(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def plain_copy(training: Training) -> Callable[[], float]:
    """`copy_` alone: the tensors are listed, and their targets have pages, beforehand."""
    pairs = [(tensor.clone(), tensor) for tensor in training.tensors().values()]
    return lambda: seconds(lambda: [target.copy_(source) for target, source in pairs])


def record(measured: Round) -> None:
    with open("rounds.json", "a") as file:
        print(json.dumps(measured), file=file)


def take_turns(contenders: list[Callable[[], Round]], rounds: int) -> None:
    for number in range(-WARM_ROUNDS, rounds):
        first = number % len(contenders)
        measured: Round = {}
        for contender in contenders[first:] + contenders[:first]:
            measured.update(contender())
        if number >= 0:
            record(measured)


def timed_as(name: str, timed: Callable[[], float]) -> Callable[[], Round]:
    return lambda: {name: timed()}


def measure_save() -> None:
    training = Training()
    training.fill_optimizer()
    state = checkpointd.protect(training.objects)
    # The peers write to memory too, which is their best case.
    folder = Path(tempfile.mkdtemp(dir="/dev/shm"))

    def to_file(save: Callable[[Path], object]) -> float:
        taken = seconds(lambda: save(folder / "file"))
        (folder / "file").unlink()
        return taken

    def until_staged(stager: DefaultStager | None) -> float:
        began = time.perf_counter()
        writing: Any = async_save(
            training.state_dict(), checkpoint_id=folder / "dcp", async_stager=stager, no_dist=True
        )
        taken = time.perf_counter() - began
        writing.result()
        shutil.rmtree(folder / "dcp")
        return taken

    def reused_stager(is_shared: bool) -> DefaultStager:
        options = StagingOptions(
            use_pinned_memory=False,
            use_shared_memory=is_shared,
            use_async_staging=False,
            use_non_blocking_copy=False,
        )
        return DefaultStager(options)

    contenders: dict[str, Callable[[], float]] = {
        "copy": plain_copy(training),
        "commit": lambda: seconds(lambda: state.commit(state.step + 1)),
        "async_save, shared stager": partial(until_staged, reused_stager(is_shared=True)),
        "async_save, private stager": partial(until_staged, reused_stager(is_shared=False)),
        "async_save, default": partial(until_staged, None),
        "safetensors": partial(
            to_file, lambda to: safetensors.torch.save_file(training.tensors(), to)
        ),
        "torch.save": partial(to_file, lambda to: torch.save(training.state_dict(), to)),
    }
    warnings.filterwarnings("ignore", message="torch.distributed is")
    try:
        take_turns([timed_as(name, timed) for name, timed in contenders.items()], SAVE_ROUNDS)
    finally:
        shutil.rmtree(folder)
    forget(state)


def measure_loop() -> None:
    training = Training()
    training.fill_optimizer()
    # The hook of `protect` runs between these two.
    marks: list[float] = []
    training.optimizer.register_step_pre_hook(lambda *_: marks.append(time.perf_counter()))
    state = checkpointd.protect(training.objects)
    training.optimizer.register_step_pre_hook(lambda *_: marks.append(time.perf_counter()))

    def commit_and_step(wait: bool) -> Round:
        in_commit = seconds(lambda: state.commit(state.step + 1, wait=wait))
        in_step = seconds(training.step)
        in_hook = marks[-1] - marks[-2]
        return {f"blocked, {wait=}": in_commit + in_hook, f"step, {wait=}": in_commit + in_step}

    contenders: list[Callable[[], Round]] = [
        timed_as("copy", plain_copy(training)),
        timed_as("step alone", lambda: seconds(training.step)),
        partial(commit_and_step, wait=True),
        partial(commit_and_step, wait=False),
    ]
    take_turns(contenders, LOOP_ROUNDS)
    forget(state)


def measure_replicated() -> None:
    training = Training()
    training.fill_optimizer()
    state = checkpointd.protect(training.objects, replicated=list(training.objects))
    state.commit(1)
    state.checkpoint()
    if state.worker.rank == 0:
        top = json.loads(subprocess.check_output(["ctl", "--json", "top", "--frames=1"]))
        files = [path for path in Path("checkpoints").rglob("*") if path.is_file()]
        sizes = {
            "largest share": max(worker["state_bytes"] for worker in top["workers"]),
            "in shared memory": top["segment_bytes"],
            "on disk": sum(path.stat().st_size for path in files),
        }
        record({name: size / training.size() for name, size in sizes.items()})


def memory(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(f"{field}:"))


def measure_restore() -> None:
    """Each restore is that of a new process, which the daemon has started after a failure."""
    done = Path("rounds.json").read_text().count("\n") if Path("rounds.json").exists() else 0
    training = Training()
    has_state = done % 2 == 0
    if has_state:
        training.fill_optimizer()
    Path("/proc/self/clear_refs").write_text("5")
    before = memory("RssAnon")
    size_before = training.size()
    began = time.perf_counter()
    state = checkpointd.protect(training.objects)
    taken = time.perf_counter() - began
    peak = memory("VmHWM") - memory("RssShmem") - memory("RssFile")

    if state.step == 0:
        training.step()
        state.commit(1, {"sum": checksum(training)})
        state.checkpoint()
        sys.exit(1)
    assert checksum(training) == state.worker.get("sum")
    spare = peak - before - (training.size() - size_before)
    measured = {"spare memory": spare / training.size()}
    if has_state:
        measured["restore in place"] = taken
    else:
        measured["restore, new optimizer"] = taken
        measured["copy, new optimizer"] = copy_to_new_optimizer(training)
    copy = plain_copy(training)
    measured["copy"] = statistics.median(copy() for _ in range(5))
    record(measured)
    if done + 1 < 2 * RESTORE_ROUNDS:
        sys.exit(1)
    forget(state)


def checksum(training: Training) -> list[float]:
    return [tensor.sum().item() for tensor in training.tensors().values()]


def copy_to_new_optimizer(training: Training) -> float:
    """An optimizer that has taken no step has no tensors, so any restore must make them."""
    weights = {name: tensor.clone() for name, tensor in training.model.state_dict().items()}
    tensors = training.tensors()
    copies = []
    began = time.perf_counter()
    for name, tensor in tensors.items():
        copies.append(weights[name].copy_(tensor) if name in weights else tensor.clone())
    return time.perf_counter() - began


def forget(state: checkpointd.Protected) -> None:
    """Spares the daemon its last checkpoint."""
    state.worker.commit({}, step=state.step + 1, delete=["model", "optimizer"])


def show(name: str, samples: list[float], unit: str = "x", target: float | None = None) -> bool:
    """Returns whether the median is within the target."""
    scaled = [sample * 1000 if unit == "ms" else sample for sample in samples]
    median = statistics.median(scaled)
    is_met = target is None or median <= target
    verdict = "" if target is None else f"  at most {target}: {'met' if is_met else 'MISSED'}"
    print(f"  {name:<52}{median:9.3f} {unit:<2} ({min(scaled):.3f} to {max(scaled):.3f}){verdict}")
    return is_met


def show_times(rounds: list[Round], names: list[str]) -> None:
    for name in names:
        show(name, [it[name] for it in rounds if name in it], "ms")


def show_ratio(rounds: list[Round], above: str, below: str, target: float | None = None) -> bool:
    ratios = [it[above] / it[below] for it in rounds if above in it]
    return show(f"{above} / {below}", ratios, target=target)


def report_save(rounds: list[Round]) -> list[bool]:
    times = {name: statistics.median(it[name] for it in rounds) for name in rounds[0]}
    names = sorted(times, key=times.__getitem__)
    show_times(rounds, names)
    for name in names:
        if name not in ("copy", "commit"):
            show_ratio(rounds, name, "copy")
    fastest = next(name for name in names if name.startswith("async_save"))
    return [show_ratio(rounds, "commit", "copy", 1.15), show_ratio(rounds, "commit", fastest, 0.6)]


def report_loop(rounds: list[Round]) -> list[bool]:
    show_times(rounds, sorted(rounds[0]))
    show_ratio(rounds, "step, wait=True", "step alone")
    show_ratio(rounds, "step, wait=False", "step alone")
    return [show_ratio(rounds, "blocked, wait=False", "copy", 0.1)]


def report_replicated(rounds: list[Round]) -> list[bool]:
    targets = {"largest share": 0.55, "in shared memory": 1.05, "on disk": 1.05}
    return [
        show(f"{name} / state", [rounds[0][name]], target=most) for name, most in targets.items()
    ]


def report_restore(rounds: list[Round]) -> list[bool]:
    show_times(
        rounds, ["copy", "restore in place", "copy, new optimizer", "restore, new optimizer"]
    )
    show_ratio(rounds, "restore, new optimizer", "copy, new optimizer")
    return [
        show_ratio(rounds, "restore in place", "copy", 1.25),
        show_ratio(rounds, "restore, new optimizer", "copy", 1.25),
        show("spare memory / state", [it["spare memory"] for it in rounds], target=0.05),
    ]


PARTS: Mapping[str, tuple[Callable[[], None], Callable[[list[Round]], list[bool]], list[str]]] = {
    "save": (measure_save, report_save, ["--max-restarts=0"]),
    "loop": (measure_loop, report_loop, ["--max-restarts=0"]),
    "replicated": (measure_replicated, report_replicated, ["--max-restarts=0", "--workers=2"]),
    "restore": (measure_restore, report_restore, [f"--max-restarts={2 * RESTORE_ROUNDS}"]),
}


def launch(parts: list[str]) -> int:
    if not PARTS.keys() >= set(parts):
        sys.exit(__doc__)
    print(f"torch {torch.__version__} on {torch.get_num_threads()} threads; medians and ranges")
    verdicts = []
    for part in parts:
        _, report, flags = PARTS[part]
        print(part, flush=True)
        with tempfile.TemporaryDirectory() as folder:
            daemon = ["checkpointd", "run", "--interval=0", "--log-level=error", *flags]
            worker = [sys.executable, os.path.abspath(__file__), part]
            subprocess.run([*daemon, "--", *worker], cwd=folder, check=True)
            lines = Path(folder, "rounds.json").read_text().splitlines()
        verdicts += report([json.loads(line) for line in lines])
    print("targets:", "met" if all(verdicts) else "MISSED")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    if "CHECKPOINTD_RANK" in os.environ:
        PARTS[sys.argv[1]][0]()
    else:
        sys.exit(launch(sys.argv[1:] or list(PARTS)))
