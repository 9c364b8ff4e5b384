"""A loss over `torch` parameters, seen as an objective on the product of their geometries."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
import torch.distributed
from torch import Tensor

from ..geometry import Product
from ..linalg import working_dtype
from ..parameter import geometry_of
from ._objective import Objective

Preconditioner = Callable[..., Tensor | Sequence[Tensor]]


def is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


class ParameterObjective(Objective):
    """Evaluates `function` with the parameters set to the point asked for.

    `source` says where derivatives come from: a `torch.optim` "closure" leaves them in `.grad`; otherwise the
    function returns a loss whose "gradient" can be taken, or whose "graph" gives Hessian products too.
    """

    geometry: Product

    def __init__(
        self,
        function: Callable[[], Any],
        parameters: Sequence[Tensor],
        *,
        source: Literal["closure", "gradient", "graph"],
        preconditioner: Preconditioner | None,
        distributed: bool,
    ) -> None:
        self.parameters = [parameter for parameter in parameters if parameter.requires_grad]
        if not self.parameters:
            raise ValueError("there is nothing to optimize: no parameter requires a gradient")
        if len({parameter.device for parameter in self.parameters}) > 1:
            raise ValueError("line searches and trust regions need all parameters on one device")
        if any(parameter.is_complex() for parameter in self.parameters):
            raise TypeError("complex parameters are not supported")
        if distributed and not is_distributed():
            raise ValueError("distributed=True needs torch.distributed.init_process_group to have been called")
        self.function, self.source = function, source
        self.preconditioner, self.distributed = preconditioner, distributed
        self.geometry = Product(tuple(map(geometry_of, self.parameters)))
        self.dtype = working_dtype(functools.reduce(torch.promote_types, (p.dtype for p in self.parameters)))
        self.last_loss: Any = None

    def read(self) -> Tensor:
        return self._pack([parameter.detach() for parameter in self.parameters])

    @torch.no_grad()
    def write(self, x: Tensor) -> None:
        for parameter, piece in zip(self.parameters, self.geometry.factors(x), strict=True):
            parameter.copy_(piece)

    def _pack(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """A fresh vector; a parameter that the loss does not use counts as zeros."""
        pieces = zip(tensors, self.parameters, strict=True)
        dense = (torch.zeros_like(p) if tensor is None else tensor.to_dense() for tensor, p in pieces)
        return torch.cat([tensor.detach().reshape(-1).to(self.dtype) for tensor in dense])

    def _mean(self, tensor: Tensor) -> Tensor:
        """Every process must see the same numbers, or their searches part ways and hang."""
        if self.distributed:
            torch.distributed.all_reduce(tensor)
            tensor /= torch.distributed.get_world_size()
        return tensor

    def _loss(self, x: Tensor) -> Tensor:
        self.write(x)
        with torch.enable_grad():
            loss = self.last_loss = self.function()
        if loss is None or torch.as_tensor(loss, device=x.device).numel() != 1:
            raise TypeError(f"the function must return the loss as one number, got {loss!r}")
        if self.source != "closure" and not (isinstance(loss, Tensor) and loss.requires_grad):
            raise ValueError("the loss does not depend on the parameters: return a tensor with its graph")
        return loss

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        gradients: Sequence[Tensor | None]
        if self.source == "closure":
            for parameter in self.parameters:
                parameter.grad = None
            loss, gradients = self._loss(x), [parameter.grad for parameter in self.parameters]
            if all(gradient is None for gradient in gradients):
                raise ValueError("the closure left no gradients: call loss.backward() in it")
        else:
            loss = self._loss(x)
            gradients = torch.autograd.grad(loss, self.parameters, allow_unused=True)
        value = torch.as_tensor(loss, dtype=self.dtype, device=x.device).detach().clone()
        return float(self._mean(value)), self._mean(self._pack(gradients))

    def hessian(self, x: Tensor) -> Callable[[Tensor], Tensor] | None:
        if self.source != "graph":
            return None
        graph: list[Tensor | None] = []
        built_at = -1

        def versions() -> int:
            return sum(parameter._version for parameter in self.parameters)

        def product(u: Tensor) -> Tensor:
            nonlocal graph, built_at
            with torch.enable_grad():
                if built_at != versions():  # A rejected trial point has overwritten what the graph saved.
                    loss = self._loss(x)
                    graph = list(torch.autograd.grad(loss, self.parameters, create_graph=True, allow_unused=True))
                    built_at = versions()
                pairs = zip(graph, self.geometry.factors(u), strict=True)
                terms = [(g * piece).sum() for g, piece in pairs if g is not None and g.requires_grad]
                if not terms:
                    return self._mean(torch.zeros_like(u))
                products = torch.autograd.grad(terms, self.parameters, retain_graph=True, allow_unused=True)
            return self._mean(self._pack(products))

        return product

    def precondition(self, x: Tensor, covector: Tensor) -> Tensor | None:
        if self.preconditioner is None:
            return None
        if not torch.equal(x, self.read()):
            self.write(x)
        with torch.no_grad():
            pieces = self.preconditioner(*self.geometry.factors(self.geometry.gradient(x, covector)))
        packed = self.geometry.pack(*([pieces] if isinstance(pieces, Tensor) else pieces))
        return self.geometry.tangent(x, packed.to(x.dtype))
