"""Held-out loss of `RMuon` at its default rate, and of `RAdamW`, AdamW and PEFT's optimizers at their best rates.

python benchmarks/training.py usps --data DIR
python benchmarks/training.py text
python benchmarks/training.py minilm --data DIR
python benchmarks/training.py smollm2 --data DIR

All optimizers train the same PEFT model from the same start on the same batches, with a linear warm-up and
decay and a weight decay of 0.01, except that `RMuon` keeps its defaults.
Rates are chosen on validation data; the test data is read once, at the end.
The last two tasks need the pretrained models of `pretrained.py`.
"""

import argparse
import copy
import statistics
import sys
import sysconfig
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
import peft
import pretrained
import torch
import transformers
from common import table
from peft.optimizers import create_lorafa_optimizer, create_loraplus_optimizer, create_riemannian_optimizer
from torch import Tensor, nn
from torch.optim import AdamW, Optimizer

from torchlr import optim
from torchlr.nn import LowRankLinear

SEEDS = (0, 1, 2)


def adamw(model: nn.Module, lr: float, beta: float = 0.9) -> Optimizer:
    return AdamW([p for p in model.parameters() if p.requires_grad], lr, (beta, 0.999))


def lora_plus(model: nn.Module, lr: float, ratio: float) -> Optimizer:
    # Here `lr` is the rate of B, so that all sweeps can start from the same value.
    return create_loraplus_optimizer(model, AdamW, lr=lr / ratio, loraplus_lr_ratio=ratio, loraplus_weight_decay=0.01)


OPTIMIZERS: dict[str, Callable[[nn.Module, float], Optimizer]] = {
    "AdamW": adamw,
    "AdamW, β₁ = 0.8": partial(adamw, beta=0.8),
    "LoRA+, ratio 4": partial(lora_plus, ratio=4),
    "LoRA+, ratio 16": partial(lora_plus, ratio=16),
    "LoRA-FA": lambda model, lr: create_lorafa_optimizer(model, lr, weight_decay=0.01),
    "Riemannian preconditioned AdamW": lambda model, lr: create_riemannian_optimizer(model, AdamW, lr=lr),
    "RAdamW": optim.RAdamW,
    "RMuon": lambda model, _: optim.RMuon(model),
}
FEW = ("AdamW", "RAdamW", "RMuon")


@dataclass
class Task:
    new_model: Callable[[], nn.Module]
    loss: Callable[[nn.Module, Tensor], Tensor]
    train: Tensor
    validation: Tensor
    test: Tensor
    batch: int
    steps: int
    tuning_seeds: tuple[int, ...]
    seeds: tuple[int, ...] = SEEDS
    first_rate: float = 0.02
    optimizers: tuple[str, ...] = tuple(OPTIMIZERS)


def usps(data: Path) -> Task:
    """A 256-128-128-10 network whose hidden layers have rank 16, on the digits of Hull 1994."""
    file = np.load(data / "uci/usps.npz")
    train, test = (
        torch.from_numpy(np.column_stack([file[f"X_{part}"], file[f"y_{part}"]])).float() for part in ("train", "test")
    )
    train = train[np.random.default_rng(0).permutation(len(train))]

    def new_model() -> nn.Module:
        dense = nn.Sequential(nn.Linear(256, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 10))
        model = peft.get_peft_model(dense, peft.LoraConfig(r=16, lora_alpha=16, target_modules=["0", "2"]))
        for layer in (dense[0], dense[2]):
            # On a base weight of zero the adapter is the whole layer.
            G, H = LowRankLinear(layer.in_features, layer.out_features, 16).weight.factors()
            layer.lora_B.default.weight.data.copy_(G)
            layer.lora_A.default.weight.data.copy_(H.T)
            layer.base_layer.weight.data.zero_()
            layer.base_layer.bias.requires_grad_()
        dense[4].requires_grad_()
        return model

    def loss(model: nn.Module, rows: Tensor) -> Tensor:
        return nn.functional.cross_entropy(model(rows[:, :-1]), rows[:, -1].long())

    return Task(new_model, loss, train[:5832], train[5832:], test, batch=128, steps=360, tuning_seeds=SEEDS)


def adapted(base: nn.Module) -> nn.Module:
    """`base` with adapters of rank 8 on all linear layers. Its weights are frozen, so every copy shares them."""
    twin = copy.deepcopy(base, {id(weight): weight for weight in base.parameters()})
    return peft.get_peft_model(twin, peft.LoraConfig(r=8, lora_alpha=8, target_modules="all-linear"))


def next_token_loss(model: nn.Module, rows: Tensor) -> Tensor:
    return model(input_ids=rows, labels=rows, use_cache=False).loss


def windows(texts: Iterable[str], stride: int) -> Tensor:
    characters = " ".join(" ".join(texts).split()).encode("ascii", "ignore")
    return torch.tensor(list(characters)).unfold(0, 64, stride)


def text() -> Task:
    """A character-level Llama of two layers learns Python's manual, and adapters of rank 8 learn its source."""
    library = Path(sysconfig.get_path("stdlib"))

    def source(names: str, stride: int) -> Tensor:
        return windows(((library / f"{name}.py").read_text("utf-8") for name in names.split()), stride)

    torch.manual_seed(0)
    sizes = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2, "num_attention_heads": 2}
    base = transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=128, **sizes))
    train(base, AdamW(base.parameters(), 5e-3), next_token_loss, windows(topics.values(), 1), batch=16, steps=1000)

    return Task(
        partial(adapted, base),
        next_token_loss,
        train=source("argparse inspect tarfile doctest pickle mailbox difflib subprocess", 1),
        validation=source("configparser smtplib pprint", 256),
        test=source("ftplib optparse shutil", 256),
        batch=16,
        steps=150,
        tuning_seeds=SEEDS[:1],
    )


def minilm(data: Path) -> Task:
    """MiniLM-L6 learns STS-B. The loss is 100 times the squared error of the cosine against the score over five."""
    base, tokenizer = pretrained.minilm()
    base.pooler = None
    parts = [pretrained.sentence_pairs(data, part) for part in ("train", "test")]
    pairs = [pair for part in parts for pair in part.itertuples()]
    scores = torch.tensor([pair.score / 5 for pair in pairs])

    def loss(model: nn.Module, rows: Tensor) -> Tensor:
        tokens = tokenizer([text for row in rows for text in (pairs[row].first, pairs[row].second)]).input_ids
        order, sums = torch.tensor([len(each) for each in tokens]).argsort(stable=True), []
        for alike in order.split(8):  # Sentences of like lengths need little padding.
            batch = tokenizer.pad({"input_ids": [tokens[place] for place in alike]}, return_tensors="pt")
            sums.append((model(**batch).last_hidden_state * batch.attention_mask[..., None]).sum(1))
        first, second = torch.cat(sums)[order.argsort()].unflatten(0, (-1, 2)).unbind(1)
        return 100 * (torch.cosine_similarity(first, second) - scores[rows]).square().mean()

    known = torch.from_numpy(np.random.default_rng(0).permutation(len(parts[0])))
    splits = known[750:], known[:750], torch.arange(len(known), len(pairs))
    return Task(partial(adapted, base), loss, *splits, 16, 160, SEEDS[:1], first_rate=0.002, optimizers=FEW)


def smollm2(data: Path) -> Task:
    """SmolLM2-135M learns WikiText-2 in windows of 128 tokens. Its validation part is split to train and to tune."""
    base, tokenizer = pretrained.smollm2()
    known, test = (pretrained.windows(tokenizer, data, part).view(-1, 128) for part in ("valid", "test"))
    splits = known[:-320], known[-320::20], test[:: len(test) // 32][:32]
    return Task(partial(adapted, base), next_token_loss, *splits, 1, 48, SEEDS[:1], first_rate=0.004, optimizers=FEW)


def train(
    model: nn.Module, optimizer: Optimizer, loss: Callable[..., Tensor], rows: Tensor, batch: int, steps: int
) -> None:
    schedule = transformers.get_linear_schedule_with_warmup(optimizer, steps // 10, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(model, rows[torch.randint(len(rows), (batch,))]).backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def held_out(task: Task, model: nn.Module, rows: Tensor) -> float:
    return float(task.loss(model, rows).nan_to_num(torch.inf))


def compare(task: Task, name: str) -> list[str]:
    make, steps, is_tuned = OPTIMIZERS[name], task.steps, name != "RMuon"

    @cache
    def trained(lr: float, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        model = task.new_model()
        train(model, make(model, lr), task.loss, task.train, task.batch, steps)
        return model

    @cache
    def validation(lr: float) -> float:
        loss = statistics.mean(held_out(task, trained(lr, seed), task.validation) for seed in task.tuning_seeds)
        print(f"{name} at lr {lr:g}: {loss:.4f}", file=sys.stderr, flush=True)
        return loss

    # Halve or double the rate until both neighbours are worse.
    lr = task.first_rate
    while is_tuned and (best := min((lr, lr / 2, lr * 2), key=validation)) != lr:
        lr = best
    cells = [name, str(steps), f"{lr:g}" if is_tuned else "default"]
    for rows in (task.validation, task.test):
        losses = [held_out(task, trained(lr, seed), rows) for seed in task.seeds]
        spread = f" ± {statistics.stdev(losses):.3f}" if len(losses) > 1 else ""
        cells.append(f"{statistics.mean(losses):.3f}{spread}")
    print(*cells, sep=", ", file=sys.stderr, flush=True)
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=["usps", "text", "minilm", "smollm2"])
    parser.add_argument("--data", type=Path, help="the folder that holds uci/usps.npz and text/")
    parser.add_argument("--only", default="", help="run the optimizers whose names start with this")
    options = parser.parse_args()
    if options.task != "text" and options.data is None:
        parser.error(f"{options.task} needs --data")
    with_data = {"usps": usps, "minilm": minilm, "smollm2": smollm2}
    task = text() if options.task == "text" else with_data[options.task](options.data)
    rows = [compare(task, name) for name in task.optimizers if name.startswith(options.only)]
    print(table(["optimizer", "steps", "lr", "validation loss", "test loss"], rows))


if __name__ == "__main__":
    main()
