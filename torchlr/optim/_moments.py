"""Adam's moments on any geometry: one second moment for each factor. After Bécigneul and Ganea 2019."""

from typing import Any

import torch
from torch import Tensor

from ..geometry import Embedded, Geometry, ThreeFactor


def root_mean_square(squares: Tensor, state: dict[str, Any], group: dict[str, Any]) -> Tensor:
    """Adam's denominator, after `squares` has joined the running mean in `state`."""
    decay = float(group["betas"][1])
    if "mean_square" not in state:
        state["mean_square"] = torch.zeros_like(squares)
    mean = state["mean_square"].lerp_(squares, 1 - decay)
    if group["amsgrad"]:
        mean = state["max_mean_square"] = torch.maximum(state.get("max_mean_square", mean), mean)
    root = (mean / (1 - decay ** state["step"])).sqrt_().add_(group["eps"])
    return root.clamp_min_(torch.finfo(root.dtype).tiny ** 0.5)


def measures_the_matrix(geometry: Geometry) -> bool:
    """Whether points are U R Vᵀ, with a metric under which a step is about as long as the matrix's change."""
    return isinstance(geometry, Embedded) or (isinstance(geometry, ThreeFactor) and geometry.metric == "tuned")


def stride(core: Tensor) -> Tensor:
    """How far the matrix U `core` Vᵀ moves for a unit step, so that `lr` means what it does to AdamW.

    A step of one balanced factor is multiplied by the other, whose columns have length √σ. Below σ = 1 the
    stride stops shrinking, which lets a matrix leave zero.
    """
    return (1 + core.square().sum((-2, -1), keepdim=True) / core.shape[-1]) ** 0.25


def shrinkage(group: dict[str, Any]) -> float:
    """What decoupled weight decay multiplies the represented matrix by."""
    return max(1 - float(group["lr"]) * group["weight_decay"], 0.0)


def mean_squares(geometry: Geometry, x: Tensor, u: Tensor) -> Tensor:
    """Each factor's squared length in a tangent vector, per entry. The metric makes it the same for every
    representative."""
    return torch.stack([part.mean() for part in geometry.factors(geometry.lower(x, u) * u)]).clamp_min(0)


def _scaled(geometry: Geometry, u: Tensor, scales: Tensor) -> Tensor:
    return geometry.pack(*(part * scale for part, scale in zip(geometry.factors(u), scales, strict=True)))


def no_longer_than(geometry: Geometry, y: Tensor, u: Tensor, limits: Tensor) -> Tensor:
    """A vector carried to `y`, with each factor shortened to the `mean_squares` that it had before.

    Where the metric changes fast, carrying lengthens momentum, and the longer step changes the metric more.
    """
    now = mean_squares(geometry, y, u)
    return _scaled(geometry, u, torch.where(now > limits, (limits / now).sqrt(), 1.0))


def adaptive_step(geometry: Geometry, x: Tensor, egrad: Tensor, state: dict[str, Any], group: dict[str, Any]) -> Tensor:
    """The point after one step. The moments in `state` move there too."""
    if not (x.isfinite().all() and egrad.isfinite().all()):
        return torch.full_like(x, torch.nan)  # As under AdamW; a retraction's SVD would raise instead.
    lr, decay = float(group["lr"]), float(group["betas"][0])
    gradient = geometry.gradient(x, egrad)
    roots = root_mean_square(mean_squares(geometry, x, gradient), state, group)
    momentum = state.get("momentum", torch.zeros_like(x)).lerp(gradient, 1 - decay)
    step = _scaled(geometry, momentum, roots.reciprocal())
    if measures_the_matrix(geometry):
        step = step * stride(geometry.factors(x)[1])
    y = geometry.retract(x, step * (-lr / (1 - decay ** state["step"]))) if lr else x
    if shrinkage(group) != 1:
        y = geometry.rescale(y, shrinkage(group))
    carried = geometry.carry(x, y, momentum)
    state["momentum"] = no_longer_than(geometry, y, carried, mean_squares(geometry, x, momentum))
    return y
