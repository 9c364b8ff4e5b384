"""Keeping float32 products at full precision, whatever autocast and TF32 settings the user has chosen."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch

# Since torch 2.9 each of these has its own setting, beside the one of `set_float32_matmul_precision`.
_BACK_ENDS: list[Any] = [
    matmul
    for back_end in (torch.backends.mkldnn, torch.backends.cuda)
    if hasattr(matmul := getattr(back_end, "matmul", None), "fp32_precision")
]


def autocasts(kind: str) -> bool:
    return (kind == "cpu" or torch.amp.is_autocast_available(kind)) and torch.is_autocast_enabled(kind)


def _rounds_products(kind: str) -> bool:
    """Whether float32 products may round their inputs to TF32 or bfloat16. A compiled graph cannot change that."""
    if torch.compiler.is_compiling():
        return False
    if not _BACK_ENDS:
        return torch.get_float32_matmul_precision() != "highest"
    return _BACK_ENDS[0 if kind in ("cpu", "xpu") else -1].fp32_precision not in ("none", "ieee")


def is_full_precision(device: torch.device) -> bool:
    kind = device.type
    return not (autocasts(kind) or _rounds_products(kind))


@contextlib.contextmanager
def _exact_products() -> Iterator[None]:
    own = [matmul.fp32_precision for matmul in _BACK_ENDS]
    try:
        shared = torch.get_float32_matmul_precision()
    except RuntimeError:  # torch refuses to answer once a back end's own setting has been used instead.
        shared = "highest"
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(shared)
        for matmul, setting in zip(_BACK_ENDS, own, strict=True):
            matmul.fp32_precision = "none"  # What was inherited from `torch.backends` must stay inherited.
            if matmul.fp32_precision != setting:
                matmul.fp32_precision = setting


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Within this block float32 means float32: neither autocast nor TF32 narrows a product."""
    with (
        torch.autocast(device.type, enabled=False) if autocasts(device.type) else contextlib.nullcontext(),
        _exact_products() if _rounds_products(device.type) else contextlib.nullcontext(),
    ):
        yield
