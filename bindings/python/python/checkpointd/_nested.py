"""Nested values, as a tree in JSON and one key for each array or bytes in it.

docs/python.md gives the form of the tree.
"""

import json
import math
import sys
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

from . import _native
from ._arrays import Array, describe
from ._errors import DamagedError, Error, FormatError, InvalidError, WrongTypeError
from ._native import _Tree

Path = tuple[Any, ...]

# Readers in Rust stop at 128 levels of JSON, and a dict takes three.
_MAX_DEPTH = 40
# In characters. A key has at most 4096 bytes.
_MAX_KEY = 1000
_MAPPINGS: dict[type, str] = {dict: "dict", OrderedDict: "ordered", Counter: "counter"}
_MAPPING_TYPES = {tag: kind for kind, tag in _MAPPINGS.items()}
_AS_THEY_ARE = frozenset([type(None), bool, int, str])


class Flattened:
    """The keys that one value is stored under. The arrays are not copied."""

    def __init__(self, key: str, value: object) -> None:
        self.key = key
        self.arrays: dict[str, Array] = {}
        # What the native module encodes by itself, the tree included.
        self.plain: dict[str, object] = {}
        self._key_by_identity: dict[Hashable, str] = {}
        # The way to the value being walked, which stays after a failure.
        self._path: list[Any] = []
        try:
            self._add(value)
        except Error as error:
            is_short = 0 < len(self._path) <= _MAX_DEPTH
            place = f"at {path_text(tuple(self._path))}: " if is_short else ""
            raise type(error)(f'key "{key}": {place}{error}') from None

    def keys(self) -> set[str]:
        return self.arrays.keys() | self.plain.keys()

    def _add(self, value: object) -> None:
        array = describe(value)
        if array is not None:
            self.arrays[self.key] = array
        elif _native._is_plain(value):
            self.plain[self.key] = value
        else:
            node = self._node(value)
            text = json.dumps(node, ensure_ascii=False, separators=(",", ":"), check_circular=False)
            _native._check(text)
            self.plain[self.key] = _Tree(text)

    def _node(self, value: Any) -> Any:
        kind = type(value)
        if kind in _AS_THEY_ARE:
            return value
        if kind is float:
            return value if math.isfinite(value) else {"float": repr(value)}
        if kind in _MAPPINGS:
            return self._mapping(value)
        if kind is list:
            return self._items(value)
        if kind is tuple:
            return {"tuple": self._items(value)}
        array = describe(value)
        if array is not None:
            return {"key": self._array_key(array)}
        return _torch_node(value) or {"key": self._plain_key(value)}

    def _child(self, name: object, value: object) -> Any:
        self._path.append(name)
        if len(self._path) > _MAX_DEPTH:
            raise InvalidError(f"the value contains itself, or has over {_MAX_DEPTH} levels")
        node = self._node(value)
        self._path.pop()
        return node

    def _items(self, items: list[Any] | tuple[Any, ...]) -> list[Any]:
        return [
            item if type(item) in _AS_THEY_ARE else self._child(index, item)
            for index, item in enumerate(items)
        ]

    def _mapping(self, mapping: dict[Any, Any]) -> dict[str, Any]:
        pairs = []
        for name, item in list(mapping.items()):
            name_node = name if type(name) in _AS_THEY_ARE else self._name(name)
            item_node = item if type(item) in _AS_THEY_ARE else self._child(name, item)
            pairs.append((name_node, item_node))
        node: dict[str, Any] = {_MAPPINGS[type(mapping)]: pairs}
        metadata = getattr(mapping, "_metadata", None)
        if metadata is not None:
            node["metadata"] = self._child("_metadata", metadata)
        return node

    def _name(self, name: object) -> Any:
        if describe(name) is not None:
            raise WrongTypeError("a tensor as a dict's key would not be found again: use its name")
        return self._child("key", name)

    def _array_key(self, array: Array) -> str:
        if array.count() == 0:
            key = self._new_key()
        else:
            # Ranks must agree on what is tied, and an empty piece has no address to tell by.
            identity = array.identity() if array.local.nbytes else id(array.value)
            if identity in self._key_by_identity:
                return self._key_by_identity[identity]
            key = self._new_key()
            self._key_by_identity[identity] = key
        self.arrays[key] = array
        return key

    def _plain_key(self, value: object) -> str:
        if has_state_dict(value):
            raise WrongTypeError(
                f"the type {type(value).__name__} is not saved inside another value: give "
                "protect() the object under a name of its own, or commit its state_dict()"
            )
        _native._check(value)
        key = self._new_key()
        self.plain[key] = value
        return key

    def _new_key(self) -> str:
        stem = f"{self.key}/{'/'.join(map(str, self._path))[:_MAX_KEY]}"
        key = stem
        number = 1
        while key in self.arrays or key in self.plain:
            number += 1
            key = f"{stem}~{number}"
        return key


def has_state_dict(value: object) -> bool:
    return hasattr(value, "state_dict") and hasattr(value, "load_state_dict")


def path_text(path: Path) -> str:
    return "".join(f"[{name!r}]" for name in path)


def _torch_node(value: object) -> dict[str, Any] | None:
    torch = sys.modules.get("torch")
    if torch is None:
        return None
    if isinstance(value, torch.Size):
        return {"size": list(value)}
    if isinstance(value, torch.dtype):
        return {"dtype": str(value).removeprefix("torch.")}
    if isinstance(value, torch.device):
        return {"device": str(value)}
    return None


def parse(tree: _Tree) -> Any:
    try:
        return json.loads(tree.text)
    except ValueError as cause:
        raise DamagedError(f"a nested value is damaged: {cause}") from None


def keys_in(node: Any) -> Iterator[str]:
    """The keys that a tree refers to. A tied array's comes more than once."""
    if type(node) is list:
        for item in node:
            if type(item) not in _AS_THEY_ARE:
                yield from keys_in(item)
    elif type(node) is dict:
        if "key" in node:
            yield node["key"]
        else:
            yield from keys_in(list(node.values()))


def rebuild(node: Any, leaf: Callable[[str, Path], Any], path: Path = ()) -> Any:
    """The value of a tree. `leaf` gives that of a key, and is told where in the value it goes."""
    if type(node) is list:
        return [
            item if type(item) in _AS_THEY_ARE else rebuild(item, leaf, (*path, index))
            for index, item in enumerate(node)
        ]
    if type(node) is not dict:
        return node
    tag, content = next(iter(node.items()))
    if tag == "key":
        return leaf(content, path)
    if tag == "tuple":
        return tuple(rebuild(content, leaf, path))
    if tag == "float":
        return float(content)
    if tag not in _MAPPING_TYPES:
        return _torch_value(tag, content)
    mapping = _MAPPING_TYPES[tag]()
    for name_node, item in content:
        name = rebuild(name_node, leaf, path)
        mapping[name] = rebuild(item, leaf, (*path, name))
    if "metadata" in node:
        mapping._metadata = rebuild(node["metadata"], leaf, (*path, "_metadata"))
    return mapping


def _torch_value(tag: str, content: Any) -> Any:
    if tag not in ("size", "dtype", "device"):
        raise FormatError(f"a nested value holds a {tag}, which only a newer release reads")
    import torch

    if tag == "size":
        return torch.Size(content)
    if tag == "device":
        return torch.device(content)
    dtype = vars(torch).get(content)
    if not isinstance(dtype, torch.dtype):
        raise WrongTypeError(f"torch {torch.__version__} has no element type {content}")
    return dtype


def find(value: Any, path: Path) -> Any:
    """What a value has at a path, or None."""
    for name in path:
        if isinstance(value, Mapping):
            value = value.get(name)
        elif isinstance(value, list | tuple) and type(name) is int and 0 <= name < len(value):
            value = value[name]
        else:
            return None
    return value
