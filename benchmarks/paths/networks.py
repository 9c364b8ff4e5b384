"""Layers, and calls that change a model."""

import copy
import tempfile

import torch
from torch import nn

import torchlr

from .race import Draw, Race, path


@path("`LowRankLinear`, one token", tokens=1)
@path("`LowRankLinear` of pivot rows, one token", tokens=1, geometry="pivoted")
@path("`LowRankLinear`, a training step", tokens=512)
def linear(draw: Draw, tokens: int, geometry: str = "two_factor") -> Race:
    n, m, rank = draw.size(512, 0.5), draw.size(512, 0.5), draw.size(32, 0.5)
    x, pair = torch.randn(tokens, n), nn.Sequential(nn.Linear(n, rank, bias=False), nn.Linear(rank, m))

    def using(layer):
        return (
            torch.no_grad()(lambda: [layer(x) for _ in range(50)]) if tokens == 1 else lambda: layer(x).sum().backward()
        )

    return Race(using(torchlr.nn.LowRankLinear(n, m, rank, geometry=geometry)), "two `nn.Linear`", using(pair))


@path("`LowRankEmbedding`, a training step")
def embedding(draw: Draw) -> Race:
    count, ids = draw.size(5000), torch.randint(1000, (512,))
    pair = nn.Sequential(nn.Embedding(count, 32), nn.Linear(32, 256, bias=False))
    layer = torchlr.nn.LowRankEmbedding(count, 256, 32)
    return Race(lambda: layer(ids).sum().backward(), "two plain layers", lambda: pair(ids).sum().backward())


@path("`LowRankConv2d`, a training step")
def convolution(draw: Draw) -> Race:
    x, pair = (
        torch.randn(draw.size(4), 64, 16, 16),
        nn.Sequential(nn.Conv2d(64, 16, 3, bias=False), nn.Conv2d(16, 64, 1)),
    )
    layer = torchlr.nn.LowRankConv2d(64, 64, 3, 16)
    return Race(lambda: layer(x).sum().backward(), "two plain layers", lambda: pair(x).sum().backward())


def network(draw: Draw) -> nn.Sequential:
    width = draw.size(256, 0.5)
    return nn.Sequential(*(part for _ in range(6) for part in (nn.Linear(width, width), nn.Tanh())))


@path("`compress`", extracts=False)
@path("`extract_adapters`", extracts=True)
def truncation(draw: Draw, extracts: bool) -> Race:
    model = network(draw)
    target = copy.deepcopy(model).apply(lambda layer: isinstance(layer, nn.Linear) and layer.reset_parameters())

    def ours():
        own = copy.deepcopy(model)
        return torchlr.nn.extract_adapters(own, target, 16) if extracts else torchlr.nn.compress(own, rank=16)

    def theirs():
        return [torch.linalg.svd(layer.weight.detach(), full_matrices=False) for layer in copy.deepcopy(model)[::2]]

    return Race(ours, "an SVD of each weight", theirs)


@path("`add_adapters`, a training step", job="train")
@path("`add_adapters` and `merge_adapters`", job="merge")
@path("`save_adapters` and `load_adapters`", job="store")
def adapters(draw: Draw, job: str) -> Race:
    import peft

    model, folder = network(draw), tempfile.TemporaryDirectory()
    x, names = torch.randn(256, model[0].in_features), [str(place) for place in range(0, len(model), 2)]

    def adapted():
        return torchlr.nn.add_adapters(copy.deepcopy(model), names, 8)

    def wrapped():
        return peft.get_peft_model(copy.deepcopy(model), peft.LoraConfig(r=8, target_modules=names))

    ours, theirs = adapted(), wrapped()

    def stored():
        torchlr.nn.save_adapters(ours, f"{folder.name}/ours")
        return torchlr.nn.load_adapters(copy.deepcopy(model), f"{folder.name}/ours")

    def stored_by_peft():
        theirs.save_pretrained(f"{folder.name}/theirs")
        return peft.PeftModel.from_pretrained(copy.deepcopy(model), f"{folder.name}/theirs")

    calls = {
        "train": (lambda: ours(x).sum().backward(), lambda: theirs(x).sum().backward()),
        "merge": (lambda: torchlr.nn.merge_adapters(adapted()), lambda: wrapped().merge_and_unload()),
        "store": (stored, stored_by_peft),
    }[job]
    return Race(calls[0], "PEFT", calls[1])
