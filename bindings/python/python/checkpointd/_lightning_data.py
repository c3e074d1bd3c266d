"""Where Lightning's training loop is in its data, and how it gets back there."""

from typing import Any

import torch

from ._errors import InvalidError
from ._frameworks import Fetches, Randomness, capture, restore
from ._nested import has_state_dict


class Data:
    """A loader that has a `state_dict` is given it back. Any other goes through its epoch again."""

    def __init__(self, fit_loop: Any) -> None:
        self._fit_loop = fit_loop
        self._fetches = Fetches()
        self._at_iter: Randomness = {}
        self._states_before_last_fetch: list[Any] = []

    def begin_epoch(self) -> None:
        """Call this just before the epoch's iterator is made, which seeds the loader's workers."""
        if len({has_state_dict(loader) for loader in self._loaders().flattened}) > 1:
            raise InvalidError(
                "only some training loaders have a state_dict: give one to all of them, or to none"
            )
        self._fetches = Fetches()
        self._at_iter = capture(self._generators())

    def before_fetch(self) -> None:
        self._fetches.add(capture(self._generators()))
        if self._states_run_ahead():
            self._states_before_last_fetch = self._loaders()._state_dicts()

    def knows_position(self) -> bool:
        return self._fetches.count > 0 or not self._states_run_ahead()

    def position(self, loader_states: list[Any]) -> dict[str, Any]:
        if self._states_run_ahead():
            loader_states = self._states_before_last_fetch
        return {
            "loaders": loader_states,
            "fetches": dict(vars(self._fetches)),
            "at_iter": self._at_iter,
            "now": capture(self._generators()),
        }

    def resume_in_epoch(self, position: dict[str, Any]) -> None:
        fetcher = self._fit_loop._data_fetcher
        self._fetches = Fetches(**position["fetches"])
        self._at_iter = position["at_iter"]
        if self._fit_loop.trainer.current_epoch == 0:
            # Persistent workers draw their seed in the first epoch alone, so they start anew.
            self._loaders().reset()
        restore(self._at_iter, self._generators())
        self._loaders()._load_state_dicts(position["loaders"])
        iter(fetcher)
        repeated = 0
        if not position["loaders"]:
            self._fetches.repeat(fetcher, 0, self._generators())
            repeated = self._fetches.count
        # Lightning tells the last batch by this count.
        fetcher.fetched += self._fit_loop.epoch_loop.batch_progress.current.ready - repeated
        restore(position["now"], self._generators())

    def resume_between_epochs(self, position: dict[str, Any]) -> None:
        if position["loaders"]:
            # A loader takes up its state with the next iterator, which must not be the new epoch's.
            self._loaders()._load_state_dicts(position["loaders"])
            iter(self._loaders())
        restore(position["now"], self._generators())

    def _loaders(self) -> Any:
        return self._fit_loop._combined_loader

    def _states_run_ahead(self) -> bool:
        """Lightning holds one batch in advance if it does not know how many there are."""
        has_length = self._fit_loop._data_fetcher.length is not None
        return not has_length and has_state_dict(self._loaders().flattened[0])

    def _generators(self) -> list[torch.Generator]:
        """Those that the program has given to a loader or its sampler."""
        owners = []
        for loader in self._loaders().flattened:
            batch_sampler = getattr(loader, "batch_sampler", None)
            owners.append(loader)
            owners.append(getattr(loader, "sampler", None))
            owners.append(getattr(batch_sampler, "sampler", None))
        generators = [getattr(owner, "generator", None) for owner in owners]
        return [it for it in generators if isinstance(it, torch.Generator)]
