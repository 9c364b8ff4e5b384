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

Here every tensor is a stack, with one point after another along an axis before these. Gradients and momentum
are worked on transposed, r x (n + m): arithmetic along the long axis is several times faster.

Renewing takes decompositions, which would cost more than all the rest. So it waits while U and V stay roughly
orthonormal. On the CPU a point is renewed as soon as they do not. Another device would have to be waited for to
learn that, so there such a point takes shorter steps until its turn comes.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..linalg import identity_like, inverse_root, polar, qr, real_product, side_grams, to_double
from ._moments import Rates, add_multiple, root_mean_square, saturated, stride
from ._spans import orthonormalizers, restraints
from ._stack import State
from ._state import Recombination

_Which = slice | Tensor

RENEW_EVERY = 8


def initial_moments(x: Tensor) -> State:
    count, _, rank = x.shape
    small = {name: x.new_zeros(count, 2, rank, rank) for name in ("anisotropy", "bases", "maps")}
    return {**small, "momentum": torch.zeros_like(x), "rate": x.real.new_full((count,), -1.0)}


def is_renewal(step: int) -> bool:
    return step % RENEW_EVERY == 0 or step in (1, 2, 4)


def renewing_step(n: int, x: Tensor, egrad: Tensor, state: State, group: State) -> None:
    """Move the points `x`, whose G have `n` rows, in place, and renew those that are due."""
    rates, factors = Rates.of(group, state["step"]), x.tensor_split([n], 1)
    grams = side_grams(x, x, n).transpose(0, 1)
    if (due := slice(None) if is_renewal(rates.step) else _due(grams, state, rates.lr)) is not None:
        renewed = orthonormalizers([X[due] for X in factors], grams[due], group["dtype"])
        _renew_bases(n, state, due, *renewed)
    directions = _directions(n, egrad, state["bases"], state, rates, group)
    if due is not None:
        _renew_maps(n, state, due, *renewed, rates.lr)
    _move(n, x, directions, state["maps"], rates, group)


def shortened_step(n: int, x: Tensor, egrad: Tensor, state: State, rates: Rates, group: State) -> None:
    """A step between renewals, for which the host need not wait."""
    bases, maps = _shortened(side_grams(x, x, n).transpose(0, 1), state, rates.lr)
    _move(n, x, _directions(n, egrad, bases, state, rates, group), maps, rates, group)


def _move(n: int, x: Tensor, directions: Sequence[Tensor], maps: Tensor, rates: Rates, group: State) -> None:
    if group["weight_decay"]:
        x.mul_(rates.shrinkage**0.5)
    for X, direction, to_step in zip(x.tensor_split([n], 1), directions, maps.unbind(1), strict=True):
        add_multiple(X, torch.bmm(to_step.mT, direction).mT, rates.lr * (float(group["betas"][0]) ** 2 - 1))


def _due(grams: Tensor, state: State, lr: float) -> _Which | None:
    """The points for which the rate has doubled, or an eigenvalue of UᵀU or VᵀV is off by a half or so."""
    errors = (state["bases"].mH @ (grams @ state["bases"])).sub_(identity_like(grams))
    drifts = torch.linalg.vector_norm(errors @ errors, dim=(1, 2, 3))
    due = (~((drifts < 0.4) & (2 * state["rate"] >= lr))).nonzero().squeeze(1)
    return None if len(due) == 0 else slice(None) if len(due) == len(grams) else due


def _shortened(grams: Tensor, state: State, lr: float) -> tuple[Tensor, Tensor]:
    """The bases and maps, divided by how far the longest columns of U and V have outgrown what `_due` allows."""
    squares = state["bases"].mH @ grams @ state["bases"]
    allowed = (1 + 0.4**0.5) ** 2 * grams.shape[-1] ** 0.5
    scales = torch.linalg.matrix_norm(squares @ squares, keepdim=True).div_(allowed).clamp_min_(1).pow_(-0.25)
    maps = state["maps"] * scales.flip(1)
    # H's restraint was made for the rate of that time.
    maps[:, 1].mul_((2 * state["rate"] / lr).nan_to_num_().clamp_(0, 1)[:, None, None])
    return state["bases"] * scales, maps


def _times(tall: Tensor, n: int, squares: Tensor) -> list[Tensor]:
    """G's part and H's, each times its own of the two `squares`, and transposed."""
    parts = zip(tall.mT.tensor_split([n], 2), squares.mT.unbind(1), strict=True)
    return [torch.bmm(square, side) for side, square in parts]


def _directions(n: int, egrad: Tensor, bases: Tensor, state: State, rates: Rates, group: State) -> Sequence[Tensor]:
    """Add a gradient to the moments. Returns the transposed directions of G and H with rows scaled, over 1 − β₁²."""
    decay = float(group["betas"][0])
    sides, momenta = _times(saturated(egrad), n, bases.flip(1)), state["momentum"].mT.tensor_split([n], 2)
    squares = torch.cat([real_product(side).sum(1) for side in sides], 1).div_(egrad.shape[2]).unsqueeze(2)
    weights = root_mean_square(squares, state, rates, group).reciprocal_().mT.tensor_split([n], 2)
    for side, momentum, weight in zip(sides, momenta, weights, strict=True):
        momentum.lerp_(side, 1 - decay)
        side.mul_(weight)
    samples = torch.stack([side.conj() @ side.mT for side in sides], 1)
    diagonals = samples.diagonal(dim1=2, dim2=3)
    samples /= diagonals.real.mean(2)[..., None, None]
    diagonals -= 1
    state["anisotropy"].lerp_(samples.nan_to_num_(0.0, 0.0, 0.0), rates.newest)
    # Nesterov's look-ahead, by two steps: what the momentum would be if this gradient came twice more.
    for side, momentum, weight in zip(sides, momenta, weights, strict=True):
        side.addcmul_(momentum, weight / rates.first, value=decay**2 / (1 - decay**2))
    return sides


def _renew_bases(n: int, state: State, due: _Which, bases: Tensor, spans: Tensor) -> None:
    """Turn the moments by the rotation from the old bases to the new. Each side's are in the other's basis."""
    dtype = state["bases"].dtype
    overlaps = (spans @ state["bases"][due].to(spans)).mH.nan_to_num(0.0, 0.0, 0.0)
    turns = polar(overlaps).flip(1).to(dtype)
    state["momentum"].mT[due] = torch.cat(_times(state["momentum"].mT[due].mT, n, turns), 2)
    state["anisotropy"][due] = turns.mH @ state["anisotropy"][due] @ turns
    state["bases"][due] = bases.to(dtype)


def _renew_maps(n: int, state: State, due: _Which, bases: Tensor, spans: Tensor, lr: float) -> None:
    bases, identity = to_double(bases), to_double(identity_like(bases))
    # The damping bounds the step along a direction that the gradients have missed, as the first few may.
    roots = inverse_root(to_double(state["anisotropy"][due]) + identity, 1e-3 + 0.25 / state["step"])
    strides = stride(spans[:, :1] @ spans[:, 1:].mH)
    maps = roots * strides
    # Momentum averages noise out, which leaves the entries of a direction at about a third of one.
    share, _ = restraints(bases, to_double(strides[:, 0]) * (lr * math.sqrt(n) / 3))
    # H bears all the restraint, so that G lifts a small singular value in one step.
    maps[:, 1] = maps[:, 1] @ share @ share
    state["maps"][due] = (maps @ bases.flip(1).mH).to(state["maps"].dtype)
    state["rate"][due] = lr


def recombine_moments(state: State, change: Recombination) -> State:
    """`state`, kept true as the columns of the factors are recombined, perhaps into another number of them."""
    dtype, (old, new) = state["bases"].dtype, change.left.shape[-2:]
    mixes = torch.stack([change.left, change.right], -3)
    # What G's columns are multiplied by, H's are divided by, so the one undoes the other.
    bases, maps = mixes.flip(-3).mH @ to_double(state["bases"]), to_double(state["maps"]) @ mixes
    if new != old:
        # The bases are cut down to what the factors still span, or padded with zeros.
        cuts = qr(bases.mH)[0] if new < old else identity_like(mixes)[:old].expand(2, -1, -1)
        bases, cuts = bases @ cuts, cuts.flip(0)
        state["momentum"] = Recombination(change.n, *cuts)(state["momentum"])
        state["anisotropy"] = (cuts.mH @ to_double(state["anisotropy"]) @ cuts).to(dtype)
        maps, state["rate"] = cuts.mH @ maps, -1.0
    return {**state, "bases": bases.to(dtype), "maps": maps.to(dtype)}
