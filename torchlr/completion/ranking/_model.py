"""`Recommender`: a fitted model that serves lists."""

import warnings
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._checks import check_integer
from ..._memory import chunks
from ...data import Labels, as_real, broadcast_pairs, check_finite
from ...io import Stored, migrated
from ...linalg import full_precision, positive_inverse, to_double
from ...optim import Result
from ...sparse import Entries, Pattern
from .._base import LabelledModel, describe_result, restore_result
from .._lists import best_unseen, with_ids
from ._cold_start import fold_in
from ._feedback import Feedback, read_feedback
from ._scores import About, Columns, Settings
from ._sweeps import shared_system
from ._trial import DEPTH


class Recommender(LabelledModel):
    """What `recommender` returns. Scores order a row's columns: they are neither ratings nor probabilities.

    Lists come as (ids, scores), best first. Integer ids come as a tensor and others as an array. A list that runs out
    of columns is padded with the score −inf and the id −1, or None. `candidates` are the only column ids that a list
    may hold, and `exclude` those that it may not.
    """

    _PARTS = "_G", "_columns", "_cells", "_labels", "_about", "result", "_system", "_directions"

    def __init__(
        self, G: Tensor, columns: Columns, cells: Entries, labels: tuple[Labels, Labels], about: About, result: Result
    ) -> None:
        self._G, self._columns, self._labels, self._about, self.result = G, columns, labels, about, result
        self._cells = Entries(cells.pattern, cells.values)

    @property
    def rank(self) -> int:
        return self._G.shape[1]

    @property
    def feedback(self) -> str:
        """How the values were read: as "ratings", "counts" or "clicks"."""
        return self._about.feedback.name

    @property
    def settings(self) -> dict[str, Any]:
        """What was chosen, as arguments of `recommender`. With them, the next fit needs no search."""
        return {"feedback": self.feedback, **self._about.settings._asdict()}

    def __repr__(self) -> str:
        return f"Recommender({self.shape[0]} x {self.shape[1]} {self.feedback}, rank {self.rank})"

    def summary(self) -> str:
        """What was read, chosen and reached, beside the most popular columns."""
        (n, m), held_out, result = self.shape, self._about.held_out, self.result
        chosen = ", ".join(f"{name} {value:g}" for name, value in self._about.settings._asdict().items())
        reached = f"{held_out[0]:.3f}, against {held_out[1]:.3f} for popularity" if held_out else "not measured"
        return (
            f"data: {self._cells.count} {self.feedback} in {n} rows and {m} columns\nsettings: {chosen}\n"
            f"plan: {', '.join(result.phases)}; {result.status.value} after {result.iterations} iterations\n"
            f"held-out NDCG@{DEPTH}: {reached}"
        )

    @property
    def _like(self) -> Tensor:
        return self._G

    def _rows(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Their factors and priors. A row that has no entries gets the columns' shares."""
        pointers = self._cells.pattern.pointers
        priors = torch.where((rows >= 0) & (pointers[rows + 1] > pointers[rows]), self._about.settings.prior, 1.0)
        return self._G[rows] * (rows >= 0).unsqueeze(1), priors.to(self._G).unsqueeze(1)

    def _row_factor(self, rows: Tensor) -> Tensor:
        G, priors = self._rows(rows)
        return torch.cat([G * self._columns.damping, priors], 1)

    def factors(self) -> tuple[Tensor, Tensor]:
        """(G, H) with the scores as G Hᵀ, for a vector index that searches by inner product."""
        return self._row_factor(torch.arange(self.shape[0], device=self._G.device)), self._columns.factor()

    def predict(self, rows: Any, cols: Any) -> Tensor:
        """The scores at these ids, which broadcast against each other. An unknown column scores 0."""
        rows, cols = broadcast_pairs(*self._positions(rows=rows, cols=cols))
        scores, flat_rows, flat_cols = self._G.new_empty(rows.numel()), rows.flatten(), cols.flatten()
        for part in chunks(len(scores), 4 * self.rank):
            scores[part] = (self._row_factor(flat_rows[part]) * self._columns.factor(flat_cols[part])).sum(1)
        return scores.view(rows.shape) * (cols >= 0)

    def _known_columns(self, ids: Any, name: str) -> Tensor:
        """The positions of column ids, with −1 for those that are unknown and will be passed over."""
        ids = list(ids) if isinstance(ids, set | frozenset) else ids
        places = self._labels[1].encode(ids, name).cpu()
        if name != "exclude" and (unknown := int((places.numpy() < 0).sum())):
            warnings.warn(f"unknown ids are passed over: {unknown} in {name}", stacklevel=3)
        return places.to(self._G.device)

    def _barred(self, candidates: Any, exclude: Any) -> Tensor:
        """The positions of the columns that no list may hold."""
        barred = [self._cells.pattern.pointers[:0]]
        for name, ids in (("candidates", candidates), ("exclude", exclude)):
            if ids is not None:
                if (places := self._known_columns(ids, name)).ndim > 1:
                    raise ValueError(f"{name} must be one list of ids, which serves all rows")
                barred.append(places[places >= 0])
                if name == "candidates":
                    barred[-1] = (barred[-1].bincount(minlength=self.shape[1]) == 0).nonzero().squeeze(1)
        return torch.cat(barred)

    def _lists(self, rows: Tensor, k: int, barred: Tensor) -> tuple[Tensor, Tensor]:
        def scores_of(part: Tensor) -> Tensor:
            return self._columns.scores(*self._rows(part)).index_fill_(1, barred, -torch.inf)

        with full_precision(self._G.device):
            return best_unseen(scores_of, rows, self._cells.pattern, k)

    def _list(self, scores: Tensor, seen: Tensor, k: int, candidates: Any, exclude: Any) -> tuple[Any, Tensor]:
        """One list. A server asks for these one at a time, and then each operation costs more than its arithmetic."""
        if candidates is not None or exclude is not None:
            seen = torch.cat([seen, self._barred(candidates, exclude)])
        return with_ids(self._labels[1], *scores.index_fill_(0, seen, -torch.inf).topk(min(k, len(scores))))

    def _list_for(self, g: Tensor, seen: Tensor, *options: Any) -> tuple[Any, Tensor]:
        return self._list(self._columns.own_scores(g, self._about.settings.prior if len(seen) else 1.0), seen, *options)

    def recommend(self, rows: Any, k: int = 10, candidates: Any = None, exclude: Any = None) -> tuple[Any, Tensor]:
        """The `k` best columns that each row has not seen. An unknown row gets the most popular ones."""
        (rows,), k = self._positions(rows=rows), check_integer("k", k)
        if not rows.ndim and (row := int(rows)) >= 0:
            first, last = self._cells.pattern.pointers[row : row + 2].tolist()
            return self._list_for(self._G[row], self._cells.pattern.columns[first:last].long(), k, candidates, exclude)
        return with_ids(self._labels[1], *self._lists(rows.flatten(), k, self._barred(candidates, exclude)), rows.shape)

    @cached_property
    def _system(self) -> tuple[Tensor, Tensor]:
        """The part of a row's system that all share, and its inverse."""
        system = shared_system(self._columns.H, self._about.ridge)
        return system, positive_inverse(system)

    def _solved(self, H: Tensor, targets: Tensor) -> Tensor:
        """The g of a row whose entries have these rows of H. A small basket goes by Woodbury's identity."""
        (system, inverse), confidence = self._system, self._about.settings.confidence
        if len(H) >= self.rank:
            return torch.linalg.solve_ex(torch.addmm(system, H.mT, H, alpha=confidence), targets @ H).result
        small = confidence * (images := H @ inverse) @ H.mT
        small.diagonal().add_(1)
        return torch.linalg.solve_ex(small, targets).result @ images

    def recommend_for(
        self, cols: Any, k: int = 10, candidates: Any = None, exclude: Any = None, *, values: Any = None
    ) -> tuple[Any, Tensor]:
        """The `k` best other columns for someone who chose `cols`, perhaps with ratings or counts as `values`.

        For columns of the fit, the list is the one that `fold_in` and `recommend` would give. The model is not copied.
        """
        k, places, (feedback, settings, *_) = check_integer("k", k), self._known_columns(cols, "cols"), self._about
        given = self._G.new_full(places.shape, feedback.plain) if values is None else as_real(values, "values")
        if places.ndim > 1 or given.shape != places.shape:
            shapes = f"{tuple(places.shape)} and {tuple(given.shape)}"
            raise ValueError(f"cols must be one list of ids, and values as long as it; got shapes {shapes}")
        check_finite(given := given.to(self._G).flatten(), "values")
        places, targets = feedback.basket(places.flatten(), given)
        with full_precision(self._G.device):
            weighted = (1 + settings.confidence) * targets * self._columns.weights[places]
            g = self._solved(to_double(self._columns.H[places]), to_double(weighted)).to(self._G)
        return self._list_for(g, places, k, candidates, exclude)

    @cached_property
    def _directions(self) -> tuple[Tensor, Tensor]:
        """The columns' `directions`; and what to add to cosines, −inf where a column has no direction."""
        rows = int(self._cells.row_sums(None).count_nonzero())
        found = self._columns.directions(rows, self._about.settings.popularity)
        return found, found.any(1).to(found).log()

    def similar(self, cols: Any, k: int = 10, candidates: Any = None, exclude: Any = None) -> tuple[Any, Tensor]:
        """The `k` other columns that are chosen by the most similar rows, for each of `cols`. Scores are cosines.

        What the fit leaves unexplained counts in a column's length, so rare columns have low cosines. A column that is
        unknown or was never chosen is like no other.
        """
        k, places, (directions, offsets) = check_integer("k", k), self._known_columns(cols, "cols"), self._directions
        if not places.ndim and (place := int(places)) >= 0 and not offsets[place]:
            cosines = torch.addmv(offsets, directions, directions[place], out=torch.empty_like(offsets))
            return self._list(cosines, places.view(1), k, candidates, exclude)
        allowed, m = offsets.index_fill(0, self._barred(candidates, exclude), -torch.inf), len(offsets)

        def cosines_of(part: Tensor) -> Tensor:
            own = offsets[part].masked_fill(part < 0, -torch.inf).unsqueeze(1)
            return torch.addmm(allowed, directions[part], directions.mT).add_(own)

        each = torch.arange(m + 1, device=offsets.device)
        with full_precision(offsets.device):
            found = best_unseen(cosines_of, places.flatten(), Pattern((m, m), each, each[:-1].int()), k)
        return with_ids(self._labels[1], *found, places.shape)

    def fold_in(self, data: Any, axis: str | None = None) -> "Recommender":
        """A new model that also knows `data`, without a new fit. This model is unchanged.

        Ids that are new become rows or columns, and entries of known rows join those that they have. Columns that had
        no entries in the fit learn from every call, and the others stay as they are. `axis` is as for
        `CompletionModel.fold_in`.
        """
        (observations, is_bare), feedback = read_feedback(data), self._about.feedback
        labels, entries = self._located(data, observations.to(self._G.device, self._G.dtype), axis, 8.0 * self.rank)
        entries = entries.with_values(entries.values * feedback.plain) if is_bare else entries
        cells = feedback.cells(self._cells.joined(entries))
        with full_precision(self._G.device):
            G, columns = fold_in(self._G, self._columns, cells, feedback.cells(entries), self._about)
        return Recommender(G, columns, cells, labels, self._about, self.result)._with_source(self._source)

    def _stored(self) -> Stored:
        (feedback, settings, ridge, held_out), cells, pattern = self._about, self._cells, self._cells.pattern
        arrays = {"rows.G": self._G, **{f"cols.{name}": array for name, array in self._columns._asdict().items()}}
        arrays |= {"seen.pointers": pattern.pointers, "seen.columns": pattern.columns, "seen.values": cells.values}
        ids = {"rows.ids": self._labels[0].ids, "cols.ids": self._labels[1].ids}
        description = {"feedback": feedback._asdict(), "settings": settings._asdict(), "ridge": ridge}
        description |= {"held_out": held_out, "result": describe_result(self.result)}
        return Stored("recommender", arrays | {name: own for name, own in ids.items() if own is not None}, description)

    @classmethod
    def _restored(cls, stored: Stored) -> "Recommender":
        arrays, said = stored.arrays, stored.description
        G, columns = arrays["rows.G"], Columns(*(arrays[f"cols.{name}"] for name in Columns._fields))
        labels = Labels(len(G), arrays.get("rows.ids")), Labels(len(columns.H), arrays.get("cols.ids"))
        pattern = Pattern((len(G), len(columns.H)), arrays["seen.pointers"], arrays["seen.columns"])
        pattern.check()
        held_out = said["held_out"] and tuple(said["held_out"])
        about = About(Feedback(**said["feedback"]), Settings(**said["settings"]), said["ridge"], held_out)
        return cls(G, columns, Entries(pattern, arrays["seen.values"]), labels, about, restore_result(stored))

    def __setstate__(self, state: dict[str, Any]) -> None:
        version, arrays, description = state.pop("_format")
        vars(self).update(state, **vars(self._restored(migrated(Stored("recommender", arrays, description), version))))
