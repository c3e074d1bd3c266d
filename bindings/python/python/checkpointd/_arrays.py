"""One description for NumPy arrays, tensors, DTensors and pieces, and where their bytes lie."""

import math
import os
import sys
from collections.abc import Hashable
from typing import Any, NamedTuple

from . import _native
from ._errors import InvalidError, WrongTypeError
from ._native import Piece

Shape = tuple[int, ...]
# A box's offset and shape, or the first element and the length of a flat range.
Part = tuple[Shape, Shape] | tuple[int, int]
NOTHING: Part = (0, 0)


class Span(NamedTuple):
    """Memory that the native module copies from or to."""

    key: str
    dtype: str
    shape: Shape
    is_tensor: bool
    part: Part | None
    address: int
    size: int
    # It keeps the memory alive.
    owner: Any


class Array:
    """What this rank has of an array. `local` is NumPy's, unless a subclass says otherwise."""

    __slots__ = ("dtype", "is_duplicate", "local", "part", "shape", "value")
    is_tensor = False

    def __init__(self, value: Any, local: Any, dtype: str) -> None:
        self.value = value
        self.local = local
        self.dtype = dtype
        # The shape of the whole array.
        self.shape: Shape = tuple(local.shape)
        # None for an array that is the rank's own.
        self.part: Part | None = None
        # Another rank has the same part, and saves it.
        self.is_duplicate = False

    def address(self) -> int:
        return int(self.local.ctypes.data)

    def identity(self) -> Hashable:
        """Equal for two views of the same elements."""
        return self.address(), self.local.strides, self.local.shape, self.dtype, self.part

    def is_direct(self) -> bool:
        """Whether the elements lie in this process's memory, in row-major order."""
        return bool(self.local.flags.c_contiguous)

    def is_writable(self) -> bool:
        return bool(self.local.flags.writeable)

    def on_host(self) -> "Array":
        """The same as a direct array, which may take a copy."""
        return self if self.is_direct() else self.with_local(self.local.copy(order="C"))

    def assign(self, other: "Array") -> None:
        self.local[...] = other.local

    def with_local(self, local: Any) -> "Array":
        other = type(self)(local, local, self.dtype)
        other.shape = self.shape
        other.part = self.part
        other.is_duplicate = self.is_duplicate
        return other

    def span(self, key: str) -> Span:
        """All of `local`, which must be direct."""
        size = self.local.nbytes
        return Span(
            key, self.dtype, self.shape, self.is_tensor, self.part, self.address(), size, self.local
        )

    def saved_span(self, key: str) -> Span:
        """What this rank commits of an array that is not replicated."""
        if self.is_duplicate:
            return self.flat_span(key, 0, 0)
        return self.on_host().span(key)

    def flat_span(self, key: str, start: int, length: int) -> Span:
        """A range of the elements, as a piece."""
        element = self.local.itemsize
        if self.is_direct():
            owner = self.local
            address = self.address() + start * element
        else:
            share = self.with_local(self.local.reshape(-1)[start : start + length]).on_host()
            owner = share.local
            address = share.address()
        size = length * element
        return Span(
            key, self.dtype, self.shape, self.is_tensor, (start, length), address, size, owner
        )

    def count(self) -> int:
        return math.prod(self.shape)


def describe(value: object) -> Array | None:
    """None if the value is no array. It raises WrongTypeError for one that cannot be saved."""
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(value, torch.Tensor):
        return tensors().describe(value)  # type: ignore[no-any-return]
    numpy = sys.modules.get("numpy")
    if numpy is not None and type(value) is numpy.ndarray:
        _native._check(value)
        return Array(value, value, value.dtype.str)  # type: ignore[attr-defined]
    if type(value) is Piece:
        return _describe_piece(value)
    return None


def _describe_piece(piece: Piece) -> Array:
    array = describe(piece.array)
    if array is None or array.part is not None:
        kind = type(piece.array).__name__
        raise WrongTypeError(f"a piece holds a plain NumPy array or tensor, not {kind}")
    if not isinstance(piece.offset, int):
        array.part = (piece.offset, array.shape)
    elif len(array.shape) == 1:
        array.part = (piece.offset, array.count())
    else:
        raise InvalidError(
            f"the piece has the shape {list(array.shape)}, so its offset must be a tuple with a "
            "number for each dimension"
        )
    array.value = piece
    array.shape = piece.shape
    _native._check_part(array.dtype, array.shape, array.part)
    return array


def allocate(dtype: str, shape: Shape, is_tensor: bool) -> Array:
    """A direct array whose elements are not set."""
    # NumPy's type strings begin with a byte order.
    if is_tensor or dtype[0].isalpha():
        array: Array = tensors().allocate(dtype, shape)
        return array
    import numpy

    local: Any = numpy.ndarray(shape, dtype)
    return Array(local, local, dtype)


def tensors() -> Any:
    """The module that needs torch. An import statement would take longer than most calls to it."""
    module = sys.modules.get("checkpointd._tensors")
    if module is None or not hasattr(module, "allocate"):
        try:
            from . import _tensors as module
        except ModuleNotFoundError as cause:
            if cause.name != "torch":
                raise
            raise WrongTypeError(
                "the value is a tensor, or NumPy has no element type for it: install torch, or "
                "use `ctl export`"
            ) from None
    return module


def copy_threads(workers: int) -> int:
    """As many as the program computes with, which is no use beyond the memory's bandwidth."""
    torch = sys.modules.get("torch")
    if torch is not None:
        return min(int(torch.get_num_threads()), 16)
    return max(1, min(len(os.sched_getaffinity(0)) // workers, 4))
