"""The plan of a distance completion: embed roughly, unfold, refine, and pin the anchors.

If the residuals then show outliers, all is done again with iteratively reweighted least squares.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...data import held_out
from ...geometry import Euclidean
from ...linalg import polar, svd
from ...objectives import DistanceLoss, FlatObjective, gram_objective
from ...optim import METHODS, Best, Iterate, Method, Run, Status, Steps, When, search_ranks
from ._graph import DistanceGraph
from ._outliers import has_heavy_tails, has_outliers, reweighted, robust_error

_SPARE_DIMENSIONS, _MOST_LIFTS = 2, 4
_STEPS_BETWEEN_WEIGHTS = 2
_HELD_OUT, _LEAST_HELD_OUT = 0.1, 40
_GAIN = 0.02  # The share of the error that a lift or a further dimension must remove to count.
# A descent ends when one more step could gain less than this share of the loss.
_SEARCHING, _ROUGH, _FINE = 1e-2, 1e-4, 1e-12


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
    is_robust: bool = False

    def __post_init__(self) -> None:
        self._sketch, self._length = self.graph.geodesic_map(), typical_length(self.graph.edges.values)
        self._limit = 40 if self.method is METHODS["rtr"] else 150  # The most steps of a rough descent.

    def execute(self) -> Layout:
        loss, anchors = DistanceLoss(self.graph.edges), self.graph.anchors
        fit = self._fit(loss)
        if not self._is_exact(fit) and has_heavy_tails(loss, fit.points) and self.run.may_continue():
            self.is_robust = True
            self.is_robust = has_outliers(loss, self._descend("trial", loss, fit.points, _SEARCHING).points)
            fit = self._fit(loss) if self.is_robust and self.run.may_continue() else fit
        if anchors is None or not self.graph.measured.sum_of_squares:
            return fit._replace(points=self._placed(fit.points))
        # With the anchors at the origin, far-off coordinates cost the distances no digits.
        origin, pinned = anchors.coordinates.mean(0), DistanceLoss(self.graph.measured, pinned=anchors.positions)
        fit = self._descend("anchoring", pinned, self._placed(fit.points) - origin, _FINE)
        return fit._replace(points=(fit.points + origin).index_copy(0, anchors.positions, anchors.coordinates))

    def _fit(self, loss: DistanceLoss) -> Layout:
        fit = self._unfold(loss, self._start(loss, self.dim) if self.dim else self._find_dimension(loss))
        return fit if fit.status is Status.CONVERGED else self._descend("refinement", loss, fit.points, _FINE)

    def _is_exact(self, fit: Layout) -> bool:
        """Distances that were rounded to single precision are exact for any choice between fits."""
        return fit.loss <= max(self.tol, 1e-6) ** 2 * self._length**4 * self.graph.edges.total_weight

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

    def _descend(self, phase: str, loss: DistanceLoss, Y: Tensor, flatness: float, limit: float = math.inf) -> Layout:
        """A robust descent is weighted anew for as long as that lowers its loss."""
        if not loss.edges.sum_of_squares:
            return Layout(torch.zeros_like(Y), 0.0, Status.CONVERGED)

        def observe(current: Iterate) -> None:
            current.metrics["dim"], current.provisional = Y.shape[1], phase == "unfolding"

        self.run.phase, previous = f"robust {phase}" if self.is_robust else phase, math.inf
        while True:
            trusted = reweighted(loss, Y) if self.is_robust else loss
            objective = gram_objective(trusted, self.geometry, *Y.shape)
            if loss.pinned is not None:  # The points may not be rotated.
                objective = FlatObjective(trusted, Euclidean(*Y.shape))
            target = self.tol**2 * trusted.edges.sum_of_squares
            rules = [
                When(lambda current, target=target: current.loss <= target),  # type: ignore[misc]
                # The preconditioned slope is about what one more step could gain.
                When(lambda current: current.slope(current.ascent) <= flatness * current.loss, Status.NOISE_LEVEL),
                Steps(_STEPS_BETWEEN_WEIGHTS if self.is_robust else limit),
            ]
            stage = self.run.descend(Iterate(objective, objective.point(Y)), self.method, rules, observe)
            Y, reached = objective.factor(stage.kept.x), stage.kept.loss
            if not self.is_robust or self.run.halt is not None:
                return Layout(Y, reached, stage.status)
            if stage.status is Status.CONVERGED or reached > (1 - max(flatness, _ROUGH)) * previous:
                return Layout(Y, reached, Status.NOISE_LEVEL)  # The outliers' residuals remain.
            previous = reached

    def _widened(self, Y: Tensor, dim: int, size: float) -> Tensor:
        """The first `dim` columns of Y, or all with more of zeros, shaken by noise of this `size`."""
        noise = torch.randn(len(Y), dim, generator=self.generator, dtype=Y.dtype, device="cpu").to(Y.device)
        return torch.nn.functional.pad(Y, (0, dim - Y.shape[1])) + size * noise

    def _start(self, loss: DistanceLoss, dim: int) -> Tensor:
        """The sketch in `dim` dimensions, at the scale that gives the typical edge its length."""
        start = self._widened(self._sketch, dim, 1e-3 * self._length)
        return start * (self._length / (typical_length(loss.products(start, start)) or 1.0))

    def _unfold(self, loss: DistanceLoss, Y: Tensor) -> Layout:
        """A map can be stuck with a part folded over. With spare dimensions it unfolds, and is flattened again."""
        (n, dim), limit = Y.shape, self._limit
        best = self._descend("embedding", loss, Y, _ROUGH, limit)
        for _ in range(_MOST_LIFTS):
            if best.status is Status.CONVERGED or self._is_exact(best) or not self.run.may_continue():
                break
            lifted = self._widened(best.points, min(dim + _SPARE_DIMENSIONS, n), 0.3 * self._length)
            unfolded = self._descend("unfolding", loss, lifted, 10 * _ROUGH, limit // 2).points
            trial = self._descend("embedding", loss, _principal_axes(unfolded)[:, :dim], _ROUGH, limit)
            gained, best = trial.loss < (1 - _GAIN) * best.loss, min(best, trial, key=lambda fit: fit.loss)
            if not gained:
                break
        return best

    def _find_dimension(self, loss: DistanceLoss) -> Tensor:
        """Add dimensions until the fit is exact, or two in a row predict held-out distances no better.

        If there are too few distances to spare some, generalized cross-validation stands in for them.
        """
        edges, n = loss.edges, loss.edges.shape[0]
        held = held_out(edges.count, _HELD_OUT, self.generator, edges.values.device)
        spared = int(held.sum())
        validation = DistanceLoss(edges.select(held)) if spared >= _LEAST_HELD_OUT else None
        training = loss if validation is None else DistanceLoss(edges.select(~held))
        best: Best[Layout] = Best(gain=max(_GAIN, max(spared, _LEAST_HELD_OUT) ** -0.5))
        misfit = robust_error if self.is_robust else DistanceLoss.value

        def fit_from(Y: Tensor) -> Layout:
            return self._descend("dimension search", training, Y, _SEARCHING, self._limit // 2)

        def grown(fit: Layout) -> Layout:
            wider = fit_from(self._start(training, fit.points.shape[1] + 1))
            flattened = _principal_axes(wider.points)[:, :-1]
            # If the fit is better even without its new dimension, that has only served to open a fold.
            return fit_from(flattened) if misfit(training, flattened) < misfit(training, fit.points) / 2 else wider

        def error(fit: Layout) -> float:
            if validation is not None:
                return misfit(validation, fit.points)
            dim = fit.points.shape[1]
            redundancy = edges.count - n * dim + dim * (dim + 1) // 2
            return fit.loss / redundancy**2 if redundancy > 0 else math.inf

        return search_ranks(
            self.run,
            fit_from(self._start(training, 1)),
            grown,
            lambda fit: self._is_exact(fit) or fit.points.shape[1] == n,
            lambda fit: -math.inf if self._is_exact(fit) and not best.waited else error(fit),
            best,
            patience=2,
        ).points


def _principal_axes(Y: Tensor) -> Tensor:
    U, s, _ = svd(Y - Y.mean(0))
    return U * s


def typical_length(squared: Tensor) -> float:
    """The median of the edges' lengths that are not zero, which no outlier moves."""
    return float(squared.abs().where(squared != 0, torch.nan).nanmedian().nan_to_num(0.0)) ** 0.5
