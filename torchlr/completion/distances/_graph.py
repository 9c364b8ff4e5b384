"""The graph of known distances: checking it, and a first map from its shortest paths."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...data import Labels, Observations, as_ids, as_real
from ...linalg import to_double
from ...sparse import Entries

_LANDMARKS, _ANCHOR_NEIGHBOURS = 24, 32


class Anchors(NamedTuple):
    positions: Tensor
    coordinates: Tensor


class DistanceGraph(NamedTuple):
    """The `measured` edges; the `edges` to which those between anchors are added; and their `lengths` for SciPy."""

    labels: Labels
    measured: Entries
    edges: Entries
    lengths: Any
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
        edges = Entries.from_triples(given.rows, given.cols, given.values, shape, given.weights).without_weightless()
        measured = edges = edges.select(edges.pattern.rows() != edges.pattern.columns)
        if not measured.count:
            raise ValueError("there is no distance between two different points")
        if anchors is not None:
            anchors = _checked_anchors(anchors, labels, given.values)
            edges = measured.joined(_anchor_edges(anchors, measured))
        return cls(labels, measured, edges, _connected_lengths(edges, labels), anchors)

    def geodesic_map(self) -> Tensor:
        """Coordinates by landmark scaling (de Silva and Tenenbaum 2004) of shortest paths, largest first."""
        from scipy.sparse.csgraph import dijkstra

        paths, landmarks = [], [0]
        for _ in range(min(_LANDMARKS, self.labels.size)):
            paths.append(dijkstra(self.lengths, directed=False, indices=landmarks[-1]))
            landmarks.append(int(np.min(paths, 0).argmax()))
        to_landmarks = np.square(paths).T
        centred = to_landmarks - to_landmarks[landmarks[:-1]].mean(0)
        centred = (centred.mean(1, keepdims=True) - centred) / 2
        values, vectors = np.linalg.eigh(centred[landmarks[:-1]])
        kept = np.flatnonzero(values > 1e-9 * values[-1])[::-1]
        return torch.from_numpy(centred @ vectors[:, kept] / np.sqrt(values[kept])).to(self.edges.values)


def _connected_lengths(edges: Entries, labels: Labels) -> Any:
    from scipy.sparse import csgraph, csr_matrix

    pattern = edges.pattern
    squared, columns, pointers = (part.cpu().numpy() for part in (edges.values, pattern.columns, pattern.pointers))
    # Noise that makes a distance negative blurs all below that size, which must not become shortcuts.
    floor = max(-squared.min(), 1e-12 * squared.max()) or 1.0
    lengths = csr_matrix((np.sqrt(np.maximum(squared, floor)), columns, pointers), edges.shape)
    count, part = csgraph.connected_components(lengths, directed=False)
    if count > 1:
        largest = part == np.bincount(part).argmax()
        inside, outside = labels.all_ids()[[largest.argmax(), largest.argmin()]].tolist()
        raise ValueError(
            f"the distance graph is disconnected: it has {count} components, the largest with {largest.sum()} of "
            f"the {len(part)} points, and no path of distances joins point {outside!r} to point {inside!r}. "
            "Complete each component alone, or give each its anchors. Integer ids are positions from 0."
        )
    return lengths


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


def _anchor_edges(anchors: Anchors, measured: Entries) -> Entries:
    """Distances from each anchor to the next few, which make the anchors one rigid body. They have a usual weight."""
    (positions, coordinates), count = anchors, len(anchors.positions)
    first = torch.arange(count, device=positions.device).repeat_interleave(_ANCHOR_NEIGHBOURS)
    second = first + torch.arange(1, _ANCHOR_NEIGHBOURS + 1, device=positions.device).repeat(count)
    first, second = first[second < count], second[second < count]
    squared = (coordinates[first] - coordinates[second]).square().sum(1)
    weights = None if measured.weights is None else torch.full_like(squared, measured.mean_weight)
    return Entries.from_triples(positions[first], positions[second], squared, measured.shape, weights)
