"""A matrix model in the schema of io/_formats.py, and back. docs/models.md describes the layout."""

import dataclasses
from typing import Any

import torch

from ...bayes import LIKELIHOODS, Assessment, FactorPosterior, MatrixPosterior, Prior, Support
from ...data import Labels, Standardization
from ...io import Stored
from ...linalg import triangle
from ...optim import Result
from ...sparse import Entries, Pattern
from .._base import describe_result, restore_result
from ._report import Report

AXES = "rows", "cols"
_UNITS = "row_units", "units"
_FIELDS = {**{key: key for key in ("means", "covariances", "noise", "offsets")}, "signatures": "embedding"}
_PRIOR_KEYS = "mean", "covariance", "noise", "slopes", "whitening", "limits", "average", "spread"
_OUTLIER_KEYS = "outliers.rows", "outliers.cols", "outliers.values"


def posterior_arrays(posterior: MatrixPosterior) -> dict[str, Any]:
    arrays = {f"{_UNITS[posterior.units.axis]}.{key}": getattr(posterior.units, key) for key in ("centre", "scale")}
    for axis, side in zip(AXES, (posterior.rows, posterior.cols), strict=True):
        arrays |= {f"{axis}.{key}": getattr(side, field) for key, field in _FIELDS.items()}
        arrays |= {f"{axis}.prior.{key}": getattr(side.prior, key) for key in _PRIOR_KEYS}
    for key, pair in (("is_fitted", posterior.fitted), ("selection", posterior.selection)):
        arrays |= {f"{axis}.{key}": array for axis, array in zip(AXES, pair, strict=False)}
    return _present(arrays | {"support": posterior.support and torch.stack(posterior.support)})


def describe_posterior(posterior: MatrixPosterior) -> dict[str, Any]:
    likelihood = {"name": posterior.likelihood.name, **dataclasses.asdict(posterior.likelihood)}
    return {"biased": posterior.biased, "learned": posterior.learned, "likelihood": likelihood}


def restore_posterior(arrays: dict[str, Any], about: dict[str, Any]) -> MatrixPosterior:
    def factor(axis: str) -> FactorPosterior:
        means, covariances = arrays[f"{axis}.means"], arrays.get(f"{axis}.covariances")
        if covariances is not None and covariances.shape != (len(means), triangle(means.shape[1])):
            raise ValueError(f"the covariances of the {axis} have the wrong shape")
        prior = Prior(**{key: arrays[f"{axis}.prior.{key}"] for key in _PRIOR_KEYS})
        own = arrays[f"{axis}.noise"], arrays[f"{axis}.signatures"]
        return FactorPosterior(means, covariances, *own, prior, arrays.get(f"{axis}.offsets"))

    axis = int("units.centre" in arrays)
    units = Standardization(arrays[f"{_UNITS[axis]}.centre"], arrays[f"{_UNITS[axis]}.scale"], axis)
    parameters = dict(about["likelihood"])
    likelihood = LIKELIHOODS[parameters.pop("name")](**parameters)
    fitted, selection = (
        tuple(arrays[name] for side in AXES if (name := f"{side}.{key}") in arrays)
        for key in ("is_fitted", "selection")
    )
    support = Support(*arrays["support"]) if "support" in arrays else None
    sides = factor("rows"), factor("cols")
    return MatrixPosterior(*sides, units, about["biased"], about["learned"], likelihood, fitted, selection, support)


def store_model(
    posterior: MatrixPosterior, labels: tuple[Labels, Labels], seen: Entries, result: Result, report: Report
) -> Stored:
    arrays = (
        posterior_arrays(posterior)
        | _data_arrays(labels, seen)
        | dict(zip(_OUTLIER_KEYS, report.distrusted or (), strict=False))
    )
    checks = {"errors": report.errors and list(report.errors), "order": report.order}
    return Stored("matrix", arrays, {**describe_posterior(posterior), **checks, "result": describe_result(result)})


def restore_model(stored: Stored) -> tuple[MatrixPosterior, tuple[Labels, Labels], Entries, Result, Report]:
    arrays, about = stored.arrays, stored.description
    shape = about.get("shape") or [len(arrays[f"{axis}.means"]) for axis in AXES]
    rows, cols = (Labels(size, arrays.get(f"{axis}.ids")) for axis, size in zip(AXES, shape, strict=True))
    pattern = Pattern((rows.size, cols.size), arrays["seen.pointers"], arrays["seen.columns"])
    pattern.check()
    distrusted: Any = tuple(arrays[key] for key in _OUTLIER_KEYS) if _OUTLIER_KEYS[0] in arrays else None
    report = Report(about["errors"] and Assessment(*about["errors"]), distrusted, about["order"])
    seen = Entries(pattern, pattern.columns, arrays.get("seen.weights"))
    return restore_posterior(arrays, about), (rows, cols), seen, restore_result(stored), report


def from_first_pickle(state: dict[str, Any]) -> tuple[int, dict[str, Any], dict[str, Any]]:
    """Take a model out of the state that 0.1 pickled, whose attributes bear the names of format 1."""
    posterior = state.pop("_belief")
    arrays = {f"{_UNITS[posterior.units.axis]}.{key}": vars(posterior.units)[key] for key in ("centre", "scale")}
    for axis in AXES:
        fields = dict(vars(getattr(posterior, axis)))
        arrays |= {f"{axis}.prior.{key}": value for key, value in vars(fields.pop("prior")).items()}
        arrays |= {f"{axis}.{key}": value for key, value in fields.items()}
    description = {
        "biased": posterior.biased,
        "learned": posterior.learned,
        "result": describe_result(state.pop("result")),
    }
    return 1, _present(arrays) | _data_arrays(state.pop("_labels"), state.pop("_seen")), description


def _data_arrays(labels: tuple[Labels, Labels], seen: Entries) -> dict[str, Any]:
    pattern = {"seen.pointers": seen.pattern.pointers, "seen.columns": seen.pattern.columns}
    return _present({"rows.ids": labels[0].ids, "cols.ids": labels[1].ids, **pattern, "seen.weights": seen.weights})


def _present(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: array for name, array in arrays.items() if array is not None}
