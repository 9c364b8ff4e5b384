"""A parameter of stacked matrices, such as a mixture's experts, as one linear layer for each."""

import operator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from .layers import MatrixLayer, is_changed, weight_of


class _Called(MatrixLayer):
    """A dense layer, whose product with its weight is a call of it."""

    def __init__(self, layer: nn.Linear) -> None:
        self.layer, self._forward_hooks = layer, dict[int, Any]()

    def _parameter(self) -> Tensor:
        return self.layer.weight

    def _own_output(self, function: Any, input: Tensor, bias: Any = None, *_: Any) -> Tensor:
        return self.layer(input) if bias is None else self.layer(input) + bias


class Experts(nn.Module):
    """Takes the place of a parameter. An index gives a layer's weight, or its transpose; other uses form the stack."""

    def __init__(self, owner: Any, key: str) -> None:
        super().__init__()
        if "_before_stacks" not in vars(owner):
            config = getattr(owner, "config", None)
            vars(owner)["_before_stacks"] = list(owner._parameters), config
            if config is not None and hasattr(config, "from_dict"):
                # Transformers' other implementations need all experts as one dense tensor.
                owner.config = config.from_dict(config.to_dict(), experts_implementation="eager")
        stack, self.transposed = owner._parameters.pop(key), getattr(owner, "is_transposed", False)
        for place, matrix in enumerate(stack.detach().mT if self.transposed else stack.detach()):
            layer = nn.Linear(matrix.shape[1], len(matrix), bias=False, device="meta")
            layer.weight = nn.Parameter(matrix, stack.requires_grad)
            self.add_module(str(place), layer)
        owner.add_module(key, self.train(owner.training))

    def _close(self, owner: Any, key: str, original: nn.Parameter | None) -> None:
        """Give way to one parameter again, the `original` if there is one, unless an expert is changed."""
        if any(map(is_changed, self.children())):
            for weight in self.parameters() if original is not None else ():
                if type(weight) is nn.Parameter:  # A view would keep the whole stack alive.
                    weight.data = weight.data.clone(memory_format=torch.contiguous_format)
            return
        delattr(owner, key)
        stack = nn.Parameter(self.dense().detach(), self.requires_grad) if original is None else original
        owner.register_parameter(key, stack)
        order, config = owner._before_stacks
        for name in order:  # Optimizers know parameters by their order.
            if name in owner._parameters:
                owner._parameters[name] = owner._parameters.pop(name)
        if not any(isinstance(child, Experts) for child in owner.children()):
            del owner._before_stacks
            vars(owner).update({} if config is None else {"config": config})

    def __len__(self) -> int:
        return len(self._modules)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int) or (isinstance(index, Tensor) and index.ndim == 0):
            layer: Any = self._modules[str(range(len(self))[operator.index(index)])]
            if type(layer) is nn.Linear and layer._forward_hooks:  # Calibration watches its inputs.
                return weight_of(_Called(layer), self.transposed)
            return layer.weight.T if self.transposed else layer.weight
        return self.dense()[index]

    def __getattr__(self, name: str) -> Any:
        if name in ("dtype", "device", "requires_grad", "is_cuda"):
            return getattr(next(self.parameters()), name)
        is_tensors = not name.startswith("_") and hasattr(Tensor, name)
        return getattr(self.dense(), name) if is_tensors else super().__getattr__(name)

    def dense(self) -> Tensor:
        return torch.stack([self[place] for place in range(len(self))])

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Experts, Experts.dense, (args, kwargs or {}))
        return function(*args, **kwargs)

    def __matmul__(self, other: Tensor) -> Tensor:
        return self.dense() @ other
