"""A model's parameters as groups, with the LoRA factors of a PEFT model in pairs."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from ..parameter import ManifoldParameter

# The variants of LoRA whose output depends on A and B through their product alone.
_PRODUCT_VARIANTS = ("Dora", "ALora")
_TABLES = (nn.Embedding, nn.EmbeddingBag, nn.LayerNorm, nn.RMSNorm)


def groups_of(model: nn.Module) -> list[dict[str, Any]]:
    """`lora_groups` if the model has a trainable pair, and otherwise one group of all its parameters."""
    found = [pair for module in model.modules() for pair in lora_products(module).values()]
    uses = Counter(factor for pair in found for factor in pair)
    paired = [factor for pair in found if all(f.requires_grad and uses[f] == 1 for f in pair) for factor in pair]
    if not paired:
        return [{"params": list(model.parameters())}]
    taken = set(paired)
    rest = [p for p in model.parameters() if p.requires_grad and p not in taken]
    return [{"params": paired, "pairs": True}, *([{"params": rest}] if rest else [])]


def lora_groups(peft_model: nn.Module) -> list[dict[str, Any]]:
    """Groups with which a `Rule` moves each trainable LoRA pair (A, B) as the one point B A.

    The first group holds the pairs. A second holds all other trainable parameters, if there are any, and
    with them the factors that are no such point: those with a frozen or shared partner, of a grouped
    convolution, or of a rank above the layer's size.
    """
    if not isinstance(peft_model, nn.Module):
        raise TypeError(f"lora_groups needs the model itself, got {type(peft_model).__name__}")
    if "pairs" not in (groups := groups_of(peft_model))[0]:
        raise ValueError("the model has no trainable pair of PEFT LoRA factors; give the optimizer the model itself")
    return groups


def muon_groups(model: nn.Module) -> list[dict[str, Any]]:
    """`groups_of`, split by the scales of adapters, and by whether plain parameters are matrices of hidden layers."""
    modules: list[Any] = list(model.modules())
    settings: dict[Tensor, dict[str, Any]] = {}
    for module in modules:
        for name, parameter in module.named_parameters(recurse=False):
            if isinstance(parameter, ManifoldParameter):
                is_adapter = getattr(module, "_starts_at_zero", False)
                settings[parameter] = {"scale": module._scale, "eigenvectors": 0} if is_adapter else {}
            elif not _is_matrix(module, name, parameter):  # Whatever else holds it, as a tied head does.
                settings[parameter] = {"matrices": False}
    # A LoRA factor without a partner is no layer of its own: Muon's step would be far too long for its shape.
    others = [*_head(modules), *(parameter for name, parameter in model.named_parameters() if "lora_" in name)]
    settings = {**{parameter: {"matrices": False} for parameter in others}, **settings}
    scales = {X: float(m.scaling[name]) for m in modules for name, pair in lora_products(m).items() for X in pair}
    groups = []
    for group in groups_of(model):
        alike = defaultdict(list)
        for parameter in group["params"]:
            own = {"scale": scales[parameter]} if "pairs" in group else settings.get(parameter, {"matrices": True})
            alike[tuple(own.items())].append(parameter)
        groups += [{**group, **dict(own), "params": parameters} for own, parameters in alike.items()]
    return groups


def _is_matrix(module: nn.Module, name: str, parameter: Tensor) -> bool:
    """Whether it maps one vector of features to another, once any axes after the first are joined."""
    if isinstance(module, nn.Conv1d | nn.Conv2d | nn.Conv3d):
        return name == "weight" and module.groups == 1
    return "weight" in name and parameter.ndim == 2 and not isinstance(module, _TABLES)


def _head(modules: list[Any]) -> list[Tensor]:
    """The parameters of the output embeddings that a Transformers model names, and of the layer that was added last."""
    named = [module.get_output_embeddings() for module in modules if hasattr(type(module), "get_output_embeddings")]
    last = [module for module in modules if any(p.ndim > 1 for p in module.parameters(recurse=False))][-1:]
    return [parameter for head in named + last if head is not None for parameter in head.parameters()]


def lora_factors(layer: Any) -> Iterator[tuple[str, Tensor, Tensor]]:
    """The name, B and A of each of PEFT's adapters on this very layer."""
    for prefix in ("lora_", "lora_embedding_"):
        ups, downs = (layer._modules.get(prefix + side) for side in "BA")
        for name in downs if isinstance(downs, nn.ModuleDict | nn.ParameterDict) and ups is not None else ():
            B, A = (factor if isinstance(factor, Tensor) else factor.weight for factor in (ups[name], downs[name]))
            if B.shape[1:].numel() == len(A):
                yield name, B, A


def lora_products(layer: nn.Module) -> dict[str, tuple[Tensor, Tensor]]:
    """(B, A) by name, for each of those whose update is a multiple of the matrix B A, of their rank."""
    if getattr(layer, "num_experts", 1) != 1 or "lora_E" in layer._modules:
        return {}
    variants = getattr(layer, "lora_variant", {}).items()
    others = {name for name, variant in variants if not type(variant).__name__.startswith(_PRODUCT_VARIANTS)}
    found = ((name, B, A) for name, B, A in lora_factors(layer) if name not in others)
    return {name: (B, A) for name, B, A in found if len(A) <= min(len(B), A.shape[1:].numel())}
