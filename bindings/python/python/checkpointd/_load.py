"""Reading a job's state from outside it."""

import os
from typing import Any, Literal

from . import _native
from ._arrays import copy_threads
from ._errors import NotFoundError
from ._native import Cut, State
from ._nested import keys_in, parse
from ._plan import Plan
from ._record import OWN_PREFIX
from ._restore import SavedValue


def load(
    dir: str | os.PathLike[str],
    at: int | Literal["latest", "line"] | None = None,
    *,
    rank: int = 0,
) -> dict[str, Any]:
    """The state of the job in a directory, by the names that it was protected or committed under.

    It is that of the line, or with `at` of the checkpoint that has this id or is the "latest".
    Pieces are joined, tensors are on the CPU, and what belongs to one rank is that of `rank`.
    """
    with _native.open(dir).snapshot("line" if at is None else at) as cut:
        state = _state_of(cut, rank)
        plan = Plan(cut, copy_threads(workers=1))
        values = {key: SavedValue(plan, state, key).whole() for key in _outer_keys(state)}
        plan.carry_out()
    return values


def _state_of(cut: Cut, rank: int) -> State:
    # A job that has been resized has nothing of its own until it commits.
    previous = None if cut[0].keys() else cut._previous()
    source = cut if previous is None else previous
    if not 0 <= rank < len(source):
        raise NotFoundError(f"there is no rank {rank}: the state is that of {len(source)} ranks")
    return source[rank]


def _outer_keys(state: State) -> list[str]:
    """The program's keys, without those that are part of a nested value."""
    keys = [key for key in state.keys() if not key.startswith(OWN_PREFIX)]
    inner: set[str] = set()
    # A key sorts before those that are part of it.
    for key in keys:
        tree = None if key in inner else state._tree(key)
        if tree is not None:
            inner.update(keys_in(parse(tree)))
    return [key for key in keys if key not in inner]
