"""A matrix model in the schema of io/_formats.py, and back. docs/models.md describes the layout."""

from dataclasses import asdict, fields
from typing import Any

import torch
from torch.nn.functional import pad

from ...bayes import LIKELIHOODS, Assessment, FactorPosterior, MatrixPosterior, Prior, Support
from ...data import Labels, Standardization
from ...io import Stored
from ...linalg import triangle
from ...optim import Result
from ...sparse import Entries, Pattern
from .._base import describe_result, restore_result
from ._report import Report

_AXES = "rows", "cols"
_UNITS = "row_units", "units"
_OUTLIER_KEYS = "outliers.rows", "outliers.cols", "outliers.values"


def posterior_arrays(posterior: MatrixPosterior) -> dict[str, Any]:
    arrays = {f"{_UNITS[posterior.units.axis]}.{key}": getattr(posterior.units, key) for key in ("centre", "scale")}
    for axis in _AXES:
        parts = dict(vars(getattr(posterior, axis)))
        arrays |= {f"{axis}.prior.{key}": array for key, array in vars(parts.pop("prior")).items()}
        arrays |= {f"{axis}.{key.replace('embedding', 'signatures')}": array for key, array in parts.items()}
    return _present(arrays)


def describe_posterior(posterior: MatrixPosterior) -> dict[str, Any]:
    likelihood = {"name": posterior.likelihood.name, **asdict(posterior.likelihood)}
    return {"biased": posterior.biased, "learned": posterior.learned, "likelihood": likelihood}


def restore_posterior(arrays: dict[str, Any], about: dict[str, Any]) -> MatrixPosterior:
    def side(axis: str) -> FactorPosterior:
        parts = {name.removeprefix(f"{axis}."): array for name, array in arrays.items()}
        means, covariances = parts["means"], parts.get("covariances")
        if covariances is not None and covariances.shape != (len(means), triangle(means.shape[1])):
            raise ValueError(f"the covariances of the {axis} have the wrong shape")
        prior = Prior(**{field.name: parts[f"prior.{field.name}"] for field in fields(Prior)})
        # These two need not cover the members that were folded in.
        own = (parts.get(key) for key in ("is_fitted", "selection"))
        marks, effects = (None if table is None else pad(table, (0, len(means) - len(table))) for table in own)
        tables = means, covariances, parts["noise"], parts["signatures"]
        return FactorPosterior(*tables, prior, parts.get("offsets"), marks, effects)

    axis = int("units.centre" in arrays)
    units = Standardization(arrays[f"{_UNITS[axis]}.centre"], arrays[f"{_UNITS[axis]}.scale"], axis)
    parameters = dict(about["likelihood"])
    likelihood = LIKELIHOODS[parameters.pop("name")](**parameters)
    support = Support(*arrays["support"]) if "support" in arrays else None
    return MatrixPosterior(side("rows"), side("cols"), units, about["biased"], about["learned"], likelihood, support)


def store_model(
    posterior: MatrixPosterior, labels: tuple[Labels, Labels], seen: Entries, result: Result, report: Report
) -> Stored:
    arrays = posterior_arrays(posterior) | _data_arrays(labels, seen)
    arrays |= {"support": torch.stack(posterior.support)} if posterior.support else {}
    arrays |= dict(zip(_OUTLIER_KEYS, report.distrusted or (), strict=False))
    checks = {"errors": report.errors and list(report.errors), "order": report.order}
    return Stored("matrix", arrays, {**describe_posterior(posterior), **checks, "result": describe_result(result)})


def restore_model(stored: Stored) -> tuple[MatrixPosterior, tuple[Labels, Labels], Entries, Result, Report]:
    arrays, about = stored.arrays, stored.description
    shape = about.get("shape") or [len(arrays[f"{axis}.means"]) for axis in _AXES]
    rows, cols = (Labels(size, arrays.get(f"{axis}.ids")) for axis, size in zip(_AXES, shape, strict=True))
    pattern = Pattern((rows.size, cols.size), arrays["seen.pointers"], arrays["seen.columns"])
    pattern.check()
    distrusted: Any = tuple(arrays[key] for key in _OUTLIER_KEYS) if _OUTLIER_KEYS[0] in arrays else None
    report = Report(about["errors"] and Assessment(*about["errors"]), distrusted, about["order"])
    seen = Entries(pattern, pattern.columns, arrays.get("seen.weights"))
    return restore_posterior(arrays, about), (rows, cols), seen, restore_result(stored), report


def from_first_pickle(state: dict[str, Any]) -> tuple[int, dict[str, Any], dict[str, Any]]:
    """Take a model out of the state that 0.1 pickled, whose attributes bear the names of format 1."""
    posterior = state.pop("_belief")
    arrays = posterior_arrays(posterior) | _data_arrays(state.pop("_labels"), state.pop("_seen"))
    result = describe_result(state.pop("result"))
    return 1, arrays, {"biased": posterior.biased, "learned": posterior.learned, "result": result}


def _data_arrays(labels: tuple[Labels, Labels], seen: Entries) -> dict[str, Any]:
    pattern = {"seen.pointers": seen.pattern.pointers, "seen.columns": seen.pattern.columns}
    return _present({"rows.ids": labels[0].ids, "cols.ids": labels[1].ids, **pattern, "seen.weights": seen.weights})


def _present(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: array for name, array in arrays.items() if array is not None}
