"""Gross errors among the distances: whether a fit's residuals show any, and weights under which they hardly count."""

import math

from torch import Tensor

from ...objectives import DistanceLoss

# The standard deviation of Gaussian errors over their median size.
_SPREAD = 1.4826
# Cauchy weights that halve at so many deviations keep 95% of least squares' efficiency on Gaussian errors.
_HALF_WEIGHT = 2.385


def _sizes(loss: DistanceLoss, Y: Tensor) -> Tensor:
    residual = loss.residual(Y)
    return (loss.edges.weighted(residual) * residual).sqrt_()


def _stand_out(sizes: Tensor) -> Tensor:
    """Which errors are well beyond the largest of so many Gaussian ones."""
    return sizes > _SPREAD * sizes.nanmedian() * (1 + math.sqrt(2 * math.log(len(sizes))))


def has_heavy_tails(loss: DistanceLoss, Y: Tensor) -> bool:
    return bool(_stand_out(_sizes(loss, Y)).any())


def has_outliers(loss: DistanceLoss, Y: Tensor) -> bool:
    """Whether an error stands out also for its edge's length. Least squares would hide that, so `Y` is a robust fit."""
    sizes = _sizes(loss, Y)
    return bool((_stand_out(sizes) & _stand_out(sizes / loss.products(Y, Y).abs())).any())


def _trust(sizes: Tensor, typical: Tensor) -> Tensor:
    return 1 / (1 + (sizes / (_HALF_WEIGHT * _SPREAD * typical)).nan_to_num_(0.0).square_())


def robust_error(loss: DistanceLoss, Y: Tensor) -> float:
    """The sum of squares, with each at its Cauchy weight."""
    sizes = _sizes(loss, Y)
    return float(_trust(sizes, sizes.median()) @ sizes.square())


def reweighted(loss: DistanceLoss, Y: Tensor) -> DistanceLoss:
    """The least-squares problem that one step of a Cauchy fit from `Y` amounts to.

    Where most of a point's edges fit badly, the fault is the point's. So an error is also measured against the
    geometric mean of those at either end, and such a point keeps the edges that will pull it into place.
    """
    edges, sizes = loss.edges, _sizes(loss, Y)
    logs = sizes.log().nan_to_num_(neginf=-700.0)
    at_points = (edges.row_sums(logs) + edges.column_sums(logs)) / (edges.row_sums(None) + edges.column_sums(None))
    typical = edges.spread_out(0, at_points).maximum(edges.spread_out(1, at_points)).exp_().maximum(sizes.median())
    return DistanceLoss(edges.with_weights(edges.weighted(_trust(sizes, typical))), pinned=loss.pinned)
