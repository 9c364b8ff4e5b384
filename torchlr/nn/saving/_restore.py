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
    with operating_on(model, experts={key.rsplit(".", 2)[0] for key in tensors}.__contains__):
        tensors = with_points(model, tensors)
        unties = _restore_ties(model, tensors)
        plan = _Plan(model, tensors, notes)
        plan.check(complete)
        if unties:
            check_untying(model)
        plan.carry_out(notes.get("dropouts", {}))
    if fill:
        _fill(model, tensors)
    if fill and unties:
        note_untying(model)
    if plan.ranks:  # Only now, since a parameter that trains may have been untied from one that does not.
        named = model.named_parameters(remove_duplicate=False)
        attach(model, {}, [parameter for key, parameter in named if key in notes.get("trained", ())])


class _Plan:
    """What a model must gain for a checkpoint to fit it, and the `shapes` of all tensors that it then has."""

    def __init__(self, model: Any, tensors: Tensors, notes: dict[str, Any]) -> None:
        self.model, self.tensors, self.vocabulary = model, tensors, new_vocabulary(model, tensors, notes)
        self.shapes: dict[str, Any] = {key: getattr(x, "shape", None) for key, x in model.state_dict().items()}
        self.shapes |= {key: (rows, *self.shapes[key][1:]) for key, rows in self.vocabulary.items()}
        # The geometries of new constraints by key. By prefix, those of new layers, and the ranks of new adapters.
        self.constraints, self.spaces, self.ranks = dict[str, Any](), dict[str, Any](), dict[str, int]()
        own = dict(model.named_parameters(remove_duplicate=False))
        for key, described in notes.get("constraints", {}).items():
            dense = key.replace("parametrizations.", "").removesuffix(".original")
            if dense in own and not isinstance(own[dense], ManifoldParameter):
                del self.shapes[dense]
                self.constraints[key] = rebuilt(described)
                self.shapes[key] = self.constraints[key].shape
        for prefix, layer in layers_of(model).items():
            if getattr(tensors.get(f"{prefix}point"), "ndim", 0) == 2:
                self._add_point(prefix, layer, notes.get("geometries", {}))
            if f"{prefix}adapter.point" in tensors and takes_adapter(layer) and not hasattr(layer, "adapter"):
                n, m = self._sides(prefix, layer)
                self.ranks[prefix] = min(tensors[f"{prefix}adapter.point"].shape[-1], n, m)
                self.shapes[f"{prefix}adapter.point"] = n + m, self.ranks[prefix]

    def _sides(self, prefix: str, layer: nn.Module) -> tuple[int, int]:
        n, m = sides_of(layer)
        return self.vocabulary.get(f"{prefix}weight", n), m

    def _add_point(self, prefix: str, layer: Any, geometries: dict[str, str]) -> None:
        saved = self.tensors[f"{prefix}point"]
        space: Any = layer._geometry_for(saved) if isinstance(layer, PointLayer) else None
        if prefix and is_plain(layer) and hook_of(layer) is None:
            n, m = self._sides(prefix, layer)
            by_shape = "two_factor" if len(saved) == n + m else "three_factor" if len(saved) > n + m else "pivoted"
            name, rank = geometries.get(prefix[:-1], by_shape), min(max(saved.shape[1], 1), n, m)
            space = Stiefel(max(n, m), min(n, m)) if name == "orthogonal" else fixed_rank(name, n, m, rank)
            self.spaces[prefix] = space
            del self.shapes[f"{prefix[:-1]}_weight" if isinstance(layer, Projection) else f"{prefix}weight"]
        if space is not None:
            self.shapes[f"{prefix}point"] = space.shape
            self.shapes.pop(f"{prefix}pivots", None)
        if isinstance(space, Pivoted) and space.shape == saved.shape:
            check_pivots(self.tensors.get(f"{prefix}pivots"), space.rank, prefix)
            self.shapes[f"{prefix}pivots"] = (space.n,)

    def check(self, complete: bool) -> None:
        shapes, tensors = self.shapes, self.tensors
        for key in sorted(shapes.keys() | tensors.keys() if complete else tensors):
            if key.endswith("adapter.scale"):
                continue
            if key not in shapes or key not in tensors:
                holder = "model" if key in shapes else "checkpoint"
                advice = ". If that is a constraint, call constrain as before" * ("parametrizations." in key)
                raise ValueError(f"the checkpoint does not fit the model: only the {holder} has {key!r}{advice}")
            if shapes[key] is not None and shapes[key] != (found := tuple(getattr(tensors[key], "shape", ()))):
                raise ValueError(f"the checkpoint's {key!r} has shape {found}, which does not fit {tuple(shapes[key])}")
        for key, own in self.model.state_dict().items():
            is_scale = ".weight." in key and "parametrizations" not in key  # bitsandbytes saves, but cannot load it.
            if is_scale and not torch.equal(own, tensors.get(key, own).to(own)):
                raise ValueError(f"the checkpoint's {key!r} is that of another quantized base")

    def carry_out(self, dropouts: dict[str, float]) -> None:
        """The values are yet to be filled in. Layers that the checkpoint ties get one point."""
        model, tied = self.model, dict[int, list[str]]()
        if self.vocabulary:
            with torch.random.fork_rng([]):
                model.resize_token_embeddings(max(self.vocabulary.values()), mean_resizing=False)
        for prefix in self.spaces:
            tied.setdefault(id(self.tensors[f"{prefix}point"]), []).append(prefix)
        layers, replacements = layers_of(model), dict[nn.Module, Any]()
        for prefixes in tied.values():
            replacements |= converted([layers[prefix] for prefix in prefixes], self.spaces[prefixes[0]])
        substitute(model, replacements)
        for key, geometry in self.constraints.items():
            constrain_as_saved(model, key, geometry)
        if self.ranks:
            layers, hooks = layers_of(model), {p: UpdateHook(1.0, dropouts.get(p[:-1], 0.0)) for p in self.ranks}
            attach(model, {layers[prefix]: (rank, hooks[prefix]) for prefix, rank in self.ranks.items()})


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
            is_point &= saved.shape[1] != sides_of(layer)[1] or layer not in token_tables(model)  # Or more tokens.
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
