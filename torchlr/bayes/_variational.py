"""Variational Bayes for the factors, with priors and noise fitted to the data. Lim and Teh 2007; Ilin and
Raiko 2010.

A sweep updates the posterior of every row and then of every column, which is a unit natural-gradient step
for each side, and refits that side's prior and noise. Everything here is in standardized units.
"""

import dataclasses

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._memory import chunks
from ..data import Units
from ..linalg import gram, pack, positive_inverse, spectral_function, to_double, triangle, unpack
from ..objectives import Estimate
from ..sparse import Entries
from ._belief import Belief
from ._pattern_prior import PriorFit
from ._posterior import Evidence, Posterior, Prior

# A row's or column's own noise level is pulled toward the common one as if by this many entries.
_NOISE_PRIOR_ENTRIES = 50


class Variational:
    """The state of a fit: `sides` holds the posteriors of the rows and of the columns."""

    def __init__(self, entries: Entries, sides: list[Posterior], biased: bool) -> None:
        self.entries, self.sides, self.biased = entries, sides, biased
        self._lines = entries, entries.by_columns
        self._fits = [PriorFit(self._lines[this], sides[1 - this].signatures) for this in (0, 1)]

    @classmethod
    def around(cls, entries: Entries, start: Estimate, signatures: list[Tensor]) -> "Variational":
        """The fit that begins at `start`, with all of its residual as noise."""
        like, sides, lines = start.G, [], (entries, entries.by_columns)
        noise = max(entries.loss(*start.pair()) / entries.count, torch.finfo(like.dtype).eps)
        for means, own, signature, level in zip(start.sides(), lines, signatures, (1.0, noise), strict=True):
            # The first prior is wider than the start, or a component that starts weak would be shrunk to zero.
            spread = (gram(means) / (own.row_sums(None) > 0).sum()).to(like)
            spread.diagonal().add_((noise / entries.mean_weight / (2 * len(spread))) ** 0.5)
            prior = Prior.plain(like.new_zeros(len(spread)), spread, level, signature.shape[1] + 1)
            sides.append(Posterior(means, None, prior.noise.repeat(len(means)), signature, prior))
        return cls(entries, sides, start.biases is not None)

    @property
    def ridges(self) -> list[Tensor]:
        """What each side's prior has learned beside what its `Prior` holds."""
        return [fit.ridges for fit in self._fits]

    @ridges.setter
    def ridges(self, ridges: list[Tensor]) -> None:
        self._fits[0].ridges, self._fits[1].ridges = ridges

    def belief(self, units: Units) -> Belief:
        return Belief(self.sides[0], self.sides[1], units, self.biased, learned=True)

    def estimate(self) -> Estimate:
        return Estimate.from_sides(self.sides[0].means, self.sides[1].means, self.biased)

    @property
    def rank(self) -> int:
        return self.sides[0].means.shape[1] - self.biased

    @property
    def noise(self) -> float:
        """The variance of a typical entry's noise."""
        return float(self.sides[0].prior.noise * self.sides[1].prior.noise) / self.entries.mean_weight

    def release(self, this: int) -> None:
        """Free one side's covariances, the largest thing held. Its next update has no use for them."""
        self.sides[this] = self.sides[this].without_covariances()

    def sweep(self, relaxation: float = 1.0, noise_floor: float = 0.0) -> None:
        """Update both sides. The means go `relaxation` times as far as the update says."""
        for this in (0, 1):
            self.release(this)
            before, side = self.sides[this].means, self._updated(this, noise_floor)
            if relaxation != 1:
                side.means.lerp_(before, 1 - relaxation)
            self.sides[this] = side

    def _updated(self, this: int, noise_floor: float) -> Posterior:
        side, other, fit = self.sides[this], self.sides[1 - this], self._fits[this]
        evidence, expected = Evidence.gather(self._lines[this], other, self.biased), fit.means(side.prior)
        means, covariances = evidence.posterior(side.noise, expected, side.prior.covariance)

        # The expected squared errors follow from the equations just solved, with no pass over the entries.
        precision = positive_inverse(to_double(side.prior.covariance)).to(means)
        informed = len(precision) - covariances @ pack(2 * precision - precision.diag().diag())
        pull = ((expected - means) @ precision * means).sum(1)
        errors = evidence.constant - (means * evidence.linear).sum(1) + side.noise * (pull + informed)
        errors = errors.maximum(
            10 * torch.finfo(errors.dtype).eps * (evidence.constant + fit.counts / other.prior.noise)
        )

        # The common noise level weighs each line by its precision, capped at the typical one: constant lines are
        # fitted exactly, and would otherwise draw the level down to zero.
        precisions = side.noise.maximum(side.prior.noise).reciprocal()
        common = (errors @ precisions) / (fit.counts @ precisions)
        noise = (errors + _NOISE_PRIOR_ENTRIES * common) / (fit.counts + _NOISE_PRIOR_ENTRIES)
        noise = noise.maximum(noise_floor * self.entries.mean_weight / other.prior.noise)
        covariance_sum = unpack((fit.seen.mT @ covariances).squeeze(0))
        typical = (noise * fit.counts).sum() / fit.counts.sum()
        return Posterior(means, covariances, noise, side.signatures, fit.fit(means, covariance_sum, typical))

    def distance(self, old: Estimate, new: Estimate) -> float:
        """The root mean square change of a prediction, with rows and columns weighted by their entries."""
        (G, H), (old_G, old_H) = new.pair(), old.pair()
        differences = zip((torch.cat([G, -old_G], 1), torch.cat([H, old_H], 1)), self._fits, strict=True)
        left, right = (gram(Z.mul_(fit.counts.sqrt().unsqueeze(1))) for Z, fit in differences)
        return float((left * right).sum().clamp_min(0).sqrt()) / self.entries.count

    def strengths(self) -> Tensor:
        """The root mean square of each component of the posterior mean, largest first."""
        return self._canonical_bases()[0]

    def _centres(self) -> list[Tensor]:
        """The part of each side's factors that the other side's biases can stand for."""
        means = [side.means[:, : self.rank] for side in self.sides]
        return [self.biased * (fit.seen.mT @ Z)[0] / fit.members for Z, fit in zip(means, self._fits, strict=True)]

    def _canonical_bases(self) -> tuple[Tensor, Tensor, Tensor]:
        """Strengths, and the M and M⁻ᵀ that make the components uncorrelated and put the strongest first."""
        rank, seconds = self.rank, []
        for side, fit, centre in zip(self.sides, self._fits, self._centres(), strict=True):
            seconds.append(gram((side.means[:, :rank] - centre) * fit.seen) / fit.members)
        # Whitening by a matrix that includes the prior stays well conditioned as components die.
        spread = seconds[0] + to_double(self.sides[0].prior.covariance[:rank, :rank])
        root, inverse_root = spectral_function(spread, torch.sqrt), spectral_function(spread, torch.rsqrt)
        rotation = torch.linalg.eigh(root @ seconds[1] @ root)[1].flip(1)
        left, right = inverse_root @ rotation, root @ rotation
        squares = ((seconds[0] @ left) * left).sum(0) * ((seconds[1] @ right) * right).sum(0)
        strengths, order = squares.clamp_min(0).sqrt().sort(descending=True)
        return strengths, left[:, order], right[:, order]

    def cut(self, rank: int) -> None:
        """Keep the `rank` strongest components."""
        self.release(0)
        bases = [basis[:, :rank].to(self.sides[0].means) for basis in self._canonical_bases()[1:]]
        origins: list[Tensor] = self._centres()
        if self.biased:
            g, h = origins
            into_bias = [pad(centre, (0, 1), value=1.0).unsqueeze(1) for centre in (h, g)]
            bases = [torch.cat([pad(B, (0, 0, 0, 1)), last], 1) for B, last in zip(bases, into_bias, strict=True)]
            origins = [pad(g, (0, 1)), torch.cat([h, -(g @ h).unsqueeze(0)])]
        self.sides = list(map(_transformed, self.sides, bases, origins))

    def grow(self, G: Tensor, H: Tensor) -> None:
        """Add these components, with priors as wide as they are."""
        rank, new = self.rank, slice(self.rank, self.rank + G.shape[1])
        identity = torch.eye(rank + self.biased, dtype=G.dtype, device=G.device)
        widening = torch.cat([pad(identity[:, :rank], (0, G.shape[1])), identity[:, rank:]], 1)
        sides = [_transformed(side, widening) for side in self.sides]
        for side, extra, fit in zip(sides, (G, H), self._fits, strict=True):
            side.means[:, new] = extra
            side.prior.covariance[new, new] = (2 * extra.square().sum(0) / fit.members).diag()
        self.sides = sides


def _transformed(side: Posterior, M: Tensor, origin: Tensor | float = 0.0) -> Posterior:
    """The belief about (z − origin) M, from that about z."""
    prior, covariances = side.prior, None
    if side.covariances is not None:
        covariances = M.new_empty(len(side.means), triangle(M.shape[1]))
        for piece in chunks(len(side.means), max(M.shape) ** 2):
            covariances[piece] = pack((unpack(side.covariances[piece]) @ M).mT @ M)
    mean, covariance = (prior.mean - origin) @ M, M.mT @ prior.covariance @ M
    prior = dataclasses.replace(prior, mean=mean, covariance=covariance, slopes=prior.slopes @ M)
    return dataclasses.replace(side, means=(side.means - origin) @ M, covariances=covariances, prior=prior)
