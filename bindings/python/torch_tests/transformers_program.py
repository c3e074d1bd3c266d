"""A small program for the transformers Trainer. Its collator draws random numbers."""

import json
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import checkpointd.transformers
import torch
from torch.utils.data import IterableDataset
from trainer_rig import Options, Witness
from transformers import (
    EarlyStoppingCallback,
    GPT2Config,
    GPT2LMHeadModel,
    Trainer,
    TrainerCallback,
    TrainingArguments,
    set_seed,
)

# An epoch has 5 batches on each rank.
BATCH = 2
SAMPLES = 10

Sample = dict[str, torch.Tensor]


def tiny_model() -> Any:
    config = GPT2Config(vocab_size=16, n_positions=8, n_embd=8, n_layer=1, n_head=2)
    config.bos_token_id = config.eos_token_id = 0
    return GPT2LMHeadModel(config)


def collate(masked_share: float, samples: list[Sample]) -> Sample:
    tokens = torch.stack([sample["input_ids"] for sample in samples])
    masked = tokens * (torch.rand(tokens.shape) >= masked_share)
    return {"input_ids": masked, "labels": tokens}


class Stream(IterableDataset[Sample]):
    def __init__(self, samples: list[Sample]) -> None:
        self.samples = samples

    def __iter__(self) -> Iterator[Sample]:
        return iter(self.samples)


class Watching(TrainerCallback):
    def __init__(self, witness: Witness) -> None:
        self.witness = witness

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self.witness.after_step(state.global_step, args.process_index, args.world_size)


def main(options: Options) -> None:
    torch.set_num_threads(1)
    set_seed(0)
    workers = options.get("workers", 1)
    model = tiny_model()
    callbacks: list[Any] = [Watching(Witness(options, model))]
    if "patience" in options:
        callbacks.append(EarlyStoppingCallback(options["patience"], early_stopping_threshold=9))
    samples = [{"input_ids": row} for row in torch.randint(16, (SAMPLES * workers, 8))]
    arguments: dict[str, Any] = {
        "use_cpu": True,
        "ddp_backend": "gloo" if workers > 1 else None,
        "per_device_train_batch_size": BATCH,
        "num_train_epochs": 3,
        "learning_rate": 0.01,
        "warmup_steps": 2,
        "logging_steps": 3,
        "eval_strategy": "epoch",
        "metric_for_best_model": "loss",
        "save_strategy": "no",
        "report_to": "none",
    }
    trainer = Trainer(
        model,
        TrainingArguments("output", **arguments | options.get("trainer", {})),
        data_collator=partial(collate, 0.3 if options.get("masks_at_random", True) else 0),
        train_dataset=Stream(samples) if options.get("stream") else samples,
        eval_dataset=samples[:4],
        callbacks=callbacks,
    )
    settings = options.get("protect", {})
    if settings is not None:
        checkpointd.transformers.protect(trainer, dir="job", **settings)
    trainer.train(options.get("resume_from_checkpoint"))
    if trainer.is_world_process_zero():
        names = ["loss", "eval_loss", "train_loss"]
        losses = [[entry.get(name) for name in names] for entry in trainer.state.log_history]
        facts = {"step": trainer.state.global_step, "losses": losses}
        torch.save({"weights": model.state_dict(), "facts": facts}, "outcome.pt")


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
