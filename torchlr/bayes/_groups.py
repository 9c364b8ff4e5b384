"""Separate groups of rows and columns: no entry links one to another, so nothing tells how their components relate."""

from dataclasses import replace

import torch
from torch import Tensor

from ..linalg import gram, pack, triangle, unpack
from ..sparse import Entries
from ._constants import MOST_RANK
from ._matrix_posterior import MatrixPosterior
from ._posterior import FactorPosterior, Prior


def separate_groups(entries: Entries, rank: int) -> list[list[Tensor]]:
    """The rows and columns of the pattern's largest connected parts, unless it is all one. A part with fewer entries
    than unknowns is left to the prior, which it shares with the others, and ends the list."""
    counts, groups = entries.row_sums(None).unsqueeze(1), list[list[Tensor]]()
    while counts.any() and (len(groups) + 1) * rank <= MOST_RANK:
        rows, reached = torch.zeros_like(counts).index_fill_(0, counts.argmax(), 1), 0
        while reached < (reached := int(rows.count_nonzero())):
            cols = entries.multiply_transposed(None, rows).sign_()
            rows = entries.multiply(None, cols).sign_()
            if not groups and rows.equal(counts.sign()):
                return []
        if (counts * rows).sum() < (reached + cols.sum()) * (rank + 1):
            break
        groups.append([rows[:, 0] > 0, cols[:, 0] > 0])
        counts = counts * (1 - rows)
    return groups


def separated(posterior: MatrixPosterior, entries: Entries) -> MatrixPosterior:
    """The same posterior within each group, with components of the group's own.

    Between two groups only the biases then predict, and the other group's components add their variance.
    """
    rank = posterior.rank
    if len(groups := separate_groups(entries, rank)) < 2:
        return posterior
    old, size, sides = posterior.with_covariances(entries).sides, len(groups) * rank + 1, list[FactorPosterior]()
    centres = [[side.means[members].mean(0) for side, members in zip(old, group, strict=True)] for group in groups]
    for axis, side in enumerate(old):
        # Rows or columns that belong to none of the groups go with the first.
        places = torch.stack([number * group[axis] for number, group in enumerate(groups)]).sum(0)
        means, covariances = (side.means.new_empty(len(places), width) for width in (size, triangle(size)))
        spreads = side.means.new_zeros(len(groups), size, size)
        for number, centre in enumerate(centres):
            members, own = (places == number).nonzero()[:, 0], slice(number * rank, (number + 1) * rank)
            # The factors are centred, and the biases take over what the centres stood for.
            M = side.means.new_zeros(side.means.shape[1], size)
            M[:rank, own].diagonal().fill_(1)
            M[:rank, -1], M[rank:, -1] = centre[1 - axis][:rank], 1
            part = side.take(members).transformed(M, centre[axis])
            part.means[:, -1] += (centre[0][:rank] @ centre[1][:rank] + (centre[0] + centre[1])[rank:].sum()) / 2
            assert part.covariances is not None
            means[members], covariances[members] = part.means, part.covariances
            spreads[number, own, own] = (gram(part.means) / len(members) + unpack(part.covariances.mean(0)))[own, own]
        spread = spreads.sum(0)
        if axis == 0:  # On one side alone, or the product of the two would count within a group too.
            # The centres and spreads of both groups are themselves estimates, on both sides.
            widening = 1 + 4 * len(groups) * (1 / len(old[0].means) + 1 / len(old[1].means))
            covariances += widening * pack(spread - spreads)[places]
        spread[-1, -1] = means[:, -1].var() + covariances[:, -1].mean()
        prior = Prior.plain(means.mean(0), spread, float(side.prior.noise), len(side.prior.slopes))
        sides.append(replace(side, means=means, covariances=covariances, prior=prior))
    return replace(posterior, rows=sides[0], cols=sides[1], biased=True)
