"""One exception for each kind of failure. Its message gives the cause and the way out."""


class Error(Exception):
    """Any failure of checkpointd."""

    def __init_subclass__(cls) -> None:
        # Tracebacks then show the name that users import.
        if cls.__module__ == __name__:
            cls.__module__ = "checkpointd"


class NotInJobError(Error, RuntimeError):
    """This process was not started as a worker."""


class NotFoundError(Error, LookupError):
    """There is no such job or checkpoint."""


class NoDaemonError(Error, ConnectionError):
    """The job's daemon is not running, or does not answer."""


class NotOwnerError(Error, RuntimeError):
    """The rank, or the directory, belongs to another process. A forked child gets this too."""


class FullError(Error, MemoryError):
    """There is no room for the commit. The last one stands."""


class NoSeatError(Error, RuntimeError):
    """Too many cuts are held at once."""


class WrongTypeError(Error, TypeError):
    """A value would not come back as the type that went in."""


class InvalidError(Error, ValueError):
    """An argument is malformed, or past a limit."""


class DamagedError(Error):
    """A segment, a checkpoint or a value is damaged."""


class FormatError(Error):
    """A newer release wrote the data."""


class IoError(Error, OSError):
    """A file or a connection failed."""
