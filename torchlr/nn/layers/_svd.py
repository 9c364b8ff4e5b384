"""From a singular value decomposition to a point that can train."""

import torch
from torch import Tensor

from ...geometry import FixedRank, TwoFactor


def point_from_svd(geometry: FixedRank, U: Tensor, s: Tensor, V: Tensor) -> Tensor:
    """The leading part of U diag(s) Vᵀ, stored so that even directions with s = 0 get a gradient."""
    U, s, V = U[:, : geometry.rank], s[: geometry.rank], V[:, : geometry.rank]
    eps, largest = torch.finfo(s.dtype).eps, torch.where(s[0] > 0, s[0], 1.0)
    lost = s <= 10 * eps * largest
    if isinstance(geometry, TwoFactor):
        return geometry.pack(U * torch.where(lost, 0.0, s.sqrt()), V * torch.where(lost, largest, s).sqrt())
    # The other geometries divide by singular values, so these cannot be zero.
    return geometry.from_svd(U, torch.where(lost, eps**0.75 * largest, s), V)
