"""Committing and reading nested values and tensors. The native `commit` and `get` turn to this."""

import os
import threading
from collections.abc import Iterable, Sequence
from typing import Any

from ._arrays import Shape, Span, allocate, copy_threads, describe
from ._errors import DamagedError, InvalidError, WrongTypeError
from ._native import Cut, State, Worker, _Tree
from ._nested import Flattened, Path, keys_in, parse, rebuild
from ._plan import Plan

# A tree and its keys are read one by one, so no thread may replace them meanwhile.
_turn = threading.RLock()
_ABSENT = object()


def turn() -> threading.RLock:
    return _turn


def _renew_turn() -> None:
    global _turn
    _turn = threading.RLock()


os.register_at_fork(after_in_child=_renew_turn)


class Changes:
    """One commit, as it is put together."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self.plain: dict[str, object] = {}
        self.spans: list[Span] = []
        self._put: set[str] = set()
        self._replaced: set[str] = set()

    def add(self, value: Flattened, held: set[str] | None = None) -> None:
        """Adds all but the value's arrays. `held` is its keys in the last commit, if known."""
        if held is None:
            held = stored_keys(self._worker, value.key)
        keys = value.keys()
        taken = keys & self._put
        taken.update(key for key in keys - held if self._worker._has(key))
        if taken:
            raise InvalidError(
                f'key "{value.key}": it needs the key "{min(taken)}", which another value has: '
                "rename one of them"
            )
        self._put |= keys
        self._replaced |= held
        self.plain.update(value.plain)

    def add_own(self, key: str, value: object) -> None:
        flattened = Flattened(key, value)
        self.add(flattened)
        self.spans += [array.saved_span(name) for name, array in flattened.arrays.items()]

    def delete(self, key: str) -> None:
        self._replaced |= stored_keys(self._worker, key)

    def deleted(self) -> list[str]:
        return list(self._replaced - self._put)


def stored_keys(worker: Worker, key: str) -> set[str]:
    """A key, and those that its committed value refers to."""
    tree = worker._tree(key)
    return {key} if tree is None else {key, *keys_in(parse(tree))}


def commit(
    worker: Worker,
    values: Iterable[tuple[str, object]],
    patch: Sequence[tuple[str, int, object]],
    delete: Iterable[str],
    step: int | None,
) -> int:
    with turn():
        changes = Changes(worker)
        for key in delete:
            changes.delete(key)
        for key, value in values:
            changes.add_own(key, value)
        threads = copy_threads(worker.workers)
        return worker._commit_spans(
            changes.plain, changes.spans, patch, changes.deleted(), step, threads
        )


def get(source: Worker | State, key: str, default: object) -> Any:
    """The value of a key that was seen to hold a tree."""
    leaves: dict[str, Any] = {}

    def leaf(name: str, _path: Path) -> Any:
        if name not in leaves:
            leaves[name] = read_leaf(source, name)
        return leaves[name]

    with turn():
        tree: _Tree | None = source._tree(key)
        if tree is None:
            return source.get(key, default)
        return rebuild(parse(tree), leaf)


def read_leaf(source: Worker | State, key: str) -> Any:
    value = source.get(key, _ABSENT)
    if value is _ABSENT:
        raise DamagedError(f'the key "{key}" is part of a nested value, and has been deleted')
    return value


def new_tensor(dtype: str, shape: Shape, is_transposed: bool) -> tuple[Any, int, int]:
    """A tensor whose elements are not set, with their address and size."""
    array = allocate(dtype, shape[::-1] if is_transposed else shape, is_tensor=True)
    tensor = array.local.permute(*reversed(range(len(shape)))) if is_transposed else array.local
    return tensor, array.address(), tensor.nbytes


def read_arrays(arrays: Worker | Cut, targets: Sequence[tuple[str, object]]) -> list[str]:
    """Returns the keys that are absent."""
    present = arrays._whole_types([key for key, _ in targets])
    plan = Plan(arrays, copy_threads(workers=1))
    for key, target in targets:
        array = describe(target)
        if array is None:
            raise WrongTypeError(f'key "{key}": an array is needed, not {type(target).__name__}')
        if not array.is_writable():
            raise InvalidError(f'key "{key}": the array to read into is read-only')
        if key in present:
            plan.read(key, array)
    plan.carry_out()
    return [key for key, _ in targets if key not in present]
