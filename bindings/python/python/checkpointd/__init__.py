"""Commit a worker's state to checkpointd, and read a job, live or stored.

This loop goes on from its last step each time that it is run, under any launcher::

    state = checkpointd.protect({"model": model, "optimizer": optimizer}, dir="checkpoints")
    for step in range(state.step, steps):
        ...
        state.commit(step + 1)

Workers that run freely commit keys. Start this with ``checkpointd run -n 4 -- python worker.py``.
Killed at any point, it goes on from its last commit::

    import checkpointd

    w = checkpointd.attach()
    step, total = w.get("step", 0), w.get("total", 0.0)
    while step < 1_000_000:
        step += 1
        total += 1 / step
        w.commit({"step": step, "total": total})
"""

from ._attach import attach
from ._errors import (
    DamagedError,
    Error,
    FormatError,
    FullError,
    InvalidError,
    IoError,
    NoDaemonError,
    NoSeatError,
    NotFoundError,
    NotInJobError,
    NotOwnerError,
    WrongTypeError,
)
from ._load import load
from ._native import Cut, Job, Piece, State, Worker, open
from ._native import __version__ as __version__
from ._protect import Protected, protect

__all__ = [
    "Cut",
    "DamagedError",
    "Error",
    "FormatError",
    "FullError",
    "InvalidError",
    "IoError",
    "Job",
    "NoDaemonError",
    "NoSeatError",
    "NotFoundError",
    "NotInJobError",
    "NotOwnerError",
    "Piece",
    "Protected",
    "State",
    "Worker",
    "WrongTypeError",
    "attach",
    "load",
    "open",
    "protect",
]
