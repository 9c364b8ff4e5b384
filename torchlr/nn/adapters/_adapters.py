"""Low-rank updates of frozen layers (LoRA, Hu et al. 2022).

An adapter is a child `adapter` of the layer that it updates, and a forward hook adds its output. The layer
keeps its class, its parameters and their names, so the rest of the model and its checkpoints see no change.
"""

import copy
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..._checks import check_integer, check_number
from ...linalg import pair_svd, working_dtype
from .._counterparts import has_counterpart, low_rank_like, sides_of, weight_from
from .._earlier import accept_missing_adapters
from .._surgery import operating_on
from .._targets import Targets, check_model, holders, select, select_dense, sharers
from .._update import AddUpdate, adapter_of, hook_of
from ..layers import LowRankLayer, point_from_svd, replace_point
from ._tasks import heads_of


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
    hook = AddUpdate(scale, float(dropout))
    with operating_on(model):
        whole = (
            [] if modules_to_save in (None, []) else select(model, modules_to_save, _has_parameters, "module").values()
        )
        layers, refused = adaptable(model, targets, whole)
        if refused and (targets is not None or not layers):
            raise ValueError("cannot adapt {!r}: {}".format(*next(iter(refused.items()))))
        adapters = {layer: (min(rank, *sides_of(layer)), hook) for layer in layers.values()}
        attach(model, adapters, [p for module in whole for p in module.parameters()])
        for layer in adapters:
            layer.adapter.reset_parameters()
        accept_missing_adapters(model, adapters)
    frozen = [name for name, head in heads_of(model).items() if not any(p.requires_grad for p in head.parameters())]
    if frozen and modules_to_save is None:
        warnings.warn(f"the head is frozen. If it is new, give modules_to_save={frozen}; if not, give []", stacklevel=2)
    return model


def _has_parameters(module: nn.Module) -> bool:
    return next(module.parameters(), None) is not None


def adaptable(
    model: nn.Module, targets: Targets, whole: Iterable[nn.Module] = ()
) -> tuple[dict[str, Any], dict[str, str]]:
    """The targets that can take an adapter, and why each other one cannot."""
    adapters, trained = set(map(adapter_of, model.modules())), {part for module in whole for part in module.modules()}
    layers, refused = select_dense(
        model,
        targets,
        lambda layer: has_counterpart(layer) or (isinstance(layer, LowRankLayer) and layer not in adapters),
    )
    for name, layer in layers.items():
        if hasattr(layer, "adapter"):
            refused[name] = "it has an adapter already"
        elif getattr(layer, "max_norm", None) is not None:
            refused[name] = "max_norm rewrites its weight"
        elif layer in trained:
            refused[name] = "it is in modules_to_save"
    return {name: layer for name, layer in layers.items() if name not in refused}, refused


def attach(model: nn.Module, adapters: dict[Any, tuple[int, AddUpdate]], trained: Sequence[Tensor] = ()) -> None:
    """Give each layer an adapter, with its factors yet to be set. Freeze all but adapters and `trained`."""
    for parameter in trained:
        parameter.requires_grad_()
    # What was trainable beside earlier adapters was meant to be, and stays so.
    earlier = any(map(hook_of, model.modules()))
    spared = {*trained, *(p for p in model.parameters() if earlier and p.requires_grad)}
    for module in model.modules():
        frozen = [name for name, p in module.named_parameters(recurse=False) if p.requires_grad and p not in spared]
        if frozen:
            vars(module).setdefault("_frozen_for_adapters", []).extend(frozen)
    for parameter in model.parameters():
        if parameter not in spared:
            parameter.requires_grad_(False).grad = None
    for layer, (rank, hook) in adapters.items():
        adapter = low_rank_like(layer, rank, "two_factor", bias=False).to(working_dtype(layer.weight.dtype))
        adapter._starts_at_zero, adapter._scale = True, hook.scale
        layer.adapter = adapter.to_empty(device=layer.weight.device)
        # First in line, so that other hooks see the adapted output, as they will after merging.
        layer.register_forward_hook(hook, with_kwargs=True, prepend=True)


@contextmanager
def without_adapters(model: nn.Module) -> Iterator[nn.Module]:
    """Within the block, the model computes as if it had no adapters. Modules that trained whole stay as they are."""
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

    A low-rank layer gains the adapter's rank.
    """
    layers, shared = adapted_layers(model), holders(model)
    for name, layer in layers.items():
        if not layer.adapter.weight.isfinite().all():
            raise ValueError(f"the adapter of {name!r} is not finite, and would ruin the weight")
    with operating_on(model):
        for name, layer in layers.items():
            key, hook = next(item for item in layer._forward_hooks.items() if isinstance(item[1], AddUpdate))
            if len(sharers(shared, name, layer)) > 1:
                warnings.warn(
                    f"merging unties the weight of {name!r}; tell whatever ties it, such as the "
                    "tie_word_embeddings of a Transformers config",
                    stacklevel=3,
                )
                layer.weight = copy.deepcopy(layer.weight)
            _merge(layer, hook.scale)
            del layer.adapter, layer._forward_hooks[key], layer._forward_hooks_with_kwargs[key]
        for module in model.modules():
            for name in vars(module).pop("_frozen_for_adapters", ()):
                if (parameter := module._parameters.get(name)) is not None:
                    parameter.requires_grad_()
    return model


def _merge(layer: Any, scale: float) -> None:
    update = layer.adapter.weight
    if not isinstance(layer, LowRankLayer):
        layer.weight.copy_(torch.add(layer.weight, weight_from(update.dense(), layer), alpha=scale))
        return
    (G, H), (more_G, more_H) = layer.geometry.pair(layer.weight.to(update)), update.factors()
    U, s, V = pair_svd(torch.cat([G, scale * more_G], 1), torch.cat([H, more_H], 1))
    space = layer.geometry.with_rank(min(len(s), *sides_of(layer)))
    replace_point(layer.weight, space, point_from_svd(space, U, s, V))
