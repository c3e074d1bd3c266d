"""How each kind of protected object gives its state, and takes it back."""

import random
import sys
from collections.abc import Callable
from typing import Any

from ._arrays import Array, describe
from ._errors import Error, InvalidError, WrongTypeError
from ._nested import Path, find, has_state_dict


class Subject:
    """An object whose state is read by one function, and set by another from fresh values."""

    # Whether saved arrays are read straight into those of `state()`.
    is_in_place = False
    # Whether they have to be, since nothing can take their place.
    is_fixed = False

    def __init__(self, state: Callable[[], Any], load: Callable[[Any], object]) -> None:
        self.state = state
        self.load = load

    def state_at_start(self) -> Any:
        return self.state()

    def outline(self) -> Any:
        """JSON that is saved beside the state, and given to `check`."""
        return None

    def check(self, current: Any, saved: Any, outline: Any) -> str | None:
        """Why the object cannot take a saved state, whose arrays have not been read yet."""
        return None

    def template(self, current: Any, path: Path) -> Any:
        """What the saved array at a path is to be like."""
        return find(current, path)

    def cut_like(self, path: Path) -> Any:
        """A DTensor that says how to cut the saved array at a path that has no template."""
        return None

    def roles(self) -> "Roles":
        return Roles()

    def before_step(self, wait: Callable[[], None]) -> None:
        """Has an optimizer call `wait` before each of its steps."""


class Roles:
    """What an object's arrays are to it, at one commit."""

    def is_buffer(self, array: Array) -> bool:
        """Whether replicas may differ in it, so that rank 0's counts."""
        return False

    def is_steady(self, array: Array) -> bool:
        """Whether it stays as it is until an optimizer's next step."""
        return False


class InPlaceArray(Subject):
    is_in_place = True
    is_fixed = True

    def __init__(self, array: object) -> None:
        super().__init__(lambda: array, lambda saved: None)

    def check(self, current: Any, saved: Any, outline: Any) -> str | None:
        return None if saved is current else f"it was saved as {type(saved).__name__}"


class Container(Subject):
    is_in_place = True

    def __init__(self, container: dict[Any, Any] | list[Any]) -> None:
        super().__init__(self._state, lambda saved: _refill(container, saved))
        self._container = container

    def _state(self) -> Any:
        # It is refilled, so its own class need not be one that can be rebuilt.
        return dict(self._container) if isinstance(self._container, dict) else list(self._container)

    def check(self, current: Any, saved: Any, outline: Any) -> str | None:
        if isinstance(saved, type(current)):
            return None
        return f"it was saved as {type(saved).__name__}, and is a {type(current).__name__} now"


def _refill(container: Any, saved: Any, refilled: set[int] | None = None) -> None:
    """Inner dicts and lists are kept too, since the program may refer to them."""
    refilled = {id(container)} if refilled is None else refilled
    names = list(saved) if isinstance(saved, dict) else range(len(saved))
    for name in names:
        inner = find(container, (name,))
        is_alike = isinstance(inner, dict | list) and type(inner) is type(saved[name])
        if is_alike and id(inner) not in refilled:
            refilled.add(id(inner))
            _refill(inner, saved[name], refilled)
            saved[name] = inner
    if isinstance(container, list):
        container[:] = saved
        return
    container.clear()
    # A Counter's `update` would add.
    for name, item in saved.items():
        container[name] = item


def subject_of(name: str, thing: Any) -> Subject:
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(thing, torch.nn.Module | torch.optim.Optimizer):
        from ._torch_objects import Module, Optimizer

        return Module(thing) if isinstance(thing, torch.nn.Module) else Optimizer(thing)
    loaders = sys.modules.get("torchdata.stateful_dataloader")
    if loaders is not None and isinstance(thing, loaders.StatefulDataLoader):
        from ._loaders import Loader

        return Loader(thing)
    if has_state_dict(thing):
        return Subject(thing.state_dict, thing.load_state_dict)
    if isinstance(thing, dict | list):
        return Container(thing)
    try:
        array = describe(thing)
    except Error as error:
        raise type(error)(f'key "{name}": {error}') from None
    if array is None:
        return _generator(name, thing)
    if not array.is_writable():
        raise InvalidError(f'key "{name}": the array cannot be written to: protect a copy of it')
    return InPlaceArray(thing)


def _generator(name: str, thing: Any) -> Subject:
    if type(thing) is random.Random:
        return Subject(thing.getstate, thing.setstate)
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(thing, torch.Generator):
        return Subject(thing.get_state, thing.set_state)
    numpy_random = sys.modules.get("numpy.random")
    if numpy_random is not None and isinstance(thing, numpy_random.RandomState):
        return Subject(lambda: thing.get_state(legacy=False), thing.set_state)
    if numpy_random is not None and isinstance(thing, numpy_random.Generator):
        bits = thing.bit_generator
        return Subject(lambda: bits.state, lambda saved: setattr(bits, "state", saved))

    if torch is not None and isinstance(thing, torch.utils.data.DataLoader):
        advice = "it does not know its position, so use torchdata's StatefulDataLoader"
    else:
        advice = "put plain values in a dict, or give it state_dict() and load_state_dict()"
    kind = type(thing).__name__
    raise WrongTypeError(f'key "{name}": the type {kind} cannot be restored in place: {advice}')
