"""W = Y Yᵀ, stored as Y, up to Y O, with the dot product. Meyer 2011, section 4.4; Journée et al. 2010."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .._checks import check_integer, check_rank
from ..linalg import eigh, gram, polar, solve_lyapunov, sym, thin_svd
from ._base import Geometry
from ._euclidean import Euclidean
from ._product import Stacked, remembered


@dataclass(frozen=True)
class FixedRankPSD(Stacked):
    """What the geometries of `n` x `n` positive semidefinite matrices of one `rank` share."""

    n: int
    rank: int

    def __post_init__(self) -> None:
        check_rank(self.rank, check_integer("n", self.n), self.n)

    @property
    def dim(self) -> int:
        return self.n * self.rank - self.rank * (self.rank - 1) // 2

    @property
    def dim_if_complex(self) -> int:
        return self.rank * (2 * self.n - self.rank)

    def _leading_eigenpairs(self, X: Tensor) -> tuple[Tensor, Tensor]:
        self._check_dense(X, self.n, self.n)
        values, vectors = eigh(sym(X))
        return values.flip(-1)[..., : self.rank].clamp_min(0), vectors.flip(-1)[..., : self.rank]


class PSDFlat(FixedRankPSD):
    """Positive semidefinite matrices Y Yᵀ."""

    @remembered
    def _parts(self) -> tuple[Geometry, ...]:
        return (Euclidean(self.n, self.rank),)

    def dense(self, x: Tensor) -> Tensor:
        return x @ x.mH

    def from_dense(self, X: Tensor) -> Tensor:
        values, vectors = self._leading_eigenpairs(X)
        return self.pack(vectors * values.sqrt().unsqueeze(-2))

    def _random(self, normal: Callable[..., Tensor]) -> Tensor:
        return normal(self.n, self.rank)

    def _with_scales(self, x: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        U, s, V = thin_svd(x)
        return U * change(s**2).sqrt().unsqueeze(-2) @ V.mH

    def rescale(self, x: Tensor, factor: float) -> Tensor:
        return x * max(factor, 0.0) ** 0.5

    def horizontal(self, x: Tensor, u: Tensor) -> Tensor:
        overlap = gram(x, u)
        return u - x @ solve_lyapunov(gram(x), overlap - overlap.mH).to(x.dtype)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return y @ polar(y.mH @ x) - x
