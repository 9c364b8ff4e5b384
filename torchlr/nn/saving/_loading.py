"""`load` and `from_pretrained`: whole models from a state dict, or from a folder of Transformers."""

import copy
import json
import os
import re
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .._fingerprints import is_readable, mark_changed
from .._surgery import WRAPPED, unwrapped
from .._transformers import is_pretrained
from ..layers import MARK, NOTES, NOTES_VERSION, hook_of
from ._restore import Tensors, restore, with_points

_Path = str | os.PathLike[str]
_HUB_OPTIONS = "revision", "cache_dir", "token", "force_download", "local_files_only"
_WRAPPERS = re.compile(rf"(?<![^.])({'|'.join(WRAPPED)})(\.|$)")


def load(model: nn.Module, path: _Path) -> nn.Module:
    """Give `model` the low-rank layers, constraints, adapters and values of a checkpoint, in place, and return it.

    `path` is a state dict from `torch.save` or safetensors, or a folder from `save_pretrained`. Parameters on the meta
    device take the checkpoint's tensors, and the others keep their device and dtype. An error changes nothing.
    """
    with unwrapped(model) as inner:
        tensors, notes = read(Path(path))
        while tensors and all(key.startswith("module.") for key in tensors) and not hasattr(inner, "module"):
            tensors, notes = _renamed(tensors, notes, lambda key: key.removeprefix("module").lstrip("."))  # From DDP.
        restore(inner, _in_present_names(inner, tensors), notes, complete=True)
    return model


def from_pretrained(
    folder: _Path, model_class: Any = None, *, device: Any = None, dtype: Any = None, **options: Any
) -> Any:
    """The compressed or adapted Transformers model that `save_pretrained` or `Trainer.save_model` wrote.

    `folder` may be a name on the Hugging Face Hub, and `model_class` an Auto class or one with another head. `dtype`
    and the `options`, such as `attn_implementation`, `device_map` or `num_labels`, are those of Transformers' loader.
    By default the model is on the CPU, in the dtypes that were saved. Nothing is unpickled.
    """
    from transformers import GenerationConfig

    path, dtype = _local_folder(folder, options), options.pop("torch_dtype", dtype)
    tensors, notes = read(path, options.pop("variant", None))
    skeleton, options = _skeleton(path, model_class, options)
    config = skeleton.config
    is_as_saved, dense = [type(skeleton).__name__] == config.architectures, skeleton.state_dict()
    tensors, prefix = _in_present_names(skeleton, tensors), f"{skeleton.base_model_prefix}."
    # A model with a head holds its backbone under a prefix, and one without does not.
    if any(key.startswith(prefix) for key in tensors) != (has_head := skeleton.base_model is not skeleton):
        tensors, notes = _renamed(tensors, notes, lambda key: prefix + key if has_head else key.removeprefix(prefix))
    tensors = with_points(skeleton, tensors)

    # Transformers loads all that it knows. What our layers replace, it gets as zeros that take no memory.
    ours = _our_tensors(skeleton, tensors, dense)
    restore(skeleton, ours, notes, complete=False, fill=False)
    as_saved, dtype = dtype in (None, "auto"), (config.dtype or torch.float32) if dtype in (None, "auto") else dtype
    zero = torch.zeros((), dtype=getattr(torch, dtype) if isinstance(dtype, str) else dtype, device="cpu")
    kept = skeleton.state_dict().keys() - ours.keys()
    state = {key: zero.expand(dense[key].shape) for key in dense.keys() - kept}
    state |= {key: tensor.clone() for key, tensor in tensors.items() if key not in ours}
    model, found = type(skeleton).from_pretrained(
        None, config=config, state_dict=state, dtype=zero.dtype, output_loading_info=True, **options
    )
    if is_as_saved and (misfits := sorted(found["missing_keys"]) + sorted(found["unexpected_keys"])):
        raise ValueError(f"the checkpoint does not fit the model: only one of them has {misfits[0]!r}")
    restore(model, ours, {**notes, "trained": [*notes.get("trained", ()), *found["missing_keys"]]}, complete=False)
    mark_changed(model, set(notes.get("changed", ())))

    for key, parameter in model.named_parameters() if as_saved else ():
        saved = tensors.get(key, parameter)  # Transformers gives all one dtype, even to a head that trained in float32.
        if is_readable(parameter) and saved.shape == parameter.shape and saved.dtype != parameter.dtype:
            parameter.data = saved.to(parameter.device, copy=True)
    if not notes and any(hook.scale_of(x) == 1 for x in model.modules() if (hook := hook_of(x))):
        warnings.warn(
            "the folder may not record its adapters' alpha. If they had one, call add_adapters as before, then load",
            stacklevel=2,
        )
    model.name_or_path = model.config.name_or_path = os.fspath(folder)
    if model.can_generate() and "generation_config" not in options and (path / "generation_config.json").is_file():
        model.generation_config = GenerationConfig.from_pretrained(path)
    return (model if device is None else model.to(device)).eval()


def read(path: Path, variant: str | None = None) -> tuple[Tensors, dict[str, Any]]:
    """The tensors and the notes, by names from which `torch.compile` and activation checkpointing are left out."""
    if not path.is_dir():
        tensors, notes = _read_file(path), dict[str, Any]()
        for entry in getattr(tensors, "_metadata", {}).values():
            for kind, found in entry.get(NOTES, {}).items():
                notes.setdefault(kind, {}).update(found)
    else:
        config, infix = path / "config.json", f".{variant}" if variant else ""
        notes = json.loads(config.read_text("utf-8")).get(NOTES, {}) if config.is_file() else {}
        if notes.get("version", 1) > NOTES_VERSION:
            raise ValueError(f"{path} was saved by a newer torchlr")
        files, index = [path / f"model{infix}.safetensors"], path / f"model.safetensors.index{infix}.json"
        if index.is_file() and not files[0].is_file():
            files = sorted({path / Path(x).name for x in json.loads(index.read_text("utf-8"))["weight_map"].values()})
        tensors = {key: tensor for file in files for key, tensor in _read_file(file).items()}
    return _renamed(tensors, notes, lambda key: _WRAPPERS.sub("", key).rstrip("."))


def _read_file(path: Path) -> Tensors:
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


def _renamed(tensors: Tensors, notes: dict[str, Any], rename: Any) -> tuple[Tensors, dict[str, Any]]:
    def with_new_names(names: Any) -> Any:
        if isinstance(names, dict):
            return {rename(name): value for name, value in names.items()}
        return list(map(rename, names)) if isinstance(names, list) else names

    return with_new_names(tensors), {kind: with_new_names(names) for kind, names in notes.items()}


def _local_folder(folder: _Path, options: dict[str, Any]) -> Path:
    """Takes from `options` those that say where the files are."""
    hub, subfolder = {name: options.pop(name) for name in _HUB_OPTIONS if name in options}, options.pop("subfolder", "")
    path = Path(folder)
    if isinstance(folder, str) and not path.exists() and not path.is_absolute() and folder.count("/") == 1:
        from huggingface_hub import snapshot_download

        path = Path(snapshot_download(folder, allow_patterns=["*.json", "*.safetensors", "*.py"], **hub))
    if not (path / subfolder / "config.json").is_file():
        advice = ": use load_adapters" * (path / subfolder / "adapter_config.json").is_file()
        raise FileNotFoundError(f"{os.fspath(folder)!r} has no config.json from save_pretrained{advice}")
    return path / subfolder


def _skeleton(path: Path, model_class: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The dense model on the meta device, without our entries in its config, and the options that are not used up."""
    import transformers

    remote = {"trust_remote_code": options.pop("trust_remote_code", False)}
    if (config := copy.deepcopy(options.pop("config", None))) is None:
        reader = getattr(model_class, "config_class", None) or transformers.AutoConfig
        extra = remote if reader is transformers.AutoConfig else {}
        quantization = {name: options.pop(name) for name in ["quantization_config"] if name in options}
        config, options = reader.from_pretrained(path, return_unused_kwargs=True, **extra, **options)
        options |= quantization
    for part in filter(None, (config, *(getattr(config, name, None) for name in config.sub_configs))):
        for name in (MARK, NOTES):
            vars(part).pop(name, None)
    name = (config.architectures or [""])[0]
    kind = model_class or getattr(transformers, name, None)
    with torch.device("meta"):
        if isinstance(kind, type) and issubclass(kind, transformers.PreTrainedModel):
            return kind(config), options
        if hasattr(model_class, "from_config"):
            return model_class.from_config(config, **remote), options
    raise ValueError(f"{kind or name!r} is no model class of Transformers: give model_class")


def _our_tensors(model: nn.Module, tensors: Tensors, dense: Tensors) -> Tensors:
    """The points, and what else the model has a module but no place for. Those of another head are dropped."""
    modules, ours = dict(model.named_modules(remove_duplicate=False)), {}
    for key, tensor in list(tensors.items()):
        owner = key.partition(".parametrizations.")[0] if key.endswith(".original") else key.rpartition(".")[0]
        owner = owner.removesuffix(".adapter")
        parent = owner.rpartition(".")[0]
        is_expert = parent in dense and owner[-1:].isdigit()
        if key.endswith((".point", ".pivots")) or (
            key not in dense and (is_expert or key.endswith((".scale", ".original")))
        ):
            if is_expert or owner in modules or isinstance(modules.get(parent), nn.MultiheadAttention):
                ours[key] = tensor
            elif key.partition(".")[0] not in modules:
                del tensors[key]
    return ours


def _in_present_names(model: nn.Module, tensors: Tensors) -> Tensors:
    """Undo the renaming of layers by `save_pretrained`, which releases let happen if only a part was converted."""
    own = model.state_dict(keep_vars=True)
    if not is_pretrained(model) or own.keys() <= tensors.keys():
        return tensors
    try:
        from transformers.core_model_loading import revert_weight_conversion
    except ImportError:
        return tensors
    empty = {key: torch.empty(value.shape, device="meta") for key, value in own.items()}
    keys = {id(value): key for key, value in empty.items()}
    saved = revert_weight_conversion(model, dict(empty)).items()  # type: ignore[arg-type]
    layers = {
        old.rpartition(".")[0]: keys[id(x)].rpartition(".")[0] for old, x in saved if id(x) in keys and old in tensors
    }

    def present(key: str) -> str:
        layer = key.rpartition(".")[0].removesuffix(".adapter")
        return key if key in own else layers.get(layer, layer) + key[len(layer) :]

    return {present(key): tensor for key, tensor in tensors.items()}
