"""Leading singular vectors of a matrix that is zero away from the entries."""

from typing import Any

import torch
from torch import Tensor

from ..linalg import partial_svd
from ._entries import Entries


def scaled_svd(
    entries: Entries,
    coefficients: Tensor | None,
    scales: tuple[Tensor, Tensor],
    rank: int,
    generator: torch.Generator,
    **options: Any,
) -> tuple[Tensor, Tensor, Tensor]:
    """A rough, truncated SVD of the sparse matrix of `coefficients`, with its rows and columns scaled."""
    left, right = scales
    return partial_svd(
        lambda H: left.unsqueeze(1) * entries.multiply(coefficients, right.unsqueeze(1) * H),
        lambda G: right.unsqueeze(1) * entries.multiply_transposed(coefficients, left.unsqueeze(1) * G),
        entries.shape,
        rank,
        generator=generator,
        dtype=left.dtype,
        device=left.device,
        **{"tol": 0.03, "max_iter": 12, **options},
    )
