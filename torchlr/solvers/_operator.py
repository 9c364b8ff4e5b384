"""Dense, sparse and matrix-free operators behind one interface, checked once, at the door."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_integer
from ..data import as_real
from ..linalg import dot, full_precision, to_double
from ..sparse import Entries

Product = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Operator:
    """A linear map of blocks of vectors, which are in double precision whatever `dtype` the user's data has.

    `matrix` is dense or coalesced COO, and None if only products are known.
    """

    name: str
    shape: tuple[int, int]
    dtype: torch.dtype
    device: torch.device
    product: Product
    multiply_transposed: Product | None = None
    matrix: Tensor | None = None

    @classmethod
    def of_matrix(cls, name: str, matrix: Tensor, dtype: torch.dtype) -> "Operator":
        n, m = matrix.shape
        if not matrix.is_sparse:
            return cls(name, (n, m), dtype, matrix.device, matrix.matmul, matrix.mT.matmul, matrix)
        matrix = matrix.coalesce()
        rows, cols = matrix.indices()
        entries = Entries.from_triples(rows, cols, matrix.values(), (n, m))
        return cls(
            name,
            (n, m),
            dtype,
            matrix.device,
            lambda X: entries.multiply(entries.values, X),
            lambda X: entries.multiply_transposed(entries.values, X),
            matrix,
        )

    def multiply(self, X: Tensor) -> Tensor:
        return self.product(X) if X.shape[1] else X.new_zeros(self.shape[0], 0)

    @property
    def eps(self) -> float:
        """The rounding level of products."""
        return torch.finfo(self.dtype if self.matrix is None else self.matrix.dtype).eps

    def normal(self, columns: int, generator: torch.Generator) -> Tensor:
        """A random block that this operator can multiply."""
        return to_double(
            torch.randn(self.shape[1], columns, generator=generator, dtype=torch.float32, device="cpu").to(self.device)
        )

    @cached_property
    def _probe(self) -> tuple[Tensor, Tensor]:
        block = self.normal(4, torch.Generator().manual_seed(0)).sign()
        return block, self.multiply(block)

    @cached_property
    def row_norms(self) -> Tensor:
        """An estimate, as a column. It says how much rounding a product holds."""
        return self._probe[1].norm(dim=1, keepdim=True) / 2

    def negated(self) -> "Operator":
        if self.matrix is not None:
            return Operator.of_matrix(self.name, -self.matrix, self.dtype)
        return Operator(self.name, self.shape, self.dtype, self.device, lambda X: -self.multiply(X))

    def symmetric(self) -> "Operator":
        """The operator without any asymmetry of rounding. More than that is an error."""
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"{self.name} must be square, got shape {self.shape}")
        eps = torch.finfo(self.dtype).eps
        if self.matrix is None:
            block, image = self._probe
            overlap = block.mT @ image
            asymmetry, size = (overlap - overlap.mT).abs().max(), image.norm()
        else:
            asymmetry, size = (_stored(M).norm() for M in (self.matrix - self.matrix.t(), self.matrix))
        if asymmetry > eps**0.67 * size:
            raise ValueError(
                f"{self.name} is not symmetric: it differs from its transpose by {asymmetry / size:.1e} of its size"
            )
        if self.matrix is None or asymmetry == 0:
            return self
        return Operator.of_matrix(self.name, (self.matrix + self.matrix.t()) / 2, self.dtype)

    def check_transposed(self) -> None:
        """Refuse a transposed product that does not belong to the product."""
        assert self.multiply_transposed is not None
        block, image = self._probe
        mismatch = abs(dot(self.multiply_transposed(image), block) - dot(image, image))
        if mismatch > self.eps**0.5 * dot(image, image):
            raise ValueError(f"the transposed product of {self.name} does not match its product")


def _stored(matrix: Tensor) -> Tensor:
    return matrix.coalesce().values() if matrix.is_sparse else matrix


def is_matrix(A: Any) -> bool:
    # SciPy needs no importing: if A is one of its matrices, it is loaded already.
    sparse = sys.modules.get("scipy.sparse")
    return isinstance(A, Tensor | np.ndarray | list) or (sparse is not None and sparse.issparse(A))


def as_matrix(A: Any, name: str) -> tuple[Tensor, torch.dtype]:
    """A finite matrix in double precision, dense or COO, and the dtype that results should have."""
    if hasattr(A, "tocoo"):
        stored = A.tocoo()
        indices = torch.from_numpy(np.stack([stored.row, stored.col]).astype(np.int64))
        A = torch.sparse_coo_tensor(
            indices, as_real(stored.data, name), stored.shape, device="cpu", check_invariants=True
        )
    elif isinstance(A, Tensor) and A.layout != torch.strided:
        A = A.detach().to_sparse_coo()
    matrix = as_real(A, name)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be a matrix that is not empty, got shape {tuple(matrix.shape)}")
    matrix = matrix.coalesce() if matrix.is_sparse else matrix
    if not _stored(matrix).isfinite().all():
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
            image = as_real(function(X.to(dtype, copy=True)), f"the product of {name}")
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
    return lambda X: function(X.cpu().numpy())


def _adapted(function: Any, name: str, columns: int, device: torch.device) -> tuple[Product, torch.dtype]:
    """A user's function as one of tensors, and its dtype: float64, unless it refuses that or answers in float32."""
    block = to_double(torch.ones(columns, 2, device=device))
    try:
        with torch.enable_grad():
            image = function(block)
    except RuntimeError:  # How torch refuses mixed dtypes. Any other cause raises again at the first product.
        return function, torch.float32
    except TypeError:  # How SciPy's solvers refuse a tensor.
        function = _on_arrays(function)
        image = function(block)
    return function, as_real(image, f"the product of {name}").dtype


def as_operator(
    A: Any, name: str, shape: tuple[int, int] | None = None, device: torch.device | str | None = None
) -> Operator:
    """A matrix, a SciPy `LinearOperator`, a function of a block of vectors, or a pair (product, transposed).

    A function needs the `shape`, and anything else must agree with it.
    """
    if is_matrix(A):
        matrix, dtype = as_matrix(A, name)
        operator = Operator.of_matrix(name, matrix.to(device), dtype)
    elif hasattr(A, "matmat") and hasattr(A, "shape"):
        (n, m), dtype = map(int, A.shape), torch.float32 if A.dtype == np.float32 else torch.float64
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
        function, dtype = _adapted(function, name, m, device)
        back = None if transposed is None else _checked(_adapted(transposed, name, n, device)[0], f"{name}ᵀ", m, dtype)
        operator = Operator(name, (n, m), dtype, device, _checked(function, name, n, dtype), back)
    if shape is not None and operator.shape != tuple(shape):
        raise ValueError(f"{name} must have shape {tuple(shape)}, got {operator.shape}")
    return operator
