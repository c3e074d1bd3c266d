"""A commit whose tensors are copied while the program goes on."""

import atexit
import os
import threading
from collections.abc import Callable
from typing import Any

from ._attach import fail_at_exit
from ._errors import InvalidError

# Torch raises a tensor's version only at the end of an operation. So the versions are compared
# once the program waits for the commit, and is therefore between two operations, or after so many
# seconds, in which one that wrote during the copy has ended or has reached a sampled element.
_SETTLING_TIME = 0.1

# Those whose outcome nobody has asked for yet.
_unsettled: set["Background"] = set()


class Watch:
    """The native commit calls this, on its own thread."""

    def __init__(self, step: int, tensors: dict[str, Any]) -> None:
        self._step = step
        self._versions = [(key, tensor, tensor._version) for key, tensor in tensors.items()]
        self.may_go_on = threading.Event()
        self.is_awaited = threading.Event()

    def started(self) -> None:
        """All that remains to be copied are the watched tensors."""
        self.may_go_on.set()

    def copied(self) -> None:
        self.is_awaited.wait(_SETTLING_TIME)
        for key, tensor, version in self._versions:
            if tensor._version != version:
                self.changed(key)

    def changed(self, key: str) -> None:
        raise InvalidError(
            f'step {self._step} was not committed, because "{key}" was changed in place while it '
            "was copied in the background. The commit before it stands: use wait=True, or change "
            "the tensor only after a protected optimizer's step()"
        )


class Background:
    """At most one commit at a time."""

    def __init__(self) -> None:
        self._running: tuple[threading.Thread, Watch] | None = None
        self._failure: BaseException | None = None

    def start(self, commit: Callable[[], object], watch: Watch) -> None:
        has_failed_at_once = False

        def run() -> None:
            nonlocal has_failed_at_once
            try:
                commit()
            except BaseException as failure:
                self._failure = failure
                has_failed_at_once = not watch.may_go_on.is_set()
            else:
                _unsettled.discard(self)
            watch.may_go_on.set()

        # It is no daemon thread, so the interpreter waits for it before it exits.
        thread = threading.Thread(target=run, name="checkpointd commit", daemon=False)
        _unsettled.add(self)
        thread.start()
        self._running = (thread, watch)
        watch.may_go_on.wait()
        if has_failed_at_once:
            self.wait()

    def wait(self) -> None:
        """Returns once no commit is under way. Raises the last one's failure, once."""
        if self._running is None:
            return
        thread, watch = self._running
        watch.is_awaited.set()
        thread.join()
        self._running = None
        _unsettled.discard(self)
        failure = self._failure
        self._failure = None
        if failure is not None:
            raise failure


def wait_for_all() -> None:
    for background in list(_unsettled):
        background.wait()


@atexit.register
def _report_failures() -> None:
    while _unsettled:
        try:
            _unsettled.pop().wait()
        except Exception as failure:
            fail_at_exit(failure)


os.register_at_fork(after_in_child=_unsettled.clear)
