"""Points from some of their distances. Meyer 2011, chapter 6; Mishra, Meyer and Sepulchre 2011."""

import math
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._checks import check_choice, check_integer, check_number
from ...geometry import Euclidean
from ...linalg import dot, polar
from ...objectives import DistanceLoss, FlatObjective, Pinned, gram_objective
from ...optim import METHODS, Iterate, Method, Run, Snapshot, Status
from ._graph import Anchors, DistanceGraph
from ._model import DistanceModel

_SPARE_DIMENSIONS = 2
_MAX_LIFTS = 4
_HELD_OUT = 0.1
_LEAST_HELD_OUT = 40
_GAIN = 0.02  # The share of the error that a lift or a further dimension must remove to count.
_ROUGH, _FINE = 1e-4, 1e-12
_ENDS_RUN = (Status.STOPPED, Status.INTERRUPTED, Status.EARLY_STOPPED)


def complete_distances(
    rows: Any,
    cols: Any,
    squared_distances: Any,
    dim: int | None = None,
    *,
    weights: Any = None,
    anchors: Any = None,
    geometry: str = "flat",
    optimizer: str = "rtr",
    tol: float = 1e-10,
    max_iter: int = 5000,
    seed: int = 0,
    callbacks: Iterable[Callable[[Snapshot], Any]] = (),
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> DistanceModel:
    """Points whose squared distances fit those given, in least squares and in float64.

    Without anchors they are centred and on their principal axes, since distances fix nothing more.

    Args:
        rows, cols: the two ends of each distance. Integers are positions from 0; other ids are labels.
        dim: by default that of the anchors, or else the least that predicts held-out distances best.
        anchors: (ids, coordinates), or a dict, of points that are known. They stay exactly there.
        geometry: "flat" or "polar".
        optimizer: "rtr", "rcg", "rlbfgs" or "rgd".
        tol: the relative residual that counts as exact.
        callbacks, log_dir, progress: see `optim.minimize`.
    """
    check_choice("geometry", geometry, ("flat", "polar"))
    method, tol = METHODS[check_choice("optimizer", optimizer, METHODS)], check_number("tol", tol)
    generator = torch.Generator().manual_seed(check_integer("seed", seed, 0))
    graph = DistanceGraph.read(rows, cols, squared_distances, weights, anchors)
    if graph.anchors is not None:
        if dim not in (None, given := graph.anchors.coordinates.shape[1]):
            raise ValueError(f"dim is {dim}, but the anchors have {given} coordinates")
        dim = given
    if dim is not None and check_integer("dim", dim) > graph.labels.size:
        raise ValueError(f"dim {dim} is impossible for {graph.labels.size} points")
    loss, measured = DistanceLoss(graph.edges), DistanceLoss(graph.measured)
    with Run(max_iter, callbacks, log_dir, progress) as run, torch.no_grad():
        search = _Search(run, method, geometry, tol, generator, graph.geodesic_map())
        fit = search.embed(loss, dim) if dim else search.find_dimension(loss)
        if fit.status is not Status.CONVERGED:
            fit = search.refine(loss, fit.points, _FINE)
        if graph.anchors is None:
            fit = fit._replace(points=_principal_axes(fit.points))
        else:
            fit = search.pin(measured, fit.points, graph.anchors)
        value = measured.value(fit.points)
        _warn_of_negatives(measured, fit.points)
        residual = math.sqrt(value / (graph.measured.sum_of_squares or 1.0))
        return DistanceModel(fit.points, fit.points.shape[1], residual, run.result(fit.status, value), graph.labels)


class _Fit(NamedTuple):
    points: Tensor
    loss: float
    status: Status


@dataclass
class _Search:
    """The stages of one run. Once a callback has ended it, each later stage returns its start."""

    run: Run
    method: Method
    geometry: str
    tol: float
    generator: torch.Generator
    sketch: Tensor
    ended: Status | None = None

    def _solve(
        self, objective: FlatObjective, loss: DistanceLoss, Y: Tensor, flatness: float, limit: int | None
    ) -> _Fit:
        exact = self.tol**2 * loss.edges.sum_of_squares

        def criterion(current: Iterate) -> Status | None:
            if current.loss <= exact:
                return Status.CONVERGED
            # The preconditioned slope is about what one more step could gain.
            return Status.NOISE_LEVEL if current.slope(current.ascent) <= flatness * current.loss else None

        def observe(current: Iterate) -> None:
            current.metrics["dim"] = Y.shape[1]

        if self.ended:
            return _Fit(Y, loss.value(Y), self.ended)
        final, status = self.run.solve(
            objective, objective.point(Y), self.method, criterion, max_iter=limit, observe=observe
        )
        if status in _ENDS_RUN or (status is Status.MAX_ITERATIONS and self.run.exhausted):
            self.ended = status
        return _Fit(objective.factor(final.x), final.loss, status)

    def refine(self, loss: DistanceLoss, Y: Tensor, flatness: float, limit: int | None = None) -> _Fit:
        if not loss.edges.sum_of_squares:
            return _Fit(torch.zeros_like(Y), 0.0, Status.CONVERGED)
        return self._solve(gram_objective(loss, self.geometry, *Y.shape), loss, Y, flatness, limit)

    def _widened(self, Y: Tensor, dim: int, size: float) -> Tensor:
        """The first `dim` columns of Y, or all with more of zeros, shaken by noise of this `size`."""
        noise = torch.randn(len(Y), dim, generator=self.generator, dtype=Y.dtype).to(Y.device)
        return torch.nn.functional.pad(Y, (0, dim - Y.shape[1])) + size * noise

    def embed(self, loss: DistanceLoss, dim: int) -> _Fit:
        """A rough fit in `dim` dimensions, from the sketch at its best scale."""
        start = self._widened(self.sketch, dim, 1e-3 * _typical_length(loss))
        squared = loss.products(start, start)
        weighted = loss.edges.weighted(squared)
        if (overlap := float(dot(weighted, loss.edges.values))) > 0:
            start = start * math.sqrt(overlap / float(dot(weighted, squared)))
        return self.unfold(loss, start)

    def unfold(self, loss: DistanceLoss, Y: Tensor) -> _Fit:
        """A map can be stuck with a part folded over. With spare dimensions it unfolds, and is flattened again."""
        (n, dim), limit = Y.shape, 40 if self.method is METHODS["rtr"] else 150
        best = self.refine(loss, Y, _ROUGH, limit)
        for _ in range(_MAX_LIFTS):
            if best.status is Status.CONVERGED or self.ended:
                break
            lifted = self._widened(best.points, min(dim + _SPARE_DIMENSIONS, n), 0.3 * _typical_length(loss))
            unfolded = self.refine(loss, lifted, 10 * _ROUGH, limit // 2).points
            trial = self.refine(loss, _principal_axes(unfolded)[:, :dim], _ROUGH, limit)
            gained, best = trial.loss < (1 - _GAIN) * best.loss, min(best, trial, key=lambda fit: fit.loss)
            if not gained:
                break
        return best

    def find_dimension(self, loss: DistanceLoss) -> _Fit:
        """Add dimensions until the fit is exact, or two in a row predict held-out distances no better.

        If there are too few distances to spare some, generalized cross-validation stands in for them.
        """
        edges, n = loss.edges, loss.edges.shape[0]
        held = (torch.rand(edges.count, generator=self.generator) < _HELD_OUT).to(edges.values.device)
        spared = int(held.sum())
        judge = DistanceLoss(edges.select(held)) if spared >= _LEAST_HELD_OUT else None
        training = loss if judge is None else DistanceLoss(edges.select(~held))
        needed = 1 - max(_GAIN, max(spared, _LEAST_HELD_OUT) ** -0.5)
        best, least = None, math.inf
        for dim in range(1, n + 1):
            fit, redundancy = self.embed(training, dim), edges.count - n * dim + dim * (dim + 1) // 2
            error = judge.value(fit.points) if judge else fit.loss / redundancy**2 if redundancy > 0 else math.inf
            # Distances rounded to single precision are exact for this purpose.
            exact = fit.loss <= max(self.tol, 1e-6) ** 2 * edges.sum_of_squares
            if best is None or error < needed * least or (exact and dim == best.points.shape[1] + 1):
                best, least = fit, error
            if exact or self.ended or dim >= best.points.shape[1] + 2:
                break
        assert best is not None
        return best if judge is None else self.unfold(loss, best.points)

    def pin(self, loss: DistanceLoss, Y: Tensor, anchors: Anchors) -> _Fit:
        """Move the map onto the anchors, and fit the other points with those held."""
        origin = anchors.coordinates.mean(0)
        known, Y = anchors.coordinates - origin, Y - Y[anchors.positions].mean(0)
        Y = (Y @ polar(Y[anchors.positions].mT @ known)).index_copy(0, anchors.positions, known)
        fit = _Fit(Y, 0.0, Status.CONVERGED)
        if loss.edges.sum_of_squares:
            fit = self._solve(FlatObjective(Pinned(loss, anchors.positions), Euclidean(*Y.shape)), loss, Y, _FINE, None)
        return fit._replace(points=(fit.points + origin).index_copy(0, anchors.positions, anchors.coordinates))


def _warn_of_negatives(loss: DistanceLoss, Y: Tensor) -> None:
    """Noise can make a squared distance negative, but a marker such as −1 for "unknown" must not pass as that."""
    least = float(loss.edges.values.min())
    if least < -1e-6 * _typical_length(loss) ** 2 and -least > 15 * float(loss.residual(Y).abs().median()):
        warnings.warn(
            f"the squared distance {least:g} is too negative to be noise; leave unknown distances out",
            stacklevel=3,
        )


def _principal_axes(Y: Tensor) -> Tensor:
    U, s, _ = torch.linalg.svd(Y - Y.mean(0), full_matrices=False)
    return U * s


def _typical_length(loss: DistanceLoss) -> float:
    return (loss.edges.sum_of_squares / loss.edges.total_weight) ** 0.25
