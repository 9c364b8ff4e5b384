"""Lowering the rank of adapters, and adding several up, from two QRs and a small SVD. No matrix is ever formed."""

import itertools
import math
import os
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..._checks import check_integer, check_number
from ...linalg import full_precision, pair_svd, to_double, working_dtype
from .._adapting import adapted_layers
from ..compression import rank_for_energy, set_rank, tails_of
from ..layers import fixed_rank, point_from_svd
from ._base import unrelated
from ._peft_files import FACTOR, file_key, model_key, read_adapters, read_pair, write_adapters
from ._peft_layout import ATTENTION_MENDED, OURS_ONLY, OUT_PROJECTION
from ._peft_save import save_adapters

_Path = str | os.PathLike[str]


def resize_adapters(
    source: nn.Module | _Path, rank: int | None = None, energy: float | None = None, *, directory: _Path | None = None
) -> Any:
    """Truncate each adapter to at most `rank`, or to the least rank that keeps this share of its squared norm.

    A model is changed in place, and returned. A PEFT folder needs no base model, and its result goes to `directory`,
    which is returned.
    """
    if (rank is None) == (energy is None):
        raise ValueError("give either rank or energy")
    if energy is not None and check_number("energy", energy, positive=True) > 1:
        raise ValueError(f"energy is a share, at most 1, got {energy}")
    rank = None if rank is None else check_integer("rank", rank)
    if isinstance(source, nn.Module) != (directory is None):
        raise ValueError("give a directory for the result if the source is a folder, and none if it is a model")
    if directory is not None:
        return _write_sum([source], [1.0], rank, energy, Path(directory))
    layers = adapted_layers(source)  # type: ignore[arg-type]
    spectra = {name: _finite(name, layer.adapter.singular_values()) for name, layer in layers.items()}
    for name, layer in layers.items():
        set_rank(layer, _rank_for(spectra[name], rank, energy))
    return source


def combine_adapters(
    sources: Sequence[nn.Module | _Path],
    weights: Sequence[float] | None = None,
    rank: int | None = None,
    *,
    directory: _Path,
) -> Path:
    """Write to `directory`, which is returned, the adapters nearest to the weighted sum of the `sources`' updates.

    Each source is a PEFT folder or a model with our adapters. By default the sum is their mean, and exact: the ranks
    add up. What else they hold, such as a head, must be the same in all, or is averaged if the weights add up to 1.
    """
    if isinstance(sources, str) or not isinstance(sources, Sequence) or not sources:
        raise TypeError(f"sources must be a list of folders or models, got {type(sources).__name__}")
    weights = [1 / len(sources)] * len(sources) if weights is None else list(map(float, weights))
    if len(weights) != len(sources) or not all(map(math.isfinite, weights)):
        raise ValueError(f"weights must be one finite number for each of the {len(sources)} sources, got {weights}")
    return _write_sum(sources, weights, None if rank is None else check_integer("rank", rank), None, Path(directory))


def _finite(name: str, values: Tensor) -> Tensor:
    if not values.isfinite().all():
        raise ValueError(f"the adapter of {name!r} is not finite")
    return values


def _rank_for(values: Tensor, rank: int | None, energy: float | None) -> int:
    if energy is None:
        return min(rank or len(values), len(values))
    return rank_for_energy(tails_of(to_double(values.cpu()).square()), energy)


def _opened(source: nn.Module | _Path) -> tuple[dict[str, Any], dict[str, Tensor], dict[str, Any]]:
    if not isinstance(source, nn.Module):
        return read_adapters(Path(source))
    with tempfile.TemporaryDirectory() as folder:
        save_adapters(source, folder)
        config, tensors, notes = read_adapters(Path(folder))
        return config, {key: tensor.clone() for key, tensor in tensors.items()}, notes


@torch.no_grad()
def _write_sum(sources: Any, weights: list[float], rank: int | None, energy: float | None, folder: Path) -> Path:
    configs, files, notes = zip(*(opened := list(map(_opened, sources))), strict=True)
    for first, second in itertools.combinations(opened, 2):
        _check_one_base(*zip(first, second, strict=True))
    keys = sorted({key for file in files for key in file})
    # Each layer's keys of B and A, and the target that it belongs to: attention is one target with two layers.
    names = {match[1]: match[0] for match in map(FACTOR.fullmatch, keys) if match}
    pairs = {name: [re.sub(r"[AB]((\.weight)?)$", rf"{side}\1", key) for side in "BA"] for name, key in names.items()}
    tensors, ranks = dict[str, Tensor](), dict[str, int]()
    for name, pair in pairs.items():
        terms = [(c, f, w) for c, f, w in zip(configs, files, weights, strict=True) if f.keys() & pair]
        tensors |= zip(pair, _truncated_sum(name, pair, terms, rank, energy), strict=True)
        target = name.removesuffix(OUT_PROJECTION)
        ranks[target] = max(ranks.get(target, 0), len(tensors[pair[1]]))
    for name, pair in pairs.items():
        for key, axis in zip(pair, (1, 0), strict=True):
            padding = ranks[name.removesuffix(OUT_PROJECTION)] - tensors[key].shape[axis]
            tensors[key] = nn.functional.pad(tensors[key], (0, 0) * (tensors[key].ndim - axis - 1) + (0, padding))
    others = [{model_key(key): x for key, x in file.items() if not FACTOR.fullmatch(key)} for file in files]
    trained = {key for own in notes for key in own["trained"]}
    for key in sorted({key for own in others for key in own}):
        tensors[file_key(key, ranks)] = _shared(key, others, weights, key in trained)
    config = {**configs[0], "exclude_modules": None, "layers_to_transform": None, "layers_pattern": None}
    config |= {"target_modules": "|".join(map(re.escape, ranks)), "use_rslora": False, "init_lora_weights": True}
    if any(other["peft_type"] == OURS_ONLY for other in configs):
        config["peft_type"] = OURS_ONLY
    if any(name.endswith(OUT_PROJECTION) for name in pairs):
        config["peft_version"] = "{}.{}.0".format(*ATTENTION_MENDED)
    write_adapters(folder, config, ranks, tensors, notes[0])
    return folder


def _check_one_base(configs: Any, files: Any, notes: Any) -> None:
    """Of two sources. One base goes by many names, so those count only where the two have no layer in common."""
    if key := unrelated(*(own.get("samples", {}) for own in notes)):
        raise ValueError(f"the sources do not match: they were trained on bases whose {key!r} are unrelated")
    first, second = (config.get("base_model_name_or_path") for config in configs)
    if first and second and Path(first).name != Path(second).name and not files[0].keys() & files[1].keys():
        raise ValueError(f"the sources do not match: they adapt other layers, of {first!r} and of {second!r}")


def _shared(key: str, files: list[dict[str, Tensor]], weights: list[float], was_trained: bool) -> Tensor:
    """A tensor that is no factor. Without the base, only a mean of such tensors has a meaning."""
    first, *rest = found = [file[key] for file in files if key in file]
    if all(torch.equal(tensor.to(first), first) for tensor in rest) and (len(found) == len(files) or not was_trained):
        return first
    if len(found) < len(files) or any(tensor.shape != first.shape for tensor in rest):
        raise ValueError(f"the sources do not match: not all of them have {key!r}, of shape {tuple(first.shape)}")
    if not first.is_floating_point():  # A count, such as that of the batches that a normalization has seen.
        return first
    if not math.isclose(sum(weights), 1) or key.endswith((".point", ".original")):
        raise ValueError(f"the sources differ in {key!r}: only a dense tensor is averaged, if the weights add up to 1")
    terms = [weight * file[key].to(working_dtype(first.dtype)) for file, weight in zip(files, weights, strict=True)]
    return torch.stack(terms).sum(0).to(first.dtype)


def _truncated_sum(
    name: str, pair: list[str], terms: list[Any], rank: int | None, energy: float | None
) -> tuple[Tensor, Tensor]:
    """B and A of the nearest matrix to Σ weight · scale · B A, in the shapes of a file's."""
    Gs, Hs, shapes = [], [], set()
    for config, file, weight in terms:
        (G, Ht), (B, A) = read_pair(config, file, pair), map(file.get, pair)
        Gs.append(_finite(name, G) * weight)
        Hs.append(_finite(name, Ht.mT))
        shapes.add((len(B), *A.shape[1:]))
    if len(shapes) > 1:
        raise ValueError(f"the sources do not match: their adapters of {name!r} have the shapes {sorted(shapes)}")
    with full_precision(B.device):
        U, s, V = pair_svd(torch.cat(Gs, 1), torch.cat(Hs, 1))
        space = fixed_rank("two_factor", len(U), len(V), _rank_for(s, rank, energy))
        G, H = space.factors(point_from_svd(space, U, s, V).to(B.dtype))
    return G.reshape(len(B), -1, *B.shape[2:]), H.mT.reshape(-1, *A.shape[1:])
