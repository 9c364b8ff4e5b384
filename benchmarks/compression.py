"""Pretrained models after rounding, repair by `extract_adapters`, `compress` and `refine`, beside simpler truncations.

python benchmarks/compression.py language --data DIR [--parts dense repair compress nf4] [--steps 60] [--model NAME]
python benchmarks/compression.py sentences --data DIR --ratio 0.5 --steps 60

Calibration and refining never see the test parts. All rows share one calibration, which `--cache` keeps on disk.
"""

import argparse
import copy
import functools
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import pretrained
import scipy.stats
import torch
import transformers
from common import table
from torch import nn

import torchlr
from torchlr.nn.compression._statistics import Calibration

GROUP, RANK, BASELINES = 64, 16, ("plain SVD", "inputs only")
Rows = Iterator[tuple[str, nn.Module, int]]


class Task:
    """A dense `model`, batches for `calibration` and `training`, and its `scores` by name."""

    model: Any
    calibration: list[Any]
    training: list[Any]
    scores: dict[str, Callable[[nn.Module], float]]

    @functools.cached_property
    def layers(self) -> dict[str, Any]:
        """The linear layers of the blocks."""
        return {name: x for name, x in linear_layers(self.model).items() if any(map(str.isdigit, name))}

    @functools.cached_property
    def input_roots(self) -> dict[str, torch.Tensor]:
        """Cholesky factors of the second moments of each layer's inputs, damped by a hundredth."""
        moments, last = {}, [None, None]

        def record(layer: nn.Module, inputs: tuple[torch.Tensor]) -> None:
            if inputs[0] is not last[0]:
                x = inputs[0][batch["attention_mask"].bool()] if "attention_mask" in batch else inputs[0].flatten(0, 1)
                last[:] = inputs[0], x.mT @ x
            moments[layer] = moments.get(layer, 0) + last[1]

        hooks = [layer.register_forward_pre_hook(record) for layer in self.layers.values()]
        for batch in self.calibration:
            self.model.base_model(**{key: x for key, x in batch.items() if key != "labels"})
        for hook in hooks:
            hook.remove()
        for A in moments.values():
            A.diagonal().add_(0.01 * A.diagonal().mean())
        return {name: torch.linalg.cholesky(moments.pop(layer)) for name, layer in self.layers.items()}


class Language(Task):
    """Perplexity on 16 windows of WikiText-2's test part, and on 8 of STS-B's captions, headlines and forum posts."""

    def __init__(self, data: Path, name: str) -> None:
        self.model, tokenizer = pretrained.language_model(name)
        valid, test = (pretrained.windows(tokenizer, data, part) for part in ("valid", "test"))
        sentences = pretrained.sentence_pairs(data, "test")["first"].sample(frac=1, random_state=0)
        other = pretrained.in_windows(tokenizer, "\n".join(sentences))
        self.calibration = [{"input_ids": x, "labels": x} for x in valid[::4][:64].split(4)]
        self.training = list(valid.split(2))
        texts = {"WikiText-2": test[:16], "STS-B": other[:8]}
        self.scores = {name: functools.partial(perplexity, text) for name, text in texts.items()}


class Sentences(Task):
    """Spearman's correlation x 100 between STS-B's test scores and the cosines of mean-pooled outputs."""

    def __init__(self, data: Path) -> None:
        self.model, self.tokenizer = pretrained.minilm()
        train, self.test = (pretrained.sentence_pairs(data, part) for part in ("train", "test"))
        self.training = self.batches(train[["first", "second"]].stack().sample(frac=1, random_state=0).tolist())
        self.calibration, self.scores = self.training[:32], {"correlation": self.correlation}

    def batches(self, texts: Any) -> list[Any]:
        parts = (list(texts[k : k + 32]) for k in range(0, len(texts), 32))
        return [self.tokenizer(part, padding=True, return_tensors="pt") for part in parts]

    def correlation(self, model: nn.Module) -> float:
        texts = sorted({*self.test["first"], *self.test["second"]}, key=lambda text: (len(text), text))  # Less padding.
        sums = [(model(**b).last_hidden_state * b.attention_mask[..., None]).sum(1) for b in self.batches(texts)]
        vectors = dict(zip(texts, torch.cat(sums), strict=True))
        first, second = (torch.stack([vectors[text] for text in self.test[side]]) for side in ("first", "second"))
        return 100 * scipy.stats.spearmanr(torch.cosine_similarity(first, second), self.test["score"]).statistic


def perplexity(windows: torch.Tensor, model: nn.Module) -> float:
    return float(torch.stack([model(x, labels=x).loss for x in windows.split(2)]).mean().exp())


def linear_layers(model: nn.Module) -> dict[str, Any]:
    kinds = nn.Linear, transformers.pytorch_utils.Conv1D
    return {name: layer for name, layer in model.named_modules() if isinstance(layer, kinds)}


def matrix(layer: Any) -> torch.Tensor:
    """Outputs by inputs, also for GPT-2."""
    return layer.weight.data if isinstance(layer, nn.Linear) else layer.weight.data.mT


def truncated(W: torch.Tensor, rank: int, root: torch.Tensor | None) -> torch.Tensor:
    """By plain SVD or, with the root of the inputs' moment, as in SVD-LLM (Wang et al. 2024) and QERA."""
    X = (W if root is None else W @ root).double()
    if len(X) > X.shape[1]:
        U = nn.functional.normalize(X @ torch.linalg.eigh(X.mT @ X)[1][:, -rank:], dim=0).float()
    else:
        U = torch.linalg.eigh(X @ X.mT)[1][:, -rank:].float()
    return U @ (U.mT @ W)


def size(model: nn.Module) -> int:
    """In bytes, at 16 bits a number."""
    return 2 * sum(map(torch.numel, model.parameters()))


def rounded(model: nn.Module, bits: int) -> tuple[nn.Module, int]:
    """A copy whose blocks are rounded to the nearest level, and its bytes: a group has a 16-bit scale and offset."""
    model, total = copy.deepcopy(model), size(model)
    for name, layer in linear_layers(model).items():
        for group in matrix(layer).split(GROUP, 1) if name != "lm_head" else ():
            low, high = group.aminmax(dim=1, keepdim=True)
            step = ((high - low) / (2**bits - 1)).clamp_min(1e-12)
            group.copy_(((group - low) / step).round() * step + low)
            total += group.numel() * (bits - 16) // 8 + 4 * len(group)
    return model, total


def repaired(
    task: Task, label: str, model: nn.Module, total: int, weights: dict[str, torch.Tensor], only: bool
) -> Rows:
    """The baselines' corrections are added to dense `weights`, and counted as adapters."""
    if not only:
        yield label, model, total
    total += 2 * RANK * sum(sum(W.shape) for W in weights.values())
    for method in () if only else BASELINES:
        other = copy.deepcopy(task.model)
        for name, W in weights.items():
            own, root = matrix(other.get_submodule(name)), task.input_roots[name] if method == "inputs only" else None
            own.copy_(W + truncated(own - W, RANK, root))
        yield f"{label}, {method}", other, total
    torchlr.nn.extract_adapters(model, task.model, RANK, task.calibration)
    yield f"{label}, extract_adapters", model, total


def repair(task: Task, options: argparse.Namespace) -> Rows:
    for bits in options.bits:
        model, total = rounded(task.model, bits)
        weights = {name: matrix(model.get_submodule(name)) for name in task.layers}
        yield from repaired(task, f"{bits} bits", model, total, weights, options.only_ours)
    if options.steps:
        torchlr.nn.refine(model, task.model, task.training, options.steps, lr=0.03)
        total += 2 * sum(x.numel() for x in model.parameters() if x.requires_grad)
        yield f"{bits} bits, extract_adapters, {options.steps} steps of refine", model, total


def nf4(task: Task, options: argparse.Namespace) -> Rows:
    """Real packed layers of bitsandbytes, whose groups have a 32-bit scale."""
    from bitsandbytes.functional import dequantize_4bit

    config = transformers.BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")
    model, _ = pretrained.language_model(options.model, quantization_config=config, device_map="cpu")
    packed = {name: model.get_submodule(name).weight for name in task.layers}
    weights = {name: dequantize_4bit(W.data, W.quant_state).float() for name, W in packed.items()}
    numbers = sum(map(torch.numel, weights.values()))
    total = size(task.model) - numbers * 3 // 2 + 4 * numbers // GROUP
    yield from repaired(task, "NF4", model, total, weights, options.only_ours)


def compress(task: Task, options: argparse.Namespace) -> Rows:
    """The baselines give each layer the same share, in two factors."""
    label = f"{options.ratio:.0%} kept"
    for method in () if options.only_ours else BASELINES:
        model = copy.deepcopy(task.model)
        total = size(model)
        for name in task.layers:
            W, root = matrix(model.get_submodule(name)), task.input_roots[name] if method == "inputs only" else None
            W.copy_(truncated(W, rank := int(options.ratio * W.numel() / sum(W.shape)), root))
            total += 2 * (rank * sum(W.shape) - W.numel())
        yield f"{label}, {method}", model, total
    for geometry in ("two_factor", "pivoted")[options.only_ours :]:
        model = copy.deepcopy(task.model)
        torchlr.nn.compress(model, ratio=options.ratio, geometry=geometry, calibration=task.calibration)
        yield f"{label}, compress, {geometry}", model, size(model)
        for bits in (8, 4)[geometry == "two_factor" :] if isinstance(task, Language) and not options.only_ours else ():
            yield (
                f"{label}, compress, {geometry}, then {bits} bits",
                *rounded(torchlr.nn.export(copy.deepcopy(model)), bits),
            )
    yield f"{label}, compress, export", torchlr.nn.export(copy.deepcopy(model)), size(model)
    if options.steps:
        torchlr.nn.refine(model, task.model, task.training, options.steps)
        yield f"{label}, compress, {options.steps} steps of refine", model, size(model)


def dense(task: Task, options: argparse.Namespace) -> Rows:
    yield "dense", task.model, size(task.model)


def tokens_a_second(model: Any, reference: Any) -> list[str]:
    """Reading a window and writing one token at a time, in processor time, in turns with the dense `reference`."""
    ids = torch.randint(1000, (1, pretrained.WINDOW), generator=torch.Generator().manual_seed(0))
    writing = {"min_new_tokens": 8, "max_new_tokens": 8, "pad_token_id": 0}
    cells = []
    for count, job in ((ids.numel(), lambda x: x(ids)), (8, lambda x: x.generate(ids[:, :1], **writing))):
        seconds = torch.tensor([[processor_time(job, each) for each in (model, reference)] for _ in range(3)]).amin(0)
        cells.append(f"{count / seconds[0]:.3g} ({seconds[1] / seconds[0]:.2f})")
    return cells


def processor_time(job: Callable[[Any], Any], argument: Any) -> float:
    started = time.process_time()
    job(argument)
    return time.process_time() - started


def calibrating_once(cache: Path | None) -> Any:
    """The statistics are those of the dense model, whatever is done with them."""
    gather, found = Calibration.statistics, {}

    def statistics(self: Calibration, model: nn.Module, matrices: list[Any]) -> Iterator[Any]:
        if cache is not None and cache.exists() and not found:
            found.update(torch.load(cache, weights_only=False, mmap=True))
        if missing := [each for each in matrices if each.name not in found]:
            found.update(zip((each.name for each in missing), gather(self, model, missing), strict=True))
            if cache is not None and not cache.exists():
                torch.save(found, cache)
        return (found[each.name] for each in matrices)

    return mock.patch.object(Calibration, "statistics", statistics)


@torch.no_grad()
def main() -> None:
    parts = {part.__name__: part for part in (dense, repair, compress, nf4)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["language", "sentences"])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--model", default=pretrained.SMOLLM2)
    parser.add_argument("--parts", choices=parts, nargs="+")
    parser.add_argument("--ratio", type=float, default=0.75)
    parser.add_argument("--bits", type=int, nargs="+", default=[4, 3])
    parser.add_argument("--steps", type=int, default=0)
    parser.add_argument("--only-ours", action="store_true", help="leave out the baselines and the variants")
    parser.add_argument("--cache", type=Path, help="a file for this model's statistics")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "the truncation")
    torch.set_num_threads(1)
    is_language = options.task == "language"
    task = Language(options.data, options.model) if is_language else Sentences(options.data)
    speeds = ["read a second (of dense)", "written a second (of dense)"] * is_language
    print(table(["model", "MB", *task.scores, "seconds to make", *speeds], []))
    with calibrating_once(options.cache):
        for part in options.parts or ["dense", *["repair"] * is_language, "compress"]:
            started = time.process_time()
            for label, model, total in parts[part](task, options):
                seconds = time.process_time() - started
                cells = [label, f"{total / 1e6:.0f}", *(f"{score(model):.4g}" for score in task.scores.values())]
                is_timed = is_language and label.endswith(
                    ("dense", "NF4", "adapters", "two_factor", "pivoted", "export")
                )
                cells += [f"{seconds:.0f}", *(tokens_a_second(model, task.model) if is_timed else [""] * len(speeds))]
                print("|", " | ".join(cells), "|", flush=True)
                started = time.process_time()


if __name__ == "__main__":
    main()
