"""X = C ×₁ U₁ ⋯ ×_d U_d with orthonormal factors, stored flat: the core C, then each factor.

Both metrics are ⟨u_C, v_C⟩ + Σ tr(u_k P_k v_kᵀ), where P_k is the Gram matrix of the core's k-th unfolding.

tuned      the quotient by rotations of the factors, retracted factor by factor      Kasai and Mishra 2016
embedded   tangent vectors have U_kᵀ u_k = 0, which makes this the Frobenius metric of the whole tensor;
           the retraction is the truncated HOSVD                  Kressner, Steinlechner and Vandereycken 2014
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .._checks import check_choice, check_integer, check_sizes
from ..linalg import (
    conjugate_gradients,
    floored,
    gram,
    identity_like,
    is_tracked,
    left_singular,
    mode_product,
    mode_sum,
    multilinear,
    multilinear_velocity,
    orthonormal,
    polar,
    polar_of_step,
    qr,
    skew,
    sym,
    to_double,
    truncated_pair,
    unfold,
)
from ._base import Geometry
from ._weighted_frame import WeightedFrame


def check_ranks(ranks: Any, sizes: tuple[int, ...]) -> tuple[int, ...]:
    """A multilinear rank that some tensor of these sizes has. One integer stands for every mode."""
    ranks = ranks.tolist() if hasattr(ranks, "tolist") else ranks
    ranks = ranks if isinstance(ranks, tuple | list) else [ranks] * len(sizes)
    if len(ranks) != len(sizes):
        raise ValueError(f"ranks must have one entry for each of the {len(sizes)} modes, got {tuple(ranks)}")
    ranks = tuple(check_integer(f"the rank of mode {mode}", rank) for mode, rank in enumerate(ranks))
    for mode, (rank, size) in enumerate(zip(ranks, sizes, strict=True)):
        if rank > (most := min(size, math.prod(ranks) // rank)):
            limit = "that mode's size" if most == size else "the product of the other ranks"
            raise ValueError(f"ranks {ranks} are impossible: the rank of mode {mode} is {rank}, above {limit}, {most}")
    return ranks


@dataclass(frozen=True, init=False, repr=False)
class Tucker(Geometry):
    """Tensors of one `shape`, of any order, with multilinear rank `ranks`. `metric` is "tuned" or "embedded".

    `factors` gives (core, U₁, …, U_d). The tensor's shape is kept as `sizes`; `shape` is the flat point's.
    With the embedded metric, the cost must depend on the tensor alone.
    """

    sizes: tuple[int, ...]
    ranks: tuple[int, ...]
    metric: str

    def __init__(self, shape: Sequence[int], ranks: Sequence[int] | int, metric: str = "tuned") -> None:
        object.__setattr__(self, "sizes", check_sizes(shape))
        object.__setattr__(self, "ranks", check_ranks(ranks, self.sizes))
        object.__setattr__(self, "metric", check_choice("metric", metric, ("tuned", "embedded")))

    def __repr__(self) -> str:
        return f"Tucker(shape={self.sizes}, ranks={self.ranks}, metric={self.metric!r})"

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        return [self.ranks, *zip(self.sizes, self.ranks, strict=True)]

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum([math.prod(shape) for shape in self._shapes]),)

    @property
    def dim(self) -> int:
        return self.shape[0] - sum(rank**2 for rank in self.ranks)

    def with_ranks(self, ranks: Sequence[int]) -> "Tucker":
        """The same geometry at another multilinear rank."""
        return Tucker(self.sizes, ranks, self.metric)

    def factors(self, x: Tensor) -> tuple[Tensor, ...]:
        pieces = x.split_with_sizes([math.prod(shape) for shape in self._shapes], -1)
        return tuple(piece.unflatten(-1, shape) for piece, shape in zip(pieces, self._shapes, strict=True))

    def pack(self, *factors: Tensor) -> Tensor:
        self._check_factors(factors, self._shapes)
        return torch.cat([factor.flatten(factors[1].ndim - 2) for factor in factors], -1)

    def _unfold(self, core: Tensor, mode: int) -> Tensor:
        return unfold(core, mode, core.ndim - len(self.sizes))

    def _overlaps(self, A: Tensor, B: Tensor) -> list[Tensor]:
        """A₍ₖ₎ B₍ₖ₎ᵀ for every mode k."""
        return [self._unfold(A, mode) @ self._unfold(B, mode).mT for mode in range(len(self.sizes))]

    def dense(self, x: Tensor) -> Tensor:
        core, *frames = self.factors(x)
        return multilinear(core, frames).contiguous()

    def from_dense(self, X: Tensor) -> Tensor:
        """The truncated higher-order SVD of `X`, within √d of the nearest tensor of these ranks."""
        self._check_dense(X, *self.sizes)
        frames = [left_singular(self._unfold(X, mode))[0][..., :rank] for mode, rank in enumerate(self.ranks)]
        return self.pack(multilinear(X, [U.mT for U in frames]), *frames)

    def from_factors(self, core: Tensor, *factors: Tensor) -> Tensor:
        """`from_dense` of a Tucker tensor with any factors and at least these ranks, without forming it."""
        bases, triangles = zip(*map(qr, factors), strict=True)
        small = Tucker([basis.shape[-1] for basis in bases], self.ranks)
        core, *turns = small.factors(small.from_dense(multilinear(core, triangles)))
        return self.pack(core, *map(torch.matmul, bases, turns))

    def _random(self, normal: Callable[..., Tensor]) -> Tensor:
        return self.pack(normal(*self.ranks), *(orthonormal(normal(*shape)) for shape in self._shapes[1:]))

    def _satisfies(self, x: Tensor, tol: float) -> bool | Tensor:
        return all((U.mT @ U - identity_like(U)).abs().max() <= tol for U in self.factors(x)[1:])

    def rescale(self, x: Tensor, factor: float) -> Tensor:
        core, *frames = self.factors(x)
        return self.pack(core * factor, *frames)

    def _weighted(self, x: Tensor) -> list[WeightedFrame]:
        core, *frames = self.factors(x)
        wide, eps = to_double(core), torch.finfo(x.dtype).eps
        spectra = [left_singular(self._unfold(wide, mode)) for mode in range(len(frames))]
        return [WeightedFrame(U, Q, floored(s, eps) ** 2) for U, (Q, s) in zip(frames, spectra, strict=True)]

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        core, (u_core, *u_frames) = self.factors(x)[0], self.factors(u)
        return self.pack(u_core, *map(torch.matmul, u_frames, self._overlaps(core, core)))

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        (_, *frames), (u_core, *u_frames) = self.factors(x), self.factors(u)
        if self.metric == "tuned":
            return self.pack(u_core, *map(WeightedFrame.tangent, self._weighted(x), u_frames))
        # Turning a frame within its span is the same as changing the core: the tensor's velocity is kept.
        turns = [U.mT @ u_U for U, u_U in zip(frames, u_frames, strict=True)]
        return u - self._turned(x, turns)

    def _turned(self, x: Tensor, turns: Sequence[Tensor]) -> Tensor:
        """The velocity that changes each frame by U A, and the core so that the tensor stays as it is."""
        core, *frames = self.factors(x)
        return self.pack(-mode_sum(core, turns), *map(torch.matmul, frames, turns))

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        e_core, *e_frames = self.factors(egrad)
        gradient = WeightedFrame.gradient if self.metric == "tuned" else _gradient_outside
        return self.pack(e_core, *map(gradient, self._weighted(x), e_frames))

    def horizontal(self, x: Tensor, u: Tensor) -> Tensor:
        if self.metric == "embedded":
            return u
        # The nearest vertical vector solves d coupled Lyapunov equations. In the singular bases of the core
        # their diagonal is known, and dividing by it leaves a condition number of at most d + 1.
        frames, (u_core, *u_frames) = self._weighted(x), self.factors(u)
        core, u_core = (multilinear(to_double(C), [f.Q.mT for f in frames]) for C in (self.factors(x)[0], u_core))

        def joined(squares: Iterable[Tensor]) -> Tensor:
            """One column for each point of a stack."""
            return torch.cat([square.flatten(-2).movedim(-1, 0) for square in squares])

        def split(flat: Tensor) -> list[Tensor]:
            pieces = flat.movedim(0, -1).split_with_sizes([rank**2 for rank in self.ranks], -1)
            return [piece.unflatten(-1, (rank, rank)) for piece, rank in zip(pieces, self.ranks, strict=True)]

        def against_verticals(v_core: Tensor, turns: Sequence[Tensor]) -> Tensor:
            parts = zip(frames, turns, self._overlaps(v_core, core), strict=True)
            return joined(skew(turn * frame.p.unsqueeze(-2) - overlap) for frame, turn, overlap in parts)

        own = [f.Q.mT @ gram(f.U, u_U) @ f.Q for f, u_U in zip(frames, u_frames, strict=True)]
        diagonal = joined(frame.p.unsqueeze(-2) + frame.p.unsqueeze(-1) for frame in frames)
        spins = conjugate_gradients(
            lambda flat: against_verticals(-mode_sum(core, split(flat)), split(flat)),
            against_verticals(u_core, own),
            lambda flat: flat / diagonal,
            tol=torch.finfo(x.dtype).eps,
            max_iter=20 * len(frames),
        )
        assert spins is not None
        turns = [(f.Q @ spin @ f.Q.mT).to(x.dtype) for f, spin in zip(frames, split(spins), strict=True)]
        return u - self._turned(x, turns)

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        core, (u_core, *u_frames) = self.factors(x)[0], self.factors(u)
        g_core, *g_frames = self.factors(self.gradient(x, egrad))
        meetings = [u_U.mT @ g_U for u_U, g_U in zip(u_frames, g_frames, strict=True)]
        changes = self._overlaps(core, u_core)
        if self.metric == "embedded":
            # Straight lines of factors bend as the manifold does; only their tangential acceleration must go.
            return -self.pack(mode_sum(core, meetings), *map(torch.matmul, g_frames, changes))
        multipliers = map(WeightedFrame.multiplier, self._weighted(x), self.factors(egrad)[1:])
        parts = zip(u_frames, g_frames, self._overlaps(g_core, core), multipliers, changes, strict=True)
        return self.pack(
            -mode_sum(core, [sym(meeting) for meeting in meetings]),
            *(u_U @ (sym(pull) - held) - g_U @ sym(change) for u_U, g_U, pull, held, change in parts),
        )

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        if self.metric == "tuned":
            core, *frames = self.factors(x + u)
            return self.pack(core, *map(polar_of_step, frames))
        (core, *frames), (u_core, *u_frames) = self.factors(x), self.factors(self.tangent(x, u))
        # An unfolding of X + u is [U, u_U] times a few blocks. The other modes' steps enter those through their Gram
        # matrices alone, so a triangular factor stands in for each step, unless its derivative is wanted.
        steps = [u_U if is_tracked(u_U) else qr(u_U, "r")[1] for u_U in u_frames]
        blocks, kept = [mode_product(core, step, mode) for mode, step in enumerate(steps)], []
        for mode, (U, u_U) in enumerate(zip(frames, u_frames, strict=True)):
            along_U = torch.cat(
                [self._unfold(C, mode) for C in (core + u_core, *blocks[:mode], *blocks[mode + 1 :])], -1
            )
            along_step = functional.pad(own := self._unfold(core, mode), (0, along_U.shape[-1] - own.shape[-1]))
            kept.append(
                truncated_pair(torch.cat([U, u_U], -1), torch.cat([along_U, along_step], -2).mT, U.shape[-1])[0]
            )
        moving = [(P.mT @ U, P.mT @ u_U) for P, U, u_U in zip(kept, frames, u_frames, strict=True)]
        return self.pack(torch.add(*multilinear_velocity(core, u_core, moving)), *kept)

    @property
    def _retracts_by_truncation(self) -> bool:
        return self.metric == "embedded"

    def _aligned(self, x: Tensor, y: Tensor) -> Tensor:
        if not self._retracts_by_truncation:
            return y
        core, *frames = self.factors(y)
        turns = [polar(new.mT @ old) for new, old in zip(frames, self.factors(x)[1:], strict=True)]
        return self.pack(multilinear(core, [turn.mT for turn in turns]), *map(torch.matmul, frames, turns))

    def carry(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        if self.metric == "tuned":
            return self.tangent(y, u)
        # The projection of a tensor Z onto the tangent space at y is the gradient there of ⟨Z, ·⟩.
        (core, *frames), (target, *targets), (u_core, *u_frames) = map(self.factors, (x, y, u))
        moving = [(V.mT @ U, V.mT @ u_U) for V, U, u_U in zip(targets, frames, u_frames, strict=True)]
        pulls = []
        for mode, (U, u_U) in enumerate(zip(frames, u_frames, strict=True)):
            value, velocity = (self._unfold(C, mode) for C in multilinear_velocity(core, u_core, moving, skip=mode))
            pulls.append(U @ (velocity @ self._unfold(target, mode).mT) + u_U @ (value @ self._unfold(target, mode).mT))
        return self.gradient(y, self.pack(multilinear_velocity(core, u_core, moving)[1], *pulls))


def _gradient_outside(frame: WeightedFrame, egrad: Tensor) -> Tensor:
    """The part of the frame's gradient that leaves its span."""
    U = frame.U
    outside = frame.divided(egrad - U @ (U.mT @ egrad))
    # Dividing by small weights magnifies the rounding left along U, so remove that once more.
    return outside - U @ (U.mT @ outside)
