"""The work of `torchlr complete`."""

import dataclasses
from argparse import Namespace
from typing import Any

import numpy as np

from ..data.tables import Layout, Table
from ..io import files
from ._fitting import fit, reading_options, was_interrupted
from ._messages import note, size
from ._models import print_result, save_model


def complete(arguments: Namespace) -> int:
    if arguments.output is None and arguments.test is None:
        raise ValueError("give -o MODEL to save the model, or --test FILE to measure its error")
    paths = {name: path for name in ("test", "validation") if isinstance(path := getattr(arguments, name), str)}
    files.check_output(arguments.output, arguments.file, *paths.values(), table=False)
    options = reading_options(arguments)
    with files.about(arguments.file):
        stated = len(arguments.shape or ()) > 2 or len(arguments.rank or ()) > 2
        file, layout = files.load_layout(arguments.file, options, tensor=stated)
        tensor = files.is_tensor(file.content, layout)
        data: Any = (files.tensor_entries if tensor else files.observations_of)(file.content, layout, options)
    if arguments.shape and not (tensor and layout and len(arguments.shape) > 2):
        raise ValueError("--shape is for a tensor that is listed in a table")
    descriptions, held, source = [files.describe(arguments.file, file, layout)], {}, layout and layout.source
    for name, path in paths.items():
        held[name], description = _held_out(path, options, layout, None if tensor else (data.row_ids, data.col_ids))
        descriptions.append(description)
    del file, layout  # The fit has better uses for their memory.

    validation, count = held.get("validation", arguments.validation), len(data.values)
    if tensor:
        if len({len(part.ids) for part in (data, *held.values())}) > 1:
            raise ValueError(f"{arguments.file} has {len(data.ids)} modes, and the held-out entries do not")
        shape = arguments.shape or np.max([part.shape or () for part in (data, *held.values())], 0).tolist()
        data = data.ids, data.values, tuple(shape)
        validation = (validation.ids, validation.values) if "validation" in held else validation
    else:
        shape = data.shape
        validation = (*validation.ids, validation.values) if "validation" in held else validation
    note(arguments, "\n\n".join(descriptions))
    note(arguments, f"read {count} entries of a {size(shape)} {'tensor' if tensor else 'matrix'}")

    model = fit(arguments, data, tensor, validation=validation)._with_source(source)
    if arguments.output is not None:
        save_model(model, arguments.output)
    print_result(f"ranks: {size(model.ranks)}" if tensor else f"rank: {model.rank}", arguments.output)
    print_result(f"status: {model.result.status.value}", arguments.output)
    if test := held.get("test"):
        errors = model.predict(*test.ids).cpu().numpy() - test.values
        print_result(f"test RMSE: {np.sqrt(np.mean(errors**2)):.5g}", arguments.output)
    return 130 if was_interrupted(model) else 0


def _held_out(
    path: str, options: files.Options, training: Layout | None, known: tuple[np.ndarray, np.ndarray] | None
) -> tuple[files.Coordinates, str]:
    """The entries in a file, and its description. `known` are the training data's ids, or None for a tensor."""
    with files.about(path):
        # Held-out entries lie as the training entries do, even where they are too few to show it.
        file = files.load(path, options)
        if training and training.is_long and isinstance(file.content, Table):
            names = training.source["names"]
            same = options.columns is None and set(names) <= {column.name for column in file.content.columns} - {None}
            options = dataclasses.replace(options, layout="long", columns=names if same else options.columns)
        layout = files.layout_of(file.content, options if known else files.for_tensor(options, file.content))
        if known:
            entries = files.known_entries(file.content, layout, options, known)
        else:
            entries = files.tensor_entries(file.content, layout, options)
    return entries, files.describe(path, file, layout)
