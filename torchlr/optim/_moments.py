"""Adam's moments on any geometry: one second moment for each factor. After Bécigneul and Ganea 2019.

Every tensor here is a stack, with one point after another along its first axis.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..geometry import Embedded, Geometry, Grassmann, Orthogonal, Sphere, Stiefel, ThreeFactor, members
from ..linalg import dot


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
    """Each factor's squared length in a tangent vector, per entry, as (points, factors). The metric makes it the
    same for every representative."""
    parts = geometry.factors(geometry.lower(x, u) * u)
    return torch.stack([part.reshape(len(x), -1).mean(1) for part in parts], 1).clamp_min_(0)


def _per_point(numbers: Tensor, like: Tensor) -> Tensor:
    return numbers.view(-1, *[1] * (like.ndim - 1))


def _scaled(geometry: Geometry, u: Tensor, scales: Tensor) -> Tensor:
    parts = zip(geometry.factors(u), scales.unbind(1), strict=True)
    return geometry.pack(*(part * _per_point(scale, part) for part, scale in parts))


def carried(geometry: Geometry, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
    """Momentum carried to `y`, with each factor shortened to the `mean_squares` that it had before.

    Where the metric changes fast, carrying lengthens momentum, and the longer step changes the metric more.
    """
    moved = geometry.carry(x, y, u)
    if type(geometry) in (Sphere, Stiefel, Grassmann, Orthogonal):
        return moved  # A projection in a constant metric lengthens nothing.
    before, now = mean_squares(geometry, x, u), mean_squares(geometry, y, moved)
    return _scaled(geometry, moved, torch.where(now > before, (before / now).sqrt(), 1.0))


def stepped(geometry: Geometry, x: Tensor, u: Tensor) -> Tensor:
    """The retraction, with factors that follow on from those of `x`, so that averaging weights makes sense."""
    return geometry._aligned(x, geometry.retract(x, u))


def spreading_nan(step: Callable[[Tensor, Tensor], Tensor], x: Tensor, egrad: Tensor) -> Tensor:
    """`step(x, egrad)`, in which a point becomes NaN, as under torch's optimizers, if it or its gradient is not finite.

    A decomposition would raise for the whole stack instead, and only on the CPU can one look first without waiting.
    """
    if x.is_cpu and math.isfinite(dot(x, egrad)):
        return step(x, egrad)
    poison = (0 * x * egrad).reshape(len(x), -1).sum(1)
    return step(x.nan_to_num(0.0, 0.0, 0.0), egrad.nan_to_num(0.0, 0.0, 0.0)) + _per_point(poison, x)


def adaptive_step(geometry: Geometry, state: dict[str, Any], group: dict[str, Any], x: Tensor, egrad: Tensor) -> Tensor:
    """A stack of points after one step. The moments in `state` move there too."""
    lr, decay = float(group["lr"]), float(group["betas"][0])
    gradient = geometry.gradient(x, egrad)
    roots = root_mean_square(mean_squares(geometry, x, gradient), state, group)
    momentum = state["momentum"].lerp_(gradient, 1 - decay) if "momentum" in state else gradient * (1 - decay)
    scales = -lr / (1 - decay ** state["step"]) / roots
    if measures_the_matrix(members(geometry)[0]):
        scales = scales * stride(geometry.factors(x)[1])[:, 0]
    y = stepped(geometry, x, _scaled(geometry, momentum, scales)) if lr else x
    if shrinkage(group) != 1:
        y = geometry.rescale(y, shrinkage(group))
    state["momentum"] = carried(geometry, x, y, momentum)
    return y
