"""A small Lightning program, in which everything that can draws random numbers."""

import json
import random
import sys
from collections.abc import Iterator
from typing import Any

import checkpointd.lightning
import lightning.pytorch as pl
import torch
from lightning.pytorch.callbacks import EarlyStopping, EMAWeightAveraging
from torch.utils.data import DataLoader, Dataset, IterableDataset
from torchdata.stateful_dataloader import StatefulDataLoader
from trainer_rig import Options, Witness

# An epoch has 5 batches on each rank.
BATCH = 4
SAMPLES = 20


class Samples(Dataset[torch.Tensor]):
    def __init__(self, count: int, noise: float) -> None:
        self.rows = torch.randn(count, 4, generator=torch.Generator().manual_seed(1))
        self.noise = noise

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> torch.Tensor:
        return self.rows[index] + self.noise * random.random() * torch.randn(4)


class Stream(IterableDataset[torch.Tensor]):
    def __init__(self, samples: Samples) -> None:
        self.samples = samples

    def __iter__(self) -> Iterator[torch.Tensor]:
        return (self.samples[index] for index in range(SAMPLES))


def loader_for(options: Options) -> Any:
    kind = options.get("loader", "shuffled")
    samples = Samples(SAMPLES * options.get("workers", 1), noise=0.1)
    if kind == "stateful":
        return StatefulDataLoader(samples, BATCH, shuffle=True)
    if kind == "stream":
        return DataLoader(Stream(samples), BATCH)
    if kind == "stateful stream":
        samples.noise = 0
        return StatefulDataLoader(Stream(samples), BATCH)
    if kind == "own generator":
        return DataLoader(samples, BATCH, shuffle=True, generator=torch.Generator().manual_seed(2))
    if kind == "workers":
        return DataLoader(samples, BATCH, True, num_workers=1, multiprocessing_context="fork")
    if kind == "persistent workers":
        samples.noise = 0
        return DataLoader(
            samples,
            BATCH,
            shuffle=True,
            num_workers=1,
            persistent_workers=True,
            multiprocessing_context="fork",
        )
    return DataLoader(samples, BATCH, shuffle=True)


class Model(pl.LightningModule):
    def __init__(self, options: Options) -> None:
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(4, 8),
            torch.nn.BatchNorm1d(8),
            torch.nn.Dropout(0.3),
            torch.nn.Linear(8, 4),
        )
        self.witness = Witness(options, self)
        self.hooks_seen: list[str] = []
        self.last_step = 0
        self.notes_epoch_loss = options.get("epoch_loss", False)

    def training_step(self, batch: torch.Tensor) -> torch.Tensor:
        self.last_step = self.global_step
        loss = torch.nn.functional.mse_loss(self.layers(batch), batch)
        self.log("loss", loss, on_step=False, on_epoch=True)
        return loss

    def validation_step(self, batch: torch.Tensor) -> None:
        # It never improves, so those who watch it act on time.
        self.log("metric", float(self.current_epoch))

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), lr=0.05)
        by_step = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.95)
        on_plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=0)
        return [optimizer], [
            {"scheduler": by_step, "interval": "step"},
            {"scheduler": on_plateau, "monitor": "metric", "strict": False},
        ]

    def on_train_epoch_start(self) -> None:
        self.hooks_seen.append(f"start {self.current_epoch} {random.random()}")

    def on_validation_end(self) -> None:
        self.hooks_seen.append(f"validation {self.global_step}")

    def on_train_epoch_end(self) -> None:
        self.hooks_seen.append(f"end {self.current_epoch}")
        if self.notes_epoch_loss:
            self.hooks_seen.append(f"loss {self.trainer.callback_metrics['loss'].item()}")

    def on_train_batch_end(self, *_: Any) -> None:
        if self.global_step != self.last_step:
            self.witness.after_step(self.global_step, self.global_rank, self.trainer.world_size)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["hooks_seen"] = self.hooks_seen

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.hooks_seen = checkpoint["hooks_seen"]


def main(options: Options) -> None:
    torch.set_num_threads(1)
    pl.seed_everything(0)
    workers = options.get("workers", 1)
    model = Model(options)
    callbacks: list[pl.Callback] = [EarlyStopping("metric", patience=options.get("patience", 9))]
    if options.get("average"):
        callbacks.append(EMAWeightAveraging(decay=0.9, use_buffers=False))
    strategy = options.get("strategy", "ddp" if workers > 1 else "auto")
    trainer = pl.Trainer(
        accelerator="cpu",
        devices=workers,
        strategy=strategy,
        callbacks=callbacks,
        logger=False,
        **{"max_epochs": 3} | options.get("trainer", {}),
    )
    settings = options.get("protect", {})
    if settings is not None:
        checkpointd.lightning.protect(trainer, dir="job", **settings)
    validation = DataLoader(Samples(2 * BATCH, noise=0.1), BATCH)
    trainer.fit(model, loader_for(options), validation, ckpt_path=options.get("ckpt_path"))
    if trainer.is_global_zero:
        facts = {"step": trainer.global_step, "hooks": model.hooks_seen}
        torch.save({"weights": model.state_dict(), "facts": facts}, "outcome.pt")


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
