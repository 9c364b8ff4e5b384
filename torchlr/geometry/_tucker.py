"""X = C ×₁ U₁ ⋯ ×_d U_d with orthonormal factors, stored flat: the core C, then each factor.

Both metrics are ⟨u_C, v_C⟩ + Σ tr(u_k P_k v_kᵀ), where P_k is the Gram matrix of the core's k-th unfolding.

tuned      the quotient by rotations of the factors, retracted factor by factor      Kasai and Mishra 2016
embedded   tangent vectors have U_kᵀ u_k = 0, which makes this the Frobenius metric of the whole tensor;
           the retraction is the truncated HOSVD                  Kressner, Steinlechner and Vandereycken 2014
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .. import linalg
from .._checks import check_choice, check_integer, check_sizes
from ..linalg import left_singular, mode_product, mode_sum, multilinear, multilinear_velocity, qr, sym, to_double
from ._base import Geometry
from ._euclidean import Euclidean
from ._product import Flattened, remembered
from ._stiefel import Stiefel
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
class Tucker(Flattened):
    """Tensors of one `shape`, of any order, with multilinear rank `ranks`. `metric` is "tuned" or "embedded".

    `factors` gives (core, U₁, …, U_d). The tensor's shape is kept as `sizes`; `shape` is the flat point's.
    With the embedded metric, the cost must depend on the tensor alone.
    """

    sizes: tuple[int, ...]
    ranks: tuple[int, ...]
    metric: str
    _scaled = 0

    def __init__(self, shape: Sequence[int], ranks: Sequence[int] | int, metric: str = "tuned") -> None:
        object.__setattr__(self, "sizes", check_sizes(shape))
        object.__setattr__(self, "ranks", check_ranks(ranks, self.sizes))
        object.__setattr__(self, "metric", check_choice("metric", metric, ("tuned", "embedded")))

    def __repr__(self) -> str:
        return f"Tucker(shape={self.sizes}, ranks={self.ranks}, metric={self.metric!r})"

    @remembered
    def _parts(self) -> tuple[Geometry, ...]:
        return Euclidean(*self.ranks), *map(Stiefel, self.sizes, self.ranks)

    @property
    def dim(self) -> int:
        return self.shape[0] - sum(rank**2 for rank in self.ranks)

    def with_ranks(self, ranks: Sequence[int]) -> "Tucker":
        """The same geometry at another multilinear rank."""
        return Tucker(self.sizes, ranks, self.metric)

    def _unfold(self, core: Tensor, mode: int) -> Tensor:
        return linalg.unfold(core, mode, core.ndim - len(self.sizes))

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
        return self.pack(normal(*self.ranks), *(linalg.orthonormal(normal(*part.shape)) for part in self._parts[1:]))

    def _weighted(self, x: Tensor) -> list[WeightedFrame]:
        core, *frames = self.factors(x)
        wide, eps = to_double(core), torch.finfo(x.dtype).eps
        spectra = [left_singular(self._unfold(wide, mode)) for mode in range(len(frames))]
        return [WeightedFrame(U, Q, linalg.floored(s, eps) ** 2) for U, (Q, s) in zip(frames, spectra, strict=True)]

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
        pieces = zip(self._weighted(x), e_frames, strict=True)
        return self.pack(e_core, *(frame.gradient(e_U, self.metric == "tuned") for frame, e_U in pieces))

    def horizontal(self, x: Tensor, u: Tensor) -> Tensor:
        if self.metric == "embedded":
            return u
        # The nearest vertical vector solves d coupled Lyapunov equations. In the singular bases of the core each one
        # alone is diagonal, and Gauss–Seidel sweeps over them meet a condition number of at most d + 1.
        frames, (u_core, *u_frames) = self._weighted(x), self.factors(u)
        core, u_core = (multilinear(to_double(C), [f.Q.mT for f in frames]) for C in (self.factors(x)[0], u_core))
        turns = [frame.to_basis(linalg.gram(frame.U, u_U)) for frame, u_U in zip(frames, u_frames, strict=True)]
        spins, rounding = list(map(torch.zeros_like, turns)), 4 * torch.finfo(x.dtype).eps * self.norm(x, u)
        for _ in range(20 * len(frames)):
            squares = []
            for mode, frame in enumerate(frames):
                overlap = self._unfold(u_core, mode) @ self._unfold(core, mode).mT
                change = linalg.skew((turns[mode] - spins[mode]) * frame.p.unsqueeze(-2) - overlap) / frame.sums
                spins[mode], u_core = spins[mode] + change, u_core + mode_product(core, change, mode)
                squares.append((change.square() * frame.sums).sum((-2, -1)))
            if not (torch.stack(squares).sqrt() > rounding).any():
                break
        return u - self._turned(x, list(map(WeightedFrame.from_basis, frames, spins)))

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
            return self.pack(core, *map(linalg.polar_of_step, frames))
        (core, *frames), (u_core, *u_frames) = self.factors(x), self.factors(u)
        moved, spans = core + u_core, []
        for mode, (U, u_U) in enumerate(zip(frames, u_frames, strict=True)):
            moved = moved + mode_product(core, turn := U.mT @ u_U, mode)  # As in `tangent`.
            spans.append(torch.cat([U, linalg.add_product(u_U, U, turn, -1)], -1))
        # An unfolding of X + u is the span [U, u_U] times a few blocks. Only a span's Gram matrix matters, so its
        # triangular factor stands in for it. That has no derivative at a zero step, so autograd gets the span itself.
        bases, spans = ([], spans) if linalg.is_tracked(x, u) else map(list, zip(*map(qr, spans), strict=True))
        blocks, kept = [mode_product(core, span.chunk(2, -1)[1], mode) for mode, span in enumerate(spans)], []
        for mode, (span, rank) in enumerate(zip(spans, self.ranks, strict=True)):
            along_U = torch.cat([self._unfold(C, mode) for C in (moved, *blocks[:mode], *blocks[mode + 1 :])], -1)
            along_step = functional.pad(own := self._unfold(core, mode), (0, along_U.shape[-1] - own.shape[-1]))
            rows = torch.cat([along_U, along_step], -2)
            leading = left_singular(span @ rows) if bases else linalg.truncated_pair(span, rows.mT, rank)
            kept.append(leading[0][..., :rank])
        moving: list[Any] = [(P.mT @ span).chunk(2, -1) for P, span in zip(kept, spans, strict=True)]
        core = multilinear_velocity(core, moved, moving)[1]
        return self.pack(core, *(map(torch.matmul, bases, kept) if bases else kept))

    @property
    def _retracts_by_truncation(self) -> bool:
        return self.metric == "embedded"

    def _aligned(self, x: Tensor, y: Tensor) -> Tensor:
        if not self._retracts_by_truncation:
            return y
        core, *frames = self.factors(y)
        turns = [linalg.polar(new.mT @ old) for new, old in zip(frames, self.factors(x)[1:], strict=True)]
        return self.pack(multilinear(core, [turn.mT for turn in turns]), *map(torch.matmul, frames, turns))

    def _damped(self, x: Tensor, u: Tensor) -> Tensor:
        if not self._retracts_by_truncation:
            return u
        # A step that changes a slice of the core by more than its size gives the truncation other subspaces to keep.
        core, (u_core, *u_frames) = self.factors(x)[0], self.factors(u)
        return self.pack(multilinear(u_core, list(map(linalg.normalized, self._overlaps(core, core)))), *u_frames)

    def carry(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        if self.metric == "tuned":
            return self.tangent(y, u)
        # The projection of a tensor Z onto the tangent space at y is the gradient there of ⟨Z, ·⟩.
        (core, *frames), (target, *targets), (u_core, *u_frames) = map(self.factors, (x, y, u))
        moving = [(V.mT @ U, V.mT @ u_U) for V, U, u_U in zip(targets, frames, u_frames, strict=True)]
        pulls = []
        for mode, (U, u_U) in enumerate(zip(frames, u_frames, strict=True)):
            value, velocity = multilinear_velocity(core, u_core, moving, skip=mode)
            weights = self._unfold(target, mode).mT
            pulls.append(U @ (self._unfold(velocity, mode) @ weights) + u_U @ (self._unfold(value, mode) @ weights))
        middle = mode_product(velocity, moving[-1][0], mode) + mode_product(value, moving[-1][1], mode)
        return self.gradient(y, self.pack(middle, *pulls))
