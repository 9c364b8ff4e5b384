"""The state of a Tucker model between sweeps.

Each mode is kept in the basis in which its rows have a mean second moment of I, and the core's prior covariance Λ is
diagonal. The core's posterior precision is then diagonal on average over the entries, and is taken to be so.
"""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...geometry import Geometry, Tucker
from ...linalg import dot, eigh, fetch, floored, mode_product, multilinear, pack, to_double, unfold, unpack
from ...optim import State
from ._posterior import TuckerPosterior
from ._priors import LEAST_VARIANCE, row_divergence


def _outer(vectors: Sequence[Tensor]) -> Tensor:
    return functools.reduce(lambda product, vector: product.unsqueeze(-1) * vector, vectors)


class TuckerSweep(State):
    """The posterior and the priors, for the slices that are `seen` and in multiples of `unit`.

    Lists have one item for each mode. The `loss` is the variational bound, scaled to read like a sum of squares.
    Within a sweep the scalars are tensors, and `conclude` makes them numbers.
    """

    noise: Any
    total_weight: Any
    design_effect: Any

    def __init__(self, space: Tucker, x: Tensor, seen: list[Tensor], unit: float) -> None:
        """A state that is all but certain of the point `x`."""
        super().__init__(math.nan, {})
        self.space, self.seen, self.unit, self.dtype = space, seen, unit, x.dtype
        core, *frames = space.factors(to_double(x))
        self.core, self.variances = core / unit, torch.zeros_like(core)
        self._seen_rows = [rows.nonzero().squeeze(1) for rows in seen]
        self.means = [U[rows] for U, rows in zip(frames, self._seen_rows, strict=True)]
        self.spectra = [x.new_ones(rank, dtype=core.dtype) for rank in space.ranks]  # The diagonal of Λ.
        self.average_covariances = [(LEAST_VARIANCE / len(U) * U.new_ones(U.shape[1])).diag() for U in self.means]
        self.covariances = [
            pack(C).expand(len(U), -1) for C, U in zip(self.average_covariances, self.means, strict=True)
        ]
        self.weights = [U.new_ones(len(U)) for U in self.means]
        self.correlations: list[Any] = [0.0] * len(seen)
        self.fitted_numbers: list[Any] = [0.0] * len(seen)  # The effective number of parameters in each factor.
        self.noise, self.design_effect, self.total_weight = 1.0, 1.0, 1.0
        self.misfit, self.weighted_misfit, self.movement = math.nan, math.nan, math.inf
        self.freedom = math.nan

    def successor(self) -> "TuckerSweep":
        """A copy to update. Tensors are replaced and never changed, so the two can share them."""
        twin = copy.copy(self)
        vars(twin).update({name: item.copy() for name, item in vars(self).items() if isinstance(item, list | dict)})
        return twin

    @property
    def tempered_noise(self) -> float:
        return self.noise * self.design_effect

    @property
    def core_prior(self) -> Tensor:
        """The prior variance of each number in the core."""
        return _outer(self.spectra)

    def conclude(self, **found: Tensor | float) -> None:
        """Take on what a sweep has `found`, and bring all scalars to the host in one wait."""
        # The effective number of parameters, less those that only change the bases.
        core = self.variances.sum() * self.total_weight / self.tempered_noise
        bases = sum((1 - C.diagonal()).sum() ** 2 for C in self.average_covariances)
        found["freedom"] = (core + sum(self.fitted_numbers) - bases).clamp_min(0)
        found |= {name: getattr(self, name) for name in ("noise", "total_weight", "design_effect")}
        fetch(found, correlations := dict(enumerate(self.correlations)))
        for name, number in found.items():
            setattr(self, name, number)
        self.correlations = list(correlations.values())

    def factors(self) -> list[Tensor]:
        """The mean, as a core and factors in the data's units and dtype. Rows that are not seen are zero."""
        modes = zip(self.means, self.space.sizes, self._seen_rows, strict=True)
        frames = (U.new_zeros(size, U.shape[1]).index_copy_(0, rows, U) for U, size, rows in modes)
        return [factor.to(self.dtype) for factor in (self.core * self.unit, *frames)]

    def points(self) -> list[tuple[Geometry, Tensor]]:
        return [(self.space, self.space.from_factors(*self.factors()))]

    def posterior(self) -> TuckerPosterior:
        noise = [self.noise / self.weights[0], *(1 / weights for weights in self.weights[1:])]
        return TuckerPosterior(self.core, self.variances, self.means, self.covariances, noise)

    def correction(self, core: Tensor, skip: int | None = None) -> Tensor:
        """What the rows' covariances add to the core's normal equations for an average entry, applied to `core`.

        That is ⊗ E[u uᵀ] − ⊗ ū ūᵀ over all modes but `skip`, summed term by term so that rounding cannot lose it.
        """
        total = torch.zeros_like(core)
        for mode, (covariance, U) in enumerate(zip(self.average_covariances, self.means, strict=True)):
            if mode != skip:
                # r of a factor's n directions only change its basis, and the core's variances already count those.
                term = mode_product(core, covariance * max(1 - U.shape[1] / len(U), 0.0), mode)
                total, core = total + term, core - term
        return total

    def change_basis(self, mode: int, totals: Tensor, power: float = 1.0) -> None:
        """Refit one mode's Λ, and go to its basis. `totals` sum the weights of the entries in each slice.

        A `power` below one shrinks the logarithms of Λ's eigenvalues towards each other.
        """
        U, shares = self.means[mode], totals / totals.sum()
        average = unpack(shares @ self.covariances[mode])
        squares, axes = eigh(U.mT @ (shares.unsqueeze(1) * U) + average)
        sizes = floored(squares).sqrt()
        spectrum, turn = eigh((axes * sizes).mT @ self._core_scatter(mode) @ (axes * sizes))
        spectrum, basis = floored(spectrum, LEAST_VARIANCE, LEAST_VARIANCE), axes / sizes @ turn
        self.spectra[mode] = spectrum**power * (spectrum ** (1 - power)).mean()
        self.core, self.means[mode] = mode_product(self.core, (axes * sizes @ turn).mT, mode), U @ basis
        self.covariances[mode] = pack(basis.mT @ unpack(self.covariances[mode]) @ basis)
        self.average_covariances[mode], self.total_weight = basis.mT @ average @ basis, totals.sum()

    def _core_scatter(self, mode: int) -> Tensor:
        """The expected second moment of the core's fibres along `mode`, each relative to its prior in the others."""
        precisions = 1 / _outer([torch.ones_like(s) if k == mode else s for k, s in enumerate(self.spectra)])
        scatter = unfold(self.core * precisions, mode) @ unfold(self.core, mode).mT
        return (scatter + unfold(self.variances * precisions, mode).sum(1).diag()) * len(scatter) / self.core.numel()

    def update_variances(self) -> None:
        self.variances = 1 / (self.total_weight / self.tempered_noise + 1 / self.core_prior)

    def divergence(self) -> Tensor:
        """The Kullback-Leibler divergence of the posterior from the prior."""
        prior = self.core_prior
        core = ((self.core**2 + self.variances) / prior - 1 - (self.variances / prior).log()).sum()
        return core / 2 + sum(map(row_divergence, self.means, self.covariances))

    def distance(self, other: "TuckerSweep") -> Tensor:
        """The root mean square difference of two states' tensors over all cells, gaps included."""

        def product(a: TuckerSweep, b: TuckerSweep) -> Tensor:
            overlaps = [U.mT @ V / len(U) for U, V in zip(a.means, b.means, strict=True)]
            return dot(a.core, multilinear(b.core, overlaps))

        return (product(self, self) - 2 * product(self, other) + product(other, other)).clamp_min(0).sqrt()
