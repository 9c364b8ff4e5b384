"""Lowering the rank of adapters, and adding several up, from two QRs and a small SVD. No matrix is ever formed."""

import itertools
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..._checks import check_integer
from ...linalg import full_precision, pair_svd, to_double, working_dtype
from .._adapting import adapted_layers
from ..compression import check_share, rank_for_energy, set_rank, tails_of
from ..layers import fixed_rank, point_from_svd
from ._base import unrelated
from ._peft import adapter_file
from ._peft_file import OURS_ONLY, AdapterFile, Pair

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
    check_share("energy", energy)
    rank = None if rank is None else check_integer("rank", rank)
    if isinstance(source, nn.Module) != (directory is None):
        raise ValueError("give a directory for the result if the source is a folder, and none if it is a model")
    if directory is not None:
        return _write_sum([source], [1.0], rank, energy, Path(directory))
    layers = adapted_layers(source)  # type: ignore[arg-type]
    spectra = {layer: _finite(name, layer.adapter.singular_values()) for name, layer in layers.items()}
    for layer, values in spectra.items():
        set_rank(layer, _rank_for(values, rank, energy))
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


def _write_sum(sources: Any, weights: list[float], rank: int | None, energy: float | None, folder: Path) -> Path:
    files = [adapter_file(x) if isinstance(x, nn.Module) else AdapterFile.read(Path(x)) for x in sources]
    for first, second in itertools.combinations(files, 2):
        _check_one_base(first, second)
    total = AdapterFile(dict(files[0].config), {}, {}, files[0].notes)
    total.config.pop("target_modules", None)
    if any(file.config["peft_type"] == OURS_ONLY for file in files):
        total.config["peft_type"] = OURS_ONLY
    for name in sorted({name for file in files for name in file.pairs}):
        terms = [(weight, file.pairs[name]) for weight, file in zip(weights, files, strict=True) if name in file.pairs]
        total.pairs[name] = _truncated_sum(name, terms, rank, energy)
    for key in sorted({key for file in files for key in file.tensors}):
        total.tensors[key] = _shared(key, files, weights)
    total.write(folder)
    return folder


def _check_one_base(first: AdapterFile, second: AdapterFile) -> None:
    """One base goes by many names, so those count only where the two sources have no layer in common."""
    if key := unrelated(first.notes.get("samples", {}), second.notes.get("samples", {})):
        raise ValueError(f"the sources do not match: they were trained on bases whose {key!r} are unrelated")
    one, other = (file.config.get("base_model_name_or_path") for file in (first, second))
    overlap = first.pairs.keys() & second.pairs.keys() or first.tensors.keys() & second.tensors.keys()
    if one and other and Path(one).name != Path(other).name and not overlap:
        raise ValueError(f"the sources do not match: they adapt other layers, of {one!r} and of {other!r}")


def _shared(key: str, files: list[AdapterFile], weights: list[float]) -> Tensor:
    """A tensor that is no factor. Without the base, only a mean of such tensors has a meaning."""
    first, *rest = found = [file.tensors[key] for file in files if key in file.tensors]
    is_lacking, is_point = len(found) < len(files), key.endswith((".point", ".original"))
    is_new = is_point or any(key in file.notes.get("changed", file.notes["trained"]) for file in files)
    if all(torch.equal(tensor.to(first), first) for tensor in rest) and not (is_lacking and is_new):
        return first
    if is_lacking or any(tensor.shape != first.shape for tensor in rest):
        raise ValueError(f"the sources do not match: not all of them have {key!r}, of shape {tuple(first.shape)}")
    if not first.is_floating_point():  # A count, such as that of the batches that a normalization has seen.
        return first
    if not math.isclose(sum(weights), 1) or is_point:
        raise ValueError(f"the sources differ in {key!r}: only a dense tensor is averaged, if the weights add up to 1")
    terms = [weight * tensor.to(working_dtype(first.dtype)) for tensor, weight in zip(found, weights, strict=True)]
    return torch.stack(terms).sum(0).to(first.dtype)


def _truncated_sum(name: str, terms: list[tuple[float, Pair]], rank: int | None, energy: float | None) -> Pair:
    """The nearest to Σ weight · scale · B A."""
    if len(shapes := {(len(pair.B), *pair.A.shape[1:]) for _, pair in terms}) > 1:
        raise ValueError(f"the sources do not match: their adapters of {name!r} have the shapes {sorted(shapes)}")
    B, A, is_embedding, _ = terms[-1][1]
    if any(pair.is_embedding != is_embedding for _, pair in terms):
        raise ValueError(f"the sources do not match: {name!r} is an embedding in only some of them")
    Gs, Hs = zip(*(pair._replace(scale=weight * pair.scale).factors() for weight, pair in terms), strict=True)
    G, H = _finite(name, torch.cat(Gs, 1)), _finite(name, torch.cat(Hs, 1))
    with full_precision(G.device):
        U, s, V = pair_svd(G, H)
        space = fixed_rank("two_factor", len(U), len(V), _rank_for(s, rank, energy))
        G, H = space.factors(point_from_svd(space, U, s, V).to(A.dtype))
    return Pair(G.reshape(len(B), -1, *B.shape[2:]), H.mT.reshape(-1, *A.shape[1:]), is_embedding)
