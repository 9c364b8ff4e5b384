"""Giving a dense model the shape and the values of a checkpoint: low-rank layers, constraints, ties and adapters."""

from typing import Any

import torch
from torch import Tensor, nn

from ...geometry import Stiefel
from ...parameter import ManifoldParameter
from .._adapting import attach, takes_adapter
from .._attention import Projection
from .._constrain import constrain_as_saved
from .._counterparts import converted, is_plain, sides_of
from .._hosts import as_dense
from .._surgery import operating_on, substitute
from .._transformers import check_untying, note_untying, token_tables
from ..layers import Pivoted, PointLayer, UpdateHook, check_pivots, fixed_rank, hook_of, rebuilt

Tensors = dict[str, Tensor]


def restore(model: nn.Module, tensors: Tensors, notes: dict[str, Any], *, complete: bool, fill: bool = True) -> None:
    """After an error nothing has changed. Unless `complete`, the model keeps the tensors that the checkpoint lacks."""
    opened = {key.rsplit(".", 2)[0] for key in tensors}
    with operating_on(model, experts=opened.__contains__):
        tensors = with_points(model, tensors)
        unties = _restore_ties(model, tensors)
        vocabulary, hosts = new_vocabulary(model, tensors, notes), _new_hosts(model, tensors)
        spaces, constraints = _spaces(model, tensors, notes, vocabulary), _constraints(model, notes)
        _check_fit(_shapes(model, tensors, spaces, constraints, hosts, vocabulary), tensors, complete)
        _check_packed(model, tensors)
        if unties:
            check_untying(model)
        if vocabulary:
            with torch.random.fork_rng([]):
                model.resize_token_embeddings(max(vocabulary.values()), mean_resizing=False)  # type: ignore[operator]
        substitute(model, _replacements(model, tensors, spaces))
        for key, geometry in constraints.items():
            constrain_as_saved(model, key, geometry)
        dropouts, layers = notes.get("dropouts", {}), layers_of(model)
        ranks = {prefix: tensors[f"{prefix}adapter.point"].shape[1] for prefix in hosts}
        adapters = {layers[p]: (rank, UpdateHook(1.0, dropouts.get(p[:-1], 0.0))) for p, rank in ranks.items()}
        if adapters:
            attach(model, adapters)
    if fill:
        _fill(model, tensors)
    if fill and unties:
        note_untying(model)
    if adapters:  # Only now, since a parameter that trains may have been untied from one that does not.
        named = model.named_parameters(remove_duplicate=False)
        attach(model, {}, [parameter for key, parameter in named if key in notes.get("trained", ())])


def layers_of(model: nn.Module) -> dict[str, Any]:
    """The layers by the prefix of their keys."""
    return {f"{name}.".lstrip("."): module for name, module in model.named_modules(remove_duplicate=False)}


def with_points(model: nn.Module, tensors: Tensors) -> Tensors:
    """Up to format 4, a point had the key `weight`, and only its shape told it from a dense matrix."""
    layers, renamed = layers_of(model), {}
    for key, saved in tensors.items():
        layer = layers.get(prefix := key.removesuffix("weight"))
        is_point = isinstance(layer, PointLayer) or (layer is None and key.split(".")[-2:] == ["adapter", "weight"])
        if layer is not None and is_plain(layer) and saved.ndim == 2:
            is_point = len(saved) - sum(sides_of(layer)) in (0, saved.shape[1]) and saved.shape[1] < len(saved)
            is_point &= isinstance(layer, Projection) or not _is_vocabulary(model, layer, saved)
        renamed[f"{prefix}point" if is_point else key] = saved
    return renamed


def ties(model: nn.Module) -> list[list[str]]:
    """The keys of each tensor."""
    keys, state = dict[int, list[str]](), model.state_dict(keep_vars=True)
    for key, tensor in state.items():
        keys.setdefault(id(tensor), []).append(key)
    return list(keys.values())


def _restore_ties(model: nn.Module, tensors: Tensors) -> bool:
    """A file may hold a tied weight under just one of its keys, or under each. Returns whether any have come apart."""
    unties = False
    for keys in ties(model):
        points = [key.removesuffix("weight") + "point" for key in keys]
        if len(keys) > 1 and any(key in tensors for key in points):
            unties |= keys != points and any(key in tensors for key in keys)
            keys = [point for key, point in zip(keys, points, strict=True) if key == point or key not in tensors]
        saved = [tensors[key] for key in keys if key in tensors]
        for key in keys if saved and len(keys) > 1 else ():
            if key not in tensors or tensors[key] is saved[0] or torch.equal(tensors[key].to(saved[0]), saved[0]):
                tensors[key] = saved[0]
            else:
                unties = True
    return unties


def _spaces(model: nn.Module, tensors: Tensors, notes: dict[str, Any], vocabulary: dict[str, int]) -> dict[str, Any]:
    """By prefix, the geometry of each dense layer that has a point in the checkpoint."""
    spaces: dict[str, Any] = {}
    for prefix, layer in layers_of(model).items():
        saved: Any = tensors.get(f"{prefix}point")
        if prefix and getattr(saved, "ndim", 0) == 2 and is_plain(layer) and hook_of(layer) is None:
            n, m = vocabulary.get(f"{prefix}weight", sides_of(layer)[0]), sides_of(layer)[1]
            by_shape = "two_factor" if len(saved) == n + m else "three_factor" if len(saved) > n + m else "pivoted"
            name = notes.get("geometries", {}).get(prefix[:-1], by_shape)
            rank = min(max(saved.shape[1], 1), n, m)
            spaces[prefix] = Stiefel(max(n, m), min(n, m)) if name == "orthogonal" else fixed_rank(name, n, m, rank)
    return spaces


def _replacements(model: nn.Module, tensors: Tensors, spaces: dict[str, Any]) -> dict[nn.Module, nn.Module]:
    """Layers of ours, with points yet to be filled. Those that the checkpoint ties are one."""
    replacements, tied, layers = dict[nn.Module, Any](), dict[int, list[str]](), layers_of(model)
    for prefix in spaces:
        tied.setdefault(id(tensors[f"{prefix}point"]), []).append(prefix)
    for prefixes in tied.values():
        replacements |= converted([layers[prefix] for prefix in prefixes], spaces[prefixes[0]])
    return replacements


def _constraints(model: nn.Module, notes: dict[str, Any]) -> dict[str, Any]:
    """The geometry of each point that is a plain parameter in the model."""
    own = dict(model.named_parameters(remove_duplicate=False))
    plain = {key for key, parameter in own.items() if not isinstance(parameter, ManifoldParameter)}
    described = notes.get("constraints", {})
    return {key: rebuilt(value) for key, value in described.items() if _unparametrized(key) in plain}


def _unparametrized(key: str) -> str:
    return key.replace("parametrizations.", "").removesuffix(".original")


def _new_hosts(model: nn.Module, tensors: Tensors) -> dict[str, Any]:
    """The layers that have an adapter in the checkpoint alone."""
    layers = ((prefix, x) for prefix, x in layers_of(model).items() if f"{prefix}adapter.point" in tensors)
    return {prefix: x for prefix, x in layers if takes_adapter(x) and not hasattr(x, "adapter")}


def _is_vocabulary(model: nn.Module, layer: nn.Module, saved: Tensor) -> bool:
    return saved.shape[1] == sides_of(layer)[1] and layer in token_tables(model)


def new_vocabulary(model: nn.Module, tensors: Tensors, notes: dict[str, Any]) -> dict[str, int]:
    """If the checkpoint has another number of tokens, that number under each key that has a row for each token."""
    tables, sizes = token_tables(model), []
    for prefix, layer in layers_of(model).items():
        if layer in tables and f"{prefix}weight" in tensors:
            sizes.append(len(tensors[f"{prefix}weight"]))
        elif layer in tables and f"{prefix}point" in tensors and "geometries" in notes:
            height, rank = tensors[f"{prefix}point"].shape
            has_middle = notes["geometries"].get(prefix[:-1], "two_factor") not in ("two_factor", "subspace")
            sizes.append(height - sides_of(layer)[1] - rank * has_middle)
    if not sizes or sizes[0] == sides_of(tables[0])[0] or any(map(hook_of, tables)):
        return {}
    rows = {parameter for table in tables for parameter in table.parameters()}
    return {key: sizes[0] for key, p in model.named_parameters(remove_duplicate=False) if p in rows}


def _shapes(
    model: nn.Module,
    tensors: Tensors,
    spaces: dict[str, Any],
    constraints: dict[str, Any],
    hosts: dict[str, Any],
    vocabulary: dict[str, int],
) -> dict[str, Any]:
    """The shape of each tensor that the model is going to have."""
    shapes: dict[str, Any] = {key: getattr(value, "shape", None) for key, value in model.state_dict().items()}
    shapes |= {key: (rows, *shapes[key][1:]) for key, rows in vocabulary.items()}
    for key, geometry in constraints.items():
        del shapes[_unparametrized(key)]
        shapes[key] = geometry.shape
    for prefix, layer in layers_of(model).items():
        space, saved = spaces.get(prefix), tensors.get(f"{prefix}point")
        if space is not None:
            del shapes[f"{prefix[:-1]}_weight" if isinstance(layer, Projection) else f"{prefix}weight"]
        elif isinstance(layer, PointLayer) and saved is not None:
            space = layer._geometry_for(saved)
        if space is not None:
            shapes[f"{prefix}point"] = space.shape
            shapes.pop(f"{prefix}pivots", None)
        if isinstance(space, Pivoted) and space.shape == tensors[f"{prefix}point"].shape:
            check_pivots(tensors.get(f"{prefix}pivots"), space.rank, prefix)
            shapes[f"{prefix}pivots"] = (space.n,)
        if prefix in hosts:
            n, m = vocabulary.get(f"{prefix}weight", sides_of(layer)[0]), sides_of(layer)[1]
            shapes[f"{prefix}adapter.point"] = n + m, min(tensors[f"{prefix}adapter.point"].shape[-1], n, m)
            shapes[f"{prefix}adapter.scale"] = ()
    return shapes


def _check_fit(shapes: dict[str, Any], tensors: Tensors, complete: bool) -> None:
    for key in sorted(shapes.keys() | tensors.keys()):
        if key.endswith("adapter.scale") or (key not in tensors and not complete):
            continue
        if key not in shapes or key not in tensors:
            holder = "model" if key in shapes else "checkpoint"
            advice = ". If that is a constraint, call constrain as before" * ("parametrizations." in key)
            raise ValueError(f"the checkpoint does not fit the model: only the {holder} has {key!r}{advice}")
        if shapes[key] is not None and shapes[key] != (found := tuple(getattr(tensors[key], "shape", ()))):
            raise ValueError(f"the checkpoint's {key!r} has shape {found}, which does not fit {tuple(shapes[key])}")


def _check_packed(model: nn.Module, tensors: Tensors) -> None:
    """bitsandbytes saves the scales of a packed weight, but cannot load them."""
    for key, own in model.state_dict().items():
        if ".weight." in key and "parametrizations" not in key and not torch.equal(own, tensors.get(key, own).to(own)):
            raise ValueError(f"the checkpoint's {key!r} is that of another quantized base")


def _fill(model: nn.Module, tensors: Tensors) -> None:
    """Load the values. Tensors stay tied unless they were saved with different values."""
    own, made = model.state_dict(keep_vars=True), {}
    first = {key: keys[0] for keys in ties(model) for key in keys}
    for key, saved in tensors.items():
        old = own.get(key)
        if not isinstance(old, Tensor) or not (old.is_meta or saved is not tensors.get(first[key], saved)):
            continue
        if (pair := (id(old), id(saved))) not in made:
            # A fresh tensor, since the saved one may be a view of its file.
            fresh = torch.empty(old.shape, dtype=saved.dtype, device="cpu") if old.is_meta else torch.empty_like(old)
            made[pair] = nn.Parameter(fresh, old.requires_grad) if isinstance(old, nn.Parameter) else fresh
        owner, _, name = key.rpartition(".")
        with as_dense(model.get_submodule(owner)) as layer:
            setattr(layer, name, made[pair])
    model.load_state_dict(tensors, strict=False)
