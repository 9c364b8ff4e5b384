"""Finding the layers of a model by name, and replacing them."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase

from torch import Tensor, nn

from ._counterparts import has_counterpart, peculiarity

Targets = str | Iterable[str] | None


def check_model(model: nn.Module) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")


def select(
    model: nn.Module, targets: Targets, eligible: Callable[[nn.Module], bool], kind: str
) -> dict[str, nn.Module]:
    """The eligible layers that `targets` names, or all of them, each under its first name.

    A pattern matches a whole name or its last components, and may hold the wildcards of a shell.
    """
    check_model(model)
    layers = {name: layer for name, layer in model.named_modules(remove_duplicate=False) if eligible(layer)}
    if not layers:
        raise ValueError(f"the model has no {kind}")
    chosen = set(layers.values()) if targets is None else set()
    for pattern in () if targets is None else _patterns(targets):
        found = {
            layer for name, layer in layers.items() if fnmatchcase(name, pattern) or fnmatchcase(name, f"*.{pattern}")
        }
        if not found:
            endings = ", ".join(sorted({repr(name.rpartition(".")[2]) for name in layers})[:20])
            raise ValueError(f"the target {pattern!r} matches no {kind}; the model's have names that end in {endings}")
        chosen |= found
    return {name: layer for name, layer in model.named_modules() if layer in chosen}


def _patterns(targets: str | Iterable[str]) -> list[str]:
    patterns = list(targets) if isinstance(targets, Iterable) and not isinstance(targets, str) else [targets]
    if not all(isinstance(pattern, str) for pattern in patterns):
        raise TypeError(f"targets must be a name or pattern, or a list of them, got {targets!r}")
    if not patterns:
        raise ValueError("targets is empty")
    return patterns


def select_dense(model: nn.Module, targets: Targets) -> tuple[dict[str, nn.Module], dict[str, str]]:
    """The dense layers that `targets` names, and for those that cannot be touched, the reason."""
    layers = select(model, targets, has_counterpart, "Linear, Conv2d, Embedding or Bilinear layer")
    bypassed = {module.out_proj for module in model.modules() if isinstance(module, nn.MultiheadAttention)}
    reasons = {
        name: "MultiheadAttention reads its weight and never calls it" if layer in bypassed else peculiarity(layer)
        for name, layer in layers.items()
    }
    return layers, {name: reason for name, reason in reasons.items() if reason}


def holders(model: nn.Module) -> dict[Tensor, dict[str, nn.Module]]:
    """The modules that hold each parameter, by name. More than one means that the parameter is tied."""
    found: dict[Tensor, dict[str, nn.Module]] = defaultdict(dict)
    for name, module in model.named_modules():
        for parameter in module.parameters(recurse=False):
            found[parameter][name] = module
    return found


def substitute(model: nn.Module, replacements: dict[nn.Module, nn.Module]) -> None:
    for parent in list(model.modules()):
        for name, child in list(parent._modules.items()):
            if child in replacements:
                setattr(parent, name, replacements[child])


def avoid_nested_tensors(model: nn.Module, changed: Iterable[nn.Module]) -> None:
    """`TransformerEncoder` packs its input for a fused path that the changed layers no longer take."""
    layers = set(changed)
    for module in model.modules():
        if isinstance(module, nn.TransformerEncoder) and not layers.isdisjoint(module.modules()):
            module.use_nested_tensor = False
