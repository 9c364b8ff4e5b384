"""The layers' geometries by name, and the ways between their points and singular value decompositions."""

import torch
from torch import Tensor

from ..._checks import check_choice
from ...geometry import Embedded, FixedRank, Polar, SubspaceProjection, ThreeFactor, TwoFactor
from ...linalg import pair_svd, working_dtype
from ._pivoted import Pivoted

GEOMETRIES: dict[str, type[FixedRank]] = {
    "two_factor": TwoFactor,
    "three_factor": ThreeFactor,
    "polar": Polar,
    "subspace": SubspaceProjection,
    "embedded": Embedded,
    "pivoted": Pivoted,
}


def fixed_rank(name: str, n: int, m: int, rank: int) -> FixedRank:
    return GEOMETRIES[check_choice("geometry", name, GEOMETRIES)](n, m, rank)


def geometry_name(geometry: FixedRank) -> str:
    return next(name for name, kind in GEOMETRIES.items() if isinstance(geometry, kind))


def singular_values(G: Tensor, H: Tensor) -> Tensor:
    """Those of G Hᵀ. All are NaN if a factor is not finite."""
    G, H = (factor.detach().to(working_dtype(factor.dtype)) for factor in (G, H))
    if not (G.isfinite().all() and H.isfinite().all()):
        return G.new_full(G.shape[1:], torch.nan)
    return pair_svd(G, H)[1]


def point_from_svd(geometry: FixedRank, U: Tensor, s: Tensor, V: Tensor, source: Tensor | None = None) -> Tensor:
    """The leading part of U diag(s) Vᵀ, stored so that even directions with s = 0 get a gradient.

    Where the `source` of the SVD has a row of zeros, such as padding, two factors pick up no rounding.
    """
    U, s, V = U[:, : geometry.rank], s[: geometry.rank], V[:, : geometry.rank]
    eps, largest = torch.finfo(s.dtype).eps, torch.where(s[0] > 0, s[0], 1.0)
    lost = s <= 10 * eps * largest
    if isinstance(geometry, TwoFactor):
        U = U if source is None else U * source.any(1, keepdim=True)
        return geometry.pack(U * torch.where(lost, 0.0, s.sqrt()), V * torch.where(lost, largest, s).sqrt())
    # The other geometries divide by singular values, so these cannot be zero.
    return geometry.from_svd(U, torch.where(lost, eps**0.75 * largest, s), V)
