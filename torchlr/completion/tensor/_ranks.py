"""Starting points and changes of multilinear rank. Nothing here forms the tensor."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ...geometry import Tucker
from ...linalg import floored, partial_svd, qr, unfold
from ...sparse import Entries, TensorSamples, distinct, sum_of_squares

# With fewer pairs of entries in a common fibre than this, per index, eigenvectors only point at single pairs.
_PAIRS_PER_INDEX = 5

Factors = Sequence[Tensor]  # A core, and a frame for each mode.


def feasible(ranks: Sequence[int], sizes: Sequence[int]) -> tuple[int, ...]:
    """The largest multilinear rank that is possible and nowhere above `ranks`."""
    capped = tuple(map(min, ranks, sizes))
    return tuple(min(rank, math.prod(capped) // rank) for rank in capped)


class Growth:
    """Adds components along the dominant subspaces of the residual's unfoldings."""

    def __init__(self, samples: TensorSamples, generator: torch.Generator) -> None:
        self.samples, self.generator = samples, generator

    @cached_property
    def _unfoldings(self) -> list[Entries | None]:
        return [self._unfolding(mode) for mode in range(len(self.samples.sizes))]

    def _unfolding(self, mode: int) -> Entries | None:
        """Fibres by indices, holding each entry's number. Entries alone in their fibre say nothing."""
        indices, sizes = self.samples.indices, self.samples.sizes
        others = [other for other in range(len(sizes)) if other != mode]
        fibres = distinct(indices, sizes, others)[1]
        counts = torch.bincount(fibres)
        if (counts * (counts - 1)).sum() < 2 * _PAIRS_PER_INDEX * sizes[mode]:
            return None
        shared = counts > 1
        numbers = shared[fibres].nonzero().squeeze(1)
        rows = (shared.cumsum(0) - 1)[fibres[numbers]]
        return Entries.from_triples(rows, indices[mode, numbers], numbers, (int(shared.sum()), sizes[mode]))

    def _normal(self, *shape: int) -> Tensor:
        like = self.samples.values
        return torch.randn(shape, generator=self.generator, dtype=like.dtype, device="cpu").to(like.device)

    def _directions(self, mode: int, residual: Tensor | None, U: Tensor, count: int) -> Tensor:
        """Leading eigenvectors outside U of the Gram matrix of the residual's unfolding, or else random vectors.

        Sampling inflates that matrix's diagonal, so it is left out (Montanari and Sun 2018). Fibres and indices
        are scaled to about equal energy, lest the vectors gather on a few heavy ones.
        """
        size = len(U)
        if count == 0 or residual is None or (numbered := self._unfoldings[mode]) is None or not residual.any():
            return self._normal(size, count)
        values = (residual / residual.abs().max()).float()[numbered.values]  # The directions are only a start.
        unfolding = numbered.with_values(values)
        level = unfolding.row_sums(values**2) / unfolding.row_sums(None)
        values = values * floored(level + 0.1 * level.mean()).rsqrt()[unfolding.pattern.rows()]
        energy = unfolding.column_sums(values**2).unsqueeze(1)
        norm = floored((energy + energy.mean()).squeeze(1)).sqrt().unsqueeze(1)
        known = qr(U.float() / norm)[0]

        def multiply(V: Tensor) -> Tensor:
            V = V - known @ (known.mT @ V)
            scaled = V / norm
            image = unfolding.multiply_transposed(values, unfolding.multiply(values, scaled))
            # The shift makes the operator positive, so that its singular vectors are the ones sought.
            image = (image - energy * scaled) / norm + V
            return image - known @ (known.mT @ image)

        leading = partial_svd(
            multiply,
            multiply,
            (size, size),
            count,
            generator=self.generator,
            dtype=values.dtype,
            device=U.device,
            tol=4e-3,
            max_iter=12 if len(values) < 500 * size else 4,  # Scarce entries leave a narrow gap.
        )
        return (norm * leading[0]).to(U.dtype)

    def padded(self, factors: Factors, ranks: Sequence[int], residual: Tensor | None = None) -> Factors:
        """The same tensor at larger `ranks`, with frames that also span the directions of the `residual`."""
        core, frames = factors[0].new_zeros(ranks), []
        core[tuple(map(slice, factors[0].shape))] = factors[0]
        for mode, (U, rank) in enumerate(zip(factors[1:], ranks, strict=True)):
            basis = qr(torch.cat([U, self._directions(mode, residual, U, rank - U.shape[1])], 1))[0]
            frames.append(torch.cat([U, basis[:, U.shape[1] :]], 1))
        return [core, *frames]

    def _stepped(self, factors: Factors) -> Factors:
        """The factors after an exact step along the gradient in the core."""
        (core, *frames), pull = factors, self.samples.pull_back(factors)[1][0]
        square = sum_of_squares(self.samples.sample([pull, *frames]))
        return [core - pull * (sum_of_squares(pull) / square if square > 0 else 0.0), *frames]

    def grown(self, factors: Factors, ranks: Sequence[int]) -> Factors:
        """A start at larger `ranks` that fits at least as well."""
        return self._stepped(self.padded(factors, ranks, self.samples.sample(factors) - self.samples.values))

    def spectral(self, space: Tucker) -> Factors:
        """The spectral start. At rank one a constant competes with it, as it needs far fewer entries."""
        values = self.samples.values
        empty = [values.new_zeros([0] * len(space.sizes)), *(values.new_zeros(size, 0) for size in space.sizes)]
        starts = [self.padded(empty, space.ranks, -values)]
        if max(space.ranks) == 1:
            starts.append([starts[0][0], *(values.new_full((size, 1), size**-0.5) for size in space.sizes)])
        return min(map(self._stepped, starts), key=self.samples.misfit)

    def random(self, space: Tucker) -> Factors:
        """Random frames, with a core of the values' size."""
        values = self.samples.values
        core, *frames = space.factors(space.random(self.generator, values.dtype, values.device))
        return [core * (values.norm() / self.samples.sample([core, *frames]).norm()), *frames]


def truncated(factors: Factors, most: Sequence[int] | None = None) -> Factors:
    """The higher-order SVD of any factors, in which each mode's components fall in size, with the `most` ranks."""
    ranks = factors[0].shape
    space = Tucker([len(U) for U in factors[1:]], feasible(most or ranks, ranks))
    return space.factors(space.from_factors(*factors))


def _leading(factors: Factors, ranks: Sequence[int]) -> Factors:
    return [factors[0][tuple(map(slice, ranks))], *(U[:, :rank] for U, rank in zip(factors[1:], ranks, strict=True))]


def pruned(factors: Factors, error: Callable[[Factors], float], negligible: float, slack: float) -> Factors:
    """The factors without each mode's weakest components, while `error` rises by `slack` at most or is `negligible`."""
    factors = truncated(factors)
    least, shrinking = error(factors), list(range(factors[0].ndim))
    while shrinking:
        mode, ranks = shrinking.pop(0), factors[0].shape
        if ranks[mode] > 1:
            fewer = _leading(factors, feasible([rank - (other == mode) for other, rank in enumerate(ranks)], ranks))
            if (trial := error(fewer)) <= max((1 + slack) * least, negligible):
                factors, least = fewer, min(least, trial)
                shrinking.append(mode)
    return factors


def without_spikes(samples: TensorSamples, factors: Factors, misfit: float) -> Factors | None:
    """The factors without weak components that the samples hardly see, or None if there are none.

    Ranks above the data's own leave room for spikes between the samples. These stall the descent, and survive it.
    They show by weighing far less in the samples than in the whole tensor.
    """
    factors = truncated(factors)
    core, tried = factors[0], {tuple(factors[0].shape)}
    spectra = [unfold(core, mode).norm(dim=1) for mode in range(core.ndim)]
    threshold = float(spectra[0][0])
    while (threshold := threshold / 2) ** 2 * samples.fraction > misfit > 0:
        ranks = feasible([max(int((s > threshold).sum()), 1) for s in spectra], core.shape)
        if ranks not in tried:
            tried.add(ranks)
            lean, dropped = _leading(factors, ranks), core.clone()
            dropped[tuple(map(slice, ranks))] = 0
            expected = samples.fraction * sum_of_squares(dropped)
            if 2 * misfit < expected and samples.misfit(lean) - misfit < expected / 2:
                return lean
    return None
