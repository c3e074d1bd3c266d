"""Matching a saved value with the object that it is restored into."""

from collections.abc import Hashable
from typing import Any

from ._arrays import Array, Shape, allocate, describe, tensors
from ._errors import WrongTypeError
from ._native import Piece, State, Worker
from ._nested import Path, keys_in, parse, rebuild
from ._objects import Subject
from ._plan import Plan
from ._values import read_leaf


def misfit(key: str, reason: str) -> WrongTypeError:
    return WrongTypeError(
        f'key "{key}" does not fit the checkpoint: {reason}. Nothing has been changed. To start '
        "anew use another directory; checkpointd.load() reads this one"
    )


class SavedValue:
    """One key's value, with arrays that a plan will fill.

    `source` has the tree, and whatever the plan's arrays do not. `variable` names the arrays whose
    shapes have changed while the program ran, so that those it starts with prove nothing.
    """

    def __init__(self, plan: Plan, source: Worker | State, key: str) -> None:
        self._plan = plan
        self._source = source
        tree = source._tree(key)
        self._node = {"key": key} if tree is None else parse(tree)
        self.keys = set(keys_in(self._node))
        self._types = plan.arrays._whole_types(list(self.keys))
        self._subject: Subject | None = None
        self._current: Any = None
        self._variable: set[str] = set()
        self._made: dict[str, Any] = {}
        # Which key each array of the program is restored from.
        self._claims: dict[Hashable, str] = {}

    def array_keys(self) -> set[str]:
        """Those that the plan's arrays have. In a cut these are the pieces."""
        return set(self._types)

    def whole(self) -> Any:
        """In new arrays on the CPU, with pieces joined."""
        return rebuild(self._node, self._leaf)

    def for_subject(self, subject: Subject, current: Any, variable: set[str]) -> Any:
        """In the arrays of the subject's current state, or in new ones like them."""
        self._subject = subject
        self._current = current
        self._variable = variable
        return rebuild(self._node, self._leaf)

    def _leaf(self, key: str, path: Path) -> Any:
        if key in self._types:
            value = None
            dtype, shape, is_tensor = self._types[key]
        else:
            value = self._own_copy(key)
            array = describe(value)
            if array is None or self._subject is None:
                return value
            value = array
            dtype, shape, is_tensor = array.dtype, array.shape, array.is_tensor

        template = self._template(key, path, dtype, shape, is_tensor)
        if template is not None and self._claim(key, path, template):
            self._fill(key, template, value)
            return template.value
        if key not in self._made:
            fresh = self._fresh(template, path, dtype, shape, is_tensor)
            self._fill(key, fresh, value)
            self._made[key] = fresh.value
        return self._made[key]

    def _own_copy(self, key: str) -> Any:
        if key not in self._made:
            value = read_leaf(self._source, key)
            array = describe(value)
            if array is not None and self._subject is not None:
                return value
            is_view = array is not None and not array.is_writable()
            self._made[key] = value.copy() if is_view else value
        return self._made[key]

    def _template(
        self, key: str, path: Path, dtype: str, shape: Shape, is_tensor: bool
    ) -> Array | None:
        if self._subject is None:
            return None
        template = describe(self._subject.template(self._current, path))
        if template is None:
            return None
        if (template.dtype, template.shape) == (dtype, shape):
            is_replaced = template.is_tensor != is_tensor and key in self._variable
            return None if is_replaced else template
        # An array that is protected by itself has no container in which to replace it.
        if key in self._variable and path:
            return None
        was = _type_text(dtype, shape)
        now = _type_text(template.dtype, template.shape)
        raise misfit(key, f"it was saved as {was}, and is {now} now")

    def _claim(self, key: str, path: Path, template: Array) -> bool:
        """Whether the saved array goes straight into the template."""
        assert self._subject is not None
        if not self._subject.is_in_place or not template.is_writable():
            return False
        if template.local.nbytes == 0:
            return True
        owner = self._claims.setdefault(template.identity(), key)
        if owner != key and self._subject.is_fixed:
            raise misfit(key, f'it is tied to "{owner}" now, and was saved apart from it')
        return owner == key

    def _fill(self, key: str, into: Array, value: Array | None) -> None:
        # A tied array comes up once for each of its names.
        target = ("filled", into.identity())
        if self._claims.get(target) == key:
            return
        self._claims[target] = key
        if value is None:
            self._plan.read(key, into)
        elif into.part != value.part:
            raise misfit(key, "it is a piece now, and was saved as one rank's own array")
        else:
            self._plan.assign(into, value)

    def _fresh(
        self, template: Array | None, path: Path, dtype: str, shape: Shape, is_tensor: bool
    ) -> Array:
        if template is None and self._subject is not None:
            template = describe(self._subject.cut_like(path))
        if template is None or template.shape != shape:
            return allocate(dtype, shape, is_tensor)
        if template.is_tensor and tensors().is_dtensor(template.value):
            fresh: Array = tensors().dtensor_like(template.value, dtype)
            return fresh
        if template.is_tensor and not template.local.is_cpu:
            local = template.local.new_empty(template.local.shape)
        else:
            local = allocate(dtype, tuple(template.local.shape), template.is_tensor).local
        fresh = template.with_local(local)
        if isinstance(template.value, Piece):
            fresh.value = Piece(local, template.value.shape, template.value.offset)
        return fresh


def _type_text(dtype: str, shape: Shape) -> str:
    kinds = {"f": "float", "i": "int", "u": "uint", "c": "complex"}
    if dtype[0] in "<|" and dtype[1] in kinds:
        dtype = f"{kinds[dtype[1]]}{8 * int(dtype[2:])}"
    return f"{dtype} of the shape {list(shape)}"
