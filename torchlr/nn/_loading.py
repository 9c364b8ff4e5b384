"""Loading a checkpoint into a dense model, which takes its shape: low-rank layers, ranks and adapters."""

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..parameter import ManifoldParameter
from ._attention import Projection
from ._counterparts import converted, has_counterpart, own_weight, peculiarity, sides_of
from ._surgery import operating_on, substitute
from ._targets import check_model
from ._transformers import NOTES, NOTES_VERSION, is_pretrained
from ._update import AddUpdate, hook_of
from .adapters import attach
from .layers import LowRankLayer, PointLayer, fixed_rank

_Path = str | os.PathLike[str]
_Tensors = dict[str, Tensor]


def load(model: nn.Module, path: _Path) -> nn.Module:
    """Give `model` the low-rank layers, adapters and values of a checkpoint, in place, and return it.

    `path` is a state dict from `torch.save` or safetensors, or a folder from `save_pretrained`. Parameters on the meta
    device take the checkpoint's tensors, and the others keep their device and dtype. An error changes nothing.
    """
    check_model(model)
    tensors, notes = _read(Path(path))
    tensors = _in_present_names(model, tensors)
    opened = {key.rsplit(".", 2)[0] for key in tensors}
    with operating_on(model, experts=opened.__contains__):
        _restore_ties(model, tensors)
        replacements = _replacements(model, tensors, notes.get("geometries", {}))
        hosts = _new_hosts(model, tensors)
        _check_fit(model, tensors, replacements, hosts)
        substitute(model, replacements)
        adapters = {}
        for prefix, layer in hosts.items():
            scale, dropout = tensors.get(f"{prefix}adapter.scale", 1.0), notes.get("dropouts", {}).get(prefix[:-1], 0.0)
            rank = tensors[f"{prefix}adapter.weight"].shape[1]
            adapters[replacements.get(layer, layer)] = rank, AddUpdate(float(scale), dropout)
        if adapters:
            attach(model, adapters, [p for name, p in model.named_parameters() if name in notes.get("trained", ())])
    _fill(model, tensors)
    return model


def from_pretrained(folder: _Path, model_class: Any = None, *, device: Any = None, dtype: Any = None) -> Any:
    """The compressed or adapted Transformers model that `save_pretrained` or `Trainer.save_model` wrote.

    Nothing is unpickled, and no dense weight is built that the folder lacks. `model_class` is needed only for a class
    that is not Transformers' own. By default the model is on the CPU, in the dtypes that were saved.
    """
    import transformers

    if not (Path(folder) / "config.json").is_file():
        advice = (
            "use load_adapters" if (Path(folder) / "adapter_config.json").is_file() else "it must be a local folder"
        )
        raise FileNotFoundError(f"{os.fspath(folder)!r} has no config.json from save_pretrained: {advice}")
    reader = transformers.AutoConfig if model_class is None else model_class.config_class
    config = reader.from_pretrained(folder, trust_remote_code=False, local_files_only=True)
    name = (config.architectures or [""])[0]
    kind = model_class or getattr(transformers, name, None)
    if not isinstance(kind, type) or not issubclass(kind, transformers.PreTrainedModel):
        raise ValueError(f"{kind or name!r} is no model class of Transformers: give model_class")
    has_notes = hasattr(config, NOTES)
    with _parameters_on_meta():
        model = kind._from_config(config)
    load(model, folder).eval()
    if not has_notes and any(hook.scale == 1 for hook in map(hook_of, model.modules()) if hook):
        warnings.warn(
            "the folder may not record its adapters' alpha. If they had one, call add_adapters as before, then load",
            stacklevel=2,
        )
    model.name_or_path = config.name_or_path = os.fspath(folder)
    if model.can_generate() and (Path(folder) / "generation_config.json").is_file():
        model.generation_config = transformers.GenerationConfig.from_pretrained(folder, local_files_only=True)
    if dtype is not None:  # Buffers, such as rotary frequencies, keep their precision.
        for parameter in model.parameters():
            parameter.data = parameter.data.to(dtype) if parameter.is_floating_point() else parameter.data
    return model if device is None else model.to(device)


@contextmanager
def _parameters_on_meta() -> Iterator[None]:
    """Unlike `torch.device("meta")`, this leaves buffers real, since checkpoints lack those that a model computes."""

    def moved(module: nn.Module, name: str, parameter: Tensor | None) -> Any:
        if parameter is not None and not parameter.is_meta:
            return nn.Parameter(parameter.to("meta"), parameter.requires_grad)
        return None

    with nn.modules.module.register_module_parameter_registration_hook(moved):
        yield


def _read(path: Path) -> tuple[_Tensors, dict[str, Any]]:
    if not path.is_dir():
        return _read_file(path), {}
    index, config = path / "model.safetensors.index.json", path / "config.json"
    notes = json.loads(config.read_text("utf-8")).get(NOTES, {}) if config.is_file() else {}
    if notes.get("version", 1) > NOTES_VERSION:
        raise ValueError(f"{path} was saved by a newer torchlr")
    names = {"model.safetensors"}
    if index.is_file() and not (path / "model.safetensors").is_file():
        names = {Path(name).name for name in json.loads(index.read_text("utf-8"))["weight_map"].values()}
    return {key: tensor for name in sorted(names) for key, tensor in _read_file(path / name).items()}, notes


def _read_file(path: Path) -> _Tensors:
    from safetensors.torch import load_file

    with path.open("rb") as file:
        is_safetensors = file.read(9)[8:] == b"{"
    try:
        state = load_file(path) if is_safetensors else torch.load(path, "cpu", weights_only=True)
    except Exception as error:
        raise ValueError(f"{path} is damaged, or holds more than a state dict: {str(error)[:200]}") from error
    if not isinstance(state, dict) or not all(isinstance(key, str) for key in state):
        raise ValueError(f"{path} holds a {type(state).__name__}, and no state dict")
    return state


def _in_present_names(model: nn.Module, tensors: _Tensors) -> _Tensors:
    """Undo the renaming of layers by `save_pretrained`, which happens if only a part of the model was converted."""
    own = model.state_dict(keep_vars=True)
    if not is_pretrained(model) or own.keys() <= tensors.keys():
        return tensors
    try:
        from transformers.core_model_loading import revert_weight_conversion
    except ImportError:
        return tensors
    empty = {key: torch.empty_like(value, device="meta") for key, value in own.items()}
    keys = {id(value): key for key, value in empty.items()}
    saved = revert_weight_conversion(model, dict(empty)).items()  # type: ignore[arg-type]
    layers = {
        old.rpartition(".")[0]: keys[id(x)].rpartition(".")[0] for old, x in saved if id(x) in keys and old in tensors
    }

    def present(key: str) -> str:
        layer = key.rpartition(".")[0].removesuffix(".adapter")
        return key if key in own else layers.get(layer, layer) + key[len(layer) :]

    return {present(key): tensor for key, tensor in tensors.items()}


def _ties(model: nn.Module) -> list[list[str]]:
    """The keys of each tensor."""
    keys: dict[int, list[str]] = {}
    state = model.state_dict(keep_vars=True)
    for key, tensor in state.items():
        keys.setdefault(id(tensor), []).append(key)
    return list(keys.values())


def _restore_ties(model: nn.Module, tensors: _Tensors) -> None:
    """A file may hold a tied weight under just one of its keys, or under each."""
    for keys in _ties(model):
        saved = [tensors[key] for key in keys if key in tensors]
        for key in keys if saved and len(keys) > 1 else ():
            if key not in tensors or torch.equal(tensors[key], saved[0]):
                tensors[key] = saved[0]


def _layers(model: nn.Module) -> dict[str, Any]:
    """The layers by the prefix of their keys."""
    return {f"{name}.".lstrip("."): module for name, module in model.named_modules(remove_duplicate=False)}


def _replacements(model: nn.Module, tensors: _Tensors, geometries: dict[str, str]) -> dict[nn.Module, nn.Module]:
    """An empty low-rank layer for each dense one whose saved weight has the shape of stacked factors."""
    replacements, points = dict[nn.Module, nn.Module](), dict[int, Tensor]()
    for prefix, layer in _layers(model).items():
        saved = tensors.get(f"{prefix}weight")
        if not prefix or not has_counterpart(layer) or peculiarity(layer) or getattr(saved, "ndim", 0) != 2:
            continue
        assert saved is not None
        (n, m), (height, rank), weight = sides_of(layer), saved.shape, own_weight(layer)
        if height - n - m in (0, rank) and 1 <= rank <= min(n, m) and hook_of(layer) is None:
            geometry = geometries.get(prefix[:-1], "two_factor" if height == n + m else "three_factor")
            space = fixed_rank(geometry, n, m, rank)
            point = points.setdefault(
                id(saved), ManifoldParameter(weight.new_empty(space.shape), space, weight.requires_grad, check=False)
            )
            replacements[layer] = converted(layer, point, geometry)
    return replacements


def _new_hosts(model: nn.Module, tensors: _Tensors) -> dict[str, Any]:
    """The layers that have an adapter in the checkpoint alone."""
    layers = ((p, x) for p, x in _layers(model).items() if has_counterpart(x) or isinstance(x, LowRankLayer))
    return {p: x for p, x in layers if f"{p}adapter.weight" in tensors and not hasattr(x, "adapter")}


def _check_fit(model: nn.Module, tensors: _Tensors, replacements: dict[Any, Any], hosts: dict[str, Any]) -> None:
    shapes: dict[str, Any] = {key: getattr(value, "shape", None) for key, value in model.state_dict().items()}
    for prefix, layer in _layers(model).items():
        key, saved = f"{prefix}weight", tensors.get(f"{prefix}weight")
        if layer in replacements:
            shapes[key] = replacements[layer].weight.shape
            if isinstance(layer, Projection):
                del shapes[f"{prefix[:-1]}_weight"]
        elif isinstance(layer, PointLayer) and saved is not None and (space := layer._geometry_for(saved)):
            shapes[key] = torch.Size(space.shape)
        if prefix in hosts:
            rank = min(tensors[f"{prefix}adapter.weight"].shape[-1], *sides_of(layer))
            shapes[f"{prefix}adapter.weight"] = torch.Size([sum(sides_of(layer)), rank])
    found = {key: getattr(value, "shape", None) for key, value in tensors.items()}
    for key in sorted(shapes.keys() | found.keys()):
        if key.endswith("adapter.scale"):
            continue
        if key not in shapes or key not in found:
            holder = "model" if key in shapes else "checkpoint"
            raise ValueError(f"the checkpoint does not fit the model: only the {holder} has {key!r}")
        if shapes[key] not in (found[key], None):
            raise ValueError(
                f"the checkpoint's {key!r} has shape {tuple(found[key] or ())}, which does not fit {tuple(shapes[key])}"
            )


def _fill(model: nn.Module, tensors: _Tensors) -> None:
    """Load the values. Tensors stay tied unless they were saved with different values."""
    own, made = model.state_dict(keep_vars=True), {}
    ties = {key: keys[0] for keys in _ties(model) for key in keys}
    for key, old in own.items():
        saved = tensors.get(key)
        if not isinstance(old, Tensor) or saved is None or not (old.is_meta or saved is not tensors[ties[key]]):
            continue
        if (pair := (id(old), id(saved))) not in made:
            # A fresh tensor, since the saved one may be a view of its file.
            fresh = torch.empty(old.shape, dtype=saved.dtype, device="cpu") if old.is_meta else torch.empty_like(old)
            made[pair] = nn.Parameter(fresh, old.requires_grad) if isinstance(old, nn.Parameter) else fresh
        owner, _, name = key.rpartition(".")
        setattr(model.get_submodule(owner), name, made[pair])
    model.load_state_dict(tensors)
