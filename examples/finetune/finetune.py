"""Fine-tunes distilgpt2 on text files. Kill it at any point, and the same command goes on.

    pip install ./bindings/python torch torchdata transformers
    python examples/finetune/finetune.py docs/*.md

It ends with a digest of the weights, which is the same however often it was killed.
"""

import argparse
import hashlib
from pathlib import Path
from typing import Any

import torch
from torchdata.stateful_dataloader import StatefulDataLoader
from transformers import AutoModelForCausalLM, AutoTokenizer

import checkpointd

TOKENS = 64


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("texts", nargs="+", type=Path)
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a name or a folder")
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--batch", type=int, default=2)
    parser.add_argument("--dir", default="checkpoints")
    parser.add_argument("--output", help="a folder for the finished model")
    return parser.parse_args()


def passages(tokenizer: Any, texts: list[Path]) -> torch.Tensor:
    text = "\n".join(path.read_text() for path in texts)
    tokens = torch.tensor(tokenizer(text, verbose=False).input_ids)
    if len(tokens) < TOKENS:
        raise SystemExit(f"the texts have {len(tokens)} tokens, and one passage takes {TOKENS}")
    return tokens[: len(tokens) // TOKENS * TOKENS].reshape(-1, TOKENS)


def digest(model: torch.nn.Module) -> str:
    weights = hashlib.sha256()
    for tensor in model.state_dict().values():
        weights.update(tensor.float().numpy().tobytes())
    return weights.hexdigest()


def main() -> None:
    options = parse_options()
    torch.manual_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(options.model)
    model: Any = AutoModelForCausalLM.from_pretrained(options.model)
    model.train()
    optimizer = torch.optim.AdamW(model.parameters(), lr=5e-5)
    loader = StatefulDataLoader(passages(tokenizer, options.texts), options.batch, shuffle=True)

    objects = {"model": model, "optimizer": optimizer, "loader": loader}
    state = checkpointd.protect(objects, dir=options.dir)
    print(f"starting after step {state.step}", flush=True)
    while state.step < options.steps:
        for batch in loader:
            loss = model(batch, labels=batch).loss
            loss.backward()
            optimizer.step()
            optimizer.zero_grad()
            state.commit(state.step + 1, {"loss": loss.item()}, wait=False)
            print(f"step {state.step}: loss {loss.item():.4f}", flush=True)
            if state.step == options.steps:
                break
    state.checkpoint()

    print(f"SHA-256 of the weights: {digest(model)}")
    if options.output:
        model.save_pretrained(options.output)
        tokenizer.save_pretrained(options.output)


if __name__ == "__main__":
    main()
