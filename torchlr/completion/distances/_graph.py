"""The graph of known distances: checking it, and a first map from its shortest paths."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data import Labels, Observations, as_ids, as_real
from ...linalg import to_double
from ...sparse import Entries

_LANDMARKS = 24
_ANCHOR_NEIGHBOURS = 32


@dataclass(frozen=True)
class Anchors:
    positions: Tensor
    coordinates: Tensor


@dataclass(frozen=True)
class DistanceGraph:
    """The `measured` edges, and the `edges` to which distances between anchors are added."""

    labels: Labels
    measured: Entries
    edges: Entries
    anchors: Anchors | None

    @classmethod
    def read(cls, rows: Any, cols: Any, squared: Any, weights: Any, anchors: Any) -> "DistanceGraph":
        labels, rows, cols = _positions(as_ids(rows, "rows"), as_ids(cols, "cols"))
        shape = labels.size, labels.size
        given = Observations(rows, cols, to_double(as_real(squared, "squared_distances")), shape, weights)
        if ((given.rows == given.cols) & (given.values.abs() > 1e-6 * given.values.abs().max())).any():
            raise ValueError("the distance from a point to itself must be zero")
        if given.values.sum() < 0:
            raise ValueError("squared_distances are negative on the whole; only noise may make a few so")
        weights = torch.ones_like(given.values) if given.weights is None else given.weights
        useful = (given.rows != given.cols) & (weights > 0)
        if not useful.any():
            raise ValueError("there is no distance between two different points")
        parts = [given.rows[useful].long(), given.cols[useful].long(), given.values[useful], weights[useful]]

        def entries(rows: Tensor, cols: Tensor, values: Tensor, weights: Tensor) -> Entries:
            return Entries.from_triples(rows, cols, values, shape, None if given.weights is None else weights)

        measured = edges = entries(*parts)
        if anchors is not None:
            anchors = _checked_anchors(anchors, labels, given.values)
            extra = _anchor_edges(anchors)
            added = *extra, parts[3].mean().expand(len(extra[0]))
            edges = entries(*map(torch.cat, zip(parts, added, strict=True)))
        graph = cls(labels, measured, edges, anchors)
        graph._check_connected()
        return graph

    def _adjacency(self, values: np.ndarray) -> Any:
        from scipy.sparse import csr_matrix

        pattern = self.edges.pattern
        return csr_matrix((values, pattern.columns.cpu().numpy(), pattern.pointers.cpu().numpy()), pattern.shape)

    def neighbours(self) -> Any:
        """A symmetric SciPy matrix with a one for each pair of points that an edge joins."""
        adjacency = self._adjacency(np.ones(len(self.edges.values)))
        return (adjacency + adjacency.T).sign()

    def _check_connected(self) -> None:
        from scipy.sparse.csgraph import connected_components

        count, part = connected_components(self._adjacency(np.ones(len(self.edges.values))), directed=False)
        if count > 1:
            largest = part == np.bincount(part).argmax()
            inside, outside = self.labels.all_ids()[[largest.argmax(), largest.argmin()]].tolist()
            raise ValueError(
                f"the distance graph is disconnected: it has {count} components, the largest with "
                f"{largest.sum()} of the {len(part)} points, and no chain of distances joins point {outside!r} "
                f"to point {inside!r}. Complete each component alone, or give each its anchors. "
                "Integer ids are positions from 0."
            )

    def geodesic_map(self) -> Tensor:
        """Coordinates by landmark scaling (de Silva and Tenenbaum 2004) of shortest paths, largest first."""
        from scipy.sparse.csgraph import dijkstra

        squared = self.edges.values.cpu().numpy()
        # Noise that makes a distance negative blurs all below that size, which must not become shortcuts.
        floor = max(-squared.min(), 1e-12 * squared.max())
        adjacency, paths, landmarks = self._adjacency(np.sqrt(np.maximum(squared, floor))), [], [0]
        for _ in range(min(_LANDMARKS, self.labels.size)):
            paths.append(dijkstra(adjacency, directed=False, indices=landmarks[-1]))
            landmarks.append(int(np.min(paths, 0).argmax()))
        to_landmarks = np.square(paths).T
        centred = to_landmarks - to_landmarks[landmarks[:-1]].mean(0)
        centred = (centred.mean(1, keepdims=True) - centred) / 2
        values, vectors = np.linalg.eigh(centred[landmarks[:-1]])
        kept = np.flatnonzero(values > 1e-9 * values[-1])[::-1]
        return torch.from_numpy(centred @ vectors[:, kept] / np.sqrt(values[kept])).to(self.edges.values)


def _positions(rows: np.ndarray, cols: np.ndarray) -> tuple[Labels, Any, Any]:
    if rows.ndim != 1 or rows.shape != cols.shape or not len(rows):
        raise ValueError(
            f"rows and cols must be non-empty lists of one length, got shapes {rows.shape} and {cols.shape}"
        )
    if (rows.dtype == object) != (cols.dtype == object):
        raise TypeError("rows and cols name the same points, so their ids must be of one kind")
    both = np.concatenate([rows, cols])
    if both.dtype != object:
        if both.max() >= 4 * len(both):
            raise ValueError(
                f"the distance graph is disconnected: integer ids are positions from 0, and {len(rows)} "
                f"distances cannot join {both.max() + 1} points. Give other ids as text."
            )
        return Labels(max(int(both.max()), 0) + 1), rows, cols
    labels, positions = Labels.factorize(both, "rows and cols")
    return labels, positions[: len(rows)], positions[len(rows) :]


def _checked_anchors(anchors: Any, labels: Labels, like: Tensor) -> Anchors:
    if isinstance(anchors, Mapping):
        anchors = list(anchors), [as_real(place, "anchors").tolist() for place in anchors.values()]
    if not isinstance(anchors, tuple | list) or len(anchors) != 2:
        raise TypeError("anchors must be a tuple (ids, coordinates), or a dict from id to coordinates")
    positions, coordinates = labels.encode(anchors[0], "anchors"), as_real(anchors[1], "anchors").to(like)
    if coordinates.ndim != 2 or positions.shape != coordinates.shape[:1] or not coordinates.numel():
        raise ValueError(
            f"anchors need one row of coordinates for each id, got shapes {tuple(positions.shape)} "
            f"and {tuple(coordinates.shape)}"
        )
    if (positions < 0).any() or len(positions.unique()) < len(positions):
        raise ValueError("the ids of anchors must be distinct, and occur in rows or cols")
    if not coordinates.isfinite().all():
        raise ValueError("the coordinates of anchors must be finite")
    return Anchors(positions.to(like.device), coordinates)


def _anchor_edges(anchors: Anchors) -> tuple[Tensor, Tensor, Tensor]:
    """Distances from each anchor to the next few, which make the anchors one rigid body."""
    count, device = len(anchors.positions), anchors.positions.device
    first = torch.arange(count, device=device).repeat_interleave(_ANCHOR_NEIGHBOURS)
    second = first + torch.arange(1, _ANCHOR_NEIGHBOURS + 1, device=device).repeat(count)
    first, second = first[second < count], second[second < count]
    squared = (anchors.coordinates[first] - anchors.coordinates[second]).square().sum(1)
    return anchors.positions[first], anchors.positions[second], squared
