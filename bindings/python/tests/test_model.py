"""The whole service against its model.

MODEL_SECONDS tries new seeds for that long, and MODEL_SEED runs one seed again.
"""

import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from random import Random

import pytest
from trial import STEPS, Trial

QUICK_SEEDS = range(4)
# Orders of events that chance seldom finds.
SCRIPTS = {
    "packs vanish from a full store": "fill_the_store"
    + " commit checkpoint remove_all_packs stop resume" * 2,
    "manifests vanish": "commit checkpoint stop remove_all_manifests resume",
    "manifests vanish, and later the segment": "commit checkpoint kill_the_daemon"
    + " remove_all_manifests resume kill_the_idle_daemon reboot resume",
    "leases vanish under a reader": "commit hold_a_cut kill_the_daemon remove_the_leases resume"
    + " commit" * 20,
    "the record decays": "commit checkpoint commit kill_the_daemon harm_the_record resume",
}


def seeds() -> Iterator[int]:
    if "MODEL_SEED" in os.environ:
        yield int(os.environ["MODEL_SEED"])
    elif "MODEL_SECONDS" in os.environ:
        end = time.monotonic() + float(os.environ["MODEL_SECONDS"])
        while time.monotonic() < end:
            yield Random().getrandbits(32)
    else:
        yield from QUICK_SEEDS


@contextmanager
def trial_of(seed: int) -> Iterator[Trial]:
    # In memory, since no step cuts the power, and a disk would spend the time on `fsync`.
    with tempfile.TemporaryDirectory(prefix="model-", dir="/dev/shm") as folder:
        trial = Trial(seed, Path(folder))
        try:
            yield trial
        except Exception:
            print(*trial.steps, "The latest daemon's log:", trial.service.log.read_text(), sep="\n")
            print(f"To run this again: MODEL_SEED={seed} .ci/python -k test_model")
            raise
        finally:
            trial.service.close()


def test_random_steps() -> None:
    count = 0
    for seed in seeds():
        with trial_of(seed) as trial:
            trial.run(trial.random_steps())
        count += 1
    print(f"{count} seeds of {STEPS} steps passed")


@pytest.mark.parametrize("name", SCRIPTS)
def test_scripted_steps(name: str) -> None:
    with trial_of(0) as trial:
        trial.run(getattr(trial, step) for step in SCRIPTS[name].split())
