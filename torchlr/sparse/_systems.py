"""The one per-row solve: a small positive definite system for every row, all solved at once.

The sampled metric, posteriors, fold-in and annealing differ only in the blocks and the shift that they give.
"""

import math

from torch import Tensor

from ..linalg import pack
from ._backend import kernels_for


def block_products(blocks: Tensor, vectors: Tensor) -> Tensor:
    """Each packed block times its own row of `vectors`."""
    return kernels_for(blocks).apply_blocks(blocks, vectors)


def solve_chain(diagonal: Tensor, links: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The same for rows that each depend on the one before. `_torch.solve_chain` says what it takes and gives."""
    return kernels_for(vectors).solve_chain(diagonal, links, vectors)


class RowSystems:
    """The matrices sᵢ Bᵢ + `shift`, for packed `blocks` Bᵢ and optional `scales` sᵢ.

    Their packed `inverses` overwrite `blocks`, which are the largest thing that a fit holds. A singular matrix gets
    a generalized inverse. `log_dets`, if given, is filled with the inverses' log determinants.
    """

    def __init__(
        self, blocks: Tensor, shift: Tensor | None = None, scales: Tensor | None = None, log_dets: Tensor | None = None
    ) -> None:
        packed = blocks.new_zeros(blocks.shape[1]) if shift is None else pack(shift)
        kernels_for(blocks).invert_blocks(blocks, math.isqrt(2 * blocks.shape[1]), scales, packed, log_dets)
        self.inverses = blocks

    def solve(self, vectors: Tensor) -> Tensor:
        return block_products(self.inverses, vectors)
