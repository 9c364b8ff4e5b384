"""Adam's moments on any geometry: one second moment for each factor. After Bécigneul and Ganea 2019.

Every tensor here is a stack, with one point after another along its first axis.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.adamw import adamw

from .._checks import check_number
from ..geometry import Embedded, Geometry, Sphere, Stiefel, ThreeFactor, members
from ..linalg import dot, real_product
from ._stack import State, per_point


class Rates(NamedTuple):
    """The numbers that differ from step to step. A step that is replayed gets them as tensors."""

    lr: Any
    step: Any
    # What decoupled weight decay multiplies the represented matrix by.
    shrinkage: Any
    # Adam's corrections 1 − βᵗ, and the weight of the newest sample in the corrected second moment.
    first: Any
    second: Any
    newest: Any

    @classmethod
    def of(cls, group: State, step: int) -> "Rates":
        lr, (decay, slow_decay) = group["lr"], map(float, group["betas"])
        first, second = 1 - decay**step, 1 - slow_decay**step
        return cls(lr, step, max(1 - lr * group["weight_decay"], 0.0), first, second, (1 - slow_decay) / second)


def add_multiple(x: Tensor, u: Tensor, factor: float | Tensor) -> None:
    x.addcmul_(u, factor) if isinstance(factor, Tensor) else x.add_(u, alpha=factor)


def check_betas(betas: Any) -> None:
    if not hasattr(betas, "__len__") or len(betas) != 2:
        raise TypeError(f"betas must be two numbers, got {betas!r}")
    if any(check_number("betas", float(beta)) >= 1 for beta in betas):
        raise ValueError(f"betas must be below 1, got {betas}")


def adamw_update(xs: list[Tensor], gradients: list[Tensor], states: list[State], group: State) -> None:
    """torch's own AdamW, on plain parameters."""
    names = ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")[: 3 if group["amsgrad"] else 2]
    for x, state in zip(xs, states, strict=True):
        if not state:
            state["step"] = torch.zeros((), dtype=torch.float32, device=x.device if group["fused"] else "cpu")
            state.update({name: torch.zeros_like(x) for name in names})

    def every(name: str) -> list[Tensor]:
        return [state[name] for state in states]

    adamw(
        xs,
        [gradient if gradient.layout == torch.strided else gradient.to_dense() for gradient in gradients],
        every("exp_avg"),
        every("exp_avg_sq"),
        every("max_exp_avg_sq") if group["amsgrad"] else [],
        every("step"),
        has_complex=any(x.is_complex() for x in xs),
        beta1=group["betas"][0],
        beta2=group["betas"][1],
        **{name: group[name] for name in ("lr", "eps", "weight_decay", "amsgrad", "maximize", "foreach", "fused")},
    )


def saturated(egrad: Tensor) -> Tensor:
    """Each point's gradient, shortened if need be so that sums of its squares are far from overflowing."""
    limit = torch.finfo(egrad.dtype).max ** (1 / 3)
    if egrad.is_cpu and dot(egrad, egrad) < limit**2:  # There looking is cheaper than dividing by one.
        return egrad
    largest = torch.linalg.vector_norm(egrad.reshape(len(egrad), -1), torch.inf, dim=1)
    return egrad / per_point(largest.div_(limit).clamp_min_(1), egrad)


def root_mean_square(squares: Tensor, state: State, rates: Rates, group: State) -> Tensor:
    """Adam's denominator, after `squares` has joined the running mean in `state`."""
    if "mean_square" not in state:
        state["mean_square"] = torch.zeros_like(squares)
    mean = state["mean_square"].lerp_(squares, 1 - float(group["betas"][1]))
    if group["amsgrad"]:
        if "max_mean_square" not in state:
            state["max_mean_square"] = mean.clone()
        mean = state["max_mean_square"].clamp_min_(mean)
    root = (mean / rates.second).sqrt_().add_(group["eps"])
    return root.clamp_min_(torch.finfo(root.dtype).tiny ** 0.5)


def measures_the_matrix(geometry: Geometry) -> bool:
    """Whether points are U R Vᵀ, with a metric under which a step is about as long as the matrix's change."""
    return isinstance(geometry, Embedded) or (isinstance(geometry, ThreeFactor) and geometry.metric == "tuned")


def stride(core: Tensor) -> Tensor:
    """How far the matrix U `core` Vᵀ moves for a unit step, so that `lr` means what it does to AdamW.

    A step of one balanced factor is multiplied by the other, whose columns have length √σ. Below σ = 1 the
    stride stops shrinking, which lets a matrix leave zero.
    """
    return (1 + real_product(core).sum((-2, -1), keepdim=True) / core.shape[-1]) ** 0.25


def mean_squares(geometry: Geometry, x: Tensor, u: Tensor) -> Tensor:
    """Each factor's squared length in a tangent vector, per entry, as (points, factors). The metric makes it the
    same for every representative."""
    parts = geometry.factors(real_product(geometry.lower(x, u), u))
    return torch.stack([part.reshape(len(x), -1).mean(1) for part in parts], 1).clamp_min_(0)


def _scaled(geometry: Geometry, u: Tensor, scales: Tensor) -> Tensor:
    parts = zip(geometry.factors(u), scales.unbind(1), strict=True)
    return geometry.pack(*(part * per_point(scale, part) for part, scale in parts))


def carried(geometry: Geometry, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
    """Momentum carried to `y`, with each factor shortened to the `mean_squares` that it had before.

    Where the metric changes fast, carrying lengthens momentum, and the longer step changes the metric more.
    """
    moved = geometry.carry(x, y, u)
    if isinstance(geometry, Sphere | Stiefel):
        return moved  # A projection in a constant metric lengthens nothing.
    before, now = mean_squares(geometry, x, u), mean_squares(geometry, y, moved)
    return _scaled(geometry, moved, torch.where(now > before, (before / now).sqrt(), 1.0))


def stepped(geometry: Geometry, x: Tensor, u: Tensor) -> Tensor:
    """The retraction, with factors that follow on from those of `x`, so that averaging weights makes sense."""
    return geometry._aligned(x, geometry.retract(x, u))


def adaptive_step(geometry: Geometry, x: Tensor, egrad: Tensor, state: State, group: State) -> Tensor:
    """A stack of points after one step. The moments in `state` move there too."""
    rates, decay = Rates.of(group, state["step"]), float(group["betas"][0])
    gradient = geometry.gradient(x, egrad)
    roots = root_mean_square(mean_squares(geometry, x, gradient), state, rates, group)
    momentum = state["momentum"].lerp_(gradient, 1 - decay) if "momentum" in state else gradient * (1 - decay)
    scales = -rates.lr / rates.first / roots
    if measures_the_matrix(members(geometry)[0]):
        scales = scales * stride(geometry.factors(x)[1])[:, 0]
    y = stepped(geometry, x, _scaled(geometry, momentum, scales)) if rates.lr else x
    if rates.shrinkage != 1:
        y = geometry.rescale(y, rates.shrinkage)
    state["momentum"] = carried(geometry, x, y, momentum)
    return y
