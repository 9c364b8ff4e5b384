"""What all geometries of n x m matrices of one rank share."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor

from .._checks import check_integer, check_rank
from ..linalg import pair_svd, svd
from ._product import Stacked

_Self = TypeVar("_Self", bound="FixedRank")


@dataclass(frozen=True)
class FixedRank(Stacked):
    """`n` x `m` matrices of one `rank`, as two factors (left, right) or three (left, middle, right)."""

    n: int
    m: int
    rank: int

    def __post_init__(self) -> None:
        check_rank(self.rank, check_integer("n", self.n), check_integer("m", self.m))

    @property
    def dim(self) -> int:
        return (self.n + self.m - self.rank) * self.rank

    @property
    def dim_if_complex(self) -> int:
        return 2 * self.dim

    def with_rank(self: _Self, rank: int) -> _Self:
        """The same geometry at another rank."""
        return dataclasses.replace(self, rank=rank)

    def pair(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Differentiable (G, H) with `dense(x)` = G Hᵀ."""
        left, *middle, right = self.factors(x)
        return (left @ middle[0] if middle else left), right

    def dense(self, x: Tensor) -> Tensor:
        G, H = self.pair(x)
        return G @ H.mH

    def svd(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(U, s, V) with `dense(x)` = U diag(s) Vᵀ, in float32 or better."""
        return pair_svd(*self.pair(x.detach()))

    @abstractmethod
    def from_svd(self, U: Tensor, s: Tensor, V: Tensor) -> Tensor:
        """The point that represents U diag(s) Vᵀ, for orthonormal U and V with `rank` columns."""

    def from_pair(self, G: Tensor, H: Tensor) -> Tensor:
        """The point nearest to G Hᵀ, for factors with at least `rank` columns."""
        return self._truncate(*pair_svd(G, H))

    def from_dense(self, X: Tensor) -> Tensor:
        self._check_dense(X, self.n, self.m)
        U, s, Vh = svd(X)
        return self._truncate(U, s, Vh.mH)

    def _truncate(self, U: Tensor, s: Tensor, V: Tensor) -> Tensor:
        return self.from_svd(U[..., : self.rank], s[..., : self.rank], V[..., : self.rank])

    def _random(self, normal: Callable[..., Tensor]) -> Tensor:
        return self.from_pair(normal(self.n, self.rank), normal(self.m, self.rank))

    def _with_scales(self, x: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        if getattr(self, "metric", None) == "tuned" or self._retracts_by_truncation:  # These measure the matrix itself.
            return x
        U, s, V = self.svd(x)
        return self.from_svd(U, change(s), V)

    def rescale(self, x: Tensor, factor: float) -> Tensor:
        left, scaled, *rest = self.factors(x)
        return self.pack(left, scaled * factor, *rest)
