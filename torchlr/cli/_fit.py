"""`torchlr complete`, `recommender` and `evaluate`, and the settings of any command's fit."""

import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from .. import completion
from ..data.tables import Table
from ..io import files
from ..optim import Callback, Record, Result, Snapshot, Status
from ._arguments import RANKING_SETTINGS
from ._inputs import entries, known_ids, load_model, read_features, reading_options
from ._inspect import describe, size
from ._main import note, say
from ._outputs import check_output, save_model

_FEATURES = "row_features", "col_features"


def complete(arguments: Namespace) -> int:
    _check_outputs(arguments, arguments.validation)
    with files.opened(arguments.file, reading_options(arguments)) as file:
        is_tensor = file.with_roles(is_tensor=max(len(arguments.shape or ()), len(arguments.rank or ())) > 2).order > 2
        data: Any = entries(file) if is_tensor else file.observations()
    if arguments.shape and not (is_tensor and file.layout and len(arguments.shape) > 2):
        raise ValueError("--shape is for a tensor that is listed in a table")
    source, description = file.layout and file.layout.source, describe(file)
    del file  # The fit has better uses for its memory.
    known = [None] * len(data.ids) if is_tensor else [data.row_ids, data.col_ids]
    (rank, settings), count, held = fit_settings(arguments, is_tensor), len(data.values), {}
    settings |= _features(arguments, known)
    for name in ("test", "validation"):
        if isinstance(path := getattr(arguments, name), str):
            held[name], about = _held_out(arguments, path, source, known)
            description += f"\n\n{about}"
    shape, validation = data.shape, held.get("validation", arguments.validation)
    if is_tensor:
        reached = ([axis.max() + 1 for axis in ids] for ids, _ in held.values())
        data = data.ids, data.values, (shape := tuple(arguments.shape or np.max([data.shape, *reached], 0).tolist()))
    note(arguments, f"{description}\nread {count} entries of a {size(shape)} {'tensor' if is_tensor else 'matrix'}")

    solve: Any = completion.complete_tensor if is_tensor else completion.complete
    model = solve(data, rank, validation=validation, **settings)._with_source(source)
    figures = {"ranks": size(model.ranks)} if is_tensor else {"rank": model.rank, "order": model.order}
    figures["status"] = model.result.status.value
    status = _finish(arguments, model, figures)
    if test := held.get("test"):
        errors = model.predict(*(test[0] if is_tensor else test[:2])).cpu().numpy() - test[-1]
        _print({"test RMSE": float(np.sqrt(np.mean(errors**2)))}, arguments.output)
    return status


def recommender(arguments: Namespace) -> int:
    _check_outputs(arguments)
    settings = _run_settings(arguments, "feedback", "rank", *RANKING_SETTINGS)
    with files.opened(arguments.file, reading_options(arguments)) as file:
        data, description = file.with_roles(is_log=True).observations(is_log=True), describe(file)
    del file
    known = data.row_ids, data.col_ids
    test, about = _held_out(arguments, arguments.test, data._source, known, True) if arguments.test else ((), "")
    note(arguments, f"{description}\n\n{about}".strip())
    model = completion.recommender(data, **settings, **_features(arguments, known))
    status = _finish(arguments, model, model.summary())
    if test:
        _print(completion.evaluate(model, test), arguments.output)
    return status


def evaluate(arguments: Namespace) -> None:
    check_output(None, arguments.model, arguments.file)
    is_log = isinstance(model := load_model(arguments.model), completion.Recommender)
    if not is_log and (arguments.k or arguments.relevant is not None):
        raise ValueError(f"-k and --relevant are for a recommender, and {arguments.model} is not one")
    test, description = _held_out(arguments, arguments.file, model._source, known_ids(model), is_log)
    note(arguments, description)
    _print(completion.evaluate(model, test, arguments.k or 10, relevant=arguments.relevant), None)


def _check_outputs(arguments: Namespace, *inputs: Any) -> None:
    if arguments.output is None and arguments.test is None:
        raise ValueError("give -o MODEL to save the model, or --test FILE to judge it")
    inputs += tuple(getattr(arguments, name) for name in ("file", "test", *_FEATURES))
    check_output(arguments.output, *inputs, is_model=True)


def _held_out(arguments: Namespace, path: str, source: Any, known: Sequence[Any], is_log: bool = False) -> Any:
    """A file's entries as the library takes them, under the `known` ids of the table `source`; and its description."""
    names, stated = (source or {}).get("names", ()), dict[str, Any]()
    with files.opened(path, reading_options(arguments)) as file:
        # Held-out entries lie as the training entries do, even where they are too few to show it.
        if len(names) > 1 and isinstance(file.content, Table):
            is_same = all(map(file.content.named, names))
            stated = {"layout": "long", "columns": file.options.columns or (names if is_same else None)}
        ids, values, *_ = entries(file.with_roles(is_tensor=known[0] is None, is_log=is_log, **stated), known)
        if (is_bare := file.layout and not file.layout.values) and not is_log:
            raise ValueError("it has pairs of ids, with no third column of values")
        if not len(values):
            raise ValueError("none of its entries has both its ids and a value")
    return ids if is_bare else (ids, values) if known[0] is None else (*ids, values), describe(file)


def _features(arguments: Namespace, known: Sequence[Any]) -> dict[str, Any]:
    paths = {(axis, name): path for axis, name in enumerate(_FEATURES) if (path := getattr(arguments, name))}
    if paths and known[0] is None:
        raise ValueError("side features are for matrices, and this is a tensor")
    return {name: read_features(path, known[axis]) for (axis, name), path in paths.items()}


def _finish(arguments: Namespace, model: Any, results: Any) -> int:
    if not model.result.converged:
        say("warning", model.result.status.advice)
    if arguments.output is not None:
        save_model(model, arguments.output)
    _print(results, arguments.output)
    return 130 * (model.result.status is Status.INTERRUPTED)


def _print(results: str | Mapping[str, Any], output: str | None) -> None:
    """On standard output, unless the model is going there."""
    if not isinstance(results, str):
        figures = {name: f"{one:.5g}" if isinstance(one, float) else one for name, one in results.items()}
        results = "\n".join(f"{name}: {figure}" for name, figure in figures.items() if figure is not None)
    print(results, file=sys.stderr if output == "-" else sys.stdout)


def _run_settings(arguments: Namespace, *names: str) -> dict[str, Any]:
    """The arguments that every fit takes, and those with these `names`, as far as they were given."""
    try:
        torch.empty(0, device=arguments.device)
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"the device {arguments.device!r} is not available") from None
    names += "max_iter", "seed", "device", "checkpoint", "log_dir"
    progress = {} if arguments.quiet else {"progress": True} if sys.stderr.isatty() else {"callbacks": [LogLines()]}
    return {name: value for name in names if (value := getattr(arguments, name)) is not None} | progress


def fit_settings(arguments: Namespace, is_tensor: bool) -> tuple[Any, dict[str, Any]]:
    """The rank, and the other arguments of a completion."""
    settings = _run_settings(arguments, "regularization", "optimizer", "tol", "likelihood", "geometry")
    rank = arguments.rank[0] if len(arguments.rank or ()) == 1 else arguments.rank
    if is_tensor and (wrong := settings.keys() & {"likelihood", "geometry", "checkpoint"}):
        raise ValueError(f"--{min(wrong)} is for matrices, and this is a tensor")
    if not is_tensor and isinstance(rank, list):
        raise ValueError(f"a matrix has one rank, but --rank gives {len(rank)}")
    if (order := arguments.order) not in (None, "none") and is_tensor != order.isdecimal():
        kinds = "a tensor is a mode" if is_tensor else "a matrix is auto, rows or columns"
        raise ValueError(f"--order for {kinds}, or none")
    if order:
        settings["order"] = None if order == "none" else int(order) if is_tensor else order
    return rank, settings


class LogLines(Callback):
    """Progress for a log, which has no use for a bar that redraws itself: a line every five seconds and at the end."""

    _shown_at = 0.0

    def __call__(self, snapshot: Snapshot) -> None:
        if snapshot.record.seconds - self._shown_at >= 5:
            self._show(snapshot.record)

    def close(self, result: Result | None) -> None:
        if result is not None and result.history:
            self._show(result.history[-1])

    def _show(self, record: Record) -> None:
        self._shown_at = record.seconds
        measures = ", ".join(f"{name} {value:.4g}" for name, value in {"loss": record.loss, **record.metrics}.items())
        print(f"iteration {record.iteration}, {record.seconds:.1f} s: {measures}", file=sys.stderr, flush=True)
