"""Dense algebra on the small core of a Tucker tensor. Kolda and Bader 2009.

A stack of cores has leading axes before its modes, and so have the matrices that multiply it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ._decompositions import qr, svd


def unfold(core: Tensor, mode: int, leading: int = 0) -> Tensor:
    """The matrix whose columns are the fibres along `mode`."""
    return core.movedim(leading + mode, leading).reshape(*core.shape[:leading], core.shape[leading + mode], -1)


def mode_product(core: Tensor, matrix: Tensor, mode: int) -> Tensor:
    """`matrix` applied to every fibre along `mode`."""
    leading = matrix.ndim - 2
    fibres = core.movedim(leading + mode, -1)
    product = fibres.reshape(*core.shape[:leading], -1, fibres.shape[-1]) @ matrix.mT
    return product.view(*fibres.shape[:-1], matrix.shape[-2]).movedim(-1, leading + mode)


def multilinear(core: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Each matrix applied along its own mode."""
    for mode, matrix in enumerate(matrices):
        core = mode_product(core, matrix, mode)
    return core


def multilinear_velocity(
    core: Tensor, velocity: Tensor, moving: Sequence[tuple[Tensor, Tensor]], skip: int | None = None
) -> tuple[Tensor, Tensor]:
    """`multilinear` and its derivative, given the core's `velocity` and each matrix paired with its own."""
    for mode, (matrix, change) in enumerate(moving):
        if mode != skip:
            velocity = mode_product(velocity, matrix, mode) + mode_product(core, change, mode)
            core = mode_product(core, matrix, mode)
    return core, velocity


def mode_sum(core: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """The sum over modes of each square matrix applied along its mode alone."""
    return torch.stack([mode_product(core, matrix, mode) for mode, matrix in enumerate(matrices)]).sum(0)


def left_singular(A: Tensor) -> tuple[Tensor, Tensor]:
    """The left singular vectors and the singular values of an unfolding, which may be very wide."""
    if A.shape[-1] > A.shape[-2]:
        A = qr(A.mT, mode="r")[1].mT
    U, s, _ = svd(A)
    return U, s
