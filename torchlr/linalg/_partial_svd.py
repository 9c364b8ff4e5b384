"""The dominant singular triples of an operator that is known only through products."""

from collections.abc import Callable

import torch
from torch import Tensor

from ._decompositions import eigh, thin_qr, thin_svd
from ._dense import add_product, floored, orthonormal
from ._devices import to_double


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
    # The right vectors are kept orthogonal, which costs least if they are the shorter ones.
    if is_turned := start is None and shape[0] < shape[1]:
        multiply, multiply_transposed, shape = multiply_transposed, multiply, (shape[1], shape[0])
    width = min(rank + oversampling, *shape)
    block = torch.randn(shape[1], width, generator=generator, dtype=dtype, device=generator.device).to(device)
    if start is not None:
        block[:, : start.shape[1]] = start[:, :width]
    right = orthonormal(block)
    image = multiply(right)
    capacity = min(max(4 * width, 24), shape[1])
    for _ in range(max_iter):
        if right.shape[1] == shape[1]:
            break
        W = _ritz_vectors(image, tol)
        V, AV = right @ W[:, :width], image @ W[:, :width]
        squares = (AV.mH @ AV).diagonal().real
        s = floored(squares, torch.finfo(dtype).eps ** 2).sqrt()
        residual = multiply_transposed(AV / s) - V * (squares / s)
        if (residual.mH @ residual).diagonal().real[:rank].max().sqrt() <= tol * s.max():
            break
        if right.shape[1] + width > capacity and capacity < shape[1]:
            right, image = right @ W[:, : 2 * width], image @ W[:, : 2 * width]
        fresh = _extension(right, residual)
        right, image = torch.cat([right, fresh], 1), torch.cat([image, multiply(fresh)], 1)
    W = _ritz_vectors(image, tol)[:, :rank]
    U, s, rotation = thin_svd(image @ W)
    U, V = U.contiguous(), right @ (W @ rotation)
    return (V, s, U) if is_turned else (U, s, V)


def _extension(basis: Tensor, block: Tensor) -> Tensor:
    """Orthonormal columns that `block` adds to an orthonormal `basis`."""
    for _ in range(2):
        block, R = thin_qr(add_product(block, basis, basis.mH @ block, -1))
    if R.diagonal().real.min() > 0.5:
        return block
    # Where residuals vanish, only a QR of old and new together finds directions outside the basis.
    return orthonormal(torch.cat([basis, block], 1))[:, basis.shape[1] :]


def _ritz_vectors(image: Tensor, tol: float) -> Tensor:
    """Right singular vectors, largest first: from the Gram matrix, if `tol` can spare half the digits."""
    if tol**2 < 100 * torch.finfo(image.dtype).eps:
        return thin_svd(image)[2]
    return eigh(to_double(image.mH @ image))[1].flip(1).to(image.dtype)
