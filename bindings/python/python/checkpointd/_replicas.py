"""Replicated state: each rank's share of it, and the check that the ranks agree.

Before it commits a step, a rank publishes a sample of its replica and then reads its neighbours'.
Unless all ranks agree, two neighbours differ, and at least one of them sees that and does not
commit. So shares of different replicas never make up the line, and nobody waits.
"""

import struct
import zlib

from . import _native
from ._arrays import Array, Span
from ._errors import InvalidError
from ._native import Worker, _Tree

# A rank that is further ahead than this is not compared.
_STEPS_KEPT = 4
_HEADER = struct.Struct("<QI")
_DIGEST_SIZE = 8
_SAMPLES = 32


def share_of(key: str, array: Array, worker: Worker, is_buffer: bool) -> Span:
    count = array.count()
    if is_buffer:
        return array.flat_span(key, 0, count if worker.rank == 0 else 0)
    start = count * worker.rank // worker.workers
    end = count * (worker.rank + 1) // worker.workers
    return array.flat_span(key, start, end - start)


class Agreement:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._records: list[bytes] = []

    def check(self, step: int, arrays: dict[str, Array], plain: dict[str, object]) -> None:
        spans = [_sampled(key, array) for key, array in arrays.items()]
        digests = _native._sample(spans) + b"".join(map(_digest_of, plain.values()))
        self._records.insert(0, _HEADER.pack(step, len(digests)) + digests)
        del self._records[_STEPS_KEPT:]
        for rank, records in self._worker._exchange_samples(b"".join(self._records)):
            theirs = _digests_at(records, step)
            if theirs is not None and theirs != digests:
                what = _first_difference([*arrays, *plain], digests, theirs)
                raise InvalidError(
                    f"ranks {self._worker.rank} and {rank} differ in {what} at step {step}, so "
                    "that is not replicated, and the step is not committed: keep the ranks "
                    "equal, or leave the name out of replicated="
                )


def _sampled(key: str, array: Array) -> Span:
    if not array.is_direct():
        stride = max(1, array.count() // _SAMPLES)
        array = array.with_local(array.local.reshape(-1)[::stride]).on_host()
    return array.span(key)


def _digest_of(value: object) -> bytes:
    if isinstance(value, bytes):
        data = value[:: len(value) // 4096 + 1]
    else:
        data = (value.text if isinstance(value, _Tree) else repr(value)).encode()
    return zlib.crc32(data).to_bytes(_DIGEST_SIZE, "little")


def _digests_at(records: bytes, wanted: int) -> bytes | None:
    at = 0
    while at < len(records):
        step, size = _HEADER.unpack_from(records, at)
        at += _HEADER.size
        if step == wanted:
            return records[at : at + size]
        at += size
    return None


def _first_difference(keys: list[str], ours: bytes, theirs: bytes) -> str:
    if len(ours) == len(theirs):
        for index, key in enumerate(keys):
            digest = slice(index * _DIGEST_SIZE, (index + 1) * _DIGEST_SIZE)
            if ours[digest] != theirs[digest]:
                return f'"{key}"'
    return "which arrays they have"
