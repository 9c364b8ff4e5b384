"""The portable back end: torch.sparse, or plain indexing where a device or a pattern rules CSR out.

S stands for the sparse matrix that holds `coefficients`, or ones if they are None, at the pattern's entries.
This back end alone takes complex numbers, for which every transpose is the conjugate one.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._memory import chunks
from ..linalg import add_at, dot, identity_like, pack, pseudo_inverse, sym, to_double, unpack
from ._pattern import Pattern


@functools.cache
def _device_has_csr(device: torch.device) -> bool:
    try:
        with warnings.catch_warnings():
            # torch announces once, at the first CSR tensor, that the layout is in beta.
            warnings.simplefilter("ignore", UserWarning)
            one, index = torch.ones(1, 1, device=device), torch.arange(2, device=device)
            S = torch.sparse_csr_tensor(index, index[:1], one[0], (1, 1), device=device, check_invariants=False)
            return bool(torch.sparse.sampled_addmm(S, one, one) @ one == 2)
    except RuntimeError:
        return False


def _rows(pattern: Pattern) -> Tensor:
    if "rows" not in pattern.cache:
        pattern.cache["rows"] = pattern.rows()
    return pattern.cache["rows"]


def _csr(pattern: Pattern, coefficients: Tensor) -> Tensor | None:
    """S in CSR layout, which cannot hold a repeated pair."""
    columns = pattern.columns
    if "csr" not in pattern.cache:
        usable = type(columns) is Tensor and 0 < len(columns) < 2**31 and _device_has_csr(columns.device)
        usable = usable and not ((columns.diff() == 0) & (_rows(pattern).diff() == 0)).any()
        pattern.cache["csr"] = pattern.pointers.int() if usable else None
    if (pointers := pattern.cache["csr"]) is None:
        return None
    return torch.sparse_csr_tensor(
        pointers, columns, coefficients.contiguous(), pattern.shape, device=columns.device, check_invariants=False
    )


def _arrange(rows: Tensor, cols: Tensor, shape: tuple[int, int]) -> tuple[Pattern, Tensor]:
    """The pattern of these pairs, and the order in which it holds them."""
    keys, order = torch.sort(rows.long() * shape[1] + cols, stable=True)
    pointers = torch.searchsorted(keys, torch.arange(shape[0] + 1, device=keys.device) * shape[1])
    return Pattern(shape, pointers, cols[order].int()), order


def compress(
    rows: Tensor, cols: Tensor, shape: tuple[int, int], values: Tensor, weights: Tensor | None
) -> tuple[Pattern, Tensor, Tensor | None]:
    """Triples sorted into compressed rows. Repeated pairs keep their order."""
    # A subclass, such as a fake tensor, may have no values to look at.
    if type(rows) is Tensor and not ((rows >= 0) & (rows < shape[0]) & (cols >= 0) & (cols < shape[1])).all():
        raise ValueError("an index is out of range: the arrays were changed after the observations were made")
    pattern, order = _arrange(rows, cols, shape)
    return pattern, values[order], None if weights is None else weights[order]


def _transposed(pattern: Pattern) -> tuple[Pattern, Tensor]:
    if "transposed" not in pattern.cache:
        pattern.cache["transposed"] = _arrange(pattern.columns, _rows(pattern), pattern.shape[::-1])
    return pattern.cache["transposed"]


def transpose(pattern: Pattern, *per_entry: Tensor | None) -> tuple[Any, ...]:
    """The same entries as compressed columns, and each vector `per_entry` in their order."""
    flipped, order = _transposed(pattern)
    return flipped, *(
        None if vector is None else vector.index_select(0, order).conj_physical_() for vector in per_entry
    )


def pair_products(rows: Tensor, cols: Tensor, G: Tensor, H: Tensor) -> Tensor:
    """G Hᵀ at any pairs, by indexing."""
    out = G.new_empty(len(rows))
    for chunk in chunks(len(rows), 8 * G.shape[1], G):  # The gathered rows and their product must stay in the cache.
        out[chunk] = (G.index_select(0, rows[chunk]) * H.index_select(0, cols[chunk]).conj()).sum(1)
    return out


def sample(pattern: Pattern, G: Tensor, H: Tensor) -> Tensor:
    """G Hᵀ at the pattern's entries."""
    if (S := _csr(pattern, G.new_zeros(len(pattern.columns)))) is None:
        return pair_products(_rows(pattern), pattern.columns, G, H)
    # As a view of a sparse tensor, the values could not be conjugated.
    return torch.sparse.sampled_addmm(S, G.contiguous(), H.conj_physical().contiguous().mT, beta=0).values().data


def multiply(pattern: Pattern, transposed: bool, coefficients: Tensor | None, H: Tensor) -> Tensor:
    """S H, or Sᵀ H through a transposed copy: torch's own transposed product is many times slower."""
    if transposed:
        pattern, coefficients = transpose(pattern, coefficients)
    coefficients = H.new_ones(len(pattern.columns)) if coefficients is None else coefficients.to(H.dtype)
    if (S := _csr(pattern, coefficients)) is not None:
        return S @ H.contiguous()
    out = H.new_zeros(pattern.shape[0], H.shape[1])
    for chunk in chunks(len(coefficients), H.shape[1], H):
        terms = H.index_select(0, pattern.columns[chunk]) * coefficients[chunk].unsqueeze(1)
        add_at(out, _rows(pattern)[chunk], terms)
    return out


def squared_error(
    pattern: Pattern, values: Tensor, weights: Tensor | None, G: Tensor, H: Tensor
) -> tuple[Tensor, Tensor]:
    """Σ w (g·h − y)² in double precision, and its gradients in G and H, stacked."""
    residual = sample(pattern, G, H).sub_(values)
    weighted = residual if weights is None else weights * residual
    gradient = torch.cat([multiply(pattern, False, weighted, H), multiply(pattern, True, weighted, G)])
    return dot(to_double(weighted), to_double(residual)), gradient.mul_(2)


def row_error(pattern: Pattern, values: Tensor, weights: Tensor | None, G: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
    """The same sum, with its gradient in G alone."""
    residual = sample(pattern, G, H).sub_(values)
    weighted = residual if weights is None else weights * residual
    return dot(to_double(weighted), to_double(residual)), multiply(pattern, False, weighted, H).mul_(2)


def line_sums(
    pattern: Pattern, values: Tensor | None, weights: Tensor | None, G: Tensor, H: Tensor, A: Tensor, B: Tensor
) -> Tensor:
    """Σ w (r a, a², r b, a b, b²), where a residual along (G + t A, H + t B) is r + t a + t² b.

    Without `values` only Σ w a² is found.
    """
    a = to_double(sample(pattern, torch.cat([A, G], 1), torch.cat([H, B], 1)))
    weighted_a = a if weights is None else weights * a
    if values is None:
        return torch.nn.functional.pad(dot(weighted_a, a).unsqueeze(0), (1, 3))
    r, b = to_double(sample(pattern, G, H) - values), to_double(sample(pattern, A, B))
    weighted_b = b if weights is None else weights * b
    return torch.stack([dot(weighted_a, r), dot(weighted_a, a), *(dot(weighted_b, other) for other in (r, a, b))])


def grams(
    pattern: Pattern,
    transposed: bool,
    weights: Tensor | None,
    H: Tensor,
    covariances: Tensor | None,
    scales: Tensor | None,
    multiply: Callable[[Pattern, bool, Tensor | None, Tensor], Tensor] = multiply,
) -> Tensor:
    """Each row's (or column's) packed block Σ w s (h hᵀ + C), over its partners' h, packed C and scales s."""
    first, second = torch.tril_indices(H.shape[1], H.shape[1], device=H.device)
    blocks = H.new_empty(pattern.shape[transposed], len(first))
    for strip in chunks(len(first), max(pattern.shape), H):
        moments = H[:, first[strip]] * H[:, second[strip]].conj()
        if covariances is not None:
            moments += covariances[:, strip]
        blocks[:, strip] = multiply(
            pattern, transposed, weights, moments if scales is None else moments * scales[:, None]
        )
    return blocks


def invert_blocks(
    blocks: Tensor, size: int, scales: Tensor | None, shift: Tensor, log_dets: Tensor | None = None
) -> None:
    """Replace each packed block A by (s A + shift)⁻¹, or by a generalized inverse if that is singular.

    `log_dets`, a contiguous vector, gets the log determinants of the inverses; a singular one's means nothing.
    """
    for chunk in chunks(len(blocks), size * size, blocks):
        A = unpack(shift + (blocks[chunk] if scales is None else blocks[chunk] * scales[chunk].unsqueeze(1)))
        L, failed = torch.linalg.cholesky_ex(A)
        rounding = 4 * size * torch.finfo(A.dtype).eps
        pivots, diagonal = (M.diagonal(dim1=1, dim2=2).real for M in (L, A))
        singular = (failed > 0) | (pivots**2 <= rounding * diagonal).any(1)
        identity = torch.eye(size, dtype=A.dtype, device=A.device)
        root = torch.linalg.solve_triangular(L, identity.expand_as(L), upper=False)
        inverse = root.mH @ root
        if bool(singular.any()):
            inverse[singular] = pseudo_inverse(A[singular], rounding)
        blocks[chunk] = pack(inverse)
        if log_dets is not None:
            log_dets[chunk] = -2 * pivots.log().nan_to_num(0.0, 0.0, 0.0).sum(1)


def apply_blocks(blocks: Tensor, vectors: Tensor) -> Tensor:
    """Each packed block times its own row of `vectors`."""
    out = vectors.new_empty(vectors.shape)
    for chunk in chunks(len(blocks), vectors.shape[1] ** 2, blocks):
        out[chunk] = (unpack(blocks[chunk]) * vectors[chunk].unsqueeze(1)).sum(2)
    return out


def solve_chain(diagonal: Tensor, links: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For the positive definite, block tridiagonal Λ with these packed `diagonal` blocks, and packed `links` between
    each block and the one before: Λ⁻¹ `vectors`, the same blocks of Λ⁻¹, and log det Λ. The inputs may be overwritten.

    Links are symmetric, and the inverse's are given by their symmetric parts. The first link means nothing.
    """
    x, covariances, lagged, log_det = _cyclic_reduction(unpack(diagonal), unpack(links[1:]), vectors.unsqueeze(2))
    return x.squeeze(2), pack(covariances), torch.nn.functional.pad(pack(sym(lagged)), (0, 0, 1, 0)), log_det


def _cyclic_reduction(D: Tensor, B: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Eliminate every other block at once, and recur on the rest. B holds the blocks above the diagonal D."""
    if (count := len(D)) > 1 and count % 2 == 0:  # An unlinked block more gives each odd one two neighbours.
        D, B, b = torch.cat([D, identity_like(D)[None]]), torch.cat([B, 0 * B[:1]]), torch.cat([b, 0 * b[:1]])
    roots = torch.linalg.cholesky_ex(D[1::2] if count > 1 else D)[0]
    halves = torch.linalg.solve_triangular(roots, identity_like(D).expand_as(roots), upper=False)
    inverses, log_det = halves.mT @ halves, 2 * to_double(roots.diagonal(dim1=1, dim2=2)).log().sum()
    if count == 1:
        return inverses @ b, inverses, B, log_det
    # An odd block is its own part, plus `left` and `right` times its neighbours.
    left, right, kept, pulled = -inverses @ B[::2].mT, -inverses @ B[1::2], D[::2].clone(), b[::2].clone()
    kept[:-1] += B[::2] @ left
    kept[1:] += B[1::2].mT @ right
    pulled[:-1] += left.mT @ b[1::2]
    pulled[1:] += right.mT @ b[1::2]
    x, P, C, across = torch.zeros_like(b), torch.zeros_like(D), torch.empty_like(B), B[::2] @ right
    own = (count + 1) // 2
    x[:count:2], P[:count:2], across[: own - 1], rest = _cyclic_reduction(kept[:own], across[: own - 1], pulled[:own])
    x[1::2] = inverses @ b[1::2] + left @ x[:-1:2] + right @ x[2::2]
    C[::2], C[1::2] = (left @ P[:-1:2] + right @ across.mT).mT, left @ across + right @ P[2::2]
    P[1::2] = inverses + C[::2].mT @ left.mT + C[1::2] @ right.mT
    return x[:count], P[:count], C[: count - 1], log_det + rest
