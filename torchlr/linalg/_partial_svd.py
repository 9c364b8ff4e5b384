"""The dominant singular triples of an operator that is known only through products."""

from collections.abc import Callable

import torch
from torch import Tensor


def partial_svd(
    multiply: Callable[[Tensor], Tensor],
    multiply_transposed: Callable[[Tensor], Tensor],
    shape: tuple[int, int],
    rank: int,
    *,
    generator: torch.Generator,
    dtype: torch.dtype,
    device: torch.device | str | None = None,
    tol: float = 1e-3,
    max_iter: int = 30,
    oversampling: int = 3,
    start: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """(U, s, V) with A ≈ U diag(s) Vᵀ, by block Lanczos bidiagonalization with thick restarts.

    It stops when every ‖Aᵀu − s v‖ is below `tol` times the largest singular value, or after `max_iter`
    pairs of products. `start` holds guesses of right singular vectors. The values never exceed the true ones.
    """
    width = min(rank + oversampling, *shape)
    block = torch.randn(shape[1], width, generator=generator, dtype=dtype, device=generator.device).to(device)
    if start is not None:
        block[:, : start.shape[1]] = start[:, :width]
    right = torch.linalg.qr(block).Q
    image = multiply(right)
    capacity = min(max(4 * width, 24), shape[1])
    for iteration in range(max_iter + 1):
        U, s, Wh = torch.linalg.svd(image, full_matrices=False)
        V = right @ Wh[:width].mT
        if iteration == max_iter or right.shape[1] == shape[1]:
            break
        residual = multiply_transposed(U[:, :width]) - V * s[:width]
        if residual[:, :rank].norm(dim=0).max() <= tol * s[0]:
            break
        if right.shape[1] + width > capacity and capacity < shape[1]:
            keep = 2 * width
            right, image = right @ Wh[:keep].mT, U[:, :keep] * s[:keep]
        # One QR of old and new together keeps the basis orthonormal when residuals vanish.
        fresh = torch.linalg.qr(torch.cat([right, residual], 1)).Q[:, right.shape[1] :]
        right, image = torch.cat([right, fresh], 1), torch.cat([image, multiply(fresh)], 1)
    return U[:, :rank].contiguous(), s[:rank], V[:, :rank].contiguous()
