"""The plan of a distance completion: embed roughly, unfold, refine, and pin the anchors."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...data import held_out
from ...geometry import Euclidean
from ...linalg import dot, polar, svd
from ...objectives import DistanceLoss, FlatObjective, Pinned, gram_objective
from ...optim import METHODS, Best, Iterate, Method, Run, Status, Steps, When, search_ranks
from ._graph import DistanceGraph

_SPARE_DIMENSIONS = 2
_MAX_LIFTS = 4
_HELD_OUT, _LEAST_HELD_OUT = 0.1, 40
_GAIN = 0.02  # The share of the error that a lift or a further dimension must remove to count.
# A descent ends when one more step could gain less than this share of the loss.
_ROUGH, _FINE = 1e-4, 1e-12


class Layout(NamedTuple):
    points: Tensor
    loss: float
    status: Status


@dataclass
class DistancePlan:
    graph: DistanceGraph
    dim: int | None
    run: Run
    method: Method
    geometry: str
    tol: float
    generator: torch.Generator

    @cached_property
    def _sketch(self) -> Tensor:
        return self.graph.geodesic_map()

    def execute(self) -> Layout:
        loss, anchors = DistanceLoss(self.graph.edges), self.graph.anchors
        fit = self._embed(loss, self.dim) if self.dim else self._find_dimension(loss)
        if fit.status is not Status.CONVERGED:
            fit = self._refine("refinement", loss, fit.points, _FINE)
        if anchors is not None:
            # With the anchors at the origin, far-off coordinates cost the distances no digits.
            measured, points = DistanceLoss(self.graph.measured), self._placed(fit.points) - anchors.coordinates.mean(0)
            if measured.edges.sum_of_squares:
                objective = FlatObjective(Pinned(measured, anchors.positions), Euclidean(*points.shape))
                fit = self._descend("anchoring", objective, measured, points, _FINE)
                points = (fit.points + anchors.coordinates.mean(0)).index_copy(
                    0, anchors.positions, anchors.coordinates
                )
                return fit._replace(points=points)
        return fit._replace(points=self._placed(fit.points))

    def recover(self, state: Iterate) -> Layout:
        """The layout that an iterate of any phase stands for."""
        assert isinstance(state.objective, FlatObjective)
        Y = state.objective.factor(state.x)
        dim = self.dim or max(1, Y.shape[1] - _SPARE_DIMENSIONS * state.provisional)
        return Layout(self._placed(_principal_axes(Y)[:, :dim]), state.loss, Status.STOPPED)

    def _placed(self, Y: Tensor) -> Tensor:
        """The points moved rigidly onto the anchors or, without any, onto their principal axes."""
        if (anchors := self.graph.anchors) is None:
            return _principal_axes(Y)
        origin, Y = anchors.coordinates.mean(0), Y - Y[anchors.positions].mean(0)
        turned = Y @ polar(Y[anchors.positions].mT @ (anchors.coordinates - origin))
        return (turned + origin).index_copy(0, anchors.positions, anchors.coordinates)

    def _descend(
        self,
        phase: str,
        objective: FlatObjective,
        loss: DistanceLoss,
        Y: Tensor,
        flatness: float,
        limit: float = math.inf,
    ) -> Layout:
        def observe(current: Iterate) -> None:
            current.metrics["dim"], current.provisional = Y.shape[1], phase == "unfolding"

        rules = [
            When(lambda current: current.loss <= self.tol**2 * loss.edges.sum_of_squares),
            # The preconditioned slope is about what one more step could gain.
            When(lambda current: current.slope(current.ascent) <= flatness * current.loss, Status.NOISE_LEVEL),
            Steps(limit),
        ]
        self.run.phase = phase
        stage = self.run.descend(Iterate(objective, objective.point(Y)), self.method, rules, observe)
        return Layout(objective.factor(stage.kept.x), stage.kept.loss, stage.status)

    def _refine(self, phase: str, loss: DistanceLoss, Y: Tensor, flatness: float, limit: float = math.inf) -> Layout:
        if not loss.edges.sum_of_squares:
            return Layout(torch.zeros_like(Y), 0.0, Status.CONVERGED)
        return self._descend(phase, gram_objective(loss, self.geometry, *Y.shape), loss, Y, flatness, limit)

    def _widened(self, Y: Tensor, dim: int, size: float) -> Tensor:
        """The first `dim` columns of Y, or all with more of zeros, shaken by noise of this `size`."""
        noise = torch.randn(len(Y), dim, generator=self.generator, dtype=Y.dtype, device="cpu").to(Y.device)
        return torch.nn.functional.pad(Y, (0, dim - Y.shape[1])) + size * noise

    def _embed(self, loss: DistanceLoss, dim: int) -> Layout:
        """A rough fit in `dim` dimensions, from the sketch at its best scale."""
        start = self._widened(self._sketch, dim, 1e-3 * typical_length(loss))
        squared = loss.products(start, start)
        weighted = loss.edges.weighted(squared)
        if (overlap := float(dot(weighted, loss.edges.values))) > 0:
            start = start * math.sqrt(overlap / float(dot(weighted, squared)))
        return self._unfold(loss, start)

    def _unfold(self, loss: DistanceLoss, Y: Tensor) -> Layout:
        """A map can be stuck with a part folded over. With spare dimensions it unfolds, and is flattened again."""
        (n, dim), limit = Y.shape, 40 if self.method is METHODS["rtr"] else 150
        best = self._refine("embedding", loss, Y, _ROUGH, limit)
        for _ in range(_MAX_LIFTS):
            if best.status is Status.CONVERGED or not self.run.may_continue():
                break
            lifted = self._widened(best.points, min(dim + _SPARE_DIMENSIONS, n), 0.3 * typical_length(loss))
            unfolded = self._refine("unfolding", loss, lifted, 10 * _ROUGH, limit // 2).points
            trial = self._refine("embedding", loss, _principal_axes(unfolded)[:, :dim], _ROUGH, limit)
            gained, best = trial.loss < (1 - _GAIN) * best.loss, min(best, trial, key=lambda fit: fit.loss)
            if not gained:
                break
        return best

    def _find_dimension(self, loss: DistanceLoss) -> Layout:
        """Add dimensions until the fit is exact, or two in a row predict held-out distances no better.

        If there are too few distances to spare some, generalized cross-validation stands in for them.
        """
        edges, n = loss.edges, loss.edges.shape[0]
        held = held_out(edges.count, _HELD_OUT, self.generator, edges.values.device)
        spared = int(held.sum())
        validation = DistanceLoss(edges.select(held)) if spared >= _LEAST_HELD_OUT else None
        training = loss if validation is None else DistanceLoss(edges.select(~held))
        best: Best[Layout] = Best(gain=max(_GAIN, max(spared, _LEAST_HELD_OUT) ** -0.5))

        def is_exact(fit: Layout) -> bool:
            # Distances rounded to single precision are exact for this purpose.
            return fit.loss <= max(self.tol, 1e-6) ** 2 * edges.sum_of_squares

        def score(fit: Layout) -> float:
            dim = fit.points.shape[1]
            if is_exact(fit) and not best.waited:
                return -math.inf
            redundancy = edges.count - n * dim + dim * (dim + 1) // 2
            return (
                validation.value(fit.points) if validation else fit.loss / redundancy**2 if redundancy > 0 else math.inf
            )

        fit = search_ranks(
            self.run,
            self._embed(training, 1),
            lambda fit: self._embed(training, fit.points.shape[1] + 1),
            lambda fit: is_exact(fit) or fit.points.shape[1] == n,
            score,
            best,
            patience=2,
        )
        return fit if validation is None else self._unfold(loss, fit.points)


def _principal_axes(Y: Tensor) -> Tensor:
    U, s, _ = svd(Y - Y.mean(0))
    return U * s


def typical_length(loss: DistanceLoss) -> float:
    return (loss.edges.sum_of_squares / loss.edges.total_weight) ** 0.25
