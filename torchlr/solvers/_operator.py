"""Dense, sparse and matrix-free operators behind one interface, checked once, at the door."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_integer
from ..data import as_numbers, is_array
from ..linalg import add_at, asymmetry, dot, full_precision, to_double, widest_dtype
from ..sparse import Entries

Product = Callable[[Tensor], Tensor]


def _unknown_transpose(Y: Tensor) -> Tensor:
    raise TypeError("a matrix-free A must be the pair of functions (X ↦ A X, Y ↦ Aᵀ Y)")


@dataclass(frozen=True, eq=False)
class Operator:
    """A linear map of blocks of vectors, which are in double precision whatever `dtype` the user's data has.

    `matrix` is dense or coalesced COO, and None if only products are known. `tracked` is the product with its
    graph, if the user's operator requires a gradient. Real and complex operators take blocks of either kind.
    """

    name: str
    shape: tuple[int, int]
    dtype: torch.dtype
    device: torch.device
    product: Product
    multiply_transposed: Product = _unknown_transpose
    matrix: Tensor | None = None
    tracked: Product | None = None

    @classmethod
    def of_matrix(cls, name: str, matrix: Tensor, dtype: torch.dtype) -> "Operator":
        n, m = matrix.shape
        if not matrix.is_sparse:
            return cls(name, (n, m), dtype, matrix.device, matrix.matmul, matrix.mH.matmul, matrix)
        matrix = matrix.coalesce()
        rows, cols = matrix.indices()
        entries = Entries.from_triples(rows, cols, matrix.values(), (n, m))
        forward, backward = (partial(way, entries.values) for way in (entries.multiply, entries.multiply_transposed))
        return cls(name, (n, m), dtype, matrix.device, forward, backward, matrix)

    def multiply(self, X: Tensor) -> Tensor:
        return _in_own_field(self.product, self.dtype, X) if X.shape[1] else X.new_zeros(self.shape[0], 0)

    @property
    def eps(self) -> float:
        """The rounding level of products."""
        return torch.finfo(self.dtype if self.matrix is None else self.matrix.dtype).eps

    def normal(self, columns: int, generator: torch.Generator) -> Tensor:
        """A random block that this operator can multiply."""
        dtype = torch.complex64 if self.dtype.is_complex else torch.float32
        block = torch.randn(self.shape[1], columns, generator=generator, dtype=dtype, device="cpu")
        return to_double(block.to(self.device))

    @cached_property
    def _probe(self) -> tuple[Tensor, Tensor]:
        block = self.normal(4, torch.Generator().manual_seed(0)).sgn()
        return block, self.multiply(block)

    @cached_property
    def row_norms(self) -> Tensor:
        """An estimate, as a column. It says how much rounding a product holds."""
        return self._probe[1].norm(dim=1, keepdim=True) / 2

    def negated(self) -> "Operator":
        """−A, for a symmetric A."""
        tracked, matrix = self.tracked, None if self.matrix is None else -self.matrix
        negative = replace(self, product=lambda X: -self.product(X), matrix=matrix)
        return negative if tracked is None else replace(negative, tracked=lambda X: -tracked(X))

    def symmetric(self) -> "Operator":
        """The operator without any asymmetry of rounding. More than that is an error."""
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"{self.name} must be square, got shape {self.shape}")
        if self.matrix is None:
            block, image = self._probe
            overlap = block.mH @ image
            error = float((overlap - overlap.mH).abs().max()) / (float(image.norm()) or 1.0)
        else:
            error = asymmetry(self.matrix)
        if error > torch.finfo(self.dtype).eps ** 0.67:
            kind = "Hermitian" if self.dtype.is_complex else "symmetric"
            raise ValueError(f"{self.name} is not {kind}: it differs from its transpose by {error:.1e} of its size")
        if self.matrix is None or error == 0:
            return self
        mean = (self.matrix + self.matrix.t().conj_physical()) / 2
        return replace(Operator.of_matrix(self.name, mean, self.dtype), tracked=self.tracked)

    def check_transposed(self) -> None:
        """Refuse a transposed product that does not belong to the product."""
        block, image = self._probe
        mismatch = abs(dot(self.multiply_transposed(image), block) - dot(image, image))
        if mismatch > self.eps**0.5 * dot(image, image):
            raise ValueError(f"the transposed product of {self.name} does not match its product")


def _in_own_field(product: Product, dtype: torch.dtype, X: Tensor) -> Tensor:
    """The `product` of an operator of this `dtype`, which takes only real blocks or only complex ones."""
    if X.is_complex() == dtype.is_complex:
        return product(X)
    return torch.complex(product(X.real), product(X.imag)) if X.is_complex() else product(X * (1 + 0j))


def _hermitian_product(A: Tensor, X: Tensor) -> Tensor:
    """(A + Aᵀ) X / 2, so that the gradient of A is symmetric, and has the pattern of a sparse A."""
    if A.layout == torch.strided:
        return (A.to(X) @ X + A.to(X).mH @ X) / 2
    A = A.to_sparse_coo().coalesce()
    (rows, cols), half = A.indices().to(X.device), A.values().to(X).unsqueeze(1) / 2
    return add_at(add_at(torch.zeros_like(X), rows, half * X[cols]), cols, half.conj() * X[rows])


def as_matrix(A: Any, name: str) -> tuple[Tensor, torch.dtype]:
    """A finite matrix in double precision, dense or COO, and the dtype that results should have."""
    if hasattr(A, "tocoo"):
        stored = A.tocoo()
        indices = torch.from_numpy(np.stack([stored.row, stored.col]).astype(np.int64))
        flags = {"is_coalesced": A.format == "csr" and A.has_canonical_format, "check_invariants": True}
        A = torch.sparse_coo_tensor(indices, as_numbers(stored.data, name), stored.shape, device="cpu", **flags)
    elif isinstance(A, Tensor) and A.layout != torch.strided:
        A = A.to_sparse_coo()
    matrix = as_numbers(A, name)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be a matrix that is not empty, got shape {tuple(matrix.shape)}")
    matrix = matrix.coalesce() if matrix.is_sparse else matrix
    if not (matrix.values() if matrix.is_sparse else matrix).isfinite().all():
        raise ValueError(f"{name} must be finite, with no NaN or infinity")
    return to_double(matrix), matrix.dtype


def as_columns(F: Any, name: str) -> tuple[Tensor, torch.dtype]:
    """`as_matrix` for a dense block of vectors. A vector is one column."""
    F = np.asarray(F) if isinstance(F, list) else F
    columns, dtype = as_matrix(F.reshape(-1, 1) if getattr(F, "ndim", 2) == 1 else F, name)
    return columns.to_dense(), dtype


def _checked(function: Callable[[Any], Any], name: str, rows: int, dtype: torch.dtype) -> Product:
    def multiply(X: Tensor) -> Tensor:
        # The function gets a copy, which it may overwrite, and may use autograd, as Hessian products do.
        with torch.enable_grad(), full_precision(X.device):
            image = function(X.to(dtype, copy=True))
        with torch.no_grad():
            image = as_numbers(image, f"the product of {name}")
        if image.shape != (rows, X.shape[1]):
            raise ValueError(
                f"{name} must map a block of shape {tuple(X.shape)} to one of shape {(rows, X.shape[1])}, "
                f"got {tuple(image.shape)}"
            )
        if not image.isfinite().all():
            raise ValueError(f"the product of {name} is not finite")
        return image.to(X, copy=True)

    return multiply


def _on_arrays(function: Callable[[Any], Any]) -> Product:
    return lambda X: function(X.numpy(force=True))


def _adapted(function: Any, columns: int, device: torch.device) -> tuple[Product, Any]:
    """A user's function as one of tensors, and its image of a block of the first dtype that it does not refuse."""
    errors = []
    for dtype in (widest_dtype(device), torch.float32, widest_dtype(device, True), torch.complex64):
        block = torch.ones(columns, 2, dtype=dtype, device=device)
        try:
            with torch.enable_grad(), full_precision(device):
                return function, function(block)
        except RuntimeError as error:  # How torch refuses mixed dtypes.
            errors.append(error)
        except TypeError:  # How SciPy's solvers refuse a tensor.
            return _on_arrays(function), _on_arrays(function)(block)
    raise errors[0]


def as_operator(
    A: Any, name: str, shape: tuple[int, int] | None = None, device: torch.device | str | None = None
) -> Operator:
    """A matrix, a SciPy `LinearOperator`, a function of a block of vectors, or a pair (product, transposed).

    A function needs the `shape`, and anything else must agree with it.
    """
    if is_array(A):
        matrix, dtype = as_matrix(A, name)
        operator = Operator.of_matrix(name, matrix.to(device), dtype)
        if getattr(A, "requires_grad", False):
            operator = replace(operator, tracked=partial(_hermitian_product, A))
    elif hasattr(A, "matmat") and hasattr(A, "shape"):
        (n, m), dtype = map(int, A.shape), as_numbers(np.zeros(0, A.dtype), name).dtype
        forward = _checked(_on_arrays(A.matmat), name, n, dtype)
        backward = _checked(_on_arrays(A.rmatmat), name, m, dtype)
        operator = Operator(name, (n, m), dtype, torch.device(device or "cpu"), forward, backward)
    else:
        function, transposed = A if isinstance(A, tuple) and len(A) == 2 else (A, None)
        if not callable(function):
            raise TypeError(f"{name} must be a matrix, a LinearOperator or a function, got {type(A).__name__}")
        if shape is None:
            raise ValueError(f"{name} is a function, so its size must be given: n, or shape for singular subspaces")
        n, m = (check_integer(f"the size of {name}", side) for side in shape)
        device = torch.device(device or "cpu")
        function, image = _adapted(function, m, device)
        dtype = as_numbers(image, f"the product of {name}").dtype
        operator = Operator(name, (n, m), dtype, device, _checked(function, name, n, dtype))
        if transposed is not None:
            backward = _checked(_adapted(transposed, n, device)[0], f"{name}ᵀ", m, dtype)
            operator = replace(operator, multiply_transposed=backward)
        if getattr(image, "requires_grad", False):
            tracked = partial(_in_own_field, lambda X: function(X.to(dtype, copy=True)).to(X), dtype)
            operator = replace(operator, tracked=tracked)
    if shape is not None and operator.shape != tuple(shape):
        raise ValueError(f"{name} must have shape {tuple(shape)}, got {operator.shape}")
    return operator
