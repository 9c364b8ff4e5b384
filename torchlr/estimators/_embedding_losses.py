"""Losses of an embedding Y = X L, for learning the metric L Lᵀ."""

import math

import torch
from torch import Tensor

from ..linalg import dot
from ..objectives import FactorLoss, Operator

_GROUP_SIZE = 2048
_CHUNK = 128
# Samples with less than this chance of a right neighbour are given up on: they are outliers or mislabelled.
_HOPELESS = 0.1


class Projected(FactorLoss):
    """`weight` · loss(X L) + Σₖ `penalty`ₖ ‖row k of L‖²."""

    def __init__(self, loss: FactorLoss, X: Tensor, weight: float, penalty: Tensor) -> None:
        self.loss, self.X, self.weight, self.penalty = loss, X, weight, penalty.unsqueeze(1)

    def evaluate(self, L: Tensor) -> tuple[float, Tensor]:
        value, gradient = self.loss.evaluate(self.X @ L)
        pull = self.penalty * L
        return self.weight * value + float(dot(pull, L)), self.weight * (self.X.mT @ gradient) + 2 * pull

    def preconditioner(self, L: Tensor) -> Operator:
        """The features are whitened already; saying so spares the polar geometry the spread of B."""
        return torch.clone


class NeighbourLoss(FactorLoss):
    """−Σ log(pᵢ + ε), where pᵢ is the chance that sample i draws a neighbour of its own class when
    neighbours are weighted by exp(−distance²). Goldberger, Roweis, Hinton and Salakhutdinov 2004.

    Neighbours are drawn within fixed groups, so the cost is linear in the number of samples.
    """

    def __init__(self, classes: Tensor, generator: torch.Generator) -> None:
        order = torch.randperm(len(classes), generator=generator, device="cpu")
        order = order[classes[order].argsort(stable=True)]
        count = -(-len(order) // _GROUP_SIZE)
        # Dealing several at a time leaves the members of a small class each other's company.
        dealt = torch.arange(len(order), device="cpu") // 8 % count
        self.classes, self.groups = classes, [order[dealt == group] for group in range(count)]

    def evaluate(self, L: Tensor) -> tuple[float, Tensor]:
        value, gradient = 0.0, torch.zeros_like(L)
        for group in self.groups:
            if len(group) > 1:
                part, gradient[group] = _group_loss(L[group], self.classes[group])
                value += part
        return value, gradient


def _group_loss(Y: Tensor, classes: Tensor) -> tuple[float, Tensor]:
    """The loss and its gradient within one group, whose `classes` are sorted."""
    value, gradient, lengths = 0.0, torch.zeros_like(Y), Y.square().sum(1)
    padded = torch.nn.functional.pad(Y, (0, 1), value=1.0)
    pulls = torch.zeros_like(padded)
    for start in range(0, len(Y), _CHUNK):
        rows = slice(start, start + _CHUNK)
        own = classes[rows]
        logits = torch.addmm(lengths, Y[rows], Y.mT, beta=-1, alpha=2)
        logits.diagonal(start).fill_(-math.inf)
        # The floor keeps weights out of the subnormal range, where arithmetic is slow.
        weights = logits.sub_(logits.amax(1, keepdim=True)).clamp_min_(-50).exp_()
        kin = slice(int(torch.searchsorted(classes, own[0])), int(torch.searchsorted(classes, own[-1], right=True)))
        right = weights[:, kin] * (own.unsqueeze(1) == classes[kin])
        total = weights.sum(1, keepdim=True)
        chance = right.sum(1, keepdim=True) / total
        value -= float(((chance + _HOPELESS) / (1 + _HOPELESS)).log().sum())
        scale = 2 / (total * (chance + _HOPELESS))
        # Twice the derivative in the logits. Its rows sum to zero.
        weights *= chance * scale
        weights[:, kin] -= right * scale
        gradient[rows] = weights @ Y
        pulls.addmm_(weights.mT, padded[rows])
    return value, gradient + pulls[:, :-1] - pulls[:, -1:] * Y
