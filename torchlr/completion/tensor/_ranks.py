"""Starting points and changes of multilinear rank. Nothing here forms the tensor."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ...geometry import Tucker
from ...linalg import floored, left_singular, multilinear, partial_svd, qr, unfold
from ...sparse import Entries, TensorSamples, distinct, sum_of_squares

# With fewer pairs of entries in a common fibre than this, per index, eigenvectors only point at single pairs.
_PAIRS_PER_INDEX = 5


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

    def normal(self, *shape: int) -> Tensor:
        like = self.samples.values
        return torch.randn(shape, generator=self.generator, dtype=like.dtype, device="cpu").to(like.device)

    def _directions(self, mode: int, residual: Tensor, U: Tensor, count: int) -> Tensor:
        """Leading eigenvectors outside U of the unfolding's Gram matrix.

        Sampling inflates that matrix's diagonal, so it is left out (Montanari and Sun 2018). Fibres and indices
        are scaled to about equal energy, lest the vectors gather on a few heavy ones.
        """
        size = len(U)
        if count == 0 or (numbered := self._unfoldings[mode]) is None or not residual.any():
            return self.normal(size, count)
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

    def _fitted(self, space: Tucker, core: Tensor, frames: list[Tensor], residual: Tensor) -> Tensor:
        """The point after an exact step along the gradient in the core."""
        pull = self.samples.pull_back([core, *frames], residual)[1][0]
        square = sum_of_squares(self.samples.sample([pull, *frames]))
        return space.pack(core - pull * (sum_of_squares(pull) / square if square > 0 else 0.0), *frames)

    def spectral(self, space: Tucker) -> Tensor:
        """The spectral start. At rank one a constant competes with it, as it needs far fewer entries."""
        values = self.samples.values
        empty = [values.new_zeros([0] * len(space.sizes)), *(values.new_zeros(size, 0) for size in space.sizes)]
        starts = [self._extended(empty, -values, space)]
        if max(space.ranks) == 1:
            frames = [values.new_full((size, 1), size**-0.5) for size in space.sizes]
            starts.append(self._fitted(space, values.new_zeros(space.ranks), frames, -values))
        return min(starts, key=lambda x: self.samples.misfit(space.factors(x)))

    def random(self, space: Tucker) -> Tensor:
        """Random frames, with a core of the values' size."""
        values = self.samples.values
        x = space.random(self.generator, values.dtype, values.device)
        return space.rescale(x, float(values.norm() / self.samples.sample(space.factors(x)).norm()))

    def grown(self, space: Tucker, x: Tensor, larger: Tucker) -> Tensor:
        """A start at the `larger` ranks that fits at least as well as `x`."""
        factors = space.factors(x)
        return self._extended(factors, self.samples.sample(factors) - self.samples.values, larger)

    def _extended(self, factors: Sequence[Tensor], residual: Tensor, larger: Tucker) -> Tensor:
        added = [
            self._directions(mode, residual, U, rank - U.shape[1])
            for mode, (U, rank) in enumerate(zip(factors[1:], larger.ranks, strict=True))
        ]
        core, *frames = padded(factors, added)
        return self._fitted(larger, core, frames, residual)


def padded(factors: Sequence[Tensor], added: Sequence[Tensor]) -> list[Tensor]:
    """The same tensor, with frames that also span the `added` columns."""
    core, *frames = factors
    wider = [
        torch.cat([U, qr(torch.cat([U, V], 1))[0][:, U.shape[1] :]], 1) for U, V in zip(frames, added, strict=True)
    ]
    padding = [side for V in reversed(added) for side in (0, V.shape[1])]
    return [torch.nn.functional.pad(core, padding), *wider]


class _Components:
    """A point in the singular bases of its core, where each mode's components fall in size."""

    def __init__(self, space: Tucker, x: Tensor) -> None:
        core, *frames = space.factors(x)
        bases, self.spectra = zip(*(left_singular(unfold(core, mode)) for mode in range(core.ndim)), strict=True)
        self.core, self.frames = (multilinear(core, [Q.mT for Q in bases]), list(map(torch.matmul, frames, bases)))

    def cut(self, ranks: Sequence[int]) -> list[Tensor]:
        frames = (U[:, :rank] for U, rank in zip(self.frames, ranks, strict=True))
        return [self.core[tuple(map(slice, ranks))], *frames]


def truncated(space: Tucker, x: Tensor, ranks: Sequence[int]) -> list[Tensor]:
    """The factors with only each mode's strongest components."""
    return _Components(space, x).cut(ranks)


def pruned(
    space: Tucker, x: Tensor, error: Callable[[Sequence[Tensor]], float], negligible: float, slack: float
) -> list[Tensor]:
    """The factors without each mode's weakest components, while `error` rises by `slack` at most or is `negligible`."""
    components, ranks = _Components(space, x), space.ranks
    least, shrinking = error(components.cut(ranks)), list(range(len(ranks)))
    while shrinking:
        mode = shrinking.pop(0)
        if ranks[mode] > 1:
            fewer = feasible([rank - (other == mode) for other, rank in enumerate(ranks)], space.sizes)
            if (trial := error(components.cut(fewer))) <= max((1 + slack) * least, negligible):
                ranks, least = fewer, min(least, trial)
                shrinking.append(mode)
    return components.cut(ranks)


def without_unseen(samples: TensorSamples, space: Tucker, x: Tensor, misfit: float) -> list[Tensor] | None:
    """The factors without weak components that the samples hardly see, or None if there are none.

    Ranks above the data's own leave room for spikes between the samples. These slow the descent to a crawl and
    survive it. They show by weighing far less in the samples than in the whole tensor.
    """
    components, tried = _Components(space, x), {space.ranks}
    threshold = float(components.spectra[0][0])
    while (threshold := threshold / 2) ** 2 * samples.fraction > misfit > 0:
        ranks = feasible([max(int((s > threshold).sum()), 1) for s in components.spectra], space.sizes)
        if ranks not in tried:
            tried.add(ranks)
            factors, dropped = components.cut(ranks), components.core.clone()
            dropped[tuple(map(slice, ranks))] = 0
            expected = samples.fraction * sum_of_squares(dropped)
            if 2 * misfit < expected and samples.misfit(factors) - misfit < expected / 2:
                return factors
    return None
