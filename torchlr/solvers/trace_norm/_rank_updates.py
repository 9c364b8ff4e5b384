"""Descent steps on F(X) + λ‖X‖_* that change the rank. Mishra 2014, proposition 5.4, for many ranks at once."""

import torch
from torch import Tensor

from ...linalg import pair_svd, thin_svd
from ...objectives import Loss
from ._certificate import Gradient, Triples

_MAX_HALVINGS = 60
_PROXIMAL_STEPS = 2


def grow(loss: Loss, lam: float, gradient: Gradient, directions: Triples) -> Gradient | None:
    """Move against singular `directions` of S⊥, each by its excess over λ. None if no step descends."""
    (U, s, V), excess = gradient.point, directions.s - lam
    descent, before = float(excess @ excess), gradient.objective(lam)
    curvature = loss._curvature(*gradient.point.pair(), directions.U * excess, directions.V)
    step = descent / curvature if curvature > 0 else (abs(before) or 1.0) / descent
    allowed = before + 100 * torch.finfo(s.dtype).eps * abs(before)
    for _ in range(_MAX_HALVINGS):
        left, right = torch.cat([U * s, directions.U * (-step * excess)], 1), torch.cat([V, directions.V], 1)
        trial = Gradient.at(loss, Triples(*pair_svd(left, right)))
        if trial.objective(lam) <= allowed - step * descent / 10:
            return trial
        step /= 2
    return None


def prune(loss: Loss, lam: float, gradient: Gradient) -> Gradient | None:
    """Remove components that are on their way to zero, which the polar geometry would never reach.

    If the objective still falls towards zero along each of them once they are gone, convexity makes the
    removal a descent step. Unlike a comparison of values, that test is not lost in rounding.
    """
    point = gradient.point
    slopes = gradient.core.diagonal() + lam
    order = (slopes / point.s).argsort(descending=True)
    shrinking, count, pruned = int((slopes > 0).sum()), 0, None
    while count < shrinking:
        count = min(max(2 * count, 1), shrinking)
        gone, kept = point.take(order[:count]), point.take(order[count:].sort().values)
        if ((gone.U * loss._at(*kept.pair()).multiply(gone.V)).sum(0) + lam < 0).any():
            break
        pruned = kept
    return None if pruned is None else Gradient.at(loss, pruned)


def shrink(
    loss: Loss, lam: float, left: Tensor, core: Tensor, right: Tensor, step: float
) -> tuple[Triples, Triples, float]:
    """Proximal gradient steps on the `core` of `left` `core` `right`ᵀ, for a quadratic F and orthonormal frames.

    Gives the new point, the triples of −S that fell short of λ, and a length for the next step. The `loss` may have
    less precision than the point.
    """
    U, V = left.to(loss._like), right.to(loss._like)
    for _ in range(_PROXIMAL_STEPS):
        G = U @ core.to(U)
        slope = (U.mT @ loss._at(G, V).multiply(V)).to(core)
        for _ in range(_MAX_HALVINGS):
            P, s, Q = thin_svd(core - step * slope)
            kept, pulls = (s - step * lam).clamp_min(0), s / step
            change = (P * kept) @ Q.mT - core
            length = float(change.norm()) or 1.0
            bend = step * loss._curvature(G, V, U @ (change / length).to(U), V)
            step /= max(bend, 0.5)  # Barzilai and Borwein's step, at most doubled.
            if bend < 2:  # Then the objective has fallen.
                core = core + change
                break
    rank, left, right = int((kept > 0).sum()), left @ P, right @ Q
    return Triples(left, kept, right).take(slice(rank)), Triples(left, pulls, right).take(slice(rank, None)), step
