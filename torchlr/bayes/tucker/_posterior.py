"""What is known of a Tucker tensor: a Gaussian for each row of each factor, and one for each number of the core."""

import math
import statistics
from typing import NamedTuple

import torch
from torch import Tensor

from ..._memory import chunks
from ...data import Blocks
from ...linalg import diagonal_places, to_double
from ...sparse import Fibres, TensorSamples, block_products

_PER_MODE = "means", "covariances", "noise"
_COVERAGE = 0.9


class TuckerPosterior(NamedTuple):
    """The `core` has `variances` of its own shape. Each mode has `means` (n, r), packed `covariances`, and `noise` (n).

    The variance of the noise at an entry is the product of its slices' `noise`. The tensor is in multiples of `unit`.
    Outside the known `blocks`, variances are `inflation` times larger.
    """

    core: Tensor
    variances: Tensor
    means: list[Tensor]
    covariances: list[Tensor]
    noise: list[Tensor]
    unit: float = 1.0
    blocks: Blocks | None = None
    inflation: float = 1.0

    def deviations(self, indices: Tensor) -> Tensor:
        """The standard deviations of new measurements at sorted `indices` (d, count)."""
        parts = chunks(indices.shape[1], max(self.core.shape))
        variances = torch.cat([self._predictive_variance(indices[:, part]) for part in parts])
        if self.blocks is not None:
            known = self.blocks.numbers(indices, tuple(map(len, self.means))) >= 0
            variances = variances.where(known, self.inflation * variances)
        return variances.sqrt() * self.unit

    def _predictive_variance(self, indices: Tensor) -> Tensor:
        """Terms with one row's covariance are exact. The smaller ones, with several, use the diagonals alone."""
        sizes = tuple(map(len, self.means))
        total = torch.stack([noise[index] for noise, index in zip(self.noise, indices, strict=True)]).prod(0)
        for mode, covariances in enumerate(self.covariances):
            fibres = Fibres(indices, sizes, mode, total)
            design = fibres.design(self.core, self.means)
            for part in chunks(len(total), covariances.shape[1]):
                rows = design[fibres.numbers[part]]
                total[part] += (rows * block_products(covariances[indices[mode, part]], rows)).sum(1)
        samples, squares = TensorSamples(indices, total, sizes), [self.core**2, *(U**2 for U in self.means)]
        diagonals = [C[:, diagonal_places(math.isqrt(2 * C.shape[1]), C.device)] for C in self.covariances]
        everything = samples.sample(list(map(torch.add, squares, [self.variances, *diagonals])))
        first_order = samples.velocity(squares, [torch.zeros_like(self.core), *diagonals])
        return total + (everything - samples.sample(squares) - first_order).clamp_min(0)

    def calibrated(self, blocks: Blocks, indices: Tensor, errors: Tensor) -> "TuckerPosterior":
        """With the inflation at which 90% intervals cover 90% of the `errors` that a fit made on blocks that it had not
        seen. Independent Gaussians cannot express that a block's cells are unknown together."""
        reached = float((errors.abs() / self.deviations(indices)).sort().values[int(_COVERAGE * len(errors))])
        expected = statistics.NormalDist().inv_cdf((1 + _COVERAGE) / 2)
        return self._replace(blocks=blocks, inflation=max(reached / expected, 1.0) ** 2)

    def arrays(self, dtype: torch.dtype) -> dict[str, Tensor]:
        arrays = {"core": self.core, "variances": self.variances, "unit": self.core.new_tensor(self.unit)}
        arrays |= {f"{name}_{mode}": array for name in _PER_MODE for mode, array in enumerate(getattr(self, name))}
        if self.blocks is not None:
            arrays |= {"blocks": self.blocks.known, "inflation": self.core.new_tensor(self.inflation)}
        return {name: (a.to(dtype) if a.is_floating_point() else a).contiguous() for name, a in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Tensor]) -> "TuckerPosterior":
        core, variances = to_double(arrays["core"]), to_double(arrays["variances"])
        means, covariances, noise = ([to_double(arrays[f"{name}_{k}"]) for k in range(core.ndim)] for name in _PER_MODE)
        blocks, inflation = Blocks(arrays["blocks"]) if "blocks" in arrays else None, float(arrays.get("inflation", 1))
        return cls(core, variances, means, covariances, noise, float(arrays["unit"]), blocks, inflation)
