"""What a tensor model keeps for `return_std`: its posterior in the data's units, empty slices included."""

import statistics
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._memory import chunks
from ...bayes import TuckerPosterior, TuckerSweep, bridged
from ...data import Blocks, Standardization
from ...linalg import to_double
from ...sparse import TensorSamples

_PER_MODE = "means", "covariances", "noise"
_COVERAGE = 0.9


@dataclass(frozen=True)
class Uncertainty:
    """The `posterior` is in multiples of `unit`. Outside the known `blocks`, variances are `inflation` times larger."""

    posterior: TuckerPosterior
    unit: float
    blocks: Blocks | None = None
    inflation: float = 1.0

    @classmethod
    def of(
        cls,
        sweep: TuckerSweep,
        scales: Standardization | None = None,
        blocks: Blocks | None = None,
        inflation: float = 1.0,
    ) -> "Uncertainty":
        fitted, modes = sweep.posterior(), []
        for mode, seen in enumerate(sweep.seen):
            means, covariances, noise = fitted.means[mode], fitted.covariances[mode], fitted.noise[mode]
            if scales is not None and scales.axis == mode:
                scale = scales.scale[:-1][seen].to(means)
                means, covariances, noise = means * scale[:, None], covariances * scale[:, None] ** 2, noise * scale**2
            means, between = bridged(means, seen, sweep.correlations[mode])
            covariances = _with_mean_where_empty(covariances, seen).index_put_((~seen,), between, accumulate=True)
            modes.append((means, covariances, _with_mean_where_empty(noise, seen)))
        posterior = TuckerPosterior(fitted.core, fitted.variances, *map(list, zip(*modes, strict=True)))
        return cls(posterior, sweep.unit, blocks, inflation)

    def deviations(self, indices: Tensor) -> Tensor:
        """The standard deviations of new measurements at sorted `indices` (d, count)."""
        parts = chunks(indices.shape[1], max(self.posterior.core.shape))
        variances = torch.cat([self.posterior.predictive_variance(indices[:, part]) for part in parts])
        if self.blocks is not None:
            known = self.blocks.numbers(indices, tuple(map(len, self.posterior.means))) >= 0
            variances = variances.where(known, self.inflation * variances)
        return variances.sqrt() * self.unit

    def arrays(self, dtype: torch.dtype) -> dict[str, Tensor]:
        posterior, core = self.posterior, self.posterior.core
        arrays = {"core": core, "variances": posterior.variances, "unit": core.new_tensor(self.unit)}
        arrays |= {f"{name}_{mode}": array for name in _PER_MODE for mode, array in enumerate(getattr(posterior, name))}
        if self.blocks is not None:
            arrays |= {"blocks": self.blocks.known, "inflation": core.new_tensor(self.inflation)}
        return {name: (a.to(dtype) if a.is_floating_point() else a).contiguous() for name, a in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Tensor]) -> "Uncertainty":
        core, variances = to_double(arrays["core"]), to_double(arrays["variances"])
        modes = ([to_double(arrays[f"{name}_{mode}"]) for mode in range(core.ndim)] for name in _PER_MODE)
        blocks = Blocks(arrays["blocks"]) if "blocks" in arrays else None
        posterior = TuckerPosterior(core, variances, *modes)
        return cls(posterior, float(arrays["unit"]), blocks, float(arrays.get("inflation", 1.0)))


def _with_mean_where_empty(rows: Tensor, seen: Tensor) -> Tensor:
    return rows.mean(0).expand(len(seen), *rows.shape[1:]).index_put((seen,), rows)


def inflation(final: TuckerSweep, judged: TuckerSweep | None, held: TensorSamples | None) -> float:
    """The factor on the `final` variances at which 90% intervals cover 90% of the errors that the `judged` fit made on
    the `held` blocks. Independent Gaussians cannot express that a block's cells are unknown together."""
    if judged is None or held is None:
        return 1.0
    scores = (held.sample(judged.factors()) - held.values).abs() / Uncertainty.of(final).deviations(held.indices)
    reached = float(scores.sort().values[int(_COVERAGE * len(held))])
    return max(reached / statistics.NormalDist().inv_cdf((1 + _COVERAGE) / 2), 1.0) ** 2
