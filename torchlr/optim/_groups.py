"""A model's parameters as groups, with the LoRA factors of a PEFT model in pairs."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

# The variants of LoRA whose output depends on A and B through their product alone.
_PRODUCT_VARIANTS = ("Dora", "ALora")


def groups_of(model: nn.Module) -> list[dict[str, Any]]:
    """`lora_groups` if the model has a trainable pair, and otherwise one group of all its parameters."""
    found = [pair for module in model.modules() for pair in _products(module)]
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


def _products(layer: nn.Module) -> Iterator[tuple[Tensor, Tensor]]:
    """(B, A) for each adapter of this very layer whose update is the matrix B A."""
    if getattr(layer, "num_experts", 1) != 1 or "lora_E" in layer._modules:
        return
    for prefix in ("lora_", "lora_embedding_"):
        downs: Any = layer._modules.get(prefix + "A")
        ups: Any = layer._modules.get(prefix + "B")
        if not isinstance(downs, nn.ModuleDict | nn.ParameterDict) or ups is None:
            continue
        for adapter in downs:
            variant = getattr(layer, "lora_variant", {}).get(adapter)
            if variant is not None and not type(variant).__name__.startswith(_PRODUCT_VARIANTS):
                continue
            held: list[Any] = [ups[adapter], downs[adapter]]
            B, A = (factor if isinstance(factor, Tensor) else factor.weight for factor in held)
            if B.shape[1:].numel() == len(A) <= min(len(B), A.shape[1:].numel()):
                yield B, A
