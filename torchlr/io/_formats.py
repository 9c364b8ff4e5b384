"""What each kind of stored object holds, and how older formats become the present one.

To change a schema: raise `FORMAT_VERSION`, add a migration from the version before, and add samples to tests/stored.
"""

import re
from dataclasses import dataclass
from typing import Any

import torch

FORMAT_VERSION = 5


@dataclass(frozen=True)
class Stored:
    """An object as named `arrays` and a `description` that JSON can hold. Arrays named "ids" are NumPy's."""

    kind: str
    arrays: dict[str, Any]
    description: dict[str, Any]


_POSTERIORS = (
    r"(rows|cols)\.(means|covariances|noise|signatures|offsets|prior\.(mean|covariance|noise|slopes|whitening|limits|average|spread))"
    r"|(row_)?units\.(centre|scale)"
)
_MATRIX = (
    _POSTERIORS + r"|(rows|cols)\.(ids|is_fitted|selection)|seen\.(pointers|columns|weights)"
    r"|outliers\.(rows|cols|values)|support"
)
_MATRIX_KEYS = {"result", "biased", "learned", "likelihood", "errors", "order"}
_DYNAMICS = r"|chain\.(\d\.)?(H|covariances|(level_)?variances|noise|(factor_)?(memories|components)|frequencies)"
_SERIES = r"|series\.(values|known|times|centre|scale|weights|inflation|signs|shifts|periods|effects|row_times)"
# For each kind: a pattern for the names of its arrays, and the keys of its description.
_SCHEMAS = {
    "matrix": (_MATRIX, _MATRIX_KEYS),
    "series": (_MATRIX + _DYNAMICS + _SERIES, _MATRIX_KEYS | {"shape", "axis", "clock"}),
    "tucker": (
        r"core|factor_\d+|posterior\.((means|covariances|noise)_\d+|core|variances|unit|blocks|inflation)|series\.keys"
        r"|support" + _DYNAMICS + _SERIES,
        {"result", "order"},
    ),
    "distances": (r"points|ids|fixed", {"result", "residual"}),
    "recommender": (
        r"rows\.(G|ids)|cols\.(H|weights|damping|scales|shares|is_fitted|ids)|seen\.(pointers|columns|values)",
        {"result", "feedback", "settings", "ridge", "held_out"},
    ),
    "recommender's checkpoint": (
        r"G|H|strengths|gains",
        {"problem", "phase", "settings", "confidence", "baseline", "progress"},
    ),
    "checkpoint": (
        _POSTERIORS + r"|(rows|cols)\.noise_(shapes|shape)|(current|best)\.(G|H|biases|offset)|generator" + _DYNAMICS,
        {"problem", "digest", "phase", "losses", "best", "sweeps"},
    ),
}


def check_schema(stored: Stored) -> None:
    names, keys = _SCHEMAS[stored.kind]
    given = set(stored.description) - {"source"}  # Any model may name the columns that it was read from.
    if odd := {name for name in stored.arrays if not re.fullmatch(names, name)} | (keys ^ given):
        raise ValueError(f"{sorted(odd)} do not fit the schema of a {stored.kind}")


def _from_format_1(old: Stored) -> Stored:
    """Format 1 had no phases, one likelihood, and no self-check. It predicted unknown ids by the prior at an empty
    pattern, and its checkpoints knew their data only by its number and sum of squares."""
    if old.kind != "checkpoint":
        result, arrays = old.description["result"], dict(old.arrays)
        history = [{"phase": "", **record} for record in result["history"]]
        description = {**old.description, "result": {**result, "history": history}}
        if old.kind == "matrix":
            for prior in ("rows.prior.", "cols.prior."):
                arrays |= {prior + "average": arrays[prior + "mean"], prior + "spread": arrays[prior + "covariance"]}
            likelihood = {"name": "gaussian", "unit": 1.0, "shared": 0.0, "scatter": 0.0, "outlying": 0.0}
            description |= {"likelihood": likelihood, "fitted": None, "errors": None}
        return Stored(old.kind, arrays, description)
    arrays = {**old.arrays, "offset": torch.tensor(old.description["offset"], dtype=torch.float64, device="cpu")}
    problem = {**old.description["problem"], "likelihood": "auto"}
    digest = {"entries": problem.pop("entries"), "sum_of_squares": old.description["size"]}
    description = {"problem": problem, "digest": digest, "phase": None, "losses": [], "best": None, "sweeps": None}
    return Stored(old.kind, {f"current.{name}": array for name, array in arrays.items()}, description)


def _from_format_2(old: Stored) -> Stored:
    """Format 2 knew neither order nor features."""
    more: dict[str, Any] = {"order": ""} if old.kind == "matrix" else {"order": None} if old.kind == "tucker" else {}
    if old.kind == "checkpoint":
        more = {"problem": {**old.description["problem"], "order": "auto"}}
    return Stored(old.kind, old.arrays, old.description | more)


def _from_format_3(old: Stored) -> Stored:
    """Format 3 did not mark the rows and columns that had entries. A matrix kept only the fit's shape, if it had grown
    since, and all within that count as fitted. So do all of a recommender's columns that have entries."""
    arrays, description = dict(old.arrays), dict(old.description)
    if old.kind == "recommender":
        arrays["cols.is_fitted"] = arrays["seen.columns"].bincount(minlength=len(arrays["cols.H"])) > 0
    elif old.kind in ("matrix", "series"):
        shape = description.pop("fitted")
        for place, axis in enumerate(("rows", "cols")):
            means = arrays[f"{axis}.means"]
            arrays[f"{axis}.is_fitted"] = means.new_ones(shape[place] if shape else len(means), dtype=torch.bool)
    return Stored(old.kind, arrays, description)


def _from_format_4(old: Stored) -> Stored:
    """Format 4 bounded no prediction, and knew no selection effects. Without their arrays a model has neither."""
    return Stored(old.kind, old.arrays, {key: value for key, value in old.description.items() if key != "advice"})


_MIGRATIONS = {1: _from_format_1, 2: _from_format_2, 3: _from_format_3, 4: _from_format_4}


def check_version(version: int, what: object) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(f"{what} has format version {version}, newer than the {FORMAT_VERSION} known: upgrade torchlr")


def migrated(stored: Stored, version: int) -> Stored:
    """What was stored in format `version`, in the present format."""
    check_version(version, f"this {stored.kind}")
    for old in range(version, FORMAT_VERSION):
        stored = _MIGRATIONS[old](stored)
    check_schema(stored)
    return stored
