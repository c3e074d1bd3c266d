"""Objects that are restored in place at the start, and saved together under a step."""

import operator
import os
from collections.abc import Iterable, Mapping
from typing import Any

from . import _generators
from ._arrays import Array, Shape, Span, copy_threads
from ._attach import attach
from ._background import Background, Watch, wait_for_all
from ._errors import FullError, InvalidError, WrongTypeError
from ._native import Worker
from ._nested import Flattened
from ._objects import Roles, subject_of
from ._record import GENERATORS_KEY, OWN_PREFIX, RECORD_KEY, Record
from ._replicas import Agreement, share_of
from ._resume import Initial, resume
from ._values import Changes, turn

_MAX_STEP = 10**18


def protect(
    objects: Mapping[str, object],
    dir: str | os.PathLike[str] | None = None,
    *,
    replicated: Iterable[str] = (),
    rng: bool = True,
    rank: int | None = None,
    workers: int | None = None,
    **settings: object,
) -> "Protected":
    """Attaches, and restores the objects in place if the job has committed a step.

    An object is anything with `state_dict` and `load_state_dict`, a tensor, an array, a `Piece`, a
    dict, a list or a random generator. Those named in `replicated` are the same on all ranks, and
    the job holds them once. The global random generators are protected too, unless `rng` is false.
    The other arguments are those of `attach`.
    """
    if not isinstance(objects, Mapping):
        raise WrongTypeError(
            f'protect takes a dict such as {{"model": model}}, not {_kind(objects)}'
        )
    for name in objects:
        _check_name(name)
    replicated = {replicated} if isinstance(replicated, str) else set(replicated)
    unknown = replicated - objects.keys()
    if unknown:
        raise InvalidError(
            f"replicated= names {sorted(unknown)}, and the objects are {list(objects)}"
        )
    initials = {name: Initial(name, subject_of(name, it)) for name, it in objects.items()}

    wait_for_all()
    worker = attach(dir, rank=rank, workers=workers, **settings)
    try:
        record = resume(worker, initials, rng)
    except BaseException:
        # A traceback that a notebook keeps would keep the rank too.
        worker._leave()
        raise
    return Protected(worker, initials, record, replicated, rng)


def _kind(value: object) -> str:
    return type(value).__name__


def _check_name(name: object) -> None:
    if not isinstance(name, str):
        raise WrongTypeError(f"a key is a str, not {_kind(name)}")
    if name.startswith(OWN_PREFIX):
        raise InvalidError(f'key "{name}": names that begin with "{OWN_PREFIX}" are taken')


class _Object:
    """A protected object, and what is known of it from one commit to the next."""

    def __init__(self, initial: Initial, variable: Iterable[str], is_replicated: bool) -> None:
        self.subject = initial.subject
        self.is_replicated = is_replicated
        self.variable = set(variable)
        self._first_types = {key: _type_of(it) for key, it in initial.flattened.arrays.items()}

    def note_changed_types(self, arrays: dict[str, Array]) -> None:
        for key, first in self._first_types.items():
            if key not in arrays or _type_of(arrays[key]) != first:
                self.variable.add(key)


def _type_of(array: Array) -> tuple[str, Shape, bool]:
    return array.dtype, array.shape, array.is_tensor


class _Commit:
    """The protected objects as they are now, sorted by how each part is copied."""

    def __init__(self, worker: Worker, held: dict[str, set[str]], wait: bool) -> None:
        self._worker = worker
        self._held = held
        self._wait = wait
        self.changes = Changes(worker)
        self.keys: dict[str, set[str]] = {}
        self.record: Record = {}
        self.later: list[Span] = []
        self.watched: dict[str, Any] = {}
        self.replicated_arrays: dict[str, Array] = {}
        self.replicated_plain: dict[str, object] = {}

    def add_object(self, name: str, it: _Object) -> None:
        flattened = Flattened(name, it.subject.state())
        self.changes.add(flattened, self._held.get(name))
        self.keys[name] = flattened.keys()
        roles = it.subject.roles() if it.is_replicated or not self._wait else Roles()
        is_global = it.is_replicated
        for key, array in flattened.arrays.items():
            span = self._span(key, array, it.is_replicated, roles)
            is_global |= span.part is not None
            if not self._wait and roles.is_steady(array) and _can_be_watched(array, span):
                self.later.append(span)
                self.watched[key] = array.value
            else:
                self.changes.spans.append(span)
        if it.is_replicated:
            self.replicated_plain.update(flattened.plain)
        it.note_changed_types(flattened.arrays)
        self.record[name] = {
            "is_global": is_global,
            "variable": sorted(it.variable),
            "outline": it.subject.outline(),
        }

    def _span(self, key: str, array: Array, is_replicated: bool, roles: Roles) -> Span:
        if not is_replicated or array.part is not None:
            return array.saved_span(key)
        is_buffer = roles.is_buffer(array)
        if not is_buffer:
            self.replicated_arrays[key] = array
        return share_of(key, array, self._worker, is_buffer)

    def size(self) -> int:
        return sum(span.size for span in self.changes.spans + self.later)


def _can_be_watched(array: Array, span: Span) -> bool:
    # A copy on the host is safe already, and a tensor of inference mode has no version.
    return span.owner is array.local and not array.local.is_inference()


class Protected:
    """What `protect` returns. Use it from one thread at a time."""

    def __init__(
        self,
        worker: Worker,
        initials: Mapping[str, Initial],
        record: Record,
        replicated: set[str],
        rng: bool,
    ) -> None:
        self._worker = worker
        self._rng = rng
        self._objects: dict[str, _Object] = {}
        self._background = Background()
        self._agreement = Agreement(worker)
        # The keys of each object in the last commit, where they are known.
        self._held: dict[str, set[str]] = {}
        self._step = worker.step
        for name, initial in initials.items():
            variable = record[name]["variable"] if name in record else []
            self._objects[name] = _Object(initial, variable, name in replicated)
            initial.subject.before_step(self._background.wait)

    @property
    def step(self) -> int:
        """The step resumed from, which is 0 at the first start, and then the last one committed."""
        return self._step or 0

    @property
    def worker(self) -> Worker:
        return self._worker

    def commit(
        self, step: int, extras: Mapping[str, object] | None = None, *, wait: bool = True
    ) -> None:
        """Saves all objects, and any further keys in `extras`, as one step.

        With `wait=False`, parameters and optimizer state are copied in the background. A protected
        optimizer's next `step()` waits for that, as do `commit` and `checkpoint`, and whichever
        comes first raises its failure.
        """
        self._background.wait()
        step = self._checked_step(step)
        commit = self._gather(extras, wait)
        if self._worker.workers > 1 and (commit.replicated_arrays or commit.replicated_plain):
            self._agreement.check(step, commit.replicated_arrays, commit.replicated_plain)
        if commit.later:
            watch = Watch(step, commit.watched)
            self._background.start(lambda: self._publish(step, commit, watch), watch)
        else:
            self._publish(step, commit, None)

    def checkpoint(self, label: str | None = None) -> int:
        """Returns once the last step is on disk, with the id of that checkpoint.

        One that has a label is never pruned. Call this on all ranks.
        """
        self._background.wait()
        return self._worker.checkpoint(label)

    def __repr__(self) -> str:
        return f"<checkpointd.Protected {list(self._objects)} at step {self.step}>"

    def _checked_step(self, step: int) -> int:
        try:
            step = operator.index(step)
        except TypeError:
            raise WrongTypeError(f"a step is an int, not {_kind(step)}") from None
        if not 0 <= step <= _MAX_STEP:
            raise InvalidError(f"the step {step} is not between 0 and 10^18")
        last = self._worker.step
        if last is not None and step <= last:
            raise InvalidError(
                f"steps must rise, and {step} is not above {last}: start the loop from state.step"
            )
        return step

    def _gather(self, extras: Mapping[str, object] | None, wait: bool) -> _Commit:
        if not isinstance(extras, Mapping | None):
            raise WrongTypeError(f"the extras are a dict of keys and values, not {_kind(extras)}")
        commit = _Commit(self._worker, self._held, wait)
        for name, it in self._objects.items():
            commit.add_object(name, it)
        for name, value in (extras or {}).items():
            _check_name(name)
            if name in self._objects:
                raise InvalidError(f'key "{name}": a protected object has this name already')
            commit.changes.add_own(name, value)
        if self._rng:
            commit.changes.add_own(GENERATORS_KEY, _generators.capture())
        else:
            commit.changes.delete(GENERATORS_KEY)
        commit.changes.plain[RECORD_KEY] = commit.record
        return commit

    def _publish(self, step: int, commit: _Commit, watch: Watch | None) -> None:
        changes = commit.changes
        threads = copy_threads(self._worker.workers)
        later = None if watch is None else (commit.later, watch)
        before = self._step
        self._step = step
        try:
            with turn():
                self._worker._commit_spans(
                    changes.plain, changes.spans, [], changes.deleted(), step, threads, later
                )
        except BaseException as failure:
            self._step = before
            self._held = {}
            if isinstance(failure, FullError):
                raise FullError(f"{failure}. {self._room_needed(commit)}") from None
            raise
        self._held = commit.keys

    def _room_needed(self, commit: _Commit) -> str:
        mebibytes = commit.size() * self._worker.workers / 2**20
        return (
            f"The ranks' state takes about {mebibytes:.1f} MiB, so the job needs "
            f"{2.1 * mebibytes:.1f} MiB, and {3.2 * mebibytes:.1f} MiB while a checkpoint is "
            "written; protect() takes segment_dir="
        )
