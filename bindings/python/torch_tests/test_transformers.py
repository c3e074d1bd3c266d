"""The transformers Trainer through deaths, against the same program without checkpointd."""

from pathlib import Path

import pytest
import transformers
from accelerate import DistributedType
from checkpointd.transformers import protect
from trainer_rig import Options, Program, assert_identical
from transformers_program import tiny_model

import checkpointd

# An epoch has 5 steps. These resume after 1 batch of an epoch, then 0, 2 and 4.
DEATHS = [("step", 2), ("step", 6), ("commit", 8), ("step", 10)]


@pytest.fixture
def program(tmp_path: Path) -> Program:
    return Program("transformers_program", tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"workers": 2},
        {"workers": 3},
        {"workers": 2, "stream": True, "trainer": {"max_steps": 13}},
        {"trainer": {"eval_on_start": True}},
        {
            # The generators inside a loader's workers are not saved.
            "masks_at_random": False,
            "trainer": {"dataloader_num_workers": 1, "dataloader_multiprocessing_context": "fork"},
        },
        {"stream": True, "trainer": {"max_steps": 13}},
        {"trainer": {"gradient_accumulation_steps": 2, "num_train_epochs": 4, "bf16": True}},
        {"trainer": {"train_sampling_strategy": "group_by_length"}},
        {"trainer": {"lr_scheduler_type": "reduce_lr_on_plateau", "eval_strategy": "steps"}},
    ],
    ids=str,
)
def test_deaths_change_nothing(program: Program, options: Options) -> None:
    assert_identical(program.survive(options, DEATHS), program.undisturbed(options))


def test_ddp_resumes_under_torchrun(tmp_path: Path) -> None:
    torchrun = "-m torch.distributed.run --nproc-per-node 2 --local-addr 127.0.0.1"
    command = [*torchrun.split(), "--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0"]
    program = Program("transformers_program", tmp_path, command)
    options = {"workers": 2}
    assert_identical(program.survive(options, [("step", 8)]), program.undisturbed(options))


@pytest.mark.parametrize("limit", [{"num_train_epochs": 1}, {"max_steps": 7}], ids=str)
def test_a_finished_run_does_nothing_until_it_is_made_longer(
    program: Program, limit: Options
) -> None:
    # Otherwise the length of the run has a bearing on its first steps.
    steady = {"lr_scheduler_type": "constant", "eval_strategy": "no"}
    outcome = program.finish({"trainer": steady | limit})
    again = program.finish({"trainer": steady | limit})
    assert program.steps() == []
    assert_identical(again, outcome)

    longer = program.finish({"trainer": steady})
    assert program.steps()[0] == again["facts"]["step"] + 1
    assert_identical(longer, program.undisturbed({"trainer": steady}))


def test_a_run_that_stops_early_stays_stopped(program: Program) -> None:
    options = {"patience": 2, "trainer": {"num_train_epochs": 9}}
    expected = program.undisturbed(options)
    assert expected["facts"]["step"] == 15
    assert_identical(program.survive(options, [("step", 13)]), expected)
    assert_identical(program.finish(options), expected)


def test_the_trainers_own_checkpoint_is_only_where_the_job_starts(program: Program) -> None:
    program.undisturbed({"trainer": {"save_strategy": "steps", "save_steps": 6}})
    options = {"resume_from_checkpoint": str(program.folder / "plain/output/checkpoint-6")}
    assert not program.launch(options | {"death": ["step", 9]})
    assert program.steps() == [7, 8, 9]
    assert_identical(program.finish(options), program.undisturbed(options))
    assert program.steps()[0] == 9


def test_what_is_not_covered_is_refused(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    arguments = transformers.TrainingArguments(str(tmp_path), use_cpu=True, report_to="none")
    trainer = transformers.Trainer(tiny_model(), arguments)
    with pytest.raises(checkpointd.WrongTypeError, match="not GPT2LMHeadModel"):
        protect(tiny_model(), tmp_path)
    # Sharding cannot be set up without a GPU, so the trainer is only told of it.
    for owner, name, value, message in [
        (trainer, "is_fsdp_enabled", True, "does not cover FSDP"),
        (trainer.accelerator.state, "distributed_type", DistributedType.DEEPSPEED, "DEEPSPEED"),
        (trainer, "get_tp_size", lambda: 2, "parallelism"),
        (arguments, "auto_find_batch_size", True, "auto_find_batch_size"),
        (checkpointd.transformers.transformers, "__version__", "4.57.1", "5.17 to 5.27"),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, value)
            with pytest.raises(checkpointd.InvalidError, match=message):
                protect(trainer, tmp_path)
