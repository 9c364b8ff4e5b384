"""Dense algebra on tall factors and on the small r x r matrices that they give rise to."""

import functools
import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from ._decompositions import can_rotate, eigh, svd, thin_qr, thin_svd
from ._derivatives import hermitian_function, is_tracked, with_derivatives
from ._devices import to_double

_NEARLY_ORTHONORMAL = 0.75
# A large matrix is widened a piece at a time, so that the copy stays small.
_WIDENED_NUMBERS = 1 << 20


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype in which to compute with values stored as `dtype`: float32 or better."""
    return dtype if dtype in (torch.float32, torch.float64) else torch.promote_types(dtype, torch.float32)


def cast(A: Tensor, dtype: torch.dtype) -> Tensor:
    """`A.to(dtype)`, without the microseconds that `to` takes to find that it has nothing to do."""
    return A if A.dtype == dtype else A.to(dtype)


def sym(A: Tensor) -> Tensor:
    return (A + A.mH) / 2


def skew(A: Tensor) -> Tensor:
    return (A - A.mH) / 2


def add_product(C: Tensor, A: Tensor, B: Tensor, alpha: float = 1) -> Tensor:
    """C + alpha A B. For single small matrices, the number of operations is all that counts."""
    return torch.addmm(C, A, B, alpha=alpha) if C.ndim == A.ndim == B.ndim == 2 else torch.add(C, A @ B, alpha=alpha)


def dot(A: Tensor, B: Tensor) -> Tensor:
    """The Frobenius inner product. It is real, as the derivative of a loss along a complex direction is."""
    return torch.vdot(A.flatten(), B.flatten()).real if A.is_complex() else torch.dot(A.flatten(), B.flatten())


def real_product(A: Tensor, B: Tensor | None = None) -> Tensor:
    """The terms that `dot` sums: Re(ā b) for each entry, or |a|² without B."""
    if A.is_complex():
        return (A.conj() * (A if B is None else B)).real
    return A.square() if B is None else A * B


def real_coordinates(A: Tensor) -> Tensor:
    """All entries in one real vector, a complex one as two. `view(A.dtype)` undoes that."""
    return (torch.view_as_real(A.resolve_conj()) if A.is_complex() else A).flatten()


def squared_norm(A: Tensor) -> Tensor:
    """The sum of all squares, in double precision."""
    return dot(A := to_double(A), A)


def on_columns(function: Callable[[Tensor], Tensor], A: Tensor) -> Tensor:
    """A linear `function` of the columns of one matrix, applied to those of every matrix in a stack."""
    if A.ndim == 2:
        return function(A)
    columns = A.movedim(-2, 0)
    return function(columns.flatten(1)).reshape(columns.shape).movedim(0, -2)


def gram(A: Tensor, B: Tensor | None = None) -> Tensor:
    """AᵀB (AᵀA without B), in double precision."""
    rows = _WIDENED_NUMBERS // max(A.shape[-1], 1)
    if A.dtype != torch.float64 and A.shape[-2] > rows > 0:
        pieces = A.split(rows, -2)
        return functools.reduce(
            torch.add, map(gram, pieces, itertools.repeat(None) if B is None else B.split(rows, -2))
        )
    A = to_double(A)
    return A.mH @ (A if B is None else to_double(B))


def floored(values: Tensor, relative: float | None = None, zero: float = 1.0) -> Tensor:
    """A spectrum that is safe to divide by: at least `relative` (by default, rounding) times its largest
    value, or `zero` throughout if nothing in it is positive."""
    floor = values.detach().amax(-1, keepdim=True) * (torch.finfo(values.dtype).eps if relative is None else relative)
    return torch.maximum(values, torch.where(floor > 0, floor, zero))


def positive_eigh(A: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues, floored above zero, and eigenvectors of a positive semidefinite matrix."""
    values, vectors = eigh(to_double(A))
    return floored(values), vectors


def spectral_function(A: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """`function` applied to the spectrum of a positive semidefinite matrix, in double precision."""
    return hermitian_function(to_double(A), lambda values: function(floored(values)))


def positive_inverse(A: Tensor) -> Tensor:
    """The inverse of a Gram matrix, finite even when it is singular (a zero column maps to zero).

    Scaling to a unit diagonal first makes the result accurate however unequal the columns' lengths.
    """
    diagonal = A.diagonal(dim1=-2, dim2=-1).real
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0.0)
    scale = scale.unsqueeze(-1) * scale.unsqueeze(-2)
    return spectral_function(A * scale, torch.reciprocal) * scale


def pseudo_inverse(A: Tensor, rtol: float) -> Tensor:
    """That of a symmetric matrix, without the eigenvalues below `rtol` times the largest."""
    values, vectors = eigh(A)
    kept = values.abs() > rtol * values.abs().amax(-1, keepdim=True)
    return (vectors * torch.where(kept, values.reciprocal(), 0.0).unsqueeze(-2)) @ vectors.mH


def solve_sylvester(A: Tensor, B: Tensor, C: Tensor) -> Tensor:
    """The X with A X + X B = C, for small positive definite A and B, in double precision."""
    a, P = positive_eigh(A)
    b, Q = (a, P) if B is A else positive_eigh(B)
    return P @ ((P.mH @ to_double(C) @ Q) / (a.unsqueeze(-1) + b.unsqueeze(-2))) @ Q.mH


def solve_lyapunov(A: Tensor, C: Tensor) -> Tensor:
    """The X with A X + X A = C, for a small positive definite A, in double precision."""
    return solve_sylvester(A, A, C)


def orthonormal(A: Tensor) -> Tensor:
    return thin_qr(A)[0]


def identity_like(A: Tensor) -> Tensor:
    """The identity with as many columns as `A`."""
    return torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)


def polar(A: Tensor) -> Tensor:
    """The matrix with orthonormal columns that is nearest to A.

    After a short step a frame is nearly orthonormal. Newton–Schulz iterations then take a few products, which serve
    a whole stack at once, as an SVD does not. Each one at least squares the error in AᵀA = I.
    """
    identity = identity_like(A)
    defect = add_product(identity, A.mH, A, -1)
    errors = torch.linalg.vector_norm(defect, dim=(-2, -1))
    error = (errors.max() if errors.ndim else errors).item() if errors.numel() else 0.0
    if not error < _NEARLY_ORTHONORMAL:
        if A.ndim > 2 and len((near := (errors < _NEARLY_ORTHONORMAL).nonzero(as_tuple=True))[0]):
            far = (~(errors < _NEARLY_ORTHONORMAL)).nonzero(as_tuple=True)
            return A.index_put(near, polar(A[near])).index_put_(far, polar(A[far]))
        U, _, V = thin_svd(A.detach())
        return with_derivatives(U @ V.mH, _polar_by_gram(A)) if is_tracked(A) else U @ V.mH
    while True:
        A, error = add_product(A, A, defect, 0.5), error**2 * (3 + error) / 4
        if error <= torch.finfo(A.dtype).eps:
            return A
        defect = add_product(identity, A.mH, A, -1)


def _polar_by_gram(A: Tensor) -> Tensor:
    return (to_double(A) @ spectral_function(gram(A), torch.rsqrt)).to(A.dtype)


def polar_of_step(A: Tensor) -> Tensor:
    """`polar` of a frame plus a tangent vector. No singular value of that is below one, so its Gram matrix will do,
    and a GPU need not wait for the host to say how many iterations to make."""
    if not can_rotate(A):
        return polar(A)
    A = _polar_by_gram(A)
    return A @ torch.add(1.5 * identity_like(A), A.mH @ A, alpha=-0.5)


def pair_svd(G: Tensor, H: Tensor, middle: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """The thin SVD (U, s, V) of G Hᵀ, or of G `middle` Hᵀ, without forming it."""
    (P, A), (Q, B) = thin_qr(G), thin_qr(H)
    core = (to_double(A) if middle is None else to_double(A) @ to_double(middle)) @ to_double(B).mH
    U, s, V = thin_svd(core, G.dtype)
    return P @ U.to(G.dtype), s.to(G.real.dtype), Q @ V.to(G.dtype)


def truncated_pair(G: Tensor, H: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """(U, S, V) such that U S Vᵀ is the matrix of this `rank` nearest to G Hᵀ, with S diagonal.

    Its derivatives are those of Newton steps on the singular subspaces, each of which makes one more order right.
    They divide only by gaps between kept and dropped values, and those of S are not diagonal.
    """
    P, s, Q = pair_svd(G.detach(), H.detach())
    U, S, V = P[..., :rank], s[..., :rank].diag_embed().to(G.dtype), Q[..., :rank]
    if not is_tracked(G, H):
        return U, S, V
    P, Q, kept, dropped = P[..., rank:], Q[..., rank:], s[..., None, :rank], s[..., rank:, None]
    for _ in range(2):
        left, right = G @ (H.mH @ V), H @ (G.mH @ U)
        left, right = left - U @ (U.mH @ left), right - V @ (V.mH @ right)
        a, b, coupling = P.mH @ left, Q.mH @ right, dropped / (kept**2 - dropped**2)
        U = with_derivatives(U, polar(U + (left + P @ (coupling * (dropped * a + kept * b))) / kept))
        V = with_derivatives(V, polar(V + (right + Q @ (coupling * (dropped * b + kept * a))) / kept))
    return U, with_derivatives(S, U.mH @ G @ (H.mH @ V)), V


def balancing(G: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
    """(M, M⁻ᵀ) such that G M and H M⁻ᵀ have equal Gram matrices; both are I if they do already."""
    A, B = gram(G), gram(H)
    root, inverse_root = spectral_function(A, torch.sqrt), spectral_function(A, torch.rsqrt)
    # M² is the geometric mean of A⁻¹ and B: the positive solution P of P A P = B.
    mean = sym(inverse_root @ spectral_function(root @ B @ root, torch.sqrt) @ inverse_root)
    return spectral_function(mean, torch.sqrt), spectral_function(mean, torch.rsqrt)


def reciprocal(curvatures: Tensor) -> Tensor:
    """1 / x, and 0 where there is no curvature: the loss does not depend on those directions."""
    return torch.where(curvatures > 0, curvatures.reciprocal(), 0.0)


def compact_svd(X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(P, d, Q) with X = P diag(d) Qᵀ, without the singular values that are rounding."""
    P, d, Qh = svd(X)
    rank = int((d > d[0] * max(X.shape) * torch.finfo(d.dtype).eps).sum())
    return P[:, :rank], d[:rank], Qh[:rank].mH
