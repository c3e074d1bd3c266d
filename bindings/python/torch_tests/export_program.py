"""Trains a tiny GPT-2 in bfloat16 for a step, with each rank holding a part of it in the job."""

import torch
import torch.distributed as dist
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor
from trainer_rig import Options
from transformers_program import tiny_model

import checkpointd


def main(options: Options) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    dist.init_process_group("gloo")
    model = tiny_model().to(torch.bfloat16)
    if options["is_sharded"]:
        fully_shard(model)
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.1)
    objects = {"model": model, "optimizer": optimizer}
    replicated = [] if options["is_sharded"] else list(objects)
    state = checkpointd.protect(objects, dir="job", replicated=replicated)

    tokens = torch.randint(16, (2, 8))
    model(input_ids=tokens, labels=tokens).loss.backward()
    optimizer.step()
    state.commit(1)

    weights = {
        name: tensor.full_tensor() if isinstance(tensor, DTensor) else tensor
        for name, tensor in model.state_dict().items()
    }
    if dist.get_rank() == 0:
        torch.save({"weights": weights}, "outcome.pt")
    state.checkpoint()
    dist.destroy_process_group()
