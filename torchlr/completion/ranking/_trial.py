"""The internal hold-out, and the choice on it of all the settings that need no new fit."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._memory import chunks
from ...linalg import add_at, reciprocal, to_double
from ...sparse import Entries
from .._lists import Relevant, top
from ._feedback import Feedback
from ._scores import Readout, Settings, Targets, damping_of
from ._sweeps import Factors

# The share of a judged row's entries that is hidden. More would favour the settings of a sparser matrix.
_HIDDEN = 0.1
# So many rows are judged, or more if that ranks no more than so many cells.
_ROWS, _CELLS = 1000, 6_000_000
# Lists are judged to this depth, which favours the same settings as 10 does, with less noise.
DEPTH = 20
# The regularization, in levels of the noise. Rich data wants about 1 and scarce data far more, so no default is safe.
_REGULARIZATIONS = [2.0**power for power in range(-1, 8)]
# The prior, over the damping of the strongest component. At the top, lists are those of popularity.
PRIORS = [0.03 * 2**power for power in range(15)]
# The first stands unless the hold-out shows another to be better.
POPULARITIES = -0.1, -0.25, 0.0, 0.15
# The rank is halved while that surely costs less than this share of the score.
_AFFORDABLE = 0.002


class HoldOut(NamedTuple):
    """The cells that are left for `training`, and the `rows` that have something `relevant` hidden."""

    training: Entries
    rows: Tensor
    relevant: Relevant

    @classmethod
    def of(cls, cells: Entries, feedback: Feedback, generator: torch.Generator) -> "HoldOut | None":
        """None if there is too little data to compare anything."""
        (_, m), device = cells.shape, cells.values.device
        eligible, most = (cells.row_sums(None) > 1).nonzero().squeeze(1), max(_ROWS, _CELLS // m)
        order = torch.randperm(len(eligible), generator=generator, device="cpu")
        # A row with few entries seldom has one hidden, so more rows are drawn than may be needed.
        judged = eligible[order[: round(most / _HIDDEN)].to(device)]
        owners, places = cells.pattern.places_of(judged)
        is_hidden = (torch.rand(len(places), generator=generator, device="cpu") < _HIDDEN).to(device)
        counted = is_hidden & feedback.is_relevant(cells.values[places])
        if len(spare := owners[counted].unique()[most:]):
            is_hidden, counted = (mask & (owners < spare[0]) for mask in (is_hidden, counted))
        kept = torch.ones_like(cells.values, dtype=torch.bool).index_fill_(0, places[is_hidden], False)
        members, lists = owners[counted].unique(return_inverse=True)
        if len(members) < 2 or feedback.is_dislike(cells.values[kept]).all():
            return None
        relevant = Relevant.of(lists, cells.pattern.columns[places[counted]].long(), m)
        return cls(cells.select(kept), judged[members], relevant)


def ndcg(table: Tensor, relevant: Relevant) -> Tensor:
    return relevant.ndcg(relevant.hits(*top(table, DEPTH)), DEPTH)


def spherical(table: Tensor, relevant: Relevant) -> Tensor:
    """The pseudo-spherical score: Σ (sⱼ / ‖s‖₃)² over the hidden columns, for the positive scores s of all unseen ones,
    and over the most that it can be.

    On average it is highest where scores are proportional to the true chances. The powers favour the top of a list, as
    NDCG does, but every hidden entry counts, and not just the few hits.
    """
    (keys, width, wants), table = relevant, table.clamp_min_(0)
    squares = add_at(table.new_zeros(len(table)), keys // width, table.flatten()[keys].square())
    return to_double(squares * reciprocal(table.pow_(3).sum(1) ** (2 / 3))) / wants ** (1 / 3)


def sure_gain(new: Tensor, old: Tensor) -> Tensor:
    """The mean gain over the same rows, which run along the last axis, less two standard errors."""
    return (new - old).mean(-1) - 2 * (new - old).std(-1) / math.sqrt(new.shape[-1])


def rounded(setting: float) -> float:
    return float(f"{setting:.2g}")


def likely_best(ladder: Sequence[float], gains: Tensor) -> float:
    """The geometric mean of the rungs, each weighted by the Gaussian likelihood that it is as good as the best. That
    alone is often the best by luck."""
    shortfalls = gains[gains.mean(1).argmax()] - gains
    exponents = -(shortfalls.mean(1) ** 2 / shortfalls.var(1)).nan_to_num() * gains.shape[1] / 2
    return rounded(math.prod(map(pow, ladder, exponents.softmax(0).tolist())))


class Trial:
    """Judges settings for the `factors` of one fit to the training `targets`. Gains are the judged rows' scores.

    The regularization and the prior matter most where hits are too few for NDCG to tell their rungs apart, so they go
    by the spherical score.
    """

    def __init__(self, hold_out: HoldOut, targets: Targets, factors: Factors, confidence: float) -> None:
        self._hold_out, self._factors, self._sweeps = hold_out, factors, targets.sweeps
        self._readout = Readout(factors.H, targets.weights, targets.cells, self._sweeps.ridge(confidence), confidence)
        self._G = factors.G[hold_out.rows] / targets.row_weights[hold_out.rows, None]
        # The columns of a pool are multiples of one another, so one product serves them all.
        self._H = self._sweeps.pools.gathered(factors.H, 1)

    def _strongest(self, settings: Settings) -> float:
        damping = damping_of(self._factors, settings)
        return max(float(damping[0]), torch.finfo(damping.dtype).tiny ** 0.5)

    def gains(self, measure: Callable[[Tensor, Relevant], Tensor], *rivals: Settings) -> Tensor:
        """(rivals, rows). The `rivals` differ in popularity or prior alone, so one product of factors serves all."""
        (training, rows, relevant), rank = self._hold_out, rivals[0].rank
        damping = damping_of(self._factors, rivals[0])
        scales = {power: self._readout.columns(damping, power).scales for power in {own.popularity for own in rivals}}
        # A high regularization makes all scores so small that their cubes would underflow.
        unit = self._strongest(rivals[0]) + min(own.prior for own in rivals)
        gains = to_double(damping.new_empty(len(rivals), len(rows)))
        for part in chunks(len(rows), relevant.width):
            products = (self._G[part] * (damping / unit))[:, :rank] @ self._H[:, :rank].mT
            products, seen = self._sweeps.pools.spread_across(products), training.pattern.entries_of(rows[part])
            table, wanted = torch.empty_like(products), relevant.of_lists(part)
            for own, found in zip(rivals, gains, strict=True):
                torch.addcmul(own.prior / unit * self._readout.shares, products, scales[own.popularity], out=table)
                table[seen] = -torch.inf
                found[part] = measure(table, wanted)
        if self._sweeps.entries.shared:  # Processes that share a fit must choose alike, so the first decides.
            torch.distributed.broadcast(gains, 0)
        return gains

    def with_regularization(self, settings: Settings, noise: float, prior: float | None) -> Settings:
        """With the given `prior`, or else the least one. The climb ends at a rung that is surely worse than a lower."""
        ladder, gains = [], []
        for level in _REGULARIZATIONS:
            ladder.append(rounded(level * noise))
            own = settings._replace(regularization=ladder[-1])
            own = own._replace(prior=PRIORS[0] * self._strongest(own) if prior is None else prior)
            gains.append(self.gains(spherical, own))
            if (sure_gain(torch.cat(gains), gains[-1]) > 0).any():
                break
        return settings._replace(regularization=likely_best(ladder, torch.cat(gains)))

    def with_prior(self, settings: Settings) -> Settings:
        ladder = [rung * self._strongest(settings) for rung in PRIORS]
        gains = self.gains(spherical, *(settings._replace(prior=rung) for rung in ladder))
        return settings._replace(prior=likely_best(ladder, gains))

    def with_popularity(self, settings: Settings, powers: Sequence[float]) -> tuple[Settings, Tensor]:
        """The settings with the best of these `powers`, and their NDCG. The present one has a sure gain of zero."""
        rivals = [settings._replace(popularity=power) for power in dict.fromkeys([settings.popularity, *powers])]
        gains = self.gains(ndcg, *rivals)
        return rivals[best := int(sure_gain(gains, gains[0]).argmax())], gains[best]

    def with_halved_rank(self, settings: Settings, whole: Tensor) -> tuple[Settings, Tensor]:
        """The settings at the least rank whose NDCG is nearly that of the `whole` rank, and that NDCG."""
        kept = settings, whole
        while (settings := settings._replace(rank=settings.rank // 2)).rank:
            (gains,) = self.gains(ndcg, settings)
            if sure_gain(gains, whole) <= -_AFFORDABLE * whole.mean():
                break
            kept = settings, gains
        return kept
