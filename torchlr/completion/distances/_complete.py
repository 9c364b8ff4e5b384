"""Points from some of their distances. Meyer 2011, chapter 6; Mishra, Meyer and Sepulchre 2011."""

import math
import os
import warnings
from typing import Any

import torch

from ..._checks import check_choice, check_integer, check_number
from ...objectives import DistanceLoss
from ...optim import METHODS, Callbacks, Run, Status
from .._fitting import fitting
from ._graph import DistanceGraph
from ._model import DistanceModel
from ._plan import DistancePlan, typical_length
from ._rigidity import fixed_points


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
    callbacks: Callbacks = (),
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> DistanceModel:
    """Points whose squared distances fit those given, in least squares and in float64.

    Without anchors they are centred and on their principal axes, since distances fix nothing more. Gross outliers
    are given little weight, and `model.fixed` marks the points that the distances determine.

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
    with fitting(run := Run(max_iter, callbacks, log_dir, progress), graph.edges.values.device):
        plan = DistancePlan(graph, dim, run, method, geometry, tol, generator)
        points, _, status = run.conclude(plan.execute, plan.recover)
        measured, least = DistanceLoss(graph.measured), float(graph.measured.values.min())
        value, noise = measured.value(points), float(measured.residual(points).abs().median())
        # Noise can make a squared distance negative, but a marker such as −1 for "unknown" must not pass as that.
        if -least > max(1e-6 * typical_length(graph.measured.values) ** 2, 15 * noise):
            message = f"the squared distance {least:g} is too negative to be noise; leave unknown distances out"
            warnings.warn(message, stacklevel=2)
        residual = math.sqrt(value / (graph.measured.sum_of_squares or 1.0))
        fixed = fixed_points(graph, points.shape[1], generator)
        if not fixed.all():
            status = Status.UNDETERMINED
            warnings.warn(
                f"the distances do not fix {int((~fixed).sum())} of the {len(fixed)} points, such as "
                f"{graph.labels.all_ids()[~fixed.cpu().numpy()].tolist()[0]!r}: `model.fixed` marks the others",
                stacklevel=2,
            )
        return DistanceModel(points, points.shape[1], residual, run.result(status, value), graph.labels, fixed)
