"""Lightning through deaths, against the same program without checkpointd."""

from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import pytest
import pytorch_lightning
import torch
from checkpointd.lightning import protect
from lightning_program import Model, loader_for
from trainer_rig import Options, Program, assert_identical

import checkpointd

# An epoch has 5 steps. These resume in the first epoch, at the start of the next, and inside it.
DEATHS = [("step", 4), ("step", 6), ("commit", 8), ("step", 10)]
QUIET: dict[str, Any] = {"logger": False, "enable_checkpointing": False, "accelerator": "cpu"}


@pytest.fixture
def program(tmp_path: Path) -> Program:
    return Program("lightning_program", tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        {"epoch_loss": True},
        {"workers": 2, "epoch_loss": True},
        # Without this, DDP adds up the gradients of its first step in another order.
        {"workers": 3, "strategy": "ddp_find_unused_parameters_true"},
        {"loader": "stateful"},
        {"loader": "stream"},
        {"loader": "own generator"},
        {"loader": "workers"},
        {"loader": "persistent workers"},
        {"trainer": {"precision": "bf16-mixed"}},
        {"trainer": {"precision": "bf16-true"}},
        {"trainer": {"val_check_interval": 2}},
        {"trainer": {"reload_dataloaders_every_n_epochs": 1}},
        {"trainer": {"accumulate_grad_batches": 2, "max_steps": 12, "max_epochs": -1}},
    ],
    ids=str,
)
def test_deaths_change_nothing(program: Program, options: Options) -> None:
    deaths = DEATHS
    if "accumulate_grad_batches" in options.get("trainer", {}):
        deaths = [("step", 3), ("step", 4), ("commit", 5)]
    assert_identical(program.survive(options, deaths), program.undisturbed(options))


def test_an_average_of_the_weights_is_saved_too(program: Program) -> None:
    options = {"average": True}
    outcome = program.survive(options, [("step", 4), ("step", 6), ("step", 13)])
    assert_identical(outcome, program.undisturbed(options))


def test_a_stateful_stream_does_not_lose_the_batch_held_in_advance(program: Program) -> None:
    options = {"loader": "stateful stream"}
    outcome = program.survive(options, [("step", 2), ("commit", 8)])
    assert_identical(outcome, program.undisturbed(options))


def test_ddp_resumes_when_lightning_starts_the_ranks(tmp_path: Path) -> None:
    program = Program("lightning_program", tmp_path, command=[])
    options = {"workers": 2}
    assert_identical(program.survive(options, [("commit", 8)]), program.undisturbed(options))


@pytest.mark.parametrize("loader", ["shuffled", "stateful"])
@pytest.mark.parametrize("limit", [{"max_epochs": 1}, {"max_steps": 7}], ids=str)
def test_a_finished_run_does_nothing_until_it_is_made_longer(
    program: Program, loader: str, limit: Options
) -> None:
    # The validation at the end of a run that is cut short would draw random numbers.
    rare = {"check_val_every_n_epoch": 3}
    short = {"loader": loader, "trainer": rare | limit}
    outcome = program.finish(short)
    assert_identical(program.finish(short), outcome)
    assert program.steps() == []

    whole = {"loader": loader, "trainer": rare}
    longer = program.finish(whole)
    assert program.steps()[0] == outcome["facts"]["step"] + 1
    expected = program.undisturbed(whole)
    if "max_steps" in limit:
        longer["facts"]["hooks"].remove("end 1")
    assert_identical(longer, expected)


def test_a_run_that_stops_early_stays_stopped(program: Program) -> None:
    options = {"patience": 2, "trainer": {"max_epochs": 9}}
    expected = program.undisturbed(options)
    assert expected["facts"]["step"] == 15
    assert_identical(program.survive(options, [("step", 13)]), expected)
    assert_identical(program.finish(options), expected)


def test_every_spaces_the_commits(program: Program) -> None:
    options = {"protect": {"every": 4}}
    assert not program.launch(options | {"death": ["step", 11]})
    assert_identical(program.finish(options), program.undisturbed(options))
    assert program.steps()[0] == 9
    assert checkpointd.open(program.folder / "job").snapshot().step == 15


def test_ckpt_path_is_only_where_the_job_starts(program: Program) -> None:
    program.undisturbed({"trainer": {"max_epochs": 1}})
    [file] = (program.folder / "plain").glob("checkpoints/*.ckpt")
    options = {"ckpt_path": str(file.rename(program.folder / "start.ckpt"))}
    assert not program.launch(options | {"death": ["step", 8]})
    assert program.steps() == [6, 7, 8]
    assert_identical(program.finish(options), program.undisturbed(options))
    assert program.steps()[0] == 8


@pytest.mark.parametrize("strategy", ["ddp_spawn", "ddp_fork", "model parallel"])
def test_other_strategies_are_refused(strategy: str) -> None:
    chosen = pl.strategies.ModelParallelStrategy() if strategy == "model parallel" else strategy
    trainer = pl.Trainer(strategy=chosen, devices=2, **QUIET)
    with pytest.raises(checkpointd.InvalidError, match="does not cover the strategy"):
        protect(trainer, "unused")


@pytest.mark.parametrize(
    "callback",
    [
        pl.callbacks.BackboneFinetuning(),
        pl.callbacks.ModelPruning("l1_unstructured"),
        pl.callbacks.StochasticWeightAveraging(0.01),
    ],
    ids=lambda callback: type(callback).__name__,
)
def test_callbacks_that_rebuild_the_model_are_refused(
    tmp_path: Path, callback: pl.Callback
) -> None:
    trainer = pl.Trainer(callbacks=[callback], max_epochs=1, limit_val_batches=0, **QUIET)
    protect(trainer, tmp_path / "job")
    model = Model({})
    model.backbone = model.layers[0]
    model.configure_optimizers = lambda: torch.optim.SGD(model.parameters())
    with pytest.raises(checkpointd.InvalidError, match="drop the callback"):
        trainer.fit(model, loader_for({}))
    assert not (tmp_path / "job").exists()


def test_misuse_is_refused(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    with pytest.raises(checkpointd.WrongTypeError, match="not Model"):
        protect(Model({}), tmp_path)
    trainer = pl.Trainer(**QUIET)
    with pytest.raises(checkpointd.InvalidError, match="every=0"):
        protect(trainer, tmp_path, every=0)
    with pytest.raises(checkpointd.InvalidError, match="resize"):
        protect(trainer, tmp_path, resize=True)
    protect(trainer, tmp_path)
    with pytest.raises(checkpointd.InvalidError, match="protected already"):
        protect(trainer, tmp_path)

    monkeypatch.setattr(pytorch_lightning, "__version__", "2.5.6")
    with pytest.raises(checkpointd.InvalidError, match=r"Lightning 2\.6, and this is 2\.5\.6"):
        protect(pytorch_lightning.Trainer(**QUIET), tmp_path)
    monkeypatch.setattr(pytorch_lightning, "__version__", "2.7.0")
    with pytest.warns(UserWarning, match="resumes exactly"):
        protect(pytorch_lightning.Trainer(**QUIET), tmp_path)
