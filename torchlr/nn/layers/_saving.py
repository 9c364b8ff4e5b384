"""The notes that a checkpoint needs beside its tensors, in a `state_dict`'s metadata and in Transformers' folders."""

import dataclasses
import functools
import inspect
import json
import sys
from pathlib import Path
from typing import Any

from torch import nn

from ... import geometry as geometries
from ..._files import replacing
from ...geometry import FixedRank, Geometry, Stiefel, TwoFactor
from ...parameter import ManifoldParameter
from .._fingerprints import changed_tensors
from ._geometries import geometry_name
from ._pivoted import Pivoted
from ._update import hook_of
from ._weight import MatrixLayer

NOTES, NOTES_VERSION = "torchlr", 2
# The config's entry for the name of the weights' file. Transformers' loader refuses this one, and shows it.
MARK = "transformers_weights"
# An attribute of a model whose layers `export` has made into pairs.
EXPORTED = "_has_pairs_of_factors"
_CURE = "this model has low-rank layers or adapters, so open it with torchlr.nn.from_pretrained"


def notes_on(modules: dict[str, nn.Module]) -> dict[str, Any]:
    """The geometry of each layer, unless its shape tells, and of each other point."""
    names, constraints = {}, {}
    for name, module in modules.items():
        for key, point in module.named_parameters(recurse=False):
            if not isinstance(point, ManifoldParameter):
                continue
            if not (key == "point" and isinstance(module, MatrixLayer)):
                constraints[f"{name}.{key}".lstrip(".")] = _described(point.geometry)
            elif isinstance(point.geometry, Stiefel):
                names[name] = "orthogonal"
            elif isinstance(point.geometry, FixedRank) and not isinstance(point.geometry, TwoFactor | Pivoted):
                names[name] = geometry_name(point.geometry)
    return {"geometries": names, "constraints": constraints}


def _described(value: Any) -> Any:
    """A geometry as JSON. Of a user's own class, or of a tensor, only the kind is told, which cannot be `rebuilt`."""
    if isinstance(value, tuple):
        return list(map(_described, value))
    if value is None or isinstance(value, int | float | str):
        return value
    fields = dataclasses.fields(value) if getattr(geometries, type(value).__name__, None) is type(value) else ()
    return {"kind": type(value).__name__, **{field.name: _described(getattr(value, field.name)) for field in fields}}


def rebuilt(value: Any) -> Any:
    if not isinstance(value, dict):
        return tuple(map(rebuilt, value)) if isinstance(value, list) else value
    kind: Any = getattr(geometries, value["kind"], None)
    if not (isinstance(kind, type) and issubclass(kind, Geometry) and len(value) > 1):
        raise ValueError(
            f"the checkpoint has a constraint whose {value['kind']} it cannot hold: build the model, call "
            "torchlr.nn.constrain as before, then torchlr.nn.load"
        )
    geometry = object.__new__(kind)
    vars(geometry).update({field.name: rebuilt(value[field.name]) for field in dataclasses.fields(kind)})  # type: ignore[arg-type]
    return geometry


def note_geometries(module: nn.Module, state: Any, prefix: str, metadata: dict[str, Any]) -> None:
    metadata[NOTES] = notes_on({prefix[:-1]: module})


def keep_notes(module: nn.Module) -> None:
    """Have the geometries of the module's points saved with it, in whichever model it ends up."""
    if note_geometries not in module._state_dict_hooks.values():
        module.register_state_dict_post_hook(note_geometries)
    if (library := sys.modules.get("transformers.modeling_utils")) is not None:
        _extend_saving(library.PreTrainedModel)


@functools.cache
def _extend_saving(kind: Any) -> None:
    """Wrap `save_pretrained`, for Transformers has no hook for saving. Models without a point are saved as ever.

    Its hook for loading, `register_quantizer`, is not enough: a process that has not imported torchlr skips a method
    that it does not know, and goes on with random weights in the place of our layers.
    """
    save = kind.save_pretrained

    @functools.wraps(save)
    def save_pretrained(model: Any, *args: Any, **kwargs: Any) -> Any:
        if getattr(model, EXPORTED, False):
            raise ValueError("Transformers could not open an exported model: call save_pretrained before export")
        if not any(isinstance(parameter, ManifoldParameter) for parameter in model.parameters()):
            return save(model, *args, **kwargs)
        options = inspect.signature(save).bind(model, *args, **kwargs).arguments
        options.update(options.pop("kwargs", {}))
        return _save_with_notes(save, options.pop("self"), options)

    kind.save_pretrained = save_pretrained


def _save_with_notes(save: Any, model: Any, options: dict[str, Any]) -> None:
    if options.get("push_to_hub"):
        raise ValueError("push_to_hub=True would upload the folder without torchlr's notes: call model.push_to_hub")
    named = model.named_parameters(remove_duplicate=False)
    points = {key for key, parameter in named if isinstance(parameter, ManifoldParameter)}
    factored = {key for key in points if key.endswith((".point", ".original"))}
    if repeated := factored - dict(model.named_parameters()).keys():  # Transformers knows only its own ties.
        state = options.get("state_dict") or model.state_dict()
        options["state_dict"] = {key: tensor for key, tensor in state.items() if key not in repeated}
        # A module that now has two names may be two modules when the model is built again, and each needs its adapter.
        options["state_dict"] |= {key: state[key].clone() for key in repeated if key.endswith(".adapter.point")}
    # The original format renames and splits weights by rules that know no factors.
    save(model, **{**options, "save_original_format": False})
    path, layers = Path(options["save_directory"], "config.json"), dict(model.named_modules())
    if not options.get("is_main_process", True) or not path.is_file():
        return
    config, hooks = json.loads(model.config.to_json_string()), {k: h for k, x in layers.items() if (h := hook_of(x))}
    config[NOTES] = {"version": NOTES_VERSION, **notes_on(layers)}
    if hooks:
        trained = [key for key, p in model.named_parameters() if p.requires_grad and not key.endswith("adapter.point")]
        dropouts = {name: hook.dropout for name, hook in hooks.items() if hook.dropout}
        config[NOTES] |= {"dropouts": dropouts, "trained": trained, "changed": sorted(changed_tensors(model))}
    # A part of a composite model can be opened alone, by its own config.
    for part in (config, *(config.get(name) for name in model.config.sub_configs)) if factored else ():
        (part or {})[MARK] = _CURE
    with replacing(path) as partial:
        partial.write_text(json.dumps(config, indent=2, sort_keys=True) + "\n", "utf-8")
