"""Matrix completion as a layer. Its backward pass is one linear solve, however long the forward pass took."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn

from .._checks import check_integer, check_number, check_rank
from ..geometry import Euclidean, TwoFactor
from ..linalg import (
    dot,
    eigh,
    full_precision,
    identity_like,
    is_tracked,
    orthonormal,
    reciprocal,
    sym,
    with_derivatives,
    working_dtype,
)
from ..optim import METHODS, Iterate, Objective, Run, Status, Steps, When, implicit_solution, pass_on_interrupt

# The least ridges of the first sweeps, for matrices of norm one.
_ANNEALING = (3e-2, 1e-2, 3e-3, 1e-3)
# Sweeps converge linearly. What is left after this many is the work of Newton's method.
_SWEEPS = 25


class _Ridge(Objective):
    """½ ‖P(G Hᵀ − Y)‖² + ½ λ (‖G‖² + ‖H‖²) for a stack of dense matrices `Y`, which are zero where `mask` is."""

    def __init__(self, Y: Tensor, mask: Tensor, ridge: Tensor, rank: int) -> None:
        self.Y, self.mask, self.ridge = Y, mask, ridge
        self.space = TwoFactor(Y.shape[1], Y.shape[2], rank)
        self.geometry = Euclidean(len(Y), *self.space.shape)
        self._prepared_at: Tensor | None = None

    def _residual(self, x: Tensor) -> Tensor:
        return self.space.dense(x).mul_(self.mask).sub_(self.Y)

    def _products(self, S: Tensor, x: Tensor) -> Tensor:
        G, H = self.space.factors(x)
        return torch.cat([S @ H, S.mH @ G], 1)

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        residual, pull = self._residual(x), self.ridge * x
        return (dot(residual, residual) + dot(pull, x)).item() / 2, self._products(residual, x) + pull

    def hessian(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        (G, H), residual = self.space.factors(x), self._residual(x)

        def product(u: Tensor) -> Tensor:
            u_G, u_H = self.space.factors(u)
            change = (torch.cat([u_G, G], 2) @ torch.cat([H, u_H], 2).mH).mul_(self.mask)
            return self._products(change, x) + self._products(residual, u) + self.ridge * u

        return product

    def _normal_matrices(self, mask: Tensor, other: Tensor, ridge: Tensor) -> Tensor:
        """For each row of `mask`, the Gram matrix of the rows of `other` that it observes, plus the ridge."""
        squares = (other.conj().unsqueeze(3) * other.unsqueeze(2)).flatten(2)
        return (mask @ squares).unflatten(2, (self.space.rank, -1)) + ridge.unsqueeze(3) * identity_like(other)

    def precondition(self, x: Tensor, covector: Tensor) -> Tensor:
        """The inverses of the Hessian's diagonal blocks, plus its inverse along (G Λ, −H Λ) for a Hermitian Λ.

        Those directions only unbalance the factors. So the ridge alone curves them, which the blocks cannot see.
        """
        if x is not self._prepared_at:
            (G, H), (values, Q) = self.space.factors(x), eigh(x.mH @ x)
            blocks = self._normal_matrices(self.mask, H, self.ridge), self._normal_matrices(self.mask.mT, G, self.ridge)
            inverses = torch.linalg.inv_ex(torch.cat(blocks, 1)).inverse.contiguous()
            ridge = self.ridge.clamp_min(torch.finfo(x.dtype).eps ** 0.5)  # A smaller one would magnify rounding.
            weights = reciprocal(ridge * (values.unsqueeze(1) + values.unsqueeze(2)))
            self._prepared_at, self._prepared = x, (inverses, torch.cat([G, -H], 1) @ Q, weights, Q)
        inverses, mirrored, weights, Q = self._prepared
        unbalancing = mirrored @ (sym(mirrored.mH @ covector @ Q) * weights @ Q.mH)
        return (covector.unsqueeze(2) @ inverses).squeeze(2) + unbalancing

    def sweep(self, x: Tensor, ridge: Tensor) -> Tensor:
        """Alternating least squares, and then the balanced factors, for which a small ridge would take many sweeps."""

        def rows(Y: Tensor, mask: Tensor, other: Tensor) -> Tensor:
            blocks = self._normal_matrices(mask, other, ridge)
            return torch.linalg.solve_ex(blocks.mT, (Y @ other).unsqueeze(3)).result.squeeze(3)

        G = rows(self.Y, self.mask, self.space.factors(x)[1])
        return self.space.from_pair(G, rows(self.Y.mH, self.mask.mT, G))

    def solve(self, max_iter: int) -> Iterate:
        """Sweeps from the spectral start under a falling ridge, which avoids poor minima, and then Newton's method."""
        # A few subspace iterations stand in for an SVD of each matrix, which a GPU would take one at a time.
        width, generator = min(self.space.rank + 4, *self.Y.shape[1:]), torch.Generator().manual_seed(0)
        V = torch.randn(self.Y.shape[2], width, generator=generator, device="cpu").to(self.Y)
        for _ in range(3):
            V = orthonormal(self.Y.mH @ orthonormal(self.Y @ V))
        x = self.space.from_pair(self.Y @ V, V)
        for extra in _ANNEALING:
            x = self.sweep(x, self.ridge.clamp_min(extra))
        tol = torch.finfo(x.dtype).eps ** 0.8
        rules = When(lambda at: bool(torch.linalg.matrix_norm(at.egrad).max() <= tol)), Steps(_SWEEPS)
        with Run(_SWEEPS + max_iter) as run:
            stage = run.iterate(Iterate(self, x), lambda at: Iterate(self, self.sweep(at.x, self.ridge)), rules)
            if stage.status is not Status.CONVERGED:
                stage = run.descend(stage.current, METHODS["rtr"], rules[:1])
        pass_on_interrupt(stage.status)
        if not run.result(stage.status, stage.current.loss).converged:
            message = f"a completion did not converge ({stage.status.value}), so its gradient is inexact too"
            warnings.warn(f"{message}: raise regularization or max_iter, or lower the rank", RuntimeWarning, 2)
        return stage.current


class Completion(nn.Module):
    """Fills the NaN of each matrix in a batch (..., n, m), real or complex, from its best fit G Hᵀ of this `rank`.

    The fit minimizes the squared error on the known entries plus `regularization` · (‖G‖² + ‖H‖²). That is a number,
    or a tensor or parameter with one value or one for each matrix, and has the units of the data. Gradients reach it
    and the known entries. With `denoise`, those are replaced by the fit too.
    """

    def __init__(
        self, rank: int, regularization: float | Tensor, *, denoise: bool = False, max_iter: int = 300
    ) -> None:
        super().__init__()
        self.rank, self.max_iter = check_integer("rank", rank), check_integer("max_iter", max_iter)
        self.denoise = denoise
        is_tensor = isinstance(regularization, Tensor)
        self.regularization = regularization if is_tensor else check_number("regularization", regularization)

    def extra_repr(self) -> str:
        return f"rank={self.rank}, denoise={self.denoise}"

    def forward(self, input: Tensor, regularization: float | Tensor | None = None) -> Tensor:
        """A `regularization` given here, such as another layer's output, takes the place of this one's own."""
        if input.ndim < 2 or not (input.is_floating_point() or input.is_complex()):
            raise TypeError(f"Completion needs floating-point matrices, got {input.dtype} of shape {[*input.shape]}")
        check_rank(self.rank, *input.shape[-2:])
        if not input.numel():
            return input
        known, dtype = ~input.isnan(), working_dtype(input.dtype)
        Y = input.where(known, 0).to(dtype).reshape(-1, *input.shape[-2:])
        given = self.regularization if regularization is None else regularization
        ridge = torch.as_tensor(given, dtype=Y.real.dtype, device=Y.device).expand(input.shape[:-2]).reshape(-1, 1, 1)
        if not (Y.isfinite().all() and ((ridge >= 0) & ridge.isfinite()).all()):
            raise ValueError("Completion needs finite entries or NaN, and a finite regularization of 0 or more")
        with full_precision(Y.device):
            fit = self._fit(Y, known.reshape(Y.shape).to(dtype), ridge).reshape(input.shape).to(input.dtype)
        return fit if self.denoise else input.where(known, fit)

    def _fit(self, Y: Tensor, mask: Tensor, ridge: Tensor) -> Tensor:
        # Each matrix is fitted at a norm of one, so that one tolerance serves the whole batch.
        sizes = torch.linalg.matrix_norm(Y.detach(), keepdim=True)
        sizes = sizes.where(sizes > 0, 1.0)
        # A row with few entries needs some ridge, or its equations are singular.
        Y, ridge = Y / sizes, with_derivatives((ridge / sizes).clamp_min(10 * torch.finfo(Y.dtype).eps), ridge / sizes)
        with torch.no_grad():
            at = _Ridge(Y.detach(), mask, ridge.detach(), self.rank).solve(self.max_iter)
        live, x = _Ridge(Y, mask, ridge, self.rank), at.x
        if is_tracked(Y, ridge):
            # The sizes cancel in the derivative, and keep a small matrix from vanishing in the batch's linear solve.
            x = with_derivatives(x, implicit_solution(at, live.evaluate(x)[1] * sizes) / sizes)
        return live.space.dense(x) * sizes
