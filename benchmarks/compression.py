"""Quality and speed of two pretrained models after `compress` and `refine`, beside plain SVD and input-only whitening.

python benchmarks/compression.py language --data DIR [--ratios 0.75 0.5] [--steps 60] [--without-baselines]
python benchmarks/compression.py sentences --data DIR --ratios 0.5 --steps 300

Calibration and refining never see the test parts.
"""

import argparse
import copy
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pretrained
import scipy.stats
import torch
from common import table, timed
from torch import nn

import torchlr


class Task(NamedTuple):
    model: nn.Module
    calibration: list[Any]
    training: list[Any]
    score: Callable[[nn.Module], float]


def language(data: Path, gguf: Path | None) -> Task:
    """Perplexity on the first 16 windows of the test part. Calibration is 64 of the other: every fourth."""
    model, tokenizer = pretrained.smollm2(gguf)
    valid, test = (pretrained.windows(tokenizer, data, part) for part in ("valid", "test"))

    def perplexity(model: nn.Module) -> float:
        return float(torch.stack([model(x, labels=x).loss for x in test[:16].split(4)]).mean().exp())

    calibration = [{"input_ids": x, "labels": x} for x in valid[::4][:64].split(4)]
    return Task(model, calibration, list(valid.split(2)), perplexity)


def sentences(data: Path) -> Task:
    """Spearman's correlation x 100 between STS-B's test scores and the cosines of mean-pooled outputs."""
    model, tokenizer = pretrained.minilm()
    train, test = (pretrained.sentence_pairs(data, part) for part in ("train", "test"))

    def batches(texts: Any) -> list[Any]:
        return [tokenizer(list(texts[k : k + 32]), padding=True, return_tensors="pt") for k in range(0, len(texts), 32)]

    def embedded(model: nn.Module, texts: Any) -> torch.Tensor:
        return torch.cat([(model(**b).last_hidden_state * b.attention_mask[..., None]).sum(1) for b in batches(texts)])

    def correlation(model: nn.Module) -> float:
        cosines = torch.cosine_similarity(embedded(model, test["first"]), embedded(model, test["second"]))
        return 100 * scipy.stats.spearmanr(cosines, test["score"]).statistic

    training = batches(train[["first", "second"]].stack().sample(frac=1, random_state=0).tolist())
    return Task(model, training[:32], training, correlation)


def linear_layers(model: nn.Module) -> dict[str, nn.Linear]:
    return {name: layer for name, layer in model.named_modules() if isinstance(layer, nn.Linear) and ".layer" in name}


def even_ranks(model: nn.Module, ratio: float) -> dict[str, int]:
    return {name: int(ratio * x.weight.numel() / sum(x.weight.shape)) for name, x in linear_layers(model).items()}


@torch.no_grad()
def whitened(model: nn.Module, calibration: list[Any], ratio: float) -> None:
    """SVD-LLM's whitening (Wang et al. 2024): each layer keeps the leading directions of its outputs."""
    layers, moments = linear_layers(model), {}

    def record(layer: nn.Linear, inputs: tuple[torch.Tensor]) -> None:
        x = inputs[0][batch["attention_mask"].bool()] if "attention_mask" in batch else inputs[0].flatten(0, 1)
        moments[layer] = moments.get(layer, 0) + x.mT @ x

    hooks = [layer.register_forward_pre_hook(record) for layer in layers.values()]
    for batch in calibration:
        model(**batch)
    for hook in hooks:
        hook.remove()
    for name, rank in (ranks := even_ranks(model, ratio)).items():
        W = layers[name].weight
        U = torch.linalg.eigh((W @ moments.pop(layers[name]) @ W.mT).double())[1][:, -rank:].float()
        W.copy_(U @ (U.mT @ W))
    torchlr.nn.compress(model, ranks)


@torch.no_grad()
def tokens_a_second(model: Any) -> list[str]:
    """Reading four windows at once and, for a language model, writing one token at a time."""
    ids = torch.randint(1000, (4, pretrained.WINDOW), generator=torch.Generator().manual_seed(0))
    reading = ids.numel() / min(timed(lambda: model(ids))[0] for _ in range(3))
    if not model.can_generate():
        return [f"{reading:.0f}", ""]
    options = {"min_new_tokens": 32, "max_new_tokens": 32, "pad_token_id": 0}
    return [
        f"{reading:.0f}",
        f"{32 / min(timed(lambda: model.generate(ids[:1, :8], **options))[0] for _ in range(3)):.1f}",
    ]


def rows(task: Task, ratios: list[float], steps: int, baselines: bool) -> Iterator[list[object]]:
    def row(
        ratio: float, method: str, model: nn.Module, action: Callable[[], Any], speed: bool = False
    ) -> list[object]:
        seconds = timed(action)[0]
        with torch.no_grad():
            return [
                ratio,
                method,
                f"{task.score(model):.5g}",
                f"{seconds:.0f}",
                *(tokens_a_second(model) if speed else ["", ""]),
            ]

    def at(ratio: float) -> Iterator[list[object]]:
        if baselines:
            model = copy.deepcopy(task.model)
            yield row(ratio, "plain SVD", model, lambda: torchlr.nn.compress(model, even_ranks(model, ratio)))
            model = copy.deepcopy(task.model)
            yield row(ratio, "inputs only", model, lambda: whitened(model, task.calibration, ratio))
        model = copy.deepcopy(task.model)
        yield row(
            ratio,
            "compress",
            model,
            lambda: torchlr.nn.compress(model, ratio=ratio, calibration=task.calibration),
            True,
        )
        if steps:
            yield row(
                ratio,
                f"and refine, {steps} steps",
                model,
                lambda: torchlr.nn.refine(model, task.model, task.training, steps),
            )

    yield row(1, "dense", task.model, lambda: None, True)
    for ratio in ratios:
        yield from at(ratio)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["language", "sentences"])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--ratios", type=float, nargs="+", default=[0.75, 0.5])
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--without-baselines", action="store_true")
    parser.add_argument("--gguf", type=Path, help="a quantized file of SmolLM2, in place of its full weights")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "the truncation")
    task = language(arguments.data, arguments.gguf) if arguments.task == "language" else sentences(arguments.data)
    print(table(["kept", "method", "score", "seconds", "tokens read a second", "tokens written a second"], []))
    for row in rows(task, arguments.ratios, arguments.steps, not arguments.without_baselines):
        print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main()
