"""The interface that optimizers see of a manifold.

A point is one tensor that stacks its factors, and a tangent vector is a velocity of that tensor. So the
derivative of a cost along u is always the plain dot product of u with autograd's gradient.

Most geometries are quotients: many tensors represent one point. The tensors form the *total space*.
Its tangent vectors split into a *vertical* part, which only changes the representative, and a
*horizontal* part, orthogonal to it in the metric.

Most geometries take complex points too. Then ᵀ in their formulas is the conjugate transpose, and the dot product
is Re⟨u, v⟩, under which autograd's gradient keeps its meaning.

A geometry that `broadcasts` also takes a stack of points, with leading axes before its own `shape`, and acts on
each point alone. `Batch` and the stochastic optimizers rely on that.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.types import Device

from .._checks import check_integer
from ..linalg import dot, full_precision, is_full_precision, real_product, working_dtype

_NUMERICAL_METHODS = (
    *("lower", "inner", "tangent", "horizontal", "gradient", "connection", "retract", "carry"),
    *("from_dense", "svd", "rescale", "exp", "log", "distance", "from_pair", "from_factors", "_satisfies"),
)


def _in_full_precision(method: Callable[..., Any]) -> Callable[..., Any]:
    """Run `method` with autocast and TF32 off, and in float32 if its tensors are narrower."""

    @functools.wraps(method)
    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        first = args[0] if args else next(iter(kwargs.values()))
        if first.dtype == torch.float64 or (first.dtype == torch.complex128 and self.dim_if_complex is not None):
            return method(self, *args, **kwargs)
        if not is_full_precision(first.device):
            with full_precision(first.device):
                return guarded(self, *args, **kwargs)
        self._check_dtype(first.dtype)
        if first.dtype == torch.float32 or first.is_complex():
            return method(self, *args, **kwargs)

        def widen(value: Any) -> Any:
            return value.float() if isinstance(value, Tensor) else value

        result = method(self, *map(widen, args), **{name: widen(value) for name, value in kwargs.items()})
        narrows = isinstance(result, Tensor) and result.is_floating_point() and first.is_floating_point()
        return result.to(first.dtype) if narrows else result

    return guarded


class _Distance(torch.autograd.Function):
    """The length of `log`. Its gradient is the unit vector that points away from the other end, so autograd need not
    pass through decompositions, whose derivatives are infinite at equal eigenvalues."""

    generate_vmap_rule = True

    @staticmethod
    def forward(space: "Geometry", x: Tensor, y: Tensor) -> Tensor:
        return space.norm(x, space.log(x, y))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.space = inputs[0]
        ctx.save_for_backward(*inputs[1:], output)

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        space, (x, y, length) = ctx.space, ctx.saved_tensors
        scale = (-weight / torch.where(length > 0, length, torch.inf))[(..., *[None] * len(space.shape))]
        ends = zip(ctx.needs_input_grad[1:], (x, y), (y, x), strict=True)
        return None, *(scale * space.lower(a, space.log(a, b)) if needed else None for needed, a, b in ends)


class Geometry(ABC):
    """A Riemannian manifold whose points are tensors of one `shape`.

    A subclass supplies `shape`, `dim`, `from_dense` and `retract`. The other methods default to those of
    an open subset of Euclidean space; override the ones that differ. If all of them take stacks of points
    along leading axes, set `broadcasts = True` in the class.
    """

    broadcasts = True

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "broadcasts" not in vars(cls) and not cls.__module__.startswith(f"{__package__}."):
            # A subclass of the user's may override a method with one that was written for a single point.
            cls.broadcasts = False
        for name in _NUMERICAL_METHODS:
            if name in vars(cls):
                setattr(cls, name, _in_full_precision(vars(cls)[name]))

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of a point, and of a tangent vector."""

    @property
    @abstractmethod
    def dim(self) -> int:
        """The dimension of the manifold."""

    @property
    def dim_if_complex(self) -> int | None:
        """The real dimension of the manifold of complex points, or None if points must be real."""
        return None

    @property
    def is_open(self) -> bool:
        """True if every tensor is a tangent vector, which lets optimizers skip projections."""
        return False

    @property
    def _is_constrained(self) -> bool:
        """Whether some finite tensors are no points."""
        return not self.is_open

    def factors(self, x: Tensor) -> tuple[Tensor, ...]:
        """Differentiable views of the factors that `x` stacks."""
        return (x,)

    def pack(self, *factors: Tensor) -> Tensor:
        """The inverse of `factors`."""
        self._check_factors(factors, [self.shape])
        return factors[0]

    def dense(self, x: Tensor) -> Tensor:
        """The matrix that `x` represents."""
        return x

    @abstractmethod
    def from_dense(self, X: Tensor) -> Tensor:
        """A point that represents the matrix `X`, or a matrix of the manifold near it."""

    def random(
        self, generator: torch.Generator | None = None, dtype: torch.dtype | None = None, device: Device = None
    ) -> Tensor:
        """A random point. A generator gives the same point on every device."""
        self._check_dtype(dtype := dtype or torch.get_default_dtype())
        device = torch.get_default_device() if device is None else device
        source = device if generator is None else generator.device

        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=working_dtype(dtype), device=source).to(device)

        with full_precision(torch.device(device)):
            x = self._random(normal)
        return x.to(torch.promote_types(dtype, x.dtype) if x.is_complex() else dtype).contiguous()

    def _random(self, normal: Callable[..., Tensor]) -> Tensor:
        return self.from_dense(normal(*self.shape))

    def contains(self, x: Tensor) -> bool:
        """Whether `x` is a point of this manifold, up to the rounding of its dtype."""
        fits = x.is_floating_point() or (x.is_complex() and self.dim_if_complex is not None)
        if tuple(x.shape) != self.shape or not fits or not x.isfinite().all():
            return False
        return bool(self._satisfies(x.detach().to(working_dtype(x.dtype)), torch.finfo(x.dtype).eps ** 0.5))

    def _satisfies(self, x: Tensor, tol: float) -> bool | Tensor:
        error = self.from_dense(self.dense(x)) - x
        return (self._dot(error, error) <= tol**2 * self._dot(x, x)).all()

    def _dot(self, u: Tensor, v: Tensor) -> Tensor:
        """The dot product over this geometry's own axes."""
        own = len(self.shape)
        if u.ndim == v.ndim == own:
            return dot(u, v)
        return real_product(u, v).sum(tuple(range(-own, 0))) if own else real_product(u, v)

    def rescale(self, x: Tensor, factor: float) -> Tensor:
        """The point whose matrix is `factor` times that of `x`; `x` itself where norms are fixed."""
        return self.from_dense(self.dense(x) * factor)

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        """The metric as an operator: the tensor whose dot product with a tangent v is `inner(x, u, v)`."""
        return u

    @_in_full_precision
    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """The Riemannian inner product of two tangent vectors at `x`."""
        return self._dot(self.lower(x, u), v)

    def norm(self, x: Tensor, u: Tensor) -> Tensor:
        """The Riemannian length of a tangent vector at `x`."""
        return self.inner(x, u, u).clamp_min(0).sqrt()

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        """The projection of any tensor onto the tangent space of the total space."""
        return u

    def horizontal(self, x: Tensor, u: Tensor) -> Tensor:
        """A tangent vector without its vertical part."""
        return u

    def project(self, x: Tensor, u: Tensor) -> Tensor:
        """The projection of any tensor onto the horizontal space."""
        return self.horizontal(x, self.tangent(x, u))

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        """The Riemannian gradient, from autograd's. It is horizontal unless the cost tells representatives
        apart, as ‖G‖² + ‖H‖² does; then its vertical part is real, and is kept."""
        return self.tangent(x, egrad)

    def _differential(self, x: Tensor, egrad: Tensor, gradient: Tensor) -> Tensor:
        """`egrad` without its normal part."""
        return egrad if self.is_open else self.lower(x, gradient)

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        """What curved geodesics add to the Euclidean Hessian product.

        If a geodesic with velocity u has acceleration a(u, u), this is the tensor whose dot product with
        a tangent v is ⟨egrad, a(u, v)⟩. Without it, trust regions use finite differences.
        """
        raise NotImplementedError(f"{type(self).__name__} has no `connection`, which the Hessian needs")

    def hessian(self, x: Tensor, egrad: Tensor, ehess: Tensor, u: Tensor) -> Tensor:
        """The Riemannian Hessian applied to a horizontal `u`, given the Euclidean product `ehess`."""
        return self.horizontal(x, self.gradient(x, ehess + self.connection(x, egrad, u)))

    @abstractmethod
    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        """The point reached by the step `u` from `x`."""

    def carry(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        """A tangent vector at `x` moved to the total space's tangent space at `y`, vertical part and all."""
        return self.tangent(y, u)

    def transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        """A tangent vector at `x` moved to the horizontal space at `y`."""
        return self.horizontal(y, self.carry(x, y, u))

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        """The end of the geodesic that leaves `x` with the horizontal velocity `u`."""
        raise NotImplementedError(f"{type(self).__name__} has no `exp` in closed form; use `retract`")

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        """The velocity at `x` of a shortest geodesic to `y`."""
        raise NotImplementedError(f"{type(self).__name__} has no `log` or `distance` in closed form")

    @_in_full_precision
    def distance(self, x: Tensor, y: Tensor) -> Tensor:
        """The length of a shortest geodesic. It is differentiable, with the gradient zero where the points coincide."""
        return _Distance.apply(self, x, y)

    @property
    def _retracts_by_truncation(self) -> bool:
        """A truncated SVD or HOSVD has no acceleration, and its factors jump from one step to the next."""
        return False

    def _aligned(self, x: Tensor, y: Tensor) -> Tensor:
        """The representative of `y`, just retracted from `x`, whose factors have not jumped."""
        return y

    def _damped(self, x: Tensor, u: Tensor) -> Tensor:
        """`u`, shortened in the directions along which the manifold bends sharply although the metric is ordinary."""
        return u

    def _with_scales(self, x: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        """`x` after a `change` of the singular values or entries that vanish at the manifold's edge.

        It is `x` itself if there is no edge, or if the gradient does not fade toward it.
        """
        return x

    def _check_dtype(self, dtype: torch.dtype) -> None:
        if dtype.is_complex and self.dim_if_complex is None:
            raise TypeError(f"{self} is a real manifold, and has no points of dtype {dtype}")

    def _check_factors(self, factors: tuple[Tensor, ...], shapes: list[tuple[int, ...]]) -> None:
        given = [tuple(factor.shape) for factor in factors]
        leading = given[0][: len(given[0]) - len(shapes[0])] if given and self.broadcasts else ()
        if given != [leading + shape for shape in shapes]:
            raise ValueError(f"{self} needs factors of shapes {shapes}, got {given}")

    def _check_dense(self, X: Tensor, *shape: int) -> None:
        if X.shape[X.ndim - len(shape) if self.broadcasts else 0 :] != shape:
            raise ValueError(f"{self} represents arrays of shape {shape}, got {tuple(X.shape)}")


@dataclass(frozen=True)
class OfSize(Geometry):
    """A geometry that one size `n` determines. Unless `shape` says otherwise, its points are vectors."""

    n: int

    def __post_init__(self) -> None:
        check_integer("n", self.n)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n,)
