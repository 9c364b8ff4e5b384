"""Transformers for bytes and for digits, whose block matrices are dense or of low rank, with their data."""

import lzma
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from torchlr.nn import LowRankLinear

HEAD = 32
Linear = Callable[[int, int], nn.Module]


@dataclass(frozen=True)
class Task:
    kind: str
    width: int
    depth: int
    rank: int
    batch: int
    length: int
    steps: int

    def model(self, form: str) -> nn.Module:
        """`form` is "dense", "points" for torchlr's layers, or "factors" for the same start in two `nn.Linear`."""

        def linear(m: int, n: int) -> nn.Module:
            if form == "dense":
                return nn.Linear(m, n, bias=False)
            layer = LowRankLinear(m, n, self.rank, bias=False)
            return layer if form == "points" else _two_layers(*layer.weight.factors())

        return (Text if self.kind == "text" else Digits)(self, linear)

    def data(self, folder: Path) -> tuple[Tensor, Tensor, Tensor]:
        """Rows for training, validation and testing."""
        return _text(folder, self.length) if self.kind == "text" else _digits(folder)


def _two_layers(G: Tensor, H: Tensor) -> nn.Module:
    layers = nn.Sequential(*(nn.Linear(*shape, bias=False, device="meta") for shape in (H.shape, G.T.shape)))
    layers[0].weight, layers[1].weight = (nn.Parameter(X.detach().contiguous().clone()) for X in (H.T, G))
    return layers


@cache
def _text(folder: Path, length: int) -> tuple[Tensor, Tensor, Tensor]:
    """WikiText-2 (Merity et al. 2016). Nine tenths of its validation part train, and the rest chooses the rates."""
    known, test = (
        torch.tensor(np.frombuffer(lzma.decompress((folder / f"text/wikitext2-{part}.txt.xz").read_bytes()), np.uint8))
        .long()
        .unfold(0, length + 1, length)
        for part in ("valid", "test")
    )
    cut = len(known) * 9 // 10
    return known[:cut], known[cut::4], test[::32]


@cache
def _digits(folder: Path) -> tuple[Tensor, Tensor, Tensor]:
    """USPS (Hull 1994): 256 pixels and the label. A fifth of the training part chooses the rates."""
    file = np.load(folder / "uci/usps.npz")
    known, test = (torch.tensor(np.column_stack([file[f"X_{p}"], file[f"y_{p}"]])).float() for p in ("train", "test"))
    known = known[np.random.default_rng(0).permutation(len(known))]
    return known[:5832], known[5832:], test


class Block(nn.Module):
    def __init__(self, task: Task, linear: Linear) -> None:
        super().__init__()
        width, self.causal = task.width, task.kind == "text"
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(2))
        self.query, self.key, self.value, self.out = (linear(width, width) for _ in range(4))
        self.mlp = nn.Sequential(linear(width, 4 * width), nn.GELU(), linear(4 * width, width))
        angles = torch.arange(task.length)[:, None, None] * torch.logspace(0, -3, HEAD // 2)
        self.register_buffer("turns", torch.polar(torch.ones_like(angles), angles))

    def forward(self, x: Tensor) -> Tensor:
        normed = self.norms[0](x)
        heads = [layer(normed).unflatten(2, (-1, HEAD)) for layer in (self.query, self.key, self.value)]
        if self.causal:  # Rotary positions.
            turned = (torch.view_as_complex(head.unflatten(3, (-1, 2))) * self.turns for head in heads[:2])
            heads[:2] = (torch.view_as_real(head).flatten(3) for head in turned)
        mixed = functional.scaled_dot_product_attention(*(h.transpose(1, 2) for h in heads), is_causal=self.causal)
        x = x + self.out(mixed.transpose(1, 2).flatten(2))
        return x + self.mlp(self.norms[1](x))


class Text(nn.Module):
    """Returns the cross-entropy of each next byte."""

    def __init__(self, task: Task, linear: Linear) -> None:
        super().__init__()
        self.embedding = nn.Embedding(256, task.width)
        self.blocks = nn.Sequential(*(Block(task, linear) for _ in range(task.depth)))
        self.head = nn.Sequential(nn.LayerNorm(task.width), nn.Linear(task.width, 256))

    def forward(self, rows: Tensor) -> Tensor:
        logits = self.head(self.blocks(self.embedding(rows[:, :-1])))
        return functional.cross_entropy(logits.flatten(0, 1), rows[:, 1:].flatten())


class Digits(nn.Module):
    """Returns the cross-entropy of the label, from 4 x 4 patches. In training a batch shifts by up to a pixel."""

    def __init__(self, task: Task, linear: Linear) -> None:
        super().__init__()
        self.patches = nn.Linear(16, task.width)
        self.positions = nn.Parameter(torch.randn(16, task.width))
        self.blocks = nn.Sequential(*(Block(task, linear) for _ in range(task.depth)))
        self.head = nn.Sequential(nn.LayerNorm(task.width), nn.Linear(task.width, 10))

    def forward(self, rows: Tensor) -> Tensor:
        images = rows[:, :-1].view(-1, 1, 16, 16)
        if self.training:
            right, down = torch.randint(-1, 2, (2,)).tolist()
            images = functional.pad(images, (right, -right, down, -down))
        patches = functional.pixel_unshuffle(images, 4).flatten(2).mT
        hidden = self.blocks(self.patches(patches) + self.positions)
        return functional.cross_entropy(self.head(hidden.mean(1)), rows[:, -1].long())
