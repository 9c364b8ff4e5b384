"""What all geometries of n x m matrices of one rank share."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeVar

from torch import Tensor

from .._checks import check_choice, check_integer, check_rank
from ..linalg import gram, pair_svd, positive_inverse, svd, sym
from ._base import Geometry
from ._euclidean import Euclidean
from ._product import Stacked

_Self = TypeVar("_Self", bound="FixedRank")


class FullRank(Euclidean):
    """Factors Y of full column rank in the "natural" metric tr((YᵀY)⁻¹ uᵀv), which Y ↦ Y M leaves unchanged.
    Absil, Mahony and Sepulchre 2008, example 3.6.4."""

    exp, log = Geometry.exp, Geometry.log  # Straight lines are not geodesics of this metric.

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        return u @ positive_inverse(gram(x)).to(x.dtype)

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        return egrad @ gram(x).to(x.dtype)

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        weight = positive_inverse(gram(x))
        grad = self.gradient(x, egrad)

        def change(a: Tensor, b: Tensor) -> Tensor:
            return (weight @ sym(gram(a, b)) @ weight).to(x.dtype)

        return grad @ change(x, u) - u @ change(x, grad) + x @ change(grad, u)


@dataclass(frozen=True)
class FixedRank(Stacked):
    """`n` x `m` matrices of one `rank`, as two factors (left, right) or three (left, middle, right)."""

    n: int
    m: int
    rank: int
    _metrics: ClassVar[tuple[str, ...]] = ()  # The choices, if there is a field `metric`.

    def __post_init__(self) -> None:
        check_rank(self.rank, check_integer("n", self.n), check_integer("m", self.m))
        if self._metrics:
            check_choice("metric", vars(self)["metric"], self._metrics)

    def _free(self, rows: int) -> Geometry:
        """The geometry of a factor that has no constraint."""
        return (FullRank if getattr(self, "metric", None) == "natural" else Euclidean)(rows, self.rank)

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
