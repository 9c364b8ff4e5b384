"""A matrix as a sum of components in order of importance, and how a budget of parameters is shared among matrices."""

import heapq
import warnings

import torch
from torch import Tensor

from ...linalg import eigh, full_precision, gram, pair_svd, svd, to_double, widest_dtype, working_dtype
from ..layers import LowRankLayer
from ._selection import Matrix

# What a matrix can become, in order of size: (how many numbers it then holds, its cost, its rank).
Menu = list[tuple[int, float, int]]


def _times(root: Tensor, X: Tensor) -> Tensor:
    return root.unsqueeze(1) * X if root.ndim == 1 else root.mT @ X


def _over(root: Tensor, X: Tensor) -> Tensor:
    return X / root.unsqueeze(1) if root.ndim == 1 else torch.linalg.solve_triangular(root.mT, X, upper=True)


def _spectrum(X: Tensor) -> tuple[Tensor, Tensor]:
    """The squared singular values of a tall matrix, largest first, and its right singular vectors."""
    if X.dtype == widest_dtype(X.device):
        _, s, Vh = svd(X)
        return s.square(), Vh.mT
    # A Gram matrix in float64 keeps all digits of float32, and is decomposed sooner.
    squares, V = eigh(gram(X))
    return squares.flip(0).clamp_min(0), V.flip(1).to(X.dtype)


def tails_of(squares: Tensor) -> Tensor:
    """The sum of the terms from each place on. Summing from the small end keeps even the least of them accurate."""
    return torch.nn.functional.pad(squares, (0, 1)).flip(0).cumsum(0).flip(0)


def rank_for_energy(tails: Tensor, energy: float) -> int:
    """The least that keeps this share of the squared norm."""
    return max(int((tails > (1 - energy) * tails[0]).sum()), 1)


class Components:
    """The first `count` of a matrix, in the metric ‖Lᵀ Δ R‖ of the `roots` (L, R) if it `is_calibrated`.

    The leading columns of `left` and `right` multiply to the best approximations, and wait in the host's memory.
    `tails[r]` is the squared error at rank r.
    """

    def __init__(self, matrix: Tensor, roots: tuple[Tensor, Tensor] | None, count: int) -> None:
        with full_precision(matrix.device):
            X = matrix.to(working_dtype(matrix.dtype))
            roots = roots and (roots[0].to(X), roots[1].to(X))
            X = X if roots is None else _times(roots[0], _times(roots[1], X.mT).mT)
            is_tall = len(X) >= X.shape[1]
            squares, V = _spectrum(X := X if is_tall else X.mT)
            frames = (X @ V[:, :count], V[:, :count])[:: 1 if is_tall else -1]
            factors = frames if roots is None else map(_over, roots, frames)
            self.left, self.right = (factor.to("cpu", copy=True) for factor in factors)
        self.count, self.tails = self.left.shape[1], tails_of(to_double(squares.cpu()))
        self.is_calibrated = roots is not None

    def fill(self, layer: LowRankLayer, matrix: Tensor) -> tuple[float, float | None]:
        """Give the layer the approximation of `matrix` at its rank. Returns its relative error and its cost in loss."""
        left, right = (part[:, : layer.rank].to(matrix.device) for part in (self.left, self.right))
        with full_precision(matrix.device):
            U, s, V = pair_svd(left, right)
            layer._set_svd(U, s, V, source=matrix)
            error = float(torch.addmm(matrix.to(U), U * s, V.mT, alpha=-1).norm()) / (float(matrix.to(U).norm()) or 1.0)
        return error, float(self.tails[layer.rank]) if self.is_calibrated else None


def comparable(found: dict[Matrix, Components], calibrated: bool, fate: str) -> dict[Matrix, Components]:
    """Those whose costs are in one metric. A warning tells the `fate` of any that calibration did not reach."""
    alike = {matrix: own for matrix, own in found.items() if own.is_calibrated == calibrated}
    if unreached := [matrix.name for matrix in found if matrix not in alike]:
        message = f"the loss on the calibration batches does not depend on a call of {unreached[0]!r}"
        if not alike:
            raise ValueError(f"{message} or of any other target")
        warnings.warn(f"{message}, so it {fate}, as {len(unreached) - 1} others do", stacklevel=4)
    return alike


def share_budget(menus: list[Menu], budget: float) -> list[int]:
    """A rank from each menu, such that they hold at most `budget` numbers at about the least total cost.

    From the first entries on, numbers go wherever they lower a cost the most for their count.
    """
    places, spare = [0] * len(menus), budget - sum(menu[0][0] for menu in menus)
    if spare < 0:
        raise ValueError(f"the ratio is too small: even at rank 1 the layers hold {-spare:,.0f} numbers too many")
    offers: list[tuple[float, int, int]] = []

    def offer(index: int) -> None:
        """The step up this menu, among those that can be paid for, that saves the most for each number."""
        size, cost, _ = menus[index][places[index]]
        later = list(enumerate(menus[index]))[places[index] + 1 :]
        steps = [((c - cost) / (s - size), place, index) for place, (s, c, _) in later if s - size <= spare]
        if steps:
            heapq.heappush(offers, min(steps))

    for index in range(len(menus)):
        offer(index)
    while offers:
        _, place, index = heapq.heappop(offers)
        if (price := menus[index][place][0] - menus[index][places[index]][0]) <= spare:
            places[index], spare = place, spare - price
        offer(index)
    return [menu[place][2] for menu, place in zip(menus, places, strict=True)]
