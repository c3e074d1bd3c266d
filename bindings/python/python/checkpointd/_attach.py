"""Becoming a worker, and leaving the job again."""

import atexit
import os
import sys
import weakref
from datetime import timedelta

from . import _native
from ._errors import Error, InvalidError
from ._native import Worker
from ._programs import daemon_command

# The workers that were attached with a directory, by its real path.
_attached: weakref.WeakValueDictionary[str, Worker] = weakref.WeakValueDictionary()


def attach(
    dir: str | os.PathLike[str] | None = None,
    *,
    rank: int | None = None,
    workers: int | None = None,
    **settings: object,
) -> Worker:
    """Becomes a worker. Attach once, and share the result among threads.

    Without `dir`, the process must have been started by `checkpointd run`. With it, any launcher
    or none will do: the rank comes from the launcher, or from `rank` and `workers`, and a daemon
    is started with `settings`, which are those of `job.toml`. A worker that this process has
    attached to the same directory before is let go.
    """
    placement = _placement(rank, workers)
    texts = [(name, _text_of(name, value)) for name, value in settings.items() if value is not None]
    if dir is None:
        return _native._attach(None, placement, texts, daemon_command())

    path = os.path.realpath(dir)
    earlier = _attached.pop(path, None)
    if earlier is not None:
        earlier._leave()
    worker = _native._attach(dir, placement, texts, daemon_command())
    _attached[path] = worker
    return worker


def _placement(rank: int | None, workers: int | None) -> tuple[int, int] | None:
    if rank is None and workers is None:
        return None
    if rank is None or workers is None:
        raise InvalidError("give both rank= and workers=, or neither")
    if not 0 <= rank < workers:
        raise InvalidError(f"rank={rank} is not one of workers={workers}: ranks count from 0")
    return rank, workers


def _text_of(name: str, value: object) -> str:
    """A setting as its flag takes it."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, timedelta):
        return str(value.total_seconds())
    if isinstance(value, str | int | float | os.PathLike):
        return str(os.fspath(value) if isinstance(value, os.PathLike) else value)
    kind = type(value).__name__
    raise InvalidError(f"the setting {name} takes a str, a number, a bool or a path, not {kind}")


def fail_at_exit(failure: BaseException) -> None:
    """Reports a failure that comes too late to be raised, and has the process exit with 1."""
    print(f"checkpointd: {failure}", file=sys.stderr)
    _native._exit_with_failure()


@atexit.register
def _leave_all() -> None:
    for worker in list(_attached.values()):
        try:
            worker._leave()
        except Error as failure:
            fail_at_exit(failure)


os.register_at_fork(after_in_child=_attached.clear)
