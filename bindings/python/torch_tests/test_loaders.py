"""A loader that resumes gives the batches, and leaves the random numbers, of one that did not."""

from contextlib import suppress

import pytest
import torch
from torch.utils.data import DistributedSampler
from torchdata.stateful_dataloader import StatefulDataLoader

import checkpointd

DATA = list(range(12))
EPOCHS = 3
BATCHES = 3

LOADERS = {
    "shuffled": lambda: {"shuffle": True},
    "own generator": lambda: {"shuffle": True, "generator": torch.Generator().manual_seed(1)},
    "workers": lambda: {"shuffle": True, "num_workers": 2},
    "persistent workers": lambda: {"shuffle": True, "num_workers": 1, "persistent_workers": True},
    "distributed": lambda: {"sampler": DistributedSampler(DATA, 1, 0), "num_workers": 1},
}


class Interrupted(Exception):
    pass


def read_on(directory, kind, seen, interruption=None):
    torch.manual_seed(0)
    loader = StatefulDataLoader(DATA, batch_size=len(DATA) // BATCHES, **LOADERS[kind]())
    progress = {"epoch": 0}
    state = checkpointd.protect({"loader": loader, "progress": progress}, directory)

    def commit():
        state.commit(state.step + 1)
        if state.step == interruption:
            raise Interrupted

    while progress["epoch"] < EPOCHS:
        if kind == "distributed":
            loader.sampler.set_epoch(progress["epoch"])
        for batch in loader:
            seen.append((batch.tolist(), torch.rand(1).item()))
            commit()
        progress["epoch"] += 1
        commit()


@pytest.mark.parametrize("kind", LOADERS)
def test_a_loader_resumes_at_its_next_batch(sandbox, kind):
    calm = []
    read_on(sandbox.folder / "calm", kind, calm)
    assert calm[0][0] != calm[BATCHES][0]

    resumed = []
    # In the first epoch, after its last batch, between two epochs, and in the second.
    for interruption in 1, 3, 4, 6, None:
        with suppress(Interrupted):
            read_on(sandbox.directory, kind, resumed, interruption)
    assert resumed == calm


def test_another_number_of_loader_workers_is_refused(sandbox):
    checkpointd.protect({"loader": StatefulDataLoader(DATA)}, sandbox.directory).commit(1)
    with pytest.raises(checkpointd.WrongTypeError, match="num_workers=0 and has 1 now"):
        checkpointd.protect({"loader": StatefulDataLoader(DATA, num_workers=1)}, sandbox.directory)
