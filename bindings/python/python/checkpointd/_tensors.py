"""Tensors and DTensors as arrays. This is imported only once there is a tensor."""

import sys
from collections.abc import Hashable
from typing import Any

import torch

from . import _native
from ._arrays import NOTHING, Array, Shape
from ._errors import WrongTypeError

_NUMPY_NAMES = {
    "bool": "|b1",
    "int8": "|i1",
    "int16": "<i2",
    "int32": "<i4",
    "int64": "<i8",
    "uint8": "|u1",
    "uint16": "<u2",
    "uint32": "<u4",
    "uint64": "<u8",
    "float16": "<f2",
    "float32": "<f4",
    "float64": "<f8",
    "complex64": "<c8",
    "complex128": "<c16",
}
_OWN_NAMES = [
    "bfloat16",
    "complex32",
    "float8_e4m3fn",
    "float8_e4m3fnuz",
    "float8_e5m2",
    "float8_e5m2fnuz",
    "float8_e8m0fnu",
]
_STORED_NAMES = {
    getattr(torch, name): _NUMPY_NAMES.get(name, name)
    for name in [*_NUMPY_NAMES, *_OWN_NAMES]
    if hasattr(torch, name)
}
_DTYPES = {stored: dtype for dtype, stored in _STORED_NAMES.items()}


class Tensor(Array):
    __slots__ = ()
    is_tensor = True

    def address(self) -> int:
        address: int = self.local.data_ptr()
        return address

    def identity(self) -> Hashable:
        local = self.local
        is_lazy_view = local.is_conj(), local.is_neg()
        return local.data_ptr(), local.stride(), local.shape, self.dtype, self.part, is_lazy_view

    def is_direct(self) -> bool:
        local = self.local
        return bool(
            local.is_cpu and local.is_contiguous() and not (local.is_conj() or local.is_neg())
        )

    def is_writable(self) -> bool:
        # An expanded tensor has one element in several places.
        axes = zip(self.local.shape, self.local.stride(), strict=True)
        return all(stride != 0 or length <= 1 for length, stride in axes) or self.count() == 0

    def on_host(self) -> Array:
        if self.is_direct():
            return self
        copy = torch.empty(self.local.shape, dtype=self.local.dtype, device="cpu")
        return self.with_local(copy.copy_(self.local.detach()))

    def assign(self, other: Array) -> None:
        self.local.detach().copy_(torch.as_tensor(other.local))


def describe(tensor: Any) -> Tensor:
    kind = type(tensor)
    if kind is torch.Tensor:
        return _describe_local(tensor, tensor)
    if kind is torch.nn.Parameter:
        # Assigning to `.data` would free the memory under a reference to the parameter itself.
        return _describe_local(tensor, tensor.detach())
    if is_dtensor(tensor):
        return _describe_dtensor(tensor)
    raise WrongTypeError(
        f"the type {kind.__name__} would not come back as it is: turn it into a plain tensor"
    )


def is_dtensor(value: object) -> bool:
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(value, module.DTensor)


def _describe_local(value: Any, local: Any) -> Tensor:
    dtype = _STORED_NAMES.get(local.dtype)
    if dtype is None:
        raise WrongTypeError(f"{local.dtype} cannot be kept: commit a .view() with a plain type")
    if local.layout is not torch.strided or local.is_nested:
        raise WrongTypeError("a sparse or nested tensor cannot be kept: commit its dense parts")
    if local.is_meta:
        raise WrongTypeError("a tensor on the meta device has no elements: call to_empty() first")
    if local.data_ptr() == 0 and local.numel() > 0:
        raise WrongTypeError("the tensor's storage has been freed")
    return Tensor(value, local, dtype)


def _describe_dtensor(tensor: Any) -> Tensor:
    from torch.distributed.tensor import Replicate, Shard

    with torch.no_grad():
        array = describe(tensor.to_local())
    array.value = tensor
    array.shape = tuple(tensor.shape)
    mesh = tensor.device_mesh
    coordinate = mesh.get_coordinate()
    if coordinate is None:
        array.part = NOTHING
        return array

    offset = [0] * tensor.ndim
    lengths = list(array.shape)
    for index, ranks, placement in zip(coordinate, mesh.shape, tensor.placements, strict=True):
        if type(placement) is Shard:
            # As torch.chunk cuts it: the last ranks may have less, or nothing.
            axis = placement.dim
            chunk = -(-lengths[axis] // ranks)
            start = min(index * chunk, lengths[axis])
            offset[axis] += start
            lengths[axis] = min(chunk, lengths[axis] - start)
        elif type(placement) is Replicate:
            array.is_duplicate |= index > 0
        else:
            raise WrongTypeError(
                f"a DTensor placed as {placement!r} is not one box on each rank: "
                "redistribute it to Shard or Replicate"
            )
    if tuple(lengths) != array.local.shape:
        raise WrongTypeError(
            f"the DTensor's shard has the shape {list(array.local.shape)}, and its placements "
            f"say {lengths}: commit a checkpointd.Piece of it instead"
        )
    array.part = (tuple(offset), tuple(lengths))
    return array


def dtensor_like(template: Any, dtype: str) -> Tensor:
    """A DTensor that is cut as the template is, and whose elements are not set."""
    return describe(torch.empty_like(template.detach(), dtype=_DTYPES[dtype]))


def allocate(dtype: str, shape: Shape) -> Tensor:
    if dtype not in _DTYPES:
        raise WrongTypeError(f"torch {torch.__version__} has no element type {dtype}")
    local = torch.empty(shape, dtype=_DTYPES[dtype], device="cpu")
    _native._prefer_huge_pages(local.data_ptr(), local.nbytes)
    return Tensor(local, local, dtype)
