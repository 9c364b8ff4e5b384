"""Teach a small Hugging Face transformer Python's source with adapters, after it has read Python's manual.

Needs `transformers`. Writes the folder `adapters`, which `peft.PeftModel.from_pretrained` loads too.
"""

import argparse
import copy
import inspect
from pydoc_data.topics import topics

import torch
import transformers
from torch import Tensor, nn

import torchlr


def windows(text: str) -> Tensor:
    return torch.tensor(list(text.encode("ascii", "ignore"))).unfold(0, 32, 32)


def fit(model: nn.Module, rows: Tensor, steps: int) -> None:
    optimizer = torchlr.optim.RAdamW(model.parameters(), lr=0.01)
    for _ in range(steps):
        batch = rows[torch.randint(len(rows), (16,))]
        optimizer.zero_grad()
        model(input_ids=batch, labels=batch).loss.backward()
        optimizer.step()


def main() -> dict[str, float]:
    torch.manual_seed(0)
    sizes = {"hidden_size": 48, "intermediate_size": 96, "num_hidden_layers": 1, "num_attention_heads": 2}
    base = transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=128, **sizes))
    fit(base, windows(" ".join(topics.values())), 80)

    source = windows(inspect.getsource(argparse))
    test, train = source[torch.randperm(len(source))].tensor_split([200])
    model = torchlr.nn.add_adapters(copy.deepcopy(base), targets=["*_proj"], rank=4)
    fit(model, train, 60)
    torchlr.nn.save_adapters(model, "adapters")

    merged = torchlr.nn.merge_adapters(torchlr.nn.load_adapters(copy.deepcopy(base), "adapters"))
    models = {"base": base, "adapted": model, "merged": merged}
    losses = {name: each(input_ids=test, labels=test).loss.item() for name, each in models.items()}
    print(*(f"{name:>8}: test loss {loss:.3f}" for name, loss in losses.items()), sep="\n")
    return losses


if __name__ == "__main__":
    main()
