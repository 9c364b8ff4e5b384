"""Telling which of a model's tensors have changed since it got its adapters, without keeping a copy of them."""

from collections.abc import Collection, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..parameter import ManifoldParameter, is_sharded

# Each module keeps, under this attribute, a fingerprint of each of its tensors, or one of the two words.
_RECORD, _TRAINED, _UNREADABLE = "_as_adapters_found_it", "trained", "unreadable"
_SAMPLES = 64


def is_readable(tensor: Tensor) -> bool:
    """Whether its values are all here, and are what they seem: not on the meta device, sharded or quantized."""
    is_plain = type(tensor) in (Tensor, nn.Parameter, ManifoldParameter) and tensor.layout == torch.strided
    return is_plain and not tensor.is_meta


def sample(tensor: Tensor) -> Tensor:
    """A few entries from all over the tensor. The stride is a prime, so that they do not line up in one column."""
    places = torch.arange(min(_SAMPLES, tensor.numel()), device="cpu") * 2_147_483_647 % max(tensor.numel(), 1)
    return tensor.detach().reshape(-1)[places.to(tensor.device)].cpu()


def _checksum(tensor: Tensor) -> int:
    """Integers add exactly, in any order, and so alike on every device."""
    raw = tensor.detach().reshape(-1).contiguous().view(torch.uint8)
    is_aligned = len(raw) % 8 == 0 and raw.storage_offset() % 8 == 0
    return int((raw if is_aligned else torch.cat([raw, raw.new_zeros(-len(raw) % 8)])).view(torch.int64).sum())


def own_tensors(model: nn.Module) -> Iterator[tuple[str, nn.Module, str, Tensor]]:
    """(key, module, name, tensor) for all but the adapters' tensors."""
    for prefix, module in model.named_modules(remove_duplicate=False):
        tensors = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
        for name, tensor in () if getattr(module, "_starts_at_zero", False) else tensors:
            if name not in module._non_persistent_buffers_set:
                yield f"{prefix}.{name}".lstrip("."), module, name, tensor


def take_fingerprints(model: nn.Module, trained: Collection[Tensor]) -> None:
    """Those of earlier adapters stay, so that what has been merged since counts as a change."""
    fresh, trained = {module for module in model.modules() if _RECORD not in vars(module)}, set(trained)
    for _, module, name, x in own_tensors(model):
        record = vars(module).setdefault(_RECORD, {})
        if x in trained:
            record[name] = _TRAINED
        elif module in fresh and name not in record:
            record[name] = (tuple(x.shape), _checksum(x), sample(x)) if is_readable(x) else _UNREADABLE


def mark_changed(model: nn.Module, keys: Collection[str]) -> None:
    for key, module, name, _ in own_tensors(model):
        if key in keys and vars(module).get(_RECORD, {}).get(name) != _TRAINED:
            vars(module).get(_RECORD, {}).pop(name, None)


def trained_tensors(model: nn.Module) -> set[str]:
    """The keys of those that train, or were meant to and have been frozen since."""
    own = own_tensors(model)
    return {key for key, m, name, x in own if x.requires_grad or vars(m).get(_RECORD, {}).get(name) == _TRAINED}


def changed_tensors(model: nn.Module) -> set[str]:
    own = own_tensors(model)
    return {key for key, module, name, x in own if _has_changed(x, vars(module).get(_RECORD, {}).get(name))}


def _has_changed(tensor: Tensor, fingerprint: Any) -> bool:
    if fingerprint is None or fingerprint == _TRAINED or tensor.requires_grad:
        return True
    if fingerprint == _UNREADABLE or not is_readable(tensor):
        # A frozen parameter moves only by hand. A buffer, such as a running mean, moves by itself.
        return not isinstance(tensor, nn.Parameter) and not is_sharded(tensor) and is_readable(tensor)
    shape, checksum, entries = fingerprint
    if tensor.shape != shape or not torch.equal(sample(tensor).nan_to_num(), entries.to(tensor.dtype).nan_to_num()):
        return True
    return tensor.dtype == entries.dtype and _checksum(tensor) != checksum
