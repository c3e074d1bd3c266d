"""A transformers `Trainer` that saves every step, and resumes with the same command."""

import json
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import transformers
from accelerate import skip_first_batches
from transformers.trainer_callback import EarlyStoppingCallback, ExportableState

from ._errors import InvalidError, WrongTypeError
from ._frameworks import Fetches, Saver, capture, check_version, claim, restore, wrap, wrapping

__all__ = ["protect"]

_OLDEST = (5, 17)
_NEWEST = (5, 27)
# The trainer skips batches only if it is told of a folder that it resumes from.
_NO_FOLDER = "<checkpointd>"
# Accelerate's names for one process, and for DDP.
_COVERED = ["NO", "MULTI_CPU", "MULTI_GPU"]
# The rest of a `TrainerState` follows from the arguments, apart from its log.
_COUNTERS = [
    "epoch",
    "global_step",
    "num_input_tokens_seen",
    "total_flos",
    "best_metric",
    "best_global_step",
    "best_model_checkpoint",
]


def protect(
    trainer: transformers.Trainer,
    dir: str | os.PathLike[str] | None = None,
    *,
    every: int = 1,
    **settings: object,
) -> None:
    """Has `trainer.train` resume from `dir`, and commit there after `every` optimizer steps.

    One process and DDP are covered, and whatever shards the model is refused. `settings` are those
    of `checkpointd.attach`.
    """
    if not isinstance(trainer, transformers.Trainer):
        raise WrongTypeError(f"protect takes a transformers Trainer, not {type(trainer).__name__}")
    check_version("transformers", transformers.__version__, _OLDEST, _NEWEST)
    uncovered = _uncovered(trainer)
    if uncovered is not None:
        raise InvalidError(
            f"checkpointd does not cover {uncovered}: use one process or DDP, "
            "or a loop of your own with checkpointd.protect"
        )
    if trainer.args.auto_find_batch_size:
        raise InvalidError("checkpointd does not cover auto_find_batch_size: give a batch size")
    saver = Saver(dir, every, settings)
    claim(trainer)
    wrap(trainer, "_inner_training_loop", partial(_train, trainer, saver))


def _uncovered(trainer: Any) -> str | None:
    kind = str(trainer.accelerator.distributed_type.value)
    if trainer.is_fsdp_enabled or trainer.args.fsdp:
        return "FSDP"
    if kind not in _COVERED:
        return kind
    if trainer.get_tp_size() * trainer.get_cp_size() * trainer.get_sp_size() > 1:
        return "tensor, context or sequence parallelism"
    if getattr(trainer, "is_distributed_loading_by_transformers", False):
        return "a model that was sharded as it was loaded"
    return None


def _train(trainer: Any, saver: Saver, train: Callable[..., Any], *args: Any, **named: Any) -> Any:
    if named.get("trial") is not None:
        raise InvalidError(
            "checkpointd does not cover hyperparameter_search: run each trial as a job of its own"
        )
    run = _Run(trainer, saver)
    try:
        with wrapping(
            trainer,
            _init_training_state=run.init_state,
            _prepare_for_training=run.prepare,
            _evaluate=run.evaluate,
            _load_rng_state=run.load_generators,
            _run_epoch=run.run_epoch,
            get_batch_samples=run.fetch,
            _finalize_training=run.finish,
        ):
            return train(*args, **named)
    finally:
        saver.leave()


class _Run:
    """One call of `train`. Each public method wraps one of the trainer's, in the order of calls."""

    def __init__(self, trainer: Any, saver: Saver) -> None:
        self._trainer = trainer
        self._saver = saver
        # What was saved, until the loop is back where it was.
        self._pending: dict[str, Any] | None = None
        self._epoch = 0
        self._batches_in_epoch = 0
        self._loader: Any = None
        self._batches: Iterator[Any] | None = None
        self._fetches = Fetches()
        self._log_lines = b""
        self._log_length = 0
        # As if the job's earlier processes had run just before this one.
        self._start_time = time.time()

    def init_state(
        self,
        init_state: Callable[..., tuple[int, int]],
        max_steps: int,
        steps_per_epoch: int,
        epochs: int,
        *rest: Any,
    ) -> tuple[int, int]:
        """Returns the epoch to start with, and how many of its batches are done."""
        start = init_state(max_steps, steps_per_epoch, epochs, *rest)
        progress = self._join()
        if progress is None:
            return start
        self._pending = progress
        self._load(progress)
        if progress["has_stopped_early"] or self._trainer.state.global_step >= max_steps:
            return epochs, 0
        if self._trainer.args.ignore_data_skip:
            progress["fetches"] = {}
        return progress["epoch"], Fetches(**progress["fetches"]).count

    def _join(self) -> dict[str, Any] | None:
        trainer = self._trainer
        trainer.create_optimizer()
        objects = {"model": trainer.model, "optimizer": trainer.optimizer}
        replicated = list(objects)
        if trainer.args.ddp_broadcast_buffers is False:
            replicated.remove("model")
        accelerator = trainer.accelerator
        return self._saver.join(
            objects, replicated, accelerator.process_index, accelerator.num_processes
        )

    def _load(self, progress: dict[str, Any]) -> None:
        self._start_time -= progress["seconds"]
        state = self._trainer.state
        vars(state).update(progress["counters"])
        state.log_history = [json.loads(line) for line in progress["log"].splitlines()]
        if not os.path.isdir(state.best_model_checkpoint or ""):
            state.best_model_checkpoint = None
        for name, callback in self._stateful_callbacks().items():
            vars(callback).update(progress["callbacks"].get(name, {}))

    def _stateful_callbacks(self) -> dict[str, Any]:
        named: dict[str, Any] = {}
        for callback in self._trainer.callback_handler.callbacks:
            if isinstance(callback, ExportableState):
                name = type(callback).__name__
                while name in named:
                    name += "'"
                named[name] = callback
        return named

    def prepare(
        self, prepare: Callable[..., Any], max_steps: int, loader: Any, folder: str | None
    ) -> Any:
        if self._pending is None:
            return prepare(max_steps, loader, folder)
        trainer = self._trainer
        # A new scheduler sets the learning rate back to that of the first step.
        restored_groups = [dict(group) for group in trainer.optimizer.param_groups]
        prepared = prepare(max_steps, loader, None)
        for group, restored in zip(trainer.optimizer.param_groups, restored_groups, strict=True):
            group.update(restored, params=group["params"])
        trainer.lr_scheduler.load_state_dict(self._pending["scheduler"])
        if trainer.accelerator.scaler is not None and self._pending["scaler"]:
            trainer.accelerator.scaler.load_state_dict(self._pending["scaler"])
        return prepared

    def evaluate(self, evaluate: Callable[..., Any], *args: Any, **named: Any) -> Any:
        """`eval_on_start` is for the first start alone, or early stopping would count it again."""
        return evaluate(*args, **named) if self._pending is None else {}

    def load_generators(self, load_generators: Callable[[str], None], folder: str) -> None:
        if folder != _NO_FOLDER:
            load_generators(folder)

    def run_epoch(self, run_epoch: Callable[..., Any], **named: Any) -> Any:
        self._epoch = named["epoch"]
        self._batches_in_epoch = named["steps_in_epoch"]
        self._loader = named["train_dataloader"]
        self._batches = None
        is_first = self._epoch == named["epochs_trained"]
        self._fetches = Fetches(named["steps_trained_in_current_epoch"] if is_first else 0)
        if self._pending is not None:
            named["resume_from_checkpoint"] = _NO_FOLDER
        return run_epoch(**named)

    def fetch(self, fetch: Callable[..., Any], batches: Iterator[Any], *rest: Any) -> Any:
        if self._pending is not None:
            batches = self._catch_up(batches, self._pending)
            self._load_losses(self._pending["losses"])
            self._pending = None
        if self._batches is None:
            self._batches = self._counted(batches)
        step = self._trainer.state.global_step
        if self._saver.is_due(step):
            self._saver.commit(step, self._progress())
        return fetch(self._batches, *rest)

    def _catch_up(self, batches: Iterator[Any], progress: dict[str, Any]) -> Iterator[Any]:
        self._fetches = Fetches(**progress["fetches"])
        if self._fetches.count > 0:
            # The loader looks one batch ahead, so only the last two fetches have a bearing.
            start = max(self._fetches.count - 2, 0)
            skip = getattr(self._trainer, "get_resumed_dataloader", skip_first_batches)
            loader = skip(self._loader, start)
            if hasattr(loader, "set_epoch"):
                loader.set_epoch(self._epoch)
            restore(self._fetches.at_first)
            batches = iter(loader)
            self._fetches.repeat(batches, start)
        restore(progress["now"])
        return batches

    def _load_losses(self, losses: dict[str, Any]) -> None:
        """The trainer sets these sums to zero just before its loop."""
        self._trainer._tr_loss.copy_(losses["since_last_log"])
        self._trainer._total_loss_scalar = losses["logged"]
        self._trainer._globalstep_last_logged = losses["step_of_last_log"]
        # Newer releases take the mean loss and the speed over the steps since this one.
        self._trainer._initial_global_step = losses["first_step"]

    def _counted(self, batches: Iterator[Any]) -> Iterator[Any]:
        while True:
            before = capture()
            try:
                batch = next(batches)
            except StopIteration:
                return
            self._fetches.add(before)
            yield batch

    def finish(self, finish: Callable[..., Any], trial: Any, samples: int, _start: float) -> Any:
        trainer = self._trainer
        step = trainer.state.global_step
        if self._pending is not None:
            self._load_losses(self._pending["losses"])
        if self._batches is not None and self._saver.is_due(step, is_last=True):
            progress = self._progress()
            if self._fetches.count >= self._batches_in_epoch:
                progress.update(epoch=self._epoch + 1, fetches={})
            # Any other reason to stop, such as a time limit, leaves more to do.
            progress["has_stopped_early"] = trainer.control.should_training_stop and any(
                isinstance(callback, EarlyStoppingCallback)
                and callback.early_stopping_patience_counter >= callback.early_stopping_patience
                for callback in trainer.callback_handler.callbacks
            )
            self._saver.commit(step, progress)
        return finish(trial, samples, self._start_time)

    def _progress(self) -> dict[str, Any]:
        trainer = self._trainer
        counters = {name: getattr(trainer.state, name) for name in _COUNTERS}
        scaler = trainer.accelerator.scaler
        callbacks = self._stateful_callbacks()
        return {
            "counters": counters,
            "log": self._log(),
            "losses": {
                "since_last_log": trainer._tr_loss,
                "logged": trainer._total_loss_scalar,
                "step_of_last_log": trainer._globalstep_last_logged,
                "first_step": getattr(trainer, "_initial_global_step", 0),
            },
            "seconds": time.time() - self._start_time,
            "callbacks": {name: it.state().get("attributes", {}) for name, it in callbacks.items()},
            "scheduler": trainer.lr_scheduler.state_dict(),
            "scaler": {} if scaler is None else scaler.state_dict(),
            "epoch": self._epoch,
            "fetches": dict(vars(self._fetches)),
            "now": capture(),
            "has_stopped_early": False,
        }

    def _log(self) -> bytes:
        """It grows throughout the run, so only its new entries are encoded."""
        for entry in self._trainer.state.log_history[self._log_length :]:
            self._log_lines += json.dumps(entry, default=_plain).encode() + b"\n"
            self._log_length += 1
        return self._log_lines


def _plain(value: Any) -> object:
    """A metric may be NumPy's or a tensor."""
    return value.tolist() if hasattr(value, "tolist") else str(value)
