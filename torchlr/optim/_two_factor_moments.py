"""Adam's moments for W = G Hᵀ, in a form that does not depend on the choice of G and H.

Let U and V be orthonormal bases of the spans of G and H. The gradients ∇W V and ∇Wᵀ U follow from
autograd's by r x r algebra, and are the same for all factors of W, up to a rotation of their columns. Each
has a first moment, and a second moment that is the product of one number a row, as in Adafactor, and an
r x r covariance of the columns, as in LoRA-RITE. Both commute with that rotation.

The state of one point, with G's part before H's:

    momentum      (n + m, r)   the first moments
    mean_square   (n + m, 1)   the second moment of each row
    anisotropy    (2, r, r)    C − I, for the covariance C scaled to a mean eigenvalue of one
    bases         (2, r, r)    the matrices B with U = G B and V = H B
    maps          (2, r, r)    from a direction to the step of its factor, at lr = 1
    rate                       the lr at which the last two were renewed

Renewing takes decompositions, which would cost more than all the rest. So it waits while U and V stay
roughly orthonormal, and is done for all points at once.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..linalg import polar, to_double
from ._moments import root_mean_square, shrinkage, stride
from ._spans import identity_like, orthonormalizers, restraints
from ._state import Recombination

_State = dict[str, Any]

_RENEW_EVERY = 8


def two_factor_steps(
    heights: Sequence[int],
    points: Sequence[Tensor],
    egrads: Iterable[Tensor],
    states: Sequence[_State],
    group: _State,
    stored: torch.dtype,
) -> None:
    """Move `points`, whose G have `heights` rows, in place. They share a rank, device, step count and the
    dtype `stored` of their parameters."""
    lr, step = float(group["lr"]), states[0]["step"]
    for x, state in zip(points, states, strict=True):
        if "momentum" not in state:
            small = {name: x.new_zeros(2, x.shape[1], x.shape[1]) for name in ("anisotropy", "bases", "maps")}
            state.update(small, momentum=torch.zeros_like(x), rate=-1.0)
    factors = [x.tensor_split([n]) for x, n in zip(points, heights, strict=True)]
    grams = torch.stack([X.mT @ X for pair in factors for X in pair]).unflatten(0, (-1, 2))
    scheduled = step % _RENEW_EVERY == 0 or step in (2, 4)
    stale = _has_drifted(grams, _stacked(states, "bases"))
    due = [i for i, state in enumerate(states) if scheduled or stale[i] or lr > 2 * state["rate"]]
    due_heights, due_states = [heights[i] for i in due], [states[i] for i in due]
    if due:
        decomposed = orthonormalizers([X for i in due for X in factors[i]], grams[due].flatten(0, 1), stored)
        bases, spans = (stack.unflatten(0, (-1, 2)) for stack in decomposed)
        _renew_bases(due_heights, due_states, bases, spans)

    directions = [_direction(*each, group) for each in zip(heights, egrads, states, strict=True)]
    if due:
        _renew_maps(due_heights, due_states, bases, spans, lr)
    keep = math.sqrt(shrinkage(group))
    for pair, sides, state in zip(factors, directions, states, strict=True):
        for X, direction, to_step in zip(pair, sides, state["maps"], strict=True):
            X.addmm_(direction, to_step, beta=keep, alpha=-lr * (1 - float(group["betas"][0]) ** 2))


def _stacked(states: Sequence[_State], name: str) -> Tensor:
    return torch.stack([state[name] for state in states])


def _times(tall: Tensor, n: int, first: Tensor, second: Tensor) -> Tensor:
    product = tall.new_empty(tall.shape)
    torch.mm(tall[:n], first, out=product[:n])
    torch.mm(tall[n:], second, out=product[n:])
    return product


def _has_drifted(grams: Tensor, bases: Tensor) -> list[bool]:
    """For each point, whether an eigenvalue of UᵀU or VᵀV is off by a half or so, whoever moved the point."""
    errors = bases.mT @ grams @ bases - identity_like(grams)
    return [not size < 0.4 for size in torch.linalg.vector_norm(errors @ errors, dim=(1, 2, 3)).tolist()]


def _direction(n: int, egrad: Tensor, state: _State, group: _State) -> tuple[Tensor, ...]:
    """Add a gradient to the moments. Returns the directions of G and H with rows scaled, over 1 − β₁²."""
    (decay, slow_decay), step = map(float, group["betas"]), state["step"]
    basis_G, basis_H = state["bases"]
    gradient = _times(egrad, n, basis_H, basis_G)
    state["momentum"].lerp_(gradient, 1 - decay)
    squares = torch.linalg.vector_norm(gradient, dim=1, keepdim=True).square_().div_(gradient.shape[1])
    weights = root_mean_square(squares, state, group).reciprocal_()
    sides = gradient.mul_(weights).tensor_split([n])
    samples = torch.stack([side.mT @ side for side in sides])
    diagonals = samples.diagonal(dim1=1, dim2=2)
    samples /= diagonals.mean(1)[:, None, None]
    diagonals -= 1
    state["anisotropy"].lerp_(samples.nan_to_num_(0.0, 0.0, 0.0), (1 - slow_decay) / (1 - slow_decay**step))
    # Nesterov's look-ahead, by two steps: what the momentum would be if this gradient came twice more.
    gradient.addcmul_(state["momentum"], weights, value=decay**2 / (1 - decay**2) / (1 - decay**step))
    return sides


def _renew_bases(heights: Sequence[int], states: Sequence[_State], bases: Tensor, spans: Tensor) -> None:
    """Turn the moments by the rotation from the old bases to the new. Each side's are in the other's basis."""
    overlaps = (spans @ _stacked(states, "bases").to(spans)).mT.nan_to_num(0.0, 0.0, 0.0)
    turns = polar(overlaps).flip(1).to(states[0]["bases"].dtype)
    anisotropies = turns.mT @ _stacked(states, "anisotropy") @ turns
    for n, state, basis, turn, anisotropy in zip(heights, states, bases, turns, anisotropies, strict=True):
        state["momentum"].copy_(_times(state["momentum"], n, *turn))
        state["anisotropy"].copy_(anisotropy)
        state["bases"].copy_(basis)


def _renew_maps(heights: Sequence[int], states: Sequence[_State], bases: Tensor, spans: Tensor, lr: float) -> None:
    bases, identity = to_double(bases), to_double(identity_like(bases))
    values, vectors = torch.linalg.eigh(to_double(_stacked(states, "anisotropy")) + identity)
    # The damping bounds the step along a direction that the gradients have missed, as the first few may.
    roots = (values.clamp_min(0) + (1e-3 + 0.25 / states[0]["step"])).rsqrt()
    strides = stride(spans[:, :1] @ spans[:, 1:].mT)
    maps = (vectors * roots.unsqueeze(-2)) @ vectors.mT * strides
    # Momentum averages noise out, which leaves the entries of a direction at about a third of one.
    lengths = bases.new_tensor([lr * math.sqrt(n) / 3 for n in heights]).view(-1, 1, 1) * strides[:, 0]
    # H bears all the restraint, so that G lifts a small singular value in one step.
    share, _ = restraints(bases, lengths)
    maps[:, 1] = maps[:, 1] @ share @ share
    for state, own in zip(states, maps @ bases.flip(1).mT, strict=True):
        state["maps"].copy_(own)
        state["rate"] = lr


def recombine_moments(state: _State, change: Recombination) -> None:
    """Keep `state` true as the columns of the factors are recombined, perhaps into another number of them."""
    dtype, (old, new) = state["bases"].dtype, change.left.shape
    mixes = torch.stack([change.left, change.right])
    # What G's columns are multiplied by, H's are divided by, so the one undoes the other.
    bases, maps = mixes.flip(0).mT @ to_double(state["bases"]), to_double(state["maps"]) @ mixes
    if new != old:
        # The bases are cut down to what the factors still span, or padded with zeros.
        cuts = torch.linalg.qr(bases.mT).Q if new < old else identity_like(mixes)[:old].expand(2, -1, -1)
        bases, cuts = bases @ cuts, cuts.flip(0)
        state["momentum"] = Recombination(change.n, *cuts)(state["momentum"])
        state["anisotropy"] = (cuts.mT @ to_double(state["anisotropy"]) @ cuts).to(dtype)
        maps, state["rate"] = cuts.mT @ maps, -1.0
    state["bases"], state["maps"] = bases.to(dtype), maps.to(dtype)
