"""What `ctl export --format safetensors` writes, read by torch and by transformers."""

import pytest
import torch
from harness import Sandbox
from safetensors.torch import load_file
from trainer_rig import Program
from transformers import AutoModelForCausalLM
from transformers_program import tiny_model


# Three ranks divide none of the model's sizes evenly.
@pytest.mark.parametrize("is_sharded", [False, True], ids=["replicated", "fsdp2"])
def test_an_export_loads_with_its_pieces_joined_and_its_weights_tied(
    sandbox: Sandbox, is_sharded: bool
) -> None:
    program = Program("export_program", sandbox.folder)
    weights = program.finish({"workers": 3, "is_sharded": is_sharded})["weights"]
    assert {tensor.dtype for tensor in weights.values()} == {torch.bfloat16}
    model = tiny_model().to(torch.bfloat16)
    model.config.save_pretrained(sandbox.folder / "out")
    sandbox.output("ctl", "--dir", "job", "export", "out", "--format", "safetensors")

    tensors = load_file(sandbox.folder / "out/model.safetensors")
    torch.testing.assert_close(tensors, weights, rtol=0, atol=0)
    model.load_state_dict(tensors)
    torch.testing.assert_close(model.state_dict(), weights, rtol=0, atol=0)

    loaded = AutoModelForCausalLM.from_pretrained(sandbox.folder / "out")
    torch.testing.assert_close(loaded.state_dict(), weights, rtol=0, atol=0)
    assert loaded.lm_head.weight is loaded.transformer.wte.weight
