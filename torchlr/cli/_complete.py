"""`torchlr complete`."""

import dataclasses
from argparse import ArgumentParser, Namespace
from typing import Any

from ._arguments import add_fitting, add_reading, list_of, number_or_text, positive
from ._messages import note, size

SUMMARY = "fit a model to the entries in a file, and save it"
EXAMPLES = """
torchlr complete ratings.csv -o model.safetensors --test held_out.csv
torchlr complete grades.csv --columns student,lecturer,grade -o model.safetensors
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a table, matrix or tensor")
    parser.add_argument("-o", "--output", metavar="MODEL", help="where to save the model")
    parser.add_argument("--test", metavar="FILE", help="entries on which to report the error")
    parser.add_argument(
        "--validation", type=number_or_text, metavar="FILE", help="entries, or a fraction, for early stopping"
    )
    parser.add_argument("--shape", type=list_of(positive), metavar="N1,N2,N3", help="of a tensor in a table")
    add_fitting(parser)
    add_reading(parser)


def run(arguments: Namespace) -> int:
    import numpy as np

    from ..data.tables import Table
    from ..io import files
    from ._fitting import exit_status, fit, reading_options

    if arguments.output is None and arguments.test is None:
        raise ValueError("give -o MODEL to save the model, or --test FILE to measure its error")
    paths = {name: path for name in ("test", "validation") if isinstance(path := getattr(arguments, name), str)}
    files.check_output(arguments.output, arguments.file, *paths.values(), table=False)
    options, held = reading_options(arguments), {}
    data: Any
    with files.about(arguments.file):
        content = files.load(arguments.file, options)
        stated = arguments.shape or len(arguments.rank or ()) > 2 or ".tns" in arguments.file.lower()
        if tensor := files.is_tensor(content, options) or bool(stated and isinstance(content, Table)):
            entries = files.tensor_entries(content, options)
        else:
            data = files.observations_of(content, options)
            # Held-out entries lie as the training entries do, even where they are too few to show it.
            if isinstance(content, Table) and content.roles(options.layout, options.columns):
                options = dataclasses.replace(options, layout="long")
    if arguments.shape and not (tensor and isinstance(content, Table) and len(arguments.shape) > 2):
        raise ValueError("--shape is for a tensor that is listed in a table")
    for name, path in paths.items():
        with files.about(path):
            content = files.load(path, options)
            known = () if tensor else (data.row_ids, data.col_ids)
            held[name] = (
                files.tensor_entries(content, options) if tensor else files.known_entries(content, options, known)
            )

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
    note(arguments, f"read {count} entries of a {size(shape)} {'tensor' if tensor else 'matrix'}")

    model = fit(arguments, data, tensor, validation=validation)
    if arguments.output is not None:
        model.save(arguments.output)
    print(f"ranks: {size(model.ranks)}" if tensor else f"rank: {model.rank}")
    print(f"status: {model.result.status.value}")
    if test := held.get("test"):
        errors = model.predict(*test.ids).cpu().numpy() - test.values
        print(f"test RMSE: {np.sqrt(np.mean(errors**2)):.5g}")
    return exit_status(model)
