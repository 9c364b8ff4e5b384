"""What is known of a Tucker tensor: a Gaussian for each row of each factor, and one for each number of the core."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._memory import chunks
from ...linalg import unpack
from ...sparse import Fibres, TensorSamples, block_products


@dataclass(frozen=True)
class TuckerPosterior:
    """The `core` has `variances` of its own shape. Each mode has `means` (n, r), packed `covariances`, and `noise` (n).

    The variance of the noise at an entry is the product of its slices' `noise`.
    """

    core: Tensor
    variances: Tensor
    means: list[Tensor]
    covariances: list[Tensor]
    noise: list[Tensor]

    def predictive_variance(self, indices: Tensor) -> Tensor:
        """The variance of new measurements at sorted `indices` (d, count).

        Terms with one row's covariance are exact. The smaller ones, with several, use the diagonals alone.
        """
        sizes = tuple(map(len, self.means))
        total = torch.stack([noise[index] for noise, index in zip(self.noise, indices, strict=True)]).prod(0)
        for mode, covariances in enumerate(self.covariances):
            fibres = Fibres(indices, sizes, mode, total)
            design = fibres.design(self.core, self.means)
            for part in chunks(len(total), covariances.shape[1]):
                rows = design[fibres.numbers[part]]
                total[part] += (rows * block_products(covariances[indices[mode, part]], rows)).sum(1)
        return total + self._higher_orders(TensorSamples(indices, total, sizes))

    def _higher_orders(self, samples: TensorSamples) -> Tensor:
        squares = [self.core**2, *(U**2 for U in self.means)]
        diagonals = list(map(_diagonals, self.covariances))
        everything = samples.sample(list(map(torch.add, squares, [self.variances, *diagonals])))
        first_order = samples.velocity(squares, [torch.zeros_like(self.core), *diagonals])
        return (everything - samples.sample(squares) - first_order).clamp_min(0)


def _diagonals(blocks: Tensor) -> Tensor:
    return blocks[:, unpack(torch.arange(blocks.shape[1], device=blocks.device)).diagonal()]
