"""The singular values of a model's low-rank layers and adapters."""

import os
from typing import Any

from torch import Tensor, nn

from ..optim import lora_factors
from ._surgery import check_model
from .layers import LowRankLayer, singular_values


def spectra(model: nn.Module) -> dict[str, Tensor]:
    """The singular values of every low-rank layer and adapter by name, largest first.

    PEFT's adapters count too, as `layer.default` and so on. An adapter's values are those before its scale.
    """
    return {name: singular_values(*pair) for name, pair in factor_pairs(model).items()}


def factor_pairs(model: nn.Module) -> dict[str, tuple[Tensor, Tensor]]:
    """G and H of each such matrix G Hᵀ."""
    check_model(model)
    found = {}
    for name, layer in model.named_modules():
        if isinstance(layer, LowRankLayer):
            found[name] = layer._pair()
        for adapter, B, A in lora_factors(layer):
            B = B * layer.lora_E[adapter].mT if "lora_E" in layer._modules else B  # AdaLoRA's singular values.
            found[f"{name}.{adapter}"] = B.flatten(1), A.flatten(1).mT
    return found


def log_spectra(model: nn.Module, writer: Any, step: int) -> None:
    """Log each layer's rank, extreme singular values and their histogram to a TensorBoard `SummaryWriter`.

    `writer` may be a folder instead, which gets a new event file at each call.
    """
    if isinstance(writer, str | os.PathLike):
        from torch.utils.tensorboard import SummaryWriter

        with SummaryWriter(os.fspath(writer)) as opened:
            log_spectra(model, opened, step)
        return
    if not hasattr(writer, "add_histogram"):
        raise TypeError(f"writer must be a SummaryWriter or a folder, got {writer!r}")
    for name, values in spectra(model).items():
        suffix = f"/{name}" if name else ""
        writer.add_scalar(f"rank{suffix}", len(values), step)
        writer.add_scalar(f"largest_singular_value{suffix}", float(values[0]), step)
        writer.add_scalar(f"smallest_singular_value{suffix}", float(values[-1]), step)
        if (values < 1e19).all():  # TensorBoard raises on NaN, and on anything beyond its last bin.
            writer.add_histogram(f"singular_values{suffix}", values.cpu(), step)
