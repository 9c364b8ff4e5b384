"""The singular values of a model's low-rank layers and adapters."""

import os
from typing import Any

from torch import Tensor, nn

from ._targets import check_model
from .layers import LowRankLayer


def spectra(model: nn.Module) -> dict[str, Tensor]:
    """The singular values of every low-rank layer and adapter by name, largest first."""
    check_model(model)
    return {name: layer.singular_values() for name, layer in model.named_modules() if isinstance(layer, LowRankLayer)}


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
