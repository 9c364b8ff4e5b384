"""`torchlr predict`."""

from argparse import ArgumentParser, Namespace
from typing import Any

from ._arguments import add_output, add_reading

SUMMARY = "predict the entries that a file lists"
EXAMPLES = """
torchlr predict model.safetensors pairs.csv --std -o predictions.csv
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("file", metavar="PAIRS", help="a row id and a column id on each line, or a tensor's indices")
    parser.add_argument("--std", action="store_true", help="add the predictive standard deviation")
    add_output(parser)
    add_reading(parser, values=False)


def run(arguments: Namespace) -> int:
    import numpy as np
    import pandas as pd

    from .. import completion
    from ..data.tables import Table
    from ..io import files
    from ._fitting import reading_options

    files.check_output(arguments.output, arguments.model, arguments.file)
    model, options = completion.load(arguments.model), reading_options(arguments)
    tensor = isinstance(model, completion.TensorModel)
    if isinstance(model, completion.CompletionModel):
        known: list[Any] = [model.row_ids, model.col_ids]
    elif arguments.std and not tensor:
        raise ValueError("--std is for matrix and tensor models")
    else:
        known = [None] * len(model.shape) if tensor else [model.ids] * 2
    with files.about(arguments.file):
        content = files.load(arguments.file, options)
        if isinstance(content, files.Coordinates):
            content = np.column_stack(content.ids)
        table = content if isinstance(content, Table) else Table.from_frame(pd.DataFrame(content))
        columns = files.id_columns(table, len(known), options)
        ids = [files.column_ids(column, own) for column, own in zip(columns, known, strict=True)]
    plain = [f"index_{mode}" for mode in range(len(ids))] if tensor else ["row", "column"]
    names = [column.name if isinstance(column.name, str) else name for column, name in zip(columns, plain, strict=True)]
    results = model.predict(*ids, return_std=True) if arguments.std else [model.predict(*ids)]
    frame = pd.DataFrame(dict(enumerate([*ids, *(result.numpy() for result in results)])))
    files.write_frame(frame.set_axis([*names, *["prediction", "std"][: len(results)]], axis=1), arguments.output)
    return 0
