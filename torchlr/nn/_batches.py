"""Running a model on the user's batches, and how far its output is from another's."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from ..linalg import working_dtype

Loss = Callable[[nn.Module, Any], Tensor]


def as_batches(batches: Any, name: str) -> Iterable[Any]:
    """A lone tensor or dict is one batch."""
    if isinstance(batches, Tensor | Mapping):
        return [batches]
    if isinstance(batches, str) or not isinstance(batches, Iterable):
        raise TypeError(f"{name} must be batches: tensors, tuples of arguments or dicts; got {type(batches).__name__}")
    return batches


def beside(model: nn.Module, batch: Any) -> Any:
    """The batch on the device of the model's first parameter."""
    device = next(model.parameters()).device
    return tree_map_only(Tensor, lambda x: x.to(device), dict(batch) if isinstance(batch, Mapping) else batch)


def call(model: nn.Module, batch: Any) -> Any:
    if isinstance(batch, str):
        raise TypeError("a batch is text: tokenize it first")
    batch = beside(model, batch)
    if isinstance(batch, Mapping):
        return model(**batch)
    return model(*batch) if isinstance(batch, tuple | list) else model(batch)


def field(output: Any, name: str) -> Any:
    return output.get(name) if isinstance(output, Mapping) else getattr(output, name, None)


def checked_loss(value: Any) -> Tensor:
    if not isinstance(value, Tensor) or value.numel() != 1:
        raise TypeError(f"the loss must be a tensor with one number, got {getattr(value, 'shape', type(value))}")
    return value


class Prediction:
    """What an output predicts: its `logits` or else its first real tensor, without padded positions.

    Logits are compared by the Kullback-Leibler divergence, and other values by their relative squared distance.
    """

    def __init__(self, output: Any, batch: Any) -> None:
        logits, mask = field(output, "logits"), field(batch, "attention_mask")
        self.are_logits = isinstance(logits, Tensor) and logits.shape[-1] > 1
        leaves = [logits] if self.are_logits else tree_leaves(dict(output) if isinstance(output, Mapping) else output)
        loss = field(output, "loss")
        reals = [x for x in leaves if isinstance(x, Tensor) and x.is_floating_point() and x is not loss]
        if not reals:
            raise TypeError(f"the model's output, a {type(output).__name__}, holds no real tensor: give a loss")
        values = reals[0].to(working_dtype(reals[0].dtype))
        if field(output, "encoder_last_hidden_state") is not None:
            mask = field(batch, "decoder_attention_mask")
        is_padded = isinstance(mask, Tensor) and values.ndim == 3 and mask.shape == values.shape[:2] and not mask.all()
        self.values = values[mask.to(values.device, torch.bool)] if is_padded else torch.atleast_1d(values)
        self.count = self.values.numel() // self.values.shape[-1]

    def distance(self, reference: "Prediction") -> Tensor:
        if self.values.shape != reference.values.shape:
            raise ValueError(f"the output has shape {self.values.shape}, but the teacher's {reference.values.shape}")
        theirs = reference.values.to(self.values)
        if not self.are_logits:
            size = theirs.square().sum().clamp_min(torch.finfo(theirs.dtype).tiny)
            return (self.values - theirs).square().sum() / size
        # A class that is ruled out has a logit of minus infinity, which must count as 0 log 0.
        own, theirs = (x.log_softmax(-1).clamp_min(torch.finfo(x.dtype).min) for x in (self.values, theirs))
        return (theirs.exp() * (theirs - own)).sum() / self.count

    def probe(self, generator: torch.Generator) -> Tensor:
        """A random gradient in the `values`, whose covariance is the Hessian of the distance from them."""
        values = self.values.detach()
        signs = torch.randint(2, values.shape, generator=generator, dtype=torch.int8, device="cpu").to(values) * 2 - 1
        if not self.are_logits:
            return signs * (2**0.5 / values.norm().clamp_min(torch.finfo(values.dtype).tiny ** 0.5))
        chances = values.softmax(-1)
        signs *= chances.sqrt()
        return signs.addcmul_(chances, signs.sum(-1, keepdim=True), value=-1).div_(self.count**0.5)


@contextmanager
def evaluating(model: nn.Module, trainable: Iterable[Tensor] = ()) -> Iterator[None]:
    """For a block, the model is in evaluation mode, and only the `trainable` parameters get gradients."""
    modes = {module: module.training for module in model.modules()}
    flags, wanted = {p: (p.requires_grad, p.grad) for p in model.parameters()}, set(trainable)
    try:
        model.eval()
        for parameter in flags:
            parameter.requires_grad_(parameter in wanted).grad = None
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode
        for parameter, (flag, gradient) in flags.items():
            parameter.requires_grad_(flag).grad = gradient
