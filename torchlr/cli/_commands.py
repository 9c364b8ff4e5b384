"""What each subcommand of `torchlr` does. Results go to standard output, and all else to standard error."""

import dataclasses
import sys
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
import torch

from .. import completion
from .._memory import require_memory
from ..data.tables import AmbiguousTable, Column, Table
from ..io.files import (
    Content,
    Coordinates,
    Options,
    about,
    check_output,
    column_ids,
    holds_array,
    id_columns,
    is_tensor,
    known_entries,
    load,
    matched,
    observations_of,
    tensor_entries,
    warn_of_marker,
    wide_parts,
    without_gaps,
    write_array,
    write_filled,
    write_frame,
)
from ..optim import Status

_SETTINGS = "regularization", "likelihood", "geometry", "optimizer", "tol", "max_iter", "seed", "device", "log_dir"


def _options(arguments: Namespace) -> Options:
    return Options(**{field.name: getattr(arguments, field.name, None) for field in dataclasses.fields(Options)})


def _note(arguments: Namespace, message: str) -> None:
    if not arguments.quiet:
        print(message, file=sys.stderr)


def _fit(arguments: Namespace, data: Any, tensor: bool, **settings: Any) -> Any:
    settings |= {name: value for name in _SETTINGS if (value := getattr(arguments, name)) is not None}
    ranks = arguments.rank[0] if len(arguments.rank or ()) == 1 else arguments.rank
    for name in ("geometry", "likelihood"):
        if tensor and name in settings:
            raise ValueError(f"--{name} is for matrices, and this is a tensor")
    if not tensor and isinstance(ranks, list):
        raise ValueError(f"a matrix has one rank, but --rank gives {len(ranks)}")
    try:
        torch.empty(0, device=arguments.device)
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"the device {arguments.device!r} is not available") from None
    fit: Any = completion.complete_tensor if tensor else completion.complete
    model = fit(data, ranks, progress=not arguments.quiet, **settings)
    if not model.result.converged:
        print(f"torchlr: warning: {model.result.status.advice}", file=sys.stderr)
    return model


def _exit_status(model: Any) -> int:
    return 130 if model.result.status is Status.INTERRUPTED else 0


def _size(shape: tuple[int, ...] | None) -> str:
    return " x ".join(map(str, shape or ()))


def complete(arguments: Namespace) -> int:
    if arguments.output is None and arguments.test is None:
        raise ValueError("give -o MODEL to save the model, or --test FILE to measure its error")
    paths = {name: path for name in ("test", "validation") if isinstance(path := getattr(arguments, name), str)}
    check_output(arguments.output, arguments.file, *paths.values(), table=False)
    options, held = _options(arguments), {}
    data: Any
    with about(arguments.file):
        content = load(arguments.file, options)
        stated = arguments.shape or len(arguments.rank or ()) > 2 or ".tns" in arguments.file.lower()
        if tensor := is_tensor(content, options) or bool(stated and isinstance(content, Table)):
            entries = tensor_entries(content, options)
        else:
            data = observations_of(content, options)
            # Held-out entries lie as the training entries do, even where they are too few to show it.
            if isinstance(content, Table) and content.roles(options.layout, options.columns):
                options = dataclasses.replace(options, layout="long")
    if arguments.shape and not (tensor and isinstance(content, Table) and len(arguments.shape) > 2):
        raise ValueError("--shape is for a tensor that is listed in a table")
    for name, path in paths.items():
        with about(path):
            content = load(path, options)
            known = () if tensor else (data.row_ids, data.col_ids)
            held[name] = tensor_entries(content, options) if tensor else known_entries(content, options, known)

    validation = held.get("validation", arguments.validation)
    if tensor:
        if len({len(part.ids) for part in (entries, *held.values())}) > 1:
            raise ValueError(f"{arguments.file} has {len(entries.ids)} modes, and the held-out entries do not")
        shape = arguments.shape or np.max([part.shape or () for part in (entries, *held.values())], 0).tolist()
        data, count = (entries.ids, entries.values, tuple(shape)), len(entries.values)
        validation = (validation.ids, validation.values) if "validation" in held else validation
    else:
        shape, count = data.shape, len(data)
        validation = (*validation.ids, validation.values) if "validation" in held else validation
    _note(arguments, f"read {count} entries of a {_size(shape)} {'tensor' if tensor else 'matrix'}")

    model = _fit(arguments, data, tensor, validation=validation)
    if arguments.output is not None:
        model.save(arguments.output)
    print(f"ranks: {_size(model.ranks)}" if tensor else f"rank: {model.rank}")
    print(f"status: {model.result.status.value}")
    if test := held.get("test"):
        errors = model.predict(*test.ids).cpu().numpy() - test.values
        print(f"test RMSE: {np.sqrt(np.mean(errors**2)):.5g}")
    return _exit_status(model)


def predict(arguments: Namespace) -> int:
    check_output(arguments.output, arguments.model, arguments.file)
    model, options = completion.load(arguments.model), _options(arguments)
    tensor = isinstance(model, completion.TensorModel)
    if isinstance(model, completion.CompletionModel):
        known: list[Any] = [model.row_ids, model.col_ids]
    elif arguments.std and not tensor:
        raise ValueError("--std is for matrix and tensor models")
    else:
        known = [None] * len(model.shape) if tensor else [model.ids] * 2
    with about(arguments.file):
        content = load(arguments.file, options)
        if isinstance(content, Coordinates):
            content = np.column_stack(content.ids)
        table = content if isinstance(content, Table) else Table.from_frame(pd.DataFrame(content))
        columns = id_columns(table, len(known), options)
        ids = [column_ids(column, own) for column, own in zip(columns, known, strict=True)]
    plain = [f"index_{mode}" for mode in range(len(ids))] if tensor else ["row", "column"]
    names = [column.name if isinstance(column.name, str) else name for column, name in zip(columns, plain, strict=True)]
    results = model.predict(*ids, return_std=True) if arguments.std else [model.predict(*ids)]
    frame = pd.DataFrame(dict(enumerate([*ids, *(result.numpy() for result in results)])))
    write_frame(frame.set_axis([*names, *["prediction", "std"][: len(results)]], axis=1), arguments.output)
    return 0


def recommend(arguments: Namespace) -> int:
    if bool(arguments.ids) == arguments.all:
        raise ValueError("give one or more row ids, or else --all")
    check_output(arguments.output, arguments.model)
    model = completion.load(arguments.model)
    if not isinstance(model, completion.CompletionModel):
        raise ValueError(f"{arguments.model} is a tensor or distance model, and only a matrix model recommends")
    try:
        rows = model.row_ids if arguments.all else matched(arguments.ids, model.row_ids)
    except LookupError as error:
        raise ValueError(
            f"{error.args[0]!r} is not a row id: this model's are integers, such as {model.row_ids[0]}"
        ) from None
    cols, scores = model.recommend(rows, arguments.k)
    row, place = np.nonzero(scores.isfinite().numpy())
    found = {"row": rows[row], "column": np.asarray(cols)[row, place], "score": scores.numpy()[row, place]}
    write_frame(pd.DataFrame(found), arguments.output)
    return 0


def impute(arguments: Namespace) -> int:
    check_output(arguments.output, arguments.file)
    options, roles = _options(arguments), None
    with about(arguments.file):
        content = load(arguments.file, options)
        if isinstance(content, Table):
            roles = _long_with_gaps(content, options)
            content, _, chosen = (content, [], roles[2:]) if roles else wide_parts(content, options)
            array = content.matrix(chosen)
            ids = [column.ids() for column in roles[:2]] if roles else []
        else:
            array = _dense(without_gaps(content, options))
        if (gaps := np.isnan(array)).all():
            raise ValueError("there are no observations")
    if array.ndim > 2 and not holds_array(arguments.output):
        raise ValueError("a tensor needs -o with a name that ends in .npy or .npz")
    if options.missing is None:
        warn_of_marker(array)

    model = None
    if gaps.any() and roles:
        empty = gaps[:, 0]
        model = _fit(arguments, (ids[0][~empty], ids[1][~empty], array[~gaps]), tensor=False)
        array[gaps] = model.predict(ids[0][empty], ids[1][empty]).cpu().numpy()
    elif gaps.any():
        model = _fit(arguments, array, tensor=array.ndim > 2)
        array = np.where(gaps, model.dense().cpu().numpy(), array)
    if isinstance(content, Table):
        write_filled(content, chosen, array, gaps, arguments.output)
    elif holds_array(arguments.output):
        write_array(array, arguments.output)
    else:
        write_frame(pd.DataFrame(array), arguments.output, header=False)
    _note(arguments, f"filled {gaps.sum()} of {gaps.size} cells")
    return 0 if model is None else _exit_status(model)


def _long_with_gaps(table: Table, options: Options) -> list[Column] | None:
    """The roles in a long table whose gaps are all among its values. Any other table is imputed as wide."""
    if options.layout == "long":
        roles = table.roles("long", options.columns)
        if roles and len(roles) != 3:
            raise ValueError("with `layout` long, `columns` must name the row ids, column ids and values")
        return roles
    try:
        roles = table.roles(options.layout or ("wide" if options.columns else None))
    except AmbiguousTable:
        return None
    gappy = [column for column in table.columns if column.is_numeric and column.gaps.any()]
    return roles if roles and roles[0].repeats and roles[1].repeats and set(gappy) <= {roles[2]} else None


def _dense(content: Content) -> np.ndarray:
    if isinstance(content, np.ndarray):
        return content
    assert isinstance(content, Coordinates)
    if content.shape is None:
        raise ValueError("it lists entries with no shape, so it has no gaps to fill; use complete and predict")
    require_memory(32.0 * np.prod(content.shape, dtype=float), f"a dense {_size(content.shape)} array")
    positions = np.ravel_multi_index(content.ids, content.shape)
    sums, counts = (np.bincount(positions, weights, np.prod(content.shape)) for weights in (content.values, None))
    return (sums / np.where(counts, counts, np.nan)).reshape(content.shape)
