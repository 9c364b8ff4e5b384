"""A matrix as a sum of components in order of importance, and how a budget of parameters is shared among matrices."""

import bisect
import heapq
from dataclasses import dataclass

import torch
from torch import Tensor

from ...linalg import pair_svd, svd, to_double, working_dtype
from ...parameter import ManifoldParameter
from ..layers import fixed_rank, point_from_svd

# From this size on, ranks are multiples of the step, at which matrix products are faster.
_LARGE, _STEP = 256, 8


def _times(root: Tensor, X: Tensor) -> Tensor:
    return root.unsqueeze(1) * X if root.ndim == 1 else root.mT @ X


def _over(root: Tensor, X: Tensor) -> Tensor:
    return X / root.unsqueeze(1) if root.ndim == 1 else torch.linalg.solve_triangular(root.mT, X, upper=True)


@dataclass(frozen=True)
class Components:
    """The leading columns of `left` and `right`, with `values` between them, multiply to the best approximations.

    `tails[r]` is the squared error at rank r, in the metric that ordered them.
    """

    left: Tensor
    values: Tensor
    right: Tensor
    tails: Tensor

    @classmethod
    def of(cls, matrix: Tensor, roots: tuple[Tensor, Tensor] | None, most: int) -> "Components":
        """The first `most` in the metric ‖Lᵀ Δ R‖ of the `roots` (L, R). They wait in the host's memory."""
        X = matrix.to(working_dtype(matrix.dtype))
        X = X if roots is None else _times(roots[0], _times(roots[1], X.mT).mT)
        # LAPACK is several times faster on a tall matrix.
        U, s, Vh = svd(X if len(X) >= X.shape[1] else X.mT)
        frames = [frame[:, :most] for frame in ((U, Vh.mT) if len(X) >= X.shape[1] else (Vh.mT, U))]
        left, right = (frame.to("cpu", copy=True) for frame in (frames if roots is None else map(_over, roots, frames)))
        # Summing from the small end keeps the energy that is lost accurate, however little it is.
        tails = torch.nn.functional.pad(to_double(s.cpu()).square(), (0, 1)).flip(0).cumsum(0).flip(0)
        return cls(left, s[:most].cpu(), right, tails)

    @property
    def shares(self) -> Tensor:
        """The `tails` as shares of the whole."""
        return self.tails / self.tails[0] if self.tails[0] > 0 else self.tails

    def point(self, matrix: Tensor, rank: int, geometry: str) -> tuple[ManifoldParameter, float]:
        """The approximation of `matrix` at this rank, and its relative Frobenius error."""
        left, s, right = (part[..., :rank].to(matrix.device) for part in (self.left, self.values, self.right))
        space, (U, s, V) = fixed_rank(geometry, len(left), len(right), rank), pair_svd(left * s, right)
        x = point_from_svd(space, U, s, V)
        if space.is_open:
            x[: space.n] *= matrix.any(1, keepdim=True)  # A row of zeros, such as padding, picks up no rounding.
        dense = matrix.to(U)
        error = float(torch.addmm(dense, U * s, V.mT, alpha=-1).norm()) / (float(dense.norm()) or 1.0)
        return ManifoldParameter(x.to(matrix.dtype), space), error


def size_at(shape: tuple[int, int], rank: int, geometry: str) -> int:
    return fixed_rank(geometry, *shape, rank).shape[0] * rank


def highest_rank_that_pays(shape: tuple[int, int], geometry: str) -> int:
    """0 if no factors are smaller than the matrix."""
    ranks = range(1, min(shape) + 1)
    return bisect.bisect_left(ranks, shape[0] * shape[1], key=lambda rank: size_at(shape, rank, geometry))


def share_budget(shapes: list[tuple[int, int]], costs: list[Tensor], budget: float, geometry: str) -> list[int | None]:
    """Ranks, or None for dense, that hold at most `budget` numbers at about the least total of `costs[i][rank]`.

    From rank 1 on, numbers go wherever they lower a cost the most for their count.
    """
    menus = []
    for shape, own in zip(shapes, costs, strict=True):
        step = _STEP if min(shape) >= _LARGE else 1
        ranks = sorted({1, *range(0, highest_rank_that_pays(shape, geometry) + 1, step)} - {0})
        ranks = [rank for rank in ranks if size_at(shape, rank, geometry) < shape[0] * shape[1]]
        tails = own.tolist()
        menus.append([(size_at(shape, r, geometry), tails[r], r) for r in ranks] + [(shape[0] * shape[1], 0.0, None)])
    places, spare = [0] * len(menus), budget - sum(menu[0][0] for menu in menus)
    if spare < 0:
        raise ValueError(f"the ratio is too small: even at rank 1 the layers hold {-spare:,.0f} numbers too many")
    offers: list[tuple[float, int, int]] = []

    def offer(index: int) -> None:
        """The step up this menu, among those that can be paid for, that saves the most for each number."""
        size, cost, _ = menus[index][places[index]]
        later = list(enumerate(menus[index]))[places[index] + 1 :]
        steps = [((c - cost) / (s - size), index, place) for place, (s, c, _) in later if s - size <= spare]
        if steps:
            heapq.heappush(offers, min(steps))

    for index in range(len(menus)):
        offer(index)
    while offers:
        _, index, place = heapq.heappop(offers)
        if (price := menus[index][place][0] - menus[index][places[index]][0]) <= spare:
            places[index], spare = place, spare - price
        offer(index)
    return [menu[place][2] for menu, place in zip(menus, places, strict=True)]
