"""A training loop that dies where it is told to, once at each place.

Each rank appends what it sees to `rank-N.log`, as lines of JSON.
"""

import argparse
import hashlib
import json
import mmap
import os
import resource
import signal
import tempfile
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torchdata.stateful_dataloader import StatefulDataLoader
from torchdata.stateful_dataloader.sampler import StatefulDistributedSampler

import checkpointd

RANK = int(os.environ.get("RANK", 0))
RANKS = int(os.environ.get("WORLD_SIZE", 1))
WORDS = 11


def make_model() -> nn.Sequential:
    # Two and three ranks cut these sizes unevenly, and leave a shard of the narrow layer empty.
    embedding = nn.Embedding(WORDS, 7)
    head = nn.Linear(7, WORDS)
    head.weight = embedding.weight
    narrow = nn.Sequential(nn.Linear(7, 2), nn.Linear(2, 7))
    return nn.Sequential(embedding, nn.BatchNorm1d(7), nn.Dropout(0.2), narrow, head)


def digest(value: Any) -> str:
    if isinstance(value, dict):
        return digest([[name, digest(item)] for name, item in value.items()])
    if isinstance(value, torch.Tensor):
        whole = value.full_tensor() if hasattr(value, "full_tensor") else value
        value = whole.numpy().tobytes()
    return hashlib.sha256(repr(value).encode()).hexdigest()


def log(**facts: object) -> None:
    with open(f"rank-{RANK}.log", "a") as file:
        print(json.dumps(facts), file=file)


def is_due(deaths: list[str], place: str, step: int) -> bool:
    """Only the last rank dies."""
    death = f"{place}:{step}"
    if RANK != RANKS - 1 or death not in deaths or Path(death).exists():
        return False
    Path(death).touch()
    return True


def fatal_to_copy() -> torch.Tensor:
    """Its file has gone from under it, so a commit dies once it has copied the other tensors."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with tempfile.TemporaryFile() as file:
        file.truncate(mmap.PAGESIZE)
        tensor = torch.frombuffer(mmap.mmap(file.fileno(), mmap.PAGESIZE), dtype=torch.uint8)
        file.truncate(0)
    return tensor


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("strategy", choices=["plain", "ddp", "fsdp"])
    parser.add_argument("--steps", type=int, default=14)
    parser.add_argument("--deaths", nargs="*", default=[], help="such as step:5 or commit:9")
    parser.add_argument("--loaders", type=int, default=0)
    parser.add_argument("--dir", default="checkpoints")
    options = parser.parse_args()

    torch.manual_seed(0)
    data = torch.utils.data.TensorDataset(*torch.randint(WORDS, (2, 48)))
    model = make_model()
    forward: nn.Module = model
    torch.manual_seed(1 + RANK)
    if options.strategy != "plain":
        # torchrun's store outlives a restart, with the addresses of the dead ranks in it.
        attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
        store, _, _ = next(dist.rendezvous("env://"))
        store = dist.PrefixStore(attempt, store)
        dist.init_process_group("gloo", store=store, rank=RANK, world_size=RANKS)
    if options.strategy == "ddp":
        forward = nn.parallel.DistributedDataParallel(model)
    if options.strategy == "fsdp":
        from torch.distributed.fsdp import fully_shard

        fully_shard(model[3])
        fully_shard(model)
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.05)
    scheduler = torch.optim.lr_scheduler.MultiStepLR(optimizer, [4, 11])
    sampler = StatefulDistributedSampler(data, num_replicas=RANKS, rank=RANK, shuffle=True)
    order = {"shuffle": True} if options.strategy == "plain" else {"sampler": sampler}
    loader = StatefulDataLoader(data, batch_size=8 // RANKS, num_workers=options.loaders, **order)
    progress = {"epoch": 0}

    objects = {"model": model, "optimizer": optimizer, "scheduler": scheduler}
    replicated = ["scheduler"] if options.strategy == "fsdp" else list(objects)
    state = checkpointd.protect(
        {**objects, "loader": loader, "progress": progress},
        dir=options.dir,
        replicated=[*replicated, "progress"],
        resize=True,
    )

    def report(event: str) -> None:
        saved = [model.state_dict(), optimizer.state_dict(), scheduler.state_dict()]
        log(event=event, step=state.step, pid=os.getpid(), state=[digest(it) for it in saved])

    report("start")
    while state.step < options.steps:
        sampler.set_epoch(progress["epoch"])
        for words, targets in loader:
            step = state.step + 1
            loss = nn.functional.cross_entropy(forward(words), targets)
            loss.backward()
            if is_due(options.deaths, "step", step):
                os.kill(os.getpid(), signal.SIGKILL)
            optimizer.step()
            optimizer.zero_grad()
            scheduler.step()
            is_fatal = is_due(options.deaths, "commit", step)
            state.commit(step, {"loss": fatal_to_copy() if is_fatal else loss}, wait=step % 4 != 2)
            if step == options.steps:
                break
        else:
            progress["epoch"] += 1
    report("end")
    state.checkpoint()
    if dist.is_initialized():
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
