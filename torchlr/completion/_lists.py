"""Top-k lists, and how good they are."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._memory import chunks
from ..data import Labels
from ..linalg import running_sums, to_double
from ..sparse import Pattern

_BLOCK = 64


def top(table: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Each row's `topk`. The k best lie in the k blocks with the greatest maxima, which are far quicker to find."""
    (rows, width), blocks = table.shape, table.shape[1] // _BLOCK
    if blocks < 2 * k:
        return table.topk(min(k, width))
    best = table[:, : blocks * _BLOCK].unflatten(1, (blocks, _BLOCK)).amax(2).topk(k, sorted=False).indices
    within = (best.unsqueeze(2) * _BLOCK + torch.arange(_BLOCK, device=table.device)).flatten(1)
    columns = torch.cat([within, torch.arange(blocks * _BLOCK, width, device=table.device).expand(rows, -1)], 1)
    scores, places = table.gather(1, columns).topk(k)
    return scores, columns.gather(1, places)


def best_unseen(scores_of: Callable[[Tensor], Tensor], rows: Tensor, seen: Pattern, k: int) -> tuple[Tensor, Tensor]:
    """(scores, columns) of each row's `k` best columns that it has not `seen`. Where they run out, scores are −inf."""
    found = []
    for part in list(chunks(len(rows), seen.shape[1])) or [slice(0)]:
        table = scores_of(rows[part])
        table[seen.entries_of(rows[part])] = -torch.inf
        found.append(top(table, k))
    return torch.cat([scores for scores, _ in found]), torch.cat([columns for _, columns in found])


def with_ids(labels: Labels, scores: Tensor, columns: Tensor, shape: torch.Size | None = None) -> tuple[Any, Tensor]:
    """(ids, scores) for queries of this `shape`. A place that no column fills has the id −1, or None."""
    if shape is not None:
        scores, columns = (part.view(*shape, part.shape[-1]) for part in (scores, columns))
    ids, is_empty = labels.decode(columns), scores.isneginf()
    if isinstance(ids, Tensor):
        return ids.masked_fill(is_empty, -1), scores
    ids[is_empty.cpu().numpy()] = None
    return ids, scores


class Relevant(NamedTuple):
    """What some lists should hold: sorted `keys`, list × `width` + column, and how many items each list `wants`.
    An item that no list could hold has no key, but is wanted all the same."""

    keys: Tensor
    width: int
    wants: Tensor

    @classmethod
    def of(cls, lists: Tensor, columns: Tensor, width: int) -> "Relevant":
        """From distinct pairs, in which every list occurs and −1 stands for an unknown column."""
        return cls((lists * width + columns)[columns >= 0].sort().values, width, lists.bincount())

    def of_lists(self, part: slice) -> "Relevant":
        keys = self.keys - part.start * self.width
        return Relevant(
            keys[(keys >= 0) & (keys < (part.stop - part.start) * self.width)], self.width, self.wants[part]
        )

    def hits(self, scores: Tensor, columns: Tensor) -> Tensor:
        asked = torch.arange(len(columns), device=columns.device).unsqueeze(1) * self.width + columns
        is_key = torch.searchsorted(self.keys, asked, right=True) > torch.searchsorted(self.keys, asked)
        return to_double(is_key & (scores > -torch.inf))

    def ndcg(self, hits: Tensor, k: int) -> Tensor:
        """Each list's discounted cumulative gain, over the best that was possible."""
        discounts = (
            1 / torch.arange(2, min(k, max(self.width, int(self.wants.max()))) + 2, device="cpu").to(hits).log2()
        )
        return hits @ discounts[: hits.shape[1]] / running_sums(discounts)[self.wants.clamp_max(k) - 1]
