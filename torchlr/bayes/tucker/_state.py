"""The state of a Tucker model between sweeps.

Each mode is kept in the basis in which its rows have a mean second moment of I, and the core's prior covariance Λ is
diagonal. The core's posterior precision is then diagonal on average over the entries, and is taken to be so.
"""

import copy
import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...geometry import Geometry, Tucker
from ...linalg import eigh, floored, identity_like, mode_product, pack, to_double, unfold, unpack
from ...optim import State
from ._posterior import TuckerPosterior
from ._priors import LEAST_VARIANCE, bridged, row_divergence


def _outer(vectors: Sequence[Tensor]) -> Tensor:
    return functools.reduce(lambda product, vector: product.unsqueeze(-1) * vector, vectors)


def _filled(rows: Tensor, seen: Tensor) -> Tensor:
    """The `rows` at the places that are `seen`, and their mean at the others."""
    return rows.mean(0).expand(len(seen), *rows.shape[1:]).index_put((seen,), rows)


class TuckerSweep(State):
    """The posterior and the priors, for the slices that are `seen` and in multiples of `unit`.

    Lists have one item for each mode. The `loss` is the variational bound, scaled to read like a sum of squares,
    and `change` is the share by which the last sweep moved it.
    """

    change = misfit = weighted_misfit = freedom = math.nan

    def __init__(self, space: Tucker, factors: Sequence[Tensor], seen: list[Tensor], unit: float) -> None:
        """A state that is all but certain of these `factors`."""
        super().__init__(math.nan, {})
        self.space, self.seen, self.unit, self.dtype = space.with_ranks(factors[0].shape), seen, unit, factors[0].dtype
        core, *frames = map(to_double, factors)
        self.core, self.variances = core / unit, torch.zeros_like(core)
        self._seen_rows = [rows.nonzero().squeeze(1) for rows in seen]
        self.means = [U[rows] for U, rows in zip(frames, self._seen_rows, strict=True)]
        self.spectra = [core.new_ones(rank) for rank in core.shape]  # The diagonal of Λ.
        self.average_covariances = [LEAST_VARIANCE / len(U) * identity_like(U) for U in self.means]
        self.covariances = [pack(LEAST_VARIANCE / len(U) * identity_like(U)).expand(len(U), -1) for U in self.means]
        self.weights = [U.new_ones(len(U)) for U in self.means]
        self.noise = self.design_effect = self.total_weight = one = core.new_ones(())
        self.correlations = [0 * one] * len(seen)
        self.fitted_numbers = [0 * one] * len(seen)  # The effective number of parameters in each factor.

    def successor(self) -> "TuckerSweep":
        """A copy to update. Tensors are replaced and never changed, so the two can share them."""
        twin = copy.copy(self)
        vars(twin).update({name: item.copy() for name, item in vars(self).items() if isinstance(item, list | dict)})
        return twin

    @property
    def tempered_noise(self) -> Tensor:
        return self.noise * self.design_effect

    @property
    def core_prior(self) -> Tensor:
        """The prior variance of each number in the core."""
        return _outer(self.spectra)

    def effective_parameters(self) -> Tensor:
        """Their number, less those that only change the bases."""
        core = self.variances.sum() * self.total_weight / self.tempered_noise
        bases = sum((1 - C.diagonal()).sum() ** 2 for C in self.average_covariances)
        return (core + sum(self.fitted_numbers) - bases).clamp_min(0)

    def factors(self) -> list[Tensor]:
        """The mean, as a core and factors in the data's units and dtype. Rows that are not seen are zero."""
        modes = zip(self.means, self.space.sizes, self._seen_rows, strict=True)
        frames = (U.new_zeros(size, U.shape[1]).index_copy_(0, rows, U) for U, size, rows in modes)
        return [factor.to(self.dtype) for factor in (self.core * self.unit, *frames)]

    def points(self) -> list[tuple[Geometry, Tensor]]:
        return [(self.space, self.space.from_factors(*self.factors()))]

    def bridged(self, factors: Sequence[Tensor]) -> list[Tensor]:
        """Any `factors` of this tensor, in which the rows of empty slices follow the others."""
        modes = zip(factors[1:], self.seen, self.correlations, strict=True)
        return [factors[0], *(bridged(U[seen], seen, correlation)[0] for U, seen, correlation in modes)]

    def posterior(self, scales: Sequence[Tensor]) -> TuckerPosterior:
        """That of the tensor with each mode's slices times their `scales`. Empty slices get what the priors expect."""
        means, covariances, noise = [], [], []
        for mode, seen in enumerate(self.seen):
            scale = scales[mode][seen, None].to(self.core)
            rows, between = bridged(self.means[mode] * scale, seen, self.correlations[mode])
            means.append(rows)
            covariances.append(_filled(self.covariances[mode] * scale**2, seen).index_put_((~seen,), between, True))
            noise.append(_filled(scale[:, 0] ** 2 / self.weights[mode], seen) * (1.0 if mode else self.noise))
        return TuckerPosterior(self.core, self.variances, means, covariances, noise, self.unit)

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
