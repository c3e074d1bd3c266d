"""What the adapters for Lightning and transformers share.

Both commit just before the first batch of a step is fetched. By then all that belongs to the step
before is done: validation, schedulers that watch a metric, and the hooks at the end of an epoch.
Neither framework has a hook there, so the adapters wrap methods of the one trainer they are given.
"""

import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial, wraps
from typing import Any

from . import _generators
from ._errors import InvalidError
from ._protect import Protected, protect

# The key of all that is neither the model nor an optimizer.
_PROGRESS_KEY = "trainer"

Release = tuple[int, int]
Randomness = dict[str, Any]


def check_version(name: str, version: str, oldest: Release, newest: Release) -> None:
    release = tuple(int(number) for number in re.findall(r"\d+", version)[:2])
    tested = " to ".join(f"{major}.{minor}" for major, minor in sorted({oldest, newest}))
    message = f"checkpointd relies on private methods of {name} {tested}, and this is {version}"
    if release < oldest or release[0] > newest[0]:
        raise InvalidError(f"{message}: install a release in that range")
    if release > newest:
        warnings.warn(f"{message}: check that a run that is killed resumes exactly", stacklevel=3)


def wrap(owner: object, name: str, wrapper: Callable[..., Any]) -> None:
    """Has calls of one object's method go to `wrapper`, which gets the method first."""
    method = getattr(owner, name, None)
    if method is None:
        raise InvalidError(
            f"checkpointd relies on {type(owner).__name__}.{name}, which this release lacks: "
            "install an older one"
        )
    setattr(owner, name, wraps(method)(partial(wrapper, method)))


@contextmanager
def wrapping(owner: object, **wrappers: Callable[..., Any]) -> Iterator[None]:
    before = {name: vars(owner)[name] for name in wrappers if name in vars(owner)}
    try:
        for name, wrapper in wrappers.items():
            wrap(owner, name, wrapper)
        yield
    finally:
        for name in wrappers:
            vars(owner).pop(name, None)
        vars(owner).update(before)


def claim(trainer: object) -> None:
    if vars(trainer).get("_is_checkpointd_protected"):
        raise InvalidError("this trainer is protected already: call protect() once")
    vars(trainer)["_is_checkpointd_protected"] = True


class Saver:
    """The job behind a trainer, which is joined for each run of its loop."""

    def __init__(
        self, dir: str | os.PathLike[str] | None, every: int, settings: dict[str, Any]
    ) -> None:
        if not isinstance(every, int) or every < 1:
            raise InvalidError(f"every={every!r} is not a number of steps: give 1 or more")
        if settings.get("resize"):
            raise InvalidError("a trainer's place in its data cannot be cut anew: drop resize=")
        self._dir = dir
        self._every = every
        self._settings = settings
        self._state: Protected | None = None

    def join(
        self, objects: Mapping[str, object], replicated: Sequence[str], rank: int, workers: int
    ) -> dict[str, Any] | None:
        """Restores the objects, and returns the progress that was committed with them."""
        self._state = protect(
            objects,
            self._dir,
            replicated=replicated if workers > 1 else (),
            rng=False,
            rank=rank,
            workers=workers,
            **self._settings,
        )
        if self._state.worker.step is None:
            return None
        progress: dict[str, Any] | None = self._state.worker.get(_PROGRESS_KEY)
        if progress is None:
            raise InvalidError(
                "the job was not saved by a trainer with this number of ranks: "
                "run it as before, or name another directory"
            )
        return progress

    def is_due(self, step: int, is_last: bool = False) -> bool:
        distance = 1 if is_last else self._every
        return self._state is not None and step >= self._state.step + distance

    def commit(self, step: int, progress: dict[str, Any]) -> None:
        assert self._state is not None
        self._state.commit(step, {_PROGRESS_KEY: progress})

    def leave(self) -> None:
        """The last rank to leave waits for the disk."""
        state = self._state
        self._state = None
        if state is not None:
            state.worker._leave()


def capture(own_generators: Sequence[Any] = ()) -> Randomness:
    return {"global": _generators.capture(), "own": [it.get_state() for it in own_generators]}


def restore(randomness: Randomness, own_generators: Sequence[Any] = ()) -> None:
    _generators.restore(randomness["global"])
    for generator, state in zip(own_generators, randomness["own"], strict=False):
        generator.set_state(state)


@dataclass
class Fetches:
    """The batches taken from a loader in this epoch, with enough to take them again."""

    count: int = 0
    # A sampler draws its order at the first fetch.
    at_first: Randomness = field(default_factory=dict)
    # A loader that looks ahead has made the next batch during the last fetch.
    at_last: Randomness = field(default_factory=dict)

    def add(self, before: Randomness) -> None:
        self.count += 1
        self.at_first = self.at_first or before
        self.at_last = before

    def repeat(
        self, batches: Iterator[Any], start: int, own_generators: Sequence[Any] = ()
    ) -> None:
        """Takes and drops the batches from `start`, which is where the iterator begins."""
        for index in range(start, self.count):
            if index == self.count - 1:
                restore(self.at_last, own_generators)
            elif index == start:
                restore(self.at_first, own_generators)
            try:
                next(batches)
            except StopIteration:
                raise InvalidError(
                    f"the job was saved after {self.count} batches of an epoch, and the loader has "
                    f"only {index} now: run it with the data and batch size that it had"
                ) from None
