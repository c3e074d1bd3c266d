"""A Lightning `Trainer` that saves every step, and resumes when the same command is run again."""

import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from ._errors import InvalidError, WrongTypeError
from ._frameworks import Saver, check_version, claim, wrap, wrapping
from ._lightning_data import Data
from ._lightning_sums import Sums

__all__ = ["protect"]

_PACKAGES = ["lightning.pytorch", "pytorch_lightning"]
_TESTED = (2, 6)
# They change the model's or the optimizer's layout as they go, so a new run could not take it up.
_UNCOVERED_CALLBACKS = ["BaseFinetuning", "ModelPruning", "StochasticWeightAveraging"]
_NOT_PROGRESS = [
    # These are protected objects.
    "state_dict",
    "optimizer_states",
    "current_model_state",
    "averaging_state",
    # The program sets these itself.
    "hyper_parameters",
    "hparams_type",
    "datamodule_hyper_parameters",
    "datamodule_hparams_type",
]


def protect(
    trainer: Any, dir: str | os.PathLike[str] | None = None, *, every: int = 1, **settings: object
) -> None:
    """Has `trainer.fit` resume from `dir`, and commit there after `every` optimizer steps.

    One device and `strategy="ddp"` are covered, and the other strategies are refused. `settings`
    are those of `checkpointd.attach`.
    """
    package = _package_of(trainer)
    check_version("Lightning", package.__version__, _TESTED, _TESTED)
    _check_strategy(package, trainer.strategy)
    saver = Saver(dir, every, settings)
    claim(trainer)
    wrap(trainer, "_run_stage", partial(_run_stage, package, trainer, saver))


def _package_of(trainer: object) -> Any:
    for name in _PACKAGES:
        package = sys.modules.get(name)
        if package is not None and isinstance(trainer, package.Trainer):
            return package
    raise WrongTypeError(f"protect takes a Lightning Trainer, not {type(trainer).__name__}")


def _check_strategy(package: Any, strategy: Any) -> None:
    # By exact class, since those of DeepSpeed and XLA derive from these.
    name = type(strategy).__name__
    if type(strategy) is package.strategies.SingleDeviceStrategy:
        return
    if type(strategy) is package.strategies.DDPStrategy:
        if strategy._start_method == "popen":
            return
        name = f"ddp_{strategy._start_method}"
    raise InvalidError(
        f'checkpointd does not cover the strategy {name}: use one device or strategy="ddp", '
        "or a loop of your own with checkpointd.protect"
    )


def _run_stage(package: Any, trainer: Any, saver: Saver, run_stage: Callable[[], Any]) -> Any:
    if not trainer.training or trainer.fast_dev_run:
        return run_stage()
    try:
        return _Fit(package, trainer, saver).run(run_stage)
    finally:
        saver.leave()


class _Fit:
    """One call of `fit`.

    Lightning's own way of restarting a loop goes back to the first batch, and skips schedulers
    that watch a metric. So only its counters are loaded, and it runs as if it had never stopped.
    """

    def __init__(self, package: Any, trainer: Any, saver: Saver) -> None:
        self._callback_classes = package.callbacks
        self._trainer = trainer
        self._saver = saver
        self._fit_loop = trainer.fit_loop
        self._epoch_loop = trainer.fit_loop.epoch_loop
        self._data = Data(trainer.fit_loop)
        self._sums = Sums(self._epoch_loop._results)
        # What was saved, until the loop is back where it was.
        self._pending: dict[str, Any] | None = None
        self._step_at_last_batch = 0
        self._epoch_at_last_batch: dict[str, Any] = {}

    def run(self, run_stage: Callable[[], Any]) -> Any:
        for kind in _UNCOVERED_CALLBACKS:
            if self._callbacks(kind):
                raise InvalidError(
                    f"checkpointd does not cover {kind}, which rebuilds the model or its optimizer "
                    "during the run: drop the callback, or use Lightning's own checkpoints"
                )
        self._pending = self._join()
        if self._pending is not None:
            self._load(self._pending)
        self._step_at_last_batch = self._trainer.global_step
        with (
            wrapping(
                self._fit_loop,
                on_run_start=self._start_training,
                _load_combined_loader_states=self._before_first_iterator,
            ),
            wrapping(self._epoch_loop, on_run_start=self._start_epoch, advance=self._run_batch),
            wrapping(self._epoch_loop._results, update_metrics=self._sums.update),
        ):
            result = run_stage()
        self._forget_restart()
        has_trained = bool(self._epoch_at_last_batch)
        if has_trained and self._saver.is_due(self._trainer.global_step, is_last=True):
            self._commit_last()
        return result

    def _callbacks(self, kind: str) -> list[Any]:
        wanted = getattr(self._callback_classes, kind)
        return [callback for callback in self._trainer.callbacks if isinstance(callback, wanted)]

    def _join(self) -> dict[str, Any] | None:
        trainer = self._trainer
        objects = {"model": trainer.lightning_module}
        for index, optimizer in enumerate(trainer.optimizers):
            objects[f"optimizer_{index}" if index else "optimizer"] = optimizer
        replicated = list(objects)
        if not getattr(trainer.model, "broadcast_buffers", True):
            replicated.remove("model")
        # DDP does not know of an average, so each rank's has buffers of its own.
        for index, callback in enumerate(self._callbacks("WeightAveraging")):
            objects[f"average_{index}" if index else "average"] = callback._average_model
        return self._saver.join(objects, replicated, trainer.global_rank, trainer.world_size)

    def _load(self, progress: dict[str, Any]) -> None:
        trainer = self._trainer
        module = trainer.lightning_module
        # Hooks expect a whole checkpoint.
        checkpoint = progress["checkpoint"] | {
            "state_dict": module.state_dict(),
            "optimizer_states": [optimizer.state_dict() for optimizer in trainer.optimizers],
        }
        for callback in self._callbacks("WeightAveraging"):
            callback.on_save_checkpoint(trainer, module, checkpoint)
        module.on_load_checkpoint(checkpoint)
        connector = trainer._checkpoint_connector
        connector._loaded_checkpoint = checkpoint
        connector.restore_datamodule()
        connector.restore_callbacks()
        connector.restore_precision_plugin_state()
        connector.restore_loops()
        connector.restore_lr_schedulers()
        connector._loaded_checkpoint = {}
        trainer.callback_metrics.update(progress["metrics"])
        trainer.should_stop = progress["has_stopped_early"]
        for scheduler in self._callbacks("GradientAccumulationScheduler"):
            scheduler.on_train_epoch_start(trainer)

        self._forget_restart()
        # The first skips the hooks that have begun this epoch, and the second the sanity check.
        self._fit_loop._restarting = progress["is_in_epoch"]
        self._epoch_loop.val_loop.restarting = True

    def _forget_restart(self) -> None:
        for loop in [self._fit_loop, self._epoch_loop, self._epoch_loop.val_loop]:
            loop.on_iteration_done()

    def _before_first_iterator(self, load_loader_states: Callable[[], None]) -> None:
        load_loader_states()
        self._data.begin_epoch()

    def _start_training(self, start_training: Callable[[], None]) -> None:
        start_training()
        if self._pending is not None and not self._pending["is_in_epoch"]:
            self._forget_restart()
            self._data.resume_between_epochs(self._pending["data"])
            self._pending = None

    def _start_epoch(self, start_epoch: Callable[[Any], None], fetcher: Any) -> None:
        if self._pending is None:
            # The first epoch, and one that `ckpt_path` resumes, have their iterator already.
            if self._trainer.current_epoch > 0 and not self._fit_loop.is_resuming:
                self._data.begin_epoch()
            self._sums.start_from({})
            start_epoch(fetcher)
            return
        counters = self._pending["checkpoint"]["loops"]["fit_loop"]
        self._epoch_loop.load_state_dict(counters, "epoch_loop.")
        start_epoch(fetcher)
        self._forget_restart()
        self._data.resume_in_epoch(self._pending["data"])
        self._sums.start_from(self._pending["sums"])
        self._pending = None

    def _run_batch(self, run_batch: Callable[[Any], None], fetcher: Any) -> None:
        step = self._trainer.global_step
        # Otherwise gradients are being accumulated.
        has_stepped = step != self._step_at_last_batch
        if has_stepped and self._saver.is_due(step) and self._data.knows_position():
            self._saver.commit(step, self._progress())
        self._step_at_last_batch = step
        self._epoch_at_last_batch = self._fit_loop.epoch_progress.state_dict()
        self._data.before_fetch()
        run_batch(fetcher)

    def _commit_last(self) -> None:
        progress = self._progress()
        if self._epoch_loop._num_ready_batches_reached():
            progress["is_in_epoch"] = False
        else:
            # Lightning counts an epoch that was cut short as done. A longer run goes on with it.
            counters = progress["checkpoint"]["loops"]["fit_loop"]
            counters["epoch_progress"] = self._epoch_at_last_batch
        # Any other reason to stop, such as a time limit, leaves more to do.
        reasons = [callback.stopping_reason.name for callback in self._callbacks("EarlyStopping")]
        has_reason = self._trainer.should_stop and any(it != "NOT_STOPPED" for it in reasons)
        strategy = self._trainer.strategy
        progress["has_stopped_early"] = strategy.reduce_boolean_decision(has_reason, all=False)
        self._saver.commit(self._trainer.global_step, progress)

    def _progress(self) -> dict[str, Any]:
        checkpoint = self._trainer._checkpoint_connector.dump_checkpoint(weights_only=False)
        for name in _NOT_PROGRESS:
            checkpoint.pop(name, None)
        loop = checkpoint["loops"]["fit_loop"]
        checkpoint["loops"] = {"fit_loop": loop}
        loader_states = loop["state_dict"].pop("combined_loader", [])
        return {
            "checkpoint": checkpoint,
            "data": self._data.position(loader_states),
            "metrics": dict(self._trainer.callback_metrics),
            "sums": self._sums.state(),
            "is_in_epoch": True,
            "has_stopped_early": False,
        }
