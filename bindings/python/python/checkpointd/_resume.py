"""Bringing protected objects back to the step that the job resumes from."""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from . import _generators
from ._arrays import copy_threads, describe
from ._native import Cut, State, Worker
from ._nested import Flattened
from ._objects import Subject
from ._plan import Plan
from ._record import GENERATORS_KEY, RECORD_KEY, Record
from ._restore import SavedValue, misfit
from ._values import read_leaf


class Initial:
    """An object as the program has made it."""

    def __init__(self, name: str, subject: Subject) -> None:
        self.subject = subject
        self.state = subject.state_at_start()
        self.flattened = Flattened(name, self.state)


def resume(worker: Worker, objects: Mapping[str, Initial], rng: bool) -> Record:
    """Returns the record that was saved, which is empty at the first start."""
    if worker.step is None:
        return {}
    with ExitStack() as stack:
        previous = None if worker.keys() else worker.previous()
        if previous is not None:
            stack.enter_context(previous)
        source = worker if previous is None else previous[0]
        record = _record_in(source, objects)
        _check_names(record, objects)
        if previous is not None:
            objects = _taken_over(previous, record, objects)

        plan = Plan(worker, copy_threads(worker.workers))
        states = {name: _plan(plan, source, name, it, record) for name, it in objects.items()}
        generators = worker.get(GENERATORS_KEY) if rng else None
        plan.carry_out()
    for name, state in states.items():
        objects[name].subject.load(state)
    if generators is not None:
        _generators.restore(generators)
    return record


def _record_in(source: Worker | State, objects: Mapping[str, Initial]) -> Record:
    record: Record | None = source.get(RECORD_KEY)
    if record is not None:
        return record
    # The steps were committed through the worker.
    keys = set(source.keys())
    return {
        name: {"is_global": _has_pieces(it.flattened), "variable": [], "outline": None}
        for name, it in objects.items()
        if name in keys
    }


def _has_pieces(flattened: Flattened) -> bool:
    return any(array.part is not None for array in flattened.arrays.values())


def _check_names(record: Record, objects: Mapping[str, Initial]) -> None:
    for name in objects:
        if name not in record:
            raise misfit(name, f"it was not saved; the checkpoint has {sorted(record)}")
    dropped = [name for name in record if name not in objects]
    if dropped:
        _warn(f"the checkpoint also has {dropped}, which will be neither restored nor saved again")


def _plan(plan: Plan, source: Worker | State, name: str, it: Initial, record: Record) -> Any:
    saved = SavedValue(plan, source, name)
    variable = set(record[name]["variable"])
    state = saved.for_subject(it.subject, it.state, variable)
    reason = it.subject.check(it.state, state, record[name]["outline"])
    if reason is not None:
        raise misfit(name, reason)
    unknown = it.flattened.arrays.keys() - saved.keys - variable
    if unknown:
        raise misfit(min(unknown), "no such array was saved")
    return state


def _taken_over(
    previous: Cut, record: Record, objects: Mapping[str, Initial]
) -> dict[str, Initial]:
    """The objects that outlive a resize. The others are named in a warning."""
    kept = {name: it for name, it in objects.items() if record[name]["is_global"]}
    left = [name for name in objects if name not in kept]
    if GENERATORS_KEY in previous[0]:
        left.append("the random generators")
    unequal = [name for name in kept if not _agree_outside_pieces(previous, name)]
    notes = []
    if left:
        notes.append(f"not restored, as each rank had its own: {', '.join(left)}")
    if unequal:
        notes.append(f"taken from rank 0 where the ranks differed: {', '.join(unequal)}")
    if notes:
        _warn(
            f"the job had {len(previous)} ranks before it was resized; {'; '.join(notes)}. "
            "state.worker.previous() has what each rank held"
        )
    return kept


def _agree_outside_pieces(previous: Cut, name: str) -> bool:
    """Compares the first rank with the last, which is enough for a warning."""
    first = previous[0]
    last = previous[-1]
    saved = SavedValue(Plan(previous, threads=1), first, name)
    keys = (saved.keys - saved.array_keys()) | ({name} - saved.keys)
    return all(key in last and _contents(first, key) == _contents(last, key) for key in keys)


def _contents(state: State, key: str) -> object:
    tree = state._tree(key)
    if tree is not None:
        return tree.text
    value = read_leaf(state, key)
    array = describe(value)
    return repr(value if array is None else array.local)


def _warn(message: str) -> None:
    # From here, through two functions of this file and `protect`, to the program.
    warnings.warn(f"checkpointd: {message}", stacklevel=5)
