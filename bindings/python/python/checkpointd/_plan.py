"""Copies into the program's arrays, which are listed first and made only once all is checked."""

from ._arrays import Array, Span, allocate
from ._native import Cut, Worker

# Arrays that cannot be read into directly, such as those on a GPU, pass through so many bytes.
_STAGING_SIZE = 256 << 20


class Plan:
    """The copies that restore some objects."""

    def __init__(self, arrays: Worker | Cut, threads: int) -> None:
        self.arrays = arrays
        self._threads = threads
        self._reads: list[tuple[str, Array]] = []
        self._assignments: list[tuple[Array, Array]] = []

    def read(self, key: str, into: Array) -> None:
        self._reads.append((key, into))

    def assign(self, into: Array, value: Array) -> None:
        self._assignments.append((into, value))

    def carry_out(self) -> None:
        direct: list[Span] = []
        indirect: list[tuple[str, Array]] = []
        for key, array in self._reads:
            if array.is_direct():
                direct.append(array.span(key))
            else:
                indirect.append((key, array))
        self.arrays._read_spans(direct, self._threads)
        while indirect:
            self._read_through_copies(indirect)
        for into, value in self._assignments:
            into.assign(value)

    def _read_through_copies(self, waiting: list[tuple[str, Array]]) -> None:
        batch: list[tuple[str, Array, Array]] = []
        size = 0
        while waiting and size < _STAGING_SIZE:
            key, array = waiting.pop()
            copy = allocate(array.dtype, tuple(array.local.shape), array.is_tensor)
            batch.append((key, array, array.with_local(copy.local)))
            size += array.local.nbytes
        self.arrays._read_spans([copy.span(key) for key, _, copy in batch], self._threads)
        for _, array, copy in batch:
            array.assign(copy)
