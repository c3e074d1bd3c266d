"""What a job holds, and what it has promised. It knows nothing of the daemon's formats."""

import hashlib
from dataclasses import dataclass, field
from random import Random
from typing import Any

# Around the sizes at which a value leaves the manifest, and takes a second chunk.
SIZES = [0, 1, 128, 129, 5000, 65_536, 65_537, 200_000]
KEYS = ["a", "b", "c", "d", "e"]

Values = dict[str, Any]


@dataclass(frozen=True, repr=False)
class State:
    """Every worker's values. They are never changed in place."""

    workers: tuple[Values, ...]

    def after(self, rank: int, commit: "Commit") -> "State":
        values = {
            key: value for key, value in self.workers[rank].items() if key not in commit.delete
        }
        values |= commit.values
        for key, offset, data in commit.patch:
            values[key] = values[key][:offset] + data + values[key][offset + len(data) :]
        return State((*self.workers[:rank], values, *self.workers[rank + 1 :]))

    def __repr__(self) -> str:
        return repr(
            [{key: brief(values[key]) for key in sorted(values)} for values in self.workers]
        )


def brief(value: object) -> object:
    if isinstance(value, bytes):
        return f"{len(value)} bytes {hashlib.sha256(value).hexdigest()[:6]}"
    return value


@dataclass
class Commit:
    values: Values = field(default_factory=dict)
    patch: list[tuple[str, int, bytes]] = field(default_factory=list)
    delete: list[str] = field(default_factory=list)

    @classmethod
    def random(cls, rng: Random, before: Values) -> "Commit":
        commit = cls({"mark": rng.getrandbits(40)})
        for key in rng.sample(KEYS, rng.randint(1, 3)):
            old = before.get(key)
            action = rng.choice(["put", "put", "other type", "patch", "grow", "shrink", "delete"])
            if action == "delete":
                commit.delete.append(key)
            elif action == "other type":
                commit.values[key] = rng.choice([rng.random(), "é" * rng.randrange(99), [1, None]])
            elif action == "put" or not isinstance(old, bytes):
                commit.values[key] = rng.randbytes(rng.choice(SIZES))
            elif action == "grow":
                commit.values[key] = old[: SIZES[-1]] + rng.randbytes(rng.choice(SIZES))
            elif action == "shrink":
                commit.values[key] = old[: rng.randint(0, len(old))]
            else:
                offset = rng.randint(0, len(old))
                size = min(rng.choice(SIZES), len(old) - offset)
                commit.patch.append((key, offset, rng.randbytes(size)))
        return commit


class Model:
    def __init__(self, workers: int) -> None:
        self.empty = State(tuple({} for _ in range(workers)))
        # The last commits. They count only while `in_memory`.
        self.state = self.empty
        self.in_memory = False
        # A checkpoint that the daemon took unasked must hold one of these.
        self.history = [self.empty]
        self.reported: dict[int, State] = {}
        # The last checkpoint that was reported durable, until the job is known to have lost it.
        self.promised: int | None = None
        # Where its state is in the history.
        self.promised_at = 0
        self.harmed_since_promise = False
        self.ever_stored = False
        self.record_is_harmed = False

    def move_to(self, state: State) -> None:
        self.state = state
        self.in_memory = True
        self.history.append(state)

    def report_durable(self, checkpoint: int) -> None:
        self.reported[checkpoint] = self.state
        self.promised = checkpoint
        self.promised_at = len(self.history) - 1
        self.harmed_since_promise = False
        self.ever_stored = True

    def forget(self, checkpoint: int, remaining: list[int]) -> None:
        """Its manifest is gone, so its id may be used again, as may any above those that remain."""
        self.reported.pop(checkpoint, None)
        highest = max(remaining, default=0)
        self.reported = {id: state for id, state in self.reported.items() if id <= highest}

    def check_stored(self, checkpoint: int, found: State) -> None:
        if checkpoint in self.reported:
            assert found == self.reported[checkpoint], f"checkpoint {checkpoint} has changed"
        else:
            assert found in self.history, f"the job never held what checkpoint {checkpoint} does"

    def breaks_promise(self, newest_whole: int | None) -> bool:
        return self.promised is not None and (newest_whole or 0) < self.promised

    def has_lost_promised_work(self, newest_whole: int | None, found: State) -> bool:
        """A lower id may hold later work, since the ids of removed manifests are used again."""
        return self.breaks_promise(newest_whole) and found not in self.history[self.promised_at :]

    def check_newest_whole(self, checkpoint: int | None) -> None:
        if not self.harmed_since_promise:
            lost = self.breaks_promise(checkpoint)
            assert not lost, f"checkpoint {self.promised} was reported durable, and is lost"
