"""Low-rank updates of frozen layers (LoRA, Hu et al. 2022).

An adapter is a child `adapter` of the layer that it updates, and a forward hook adds its output. The layer keeps its
parameters and their names, and its `weight` includes the update.
"""

import copy
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import check_integer, check_number
from ..linalg import pair_svd, working_dtype
from ._attention import attention_of
from ._counterparts import has_counterpart, is_packed, is_quantized, low_rank_like, own_weight, sides_of, weight_from
from ._fingerprints import take_fingerprints
from ._hosts import make_host, unmake_host
from ._surgery import Targets, check_model, holders, operating_on, select, select_dense, sharers, unwrapped
from ._transformers import check_untying, heads_of, note_untying, prepare_for_adapters, release_from_adapters
from .layers import LowRankBilinear, LowRankLayer, PointLayer, UpdateHook, adapter_of, hook_of, is_adapter

# PEFT takes attention as one layer, with its output projection inside under this name.
OUT_PROJECTION = ".base_layer.out_proj"
_AS_ASKED = "it has an adapter already", "it is in modules_to_save"


def adapted_layers(model: nn.Module) -> dict[str, Any]:
    check_model(model)
    layers = {name: layer for name, layer in model.named_modules() if hook_of(layer) is not None}
    if not layers:
        raise ValueError("the model has no adapters from add_adapters or load_adapters")
    return layers


def add_adapters(
    model: nn.Module,
    targets: Targets,
    rank: int,
    alpha: float | None = None,
    dropout: float = 0.0,
    *,
    modules_to_save: Targets = None,
) -> nn.Module:
    """Give each target a trainable update of rank `rank` that starts at zero, and freeze all else, in place.

    `targets=None` means every layer that can take one, dense or low-rank, and the rank is lowered for layers too small
    for it. The update is multiplied by `alpha` / `rank`, or by 1 without `alpha`; `dropout` acts on its input.
    `modules_to_save`, such as a new head, train whole and are saved with the adapters. Adapters of half-precision
    layers are float32. Returns `model`.
    """
    check_integer("rank", rank)
    scale = 1.0 if alpha is None else check_number("alpha", alpha, positive=True) / rank
    if check_number("dropout", dropout) >= 1:
        raise ValueError(f"dropout must be below 1, got {dropout}")
    hook = UpdateHook(scale, float(dropout))
    with unwrapped(model) as inner, operating_on(inner):
        whole = select(inner, modules_to_save, lambda x: bool([*x.parameters()]), "module") if modules_to_save else {}
        layers, refused = adaptable(inner, targets, whole.values())
        adapters = {layer: (min(rank, *sides_of(layer)), hook) for layer in layers.values()}
        attach(inner, adapters, [p for module in whole.values() for p in module.parameters()])
        for layer in adapters:
            layer.adapter.reset_parameters()
    if skipped := [f"{name!r}, since {reason}" for name, reason in refused.items() if reason not in _AS_ASKED]:
        warnings.warn(f"{len(skipped)} layers get no adapter, such as {skipped[0]}", stacklevel=2)
    frozen = [name for name, head in heads_of(inner).items() if not any(p.requires_grad for p in head.parameters())]
    if frozen and modules_to_save is None:
        warnings.warn(f"the head is frozen. If it is new, give modules_to_save={frozen}; if not, give []", stacklevel=2)
    return model


def takes_adapter(layer: Any) -> bool:
    """Whether its kind can. Some quantizers' layers are no `Linear`, and are known by their features alone."""
    if has_counterpart(layer) or isinstance(layer, PointLayer):
        return isinstance(layer, LowRankLayer) or not isinstance(layer, PointLayer)
    is_linear = all(isinstance(vars(layer).get(side), int) for side in ("in_features", "out_features"))
    return is_linear and is_packed(layer) and all(child is adapter_of(layer) for child in layer.children())


def adaptable(
    model: nn.Module, targets: Targets, whole: Iterable[nn.Module] = ()
) -> tuple[dict[str, Any], dict[str, str]]:
    """The targets that can take an adapter, and why each other one cannot. One that is named must, and one at least."""
    trained = {part for module in whole for part in module.modules()}
    layers, refused = select_dense(model, targets, lambda layer: takes_adapter(layer) and not is_adapter(layer))
    for name, layer in layers.items():
        if hasattr(layer, "adapter"):
            refused[name] = _AS_ASKED[0]
        elif getattr(layer, "max_norm", None) is not None:
            refused[name] = "max_norm rewrites its weight"
        elif layer in trained:
            refused[name] = _AS_ASKED[1]
    if refused and (targets is not None or len(refused) == len(layers)):
        raise ValueError("cannot adapt {!r}: {}".format(*next(iter(refused.items()))))
    return {name: layer for name, layer in layers.items() if name not in refused}, refused


def attach(model: nn.Module, adapters: dict[Any, tuple[int, UpdateHook]], trained: Sequence[Tensor] = ()) -> None:
    """Give each layer an adapter, with its factors yet to be set. Freeze all but adapters and `trained`."""
    take_fingerprints(model, trained)
    if not any(map(hook_of, model.modules())):  # What is trainable beside earlier adapters was meant to be.
        spared = set(trained)
        for module in model.modules():
            frozen = [name for name, p in module.named_parameters(recurse=False) if p.requires_grad and p not in spared]
            vars(module).setdefault("_frozen_for_adapters", []).extend(frozen)
        for parameter in set(model.parameters()) - spared:
            parameter.requires_grad_(False).grad = None
    for tensor in trained:
        tensor.requires_grad_(tensor.is_floating_point())
    for layer, (rank, hook) in adapters.items():
        like = next(x for x in (own_weight(layer), *layer.parameters(), *layer.buffers()) if x is not None)
        adapter = low_rank_like(layer, rank, "two_factor")
        dtype = torch.float32 if is_packed(layer) else working_dtype(like.dtype)
        layer.adapter = adapter.to(dtype).to_empty(device=like.device)
        adapter._starts_at_zero = True
        adapter._set_scale(hook.scale)
        make_host(layer)
        # First in line, so that other hooks see the adapted output, as they will after merging.
        layer.register_forward_hook(hook, with_kwargs=True, prepend=True)
    prepare_for_adapters(model)


@contextmanager
def without_adapters(model: nn.Module) -> Iterator[nn.Module]:
    """Within the block, the model computes as if it had no adapters.

    Modules that trained whole, and running statistics that have moved, stay as they are.
    """
    before = {layer.adapter: layer.adapter._switched_off for layer in adapted_layers(model).values()}
    try:
        for adapter in before:
            adapter._switched_off = True
        yield model
    finally:
        for adapter, was_off in before.items():
            adapter._switched_off = was_off


@torch.no_grad()
def merge_adapters(model: nn.Module) -> nn.Module:
    """Add each adapter to its layer's weight, remove it, and thaw what `add_adapters` froze. Returns `model`.

    A low-rank layer gains the adapter's rank. A tied weight is untied, which a Transformers config is told.
    """
    layers, shared = adapted_layers(model), holders(model)
    for name, layer in layers.items():
        if not layer.adapter.point.isfinite().all():
            raise ValueError(f"the adapter of {name!r} is not finite, and would ruin the weight")
        if is_quantized(layer):
            raise ValueError(
                f"{name!r} is quantized, and rounding would undo its adapter: call save_adapters, then load_adapters "
                "on the base in full precision, and merge there"
            )
    if tied := [name for name, layer in layers.items() if len(sharers(shared, name, layer)) > 1]:
        check_untying(model)
        warnings.warn(f"merging unties the weight of {tied[0]!r}, so the model grows", stacklevel=3)
    with operating_on(model):
        for name, layer in layers.items():
            key, hook = next(item for item in layer._forward_hooks.items() if isinstance(item[1], UpdateHook))
            unmake_host(layer)
            if name in tied:
                slot = "point" if isinstance(layer, LowRankLayer) else "weight"
                setattr(layer, slot, copy.deepcopy(own_weight(layer)))
            _merge(layer, hook.scale_of(layer))
            del layer.adapter, layer._forward_hooks[key], layer._forward_hooks_with_kwargs[key]
        release_from_adapters(model)
        if tied:
            note_untying(model)
        for module in model.modules():
            for name in vars(module).pop("_frozen_for_adapters", ()):
                if (parameter := module._parameters.get(name)) is not None:
                    parameter.requires_grad_()
    return model


def _merge(layer: Any, scale: float) -> None:
    update = layer.adapter.point
    if not isinstance(layer, LowRankLayer):
        layer.weight.copy_(torch.add(layer.weight, weight_from(update.dense(), layer), alpha=scale))
        return
    (G, H), (more_G, more_H) = layer._pair(), update.factors()
    U, s, V = pair_svd(torch.cat([G, scale * more_G], 1), torch.cat([H, more_H], 1))
    layer._set_svd(U, s, V, layer.geometry.with_rank(min(len(s), *sides_of(layer))))


def peft_name(model: nn.Module, name: str) -> str | None:
    """What PEFT's layout calls this layer, or None if it has no place for the layer's adapter."""
    layer, attention, parent = model.get_submodule(name), attention_of(model, name), name.rpartition(".")[0]
    if attention is None:
        is_usual = not isinstance(layer, nn.Bilinear | LowRankBilinear) and getattr(layer, "groups", 1) == 1
        return name if name and is_usual else None
    if attention is model or attention.projections() != ("in_proj",):
        return None
    return parent + OUT_PROJECTION if layer is attention.out_proj else parent
