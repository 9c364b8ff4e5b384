"""A loss over `torch` parameters, seen as an objective on the product of their geometries."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
import torch.distributed
from torch import Tensor

from ..geometry import Product
from ..linalg import cast, working_dtype
from ..parameter import geometry_of, is_sharded
from ._objective import Objective

Preconditioner = Callable[..., Tensor | Sequence[Tensor]]


class ParameterObjective(Objective):
    """Evaluates `function` with the parameters set to the point asked for.

    `source` says where derivatives come from: a `torch.optim` "closure" leaves them in `.grad`; otherwise the
    function returns a loss whose "gradient" can be taken, or whose "graph" gives Hessian products too. All of them
    are averaged over the process `groups`.
    """

    def __init__(
        self,
        function: Callable[[], Any],
        parameters: Sequence[Tensor],
        source: Literal["closure", "gradient", "graph"],
        preconditioner: Preconditioner | None,
        groups: Sequence[Any],
    ) -> None:
        self.parameters = [parameter for parameter in parameters if parameter.requires_grad]
        if not self.parameters:
            raise ValueError("there is nothing to optimize: no parameter requires a gradient")
        if len({parameter.device for parameter in self.parameters}) > 1:
            raise ValueError("line searches and trust regions need all parameters on one device")
        if any(map(is_sharded, self.parameters)):
            raise ValueError("line searches and trust regions need whole parameters: freeze those that FSDP shards")
        self.function, self.source, self.preconditioner, self.groups = function, source, preconditioner, groups
        self.dtype = working_dtype(functools.reduce(torch.promote_types, (p.dtype for p in self.parameters)))
        real = tuple(place for place, p in enumerate(self.parameters) if self.dtype.is_complex and not p.is_complex())
        self._product = Product(tuple(map(geometry_of, self.parameters)), real)
        # On a small problem, laying one parameter out as a product would cost as much as its loss.
        self.geometry = self._product if len(self.parameters) > 1 else self._product.parts[0]
        self.last_loss: Any = None
        self._previewed: Tensor | None = None

    def pieces(self, x: Tensor) -> Sequence[Tensor]:
        """A point or a vector as one tensor for each parameter."""
        return self._product.factors(x) if self.geometry is self._product else (x,)

    def joined(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """The inverse of `pieces`. None, for a parameter that the loss does not use, counts as zeros."""
        pieces = zip(tensors, self.parameters, strict=True)
        dense = [cast(torch.zeros_like(p) if tensor is None else tensor.to_dense(), self.dtype) for tensor, p in pieces]
        return self._product.pack(*dense) if self.geometry is self._product else dense[0]

    def read(self) -> Tensor:
        return self.joined([parameter.detach() for parameter in self.parameters]).clone()

    def write(self, x: Tensor) -> None:
        for parameter, piece in zip(self.parameters, self.pieces(x), strict=True):
            parameter.detach().copy_(piece)

    def mean(self, tensor: Tensor) -> Tensor:
        """Every process must see the same numbers, or their searches part ways and hang."""
        for group in self.groups:
            tensor = tensor.contiguous() / torch.distributed.get_world_size(group)
            torch.distributed.all_reduce(tensor, group=group)
        return tensor

    def loss(self) -> Tensor:
        with torch.enable_grad():
            loss = self.last_loss = self.function()
        value = loss if loss is None or isinstance(loss, Tensor) else torch.as_tensor(loss, device="cpu")
        if value is None or value.numel() != 1 or value.is_complex():
            raise TypeError(f"the function must return the loss as one number, and a real one, got {loss!r}")
        if self.source != "closure" and not value.requires_grad:
            raise ValueError("the loss does not depend on the parameters: return a tensor with its graph")
        return loss

    def _preview(self, x: Tensor) -> float:
        if self.source != "graph" or self.groups:
            return math.nan
        self.write(x)
        self._previewed = x
        return self.loss().item()

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        is_previewed, self._previewed = x is self._previewed, None
        if not is_previewed:
            self.write(x)
        gradients: Sequence[Tensor | None]
        if self.source == "closure":
            for parameter in self.parameters:
                parameter.grad = None
            loss, gradients = self.loss(), [None if p.grad is None else p.grad.clone() for p in self.parameters]
            if all(gradient is None for gradient in gradients):
                raise ValueError("the closure left no gradients: call loss.backward() in it")
        else:
            loss = self.last_loss if is_previewed else self.loss()
            gradients = torch.autograd.grad(loss, self.parameters, allow_unused=True)
        if self.groups:
            loss = self.mean(torch.as_tensor(loss, dtype=x.real.dtype, device=x.device).detach())
        return float(loss.item() if isinstance(loss, Tensor) else loss), self.mean(self.joined(gradients))

    def gradient_graph(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The gradient in `inputs`, with its graph, and the Hessian as an operator."""
        with torch.enable_grad():
            egrad = self.joined(torch.autograd.grad(self.loss(), inputs, create_graph=True, allow_unused=True))

        def hessian(u: Tensor) -> Tensor:
            if not egrad.requires_grad:  # The loss is linear.
                return self.mean(torch.zeros_like(u))
            return self.mean(self.joined(torch.autograd.grad(egrad, inputs, u, retain_graph=True, allow_unused=True)))

        return egrad, hessian

    def hessian(self, x: Tensor) -> Callable[[Tensor], Tensor] | None:
        built: dict[int, Callable[[Tensor], Tensor]] = {}

        def versions() -> int:
            return sum(parameter._version for parameter in self.parameters)

        def product(u: Tensor) -> Tensor:
            if versions() not in built:  # A rejected trial point has overwritten what the graph saved.
                built.clear()
                self.write(x)
                built[versions()] = self.gradient_graph(self.parameters)[1]
            return built[versions()](u)

        return product if self.source == "graph" else None

    def precondition(self, x: Tensor, covector: Tensor) -> Tensor | None:
        if self.preconditioner is None:
            return None
        if not torch.equal(x, self.read()):
            self.write(x)
        with torch.no_grad():
            pieces = self.preconditioner(*self.pieces(self.geometry.gradient(x, covector)))
        packed = self._product.pack(*([pieces] if isinstance(pieces, Tensor) else pieces))
        return self.geometry.tangent(x, packed.view_as(x).to(x.dtype))
