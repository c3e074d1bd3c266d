"""Modules and optimizers as protected objects. This is imported only once there is one."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch.nn.parameter import is_lazy

from ._arrays import Array
from ._nested import Path
from ._objects import Roles, Subject
from ._tensors import is_dtensor


def _address(tensor: Any) -> int:
    if type(tensor) is not torch.nn.Parameter and is_dtensor(tensor):
        with torch.no_grad():
            tensor = tensor.to_local()
    return int(tensor.data_ptr())


def _some(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return ", ".join(names[:3]) + more


class Module(Subject):
    is_in_place = True
    is_fixed = True

    def __init__(self, module: torch.nn.Module) -> None:
        super().__init__(module.state_dict, module.load_state_dict)
        self._module = module

    def state_at_start(self) -> Any:
        # A lazy module has no elements until its first forward pass, or until it is loaded.
        state = self.state()
        for name, value in state.items():
            if is_lazy(value):
                state[name] = None
        return state

    def check(self, current: Any, saved: Any, outline: Any) -> str | None:
        if not isinstance(saved, dict):
            return f"it was saved as {type(saved).__name__}, and is a module now"
        new = [name for name in current if name not in saved]
        gone = [name for name in saved if name not in current]
        reasons = []
        if new:
            reasons.append(f"the checkpoint lacks {_some(new)}")
        if gone:
            reasons.append(f"the module lacks {_some(gone)}")
        return ", and ".join(reasons) or None

    def roles(self) -> Roles:
        return _ModuleRoles(self._module)


class _ModuleRoles(Roles):
    def __init__(self, root: torch.nn.Module) -> None:
        self._parameters: set[int] = set()
        self._renormalized: set[int] = set()
        for module in root.modules():
            addresses = [_address(it) for it in module._parameters.values() if it is not None]
            self._parameters.update(addresses)
            # Such an embedding changes its own weight in the forward pass.
            if vars(module).get("max_norm") is not None:
                self._renormalized.update(addresses)

    def is_buffer(self, array: Array) -> bool:
        return array.address() not in self._parameters

    def is_steady(self, array: Array) -> bool:
        address = array.address()
        return address in self._parameters and address not in self._renormalized


class Optimizer(Subject):
    is_in_place = True

    def __init__(self, optimizer: Any) -> None:
        super().__init__(optimizer.state_dict, optimizer.load_state_dict)
        # Lightning and Accelerate wrap the one that takes the steps.
        while isinstance(getattr(optimizer, "optimizer", None), torch.optim.Optimizer):
            optimizer = optimizer.optimizer
        self._optimizer = optimizer
        self._parameters: list[Any] = []

    def outline(self) -> list[list[list[int] | None]]:
        groups = self._optimizer.param_groups
        return [[_shape_of(parameter) for parameter in group["params"]] for group in groups]

    def check(self, current: Any, saved: Any, outline: Any) -> str | None:
        if not isinstance(saved, dict) or (
            "param_groups" in current and "param_groups" not in saved
        ):
            return "it was not saved from an optimizer"
        if outline is None:
            return None
        now = self.outline()
        sizes_now = [len(group) for group in now]
        sizes_then = [len(group) for group in outline]
        if sizes_now != sizes_then:
            return f"its groups were saved with {sizes_then} parameters, and have {sizes_now} now"
        for number, (group_now, group_then) in enumerate(zip(now, outline, strict=True)):
            for index, (shape, was) in enumerate(zip(group_now, group_then, strict=True)):
                if shape is not None and was is not None and shape != was:
                    return (
                        f"parameter {index} of group {number} was saved with the shape {was}, "
                        f"and has {shape} now"
                    )
        return None

    def cut_like(self, path: Path) -> Any:
        # A new optimizer has no state yet. What it will have is cut as the parameters are.
        if not self._parameters:
            groups = self._optimizer.param_groups
            self._parameters = [parameter for group in groups for parameter in group["params"]]
        if len(path) < 3 or path[0] != "state" or path[1] not in range(len(self._parameters)):
            return None
        parameter = self._parameters[path[1]]
        return parameter if is_dtensor(parameter) else None

    def roles(self) -> Roles:
        return _OptimizerRoles(self._optimizer)

    def before_step(self, wait: Callable[[], None]) -> None:
        self._optimizer.register_step_pre_hook(lambda *_: wait())


def _shape_of(parameter: Any) -> list[int] | None:
    return None if is_lazy(parameter) else list(parameter.shape)


class _OptimizerRoles(Roles):
    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        # Not the groups' tensors: a scheduler sets a learning rate in place.
        self._state = {id(value) for state in optimizer.state.values() for value in _values(state)}

    def is_steady(self, array: Array) -> bool:
        return array.is_tensor and id(array.value) in self._state


def _values(state: object) -> Iterable[object]:
    return state.values() if isinstance(state, dict) else ()
