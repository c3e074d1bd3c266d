"""The running sums behind `self.log(..., on_epoch=True)`.

Lightning saves none of them, and yet a scheduler or early stopping may watch the result.
"""

from collections.abc import Callable
from typing import Any

Saved = dict[str, dict[str, Any]]


class Sums:
    def __init__(self, results: Any) -> None:
        self._results = results
        # Lightning makes a sum when its name is first logged, so it cannot be restored sooner.
        self._waiting: Saved = {}

    def state(self) -> Saved:
        running = {
            key: metric.metric_state
            for key, metric in self._results.items()
            if metric.is_tensor and metric.meta.on_epoch and not metric.has_reset
        }
        return self._waiting | running

    def start_from(self, saved: Saved) -> None:
        self._waiting = dict(saved)

    def update(self, update: Callable[..., None], key: str, *rest: Any) -> None:
        """Wraps the call that adds a logged value."""
        metric = self._results[key]
        for name, value in self._waiting.pop(key, {}).items():
            setattr(metric, name, value.to(metric.device))
        update(key, *rest)
