"""torchdata's StatefulDataLoader as a protected object.

A loader draws a seed whenever it starts to iterate. One that resumes in mid-epoch starts once more
than in an undisturbed run, which would shift dropout and the order of every later epoch. So that
start leaves the generators as it found them.
"""

from typing import Any

import torch

from ._objects import Subject

_GENERATOR_KEY = "checkpointd.generator"


class Loader(Subject):
    def __init__(self, loader: Any) -> None:
        super().__init__(self._state, self._load)
        self._loader = loader

    def outline(self) -> int:
        return int(self._loader.num_workers)

    def check(self, current: Any, saved: Any, outline: Any) -> str | None:
        if outline is None or outline == self.outline():
            return None
        return (
            f"it was saved with num_workers={outline} and has {self.outline()} now, so torchdata "
            "cannot find its position: change that back, or leave the loader out"
        )

    def _state(self) -> dict[str, Any]:
        state = dict(self._loader.state_dict())
        if self._loader.generator is not None:
            state[_GENERATOR_KEY] = self._loader.generator.get_state()
        return state

    def _load(self, saved: dict[str, Any]) -> None:
        generator_state = saved.pop(_GENERATOR_KEY, None)
        if generator_state is not None and self._loader.generator is not None:
            self._loader.generator.set_state(generator_state)
        self._loader.load_state_dict(saved)
        # It cannot start here, since the program has yet to call its sampler's set_epoch().
        vars(self._loader)["_get_iterator"] = self._start_again

    def _start_again(self) -> Any:
        del vars(self._loader)["_get_iterator"]
        generators = [torch.default_generator, self._loader.generator]
        states = [(it, it.get_state()) for it in generators if it is not None]
        iterator = self._loader._get_iterator()
        for generator, state in states:
            generator.set_state(state)
        return iterator
