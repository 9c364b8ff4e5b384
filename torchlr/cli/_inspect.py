"""`torchlr inspect`."""

from argparse import ArgumentParser, Namespace
from typing import Any

from ._arguments import add_reading
from ._messages import say, size

SUMMARY = "show how a file is read, or what a model holds, without fitting"
EXAMPLES = """
torchlr inspect download.csv
torchlr inspect download.csv --skip 4 --ignore comment
torchlr inspect model.safetensors
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a table, matrix, tensor or saved model")
    add_reading(parser)


def run(arguments: Namespace) -> int:
    import os

    from ..data.tables import AmbiguousTable, Table
    from ..io import files
    from ._fitting import reading_options
    from ._models import load_model

    path, options = arguments.file, reading_options(arguments)
    source = None if os.path.isdir(path) else files.Source.at(path)
    if source and files.is_model(source.start):
        options.refuse("a model", *vars(options))
        print(_summary(load_model(path, None if os.path.isfile(path) else source.read())))
        return 0
    with files.about(path):
        file, layout = files.load(path, options, source), None
        content = file.content
        try:
            layout = files.layout_of(
                content, files.for_tensor(options, content) if files.names_tensor(path) else options
            )
        except AmbiguousTable as error:
            say("warning", files.both_readings(error))
        counts = ""
        if layout or not isinstance(content, Table):
            tensor = files.is_tensor(content, layout)
            data: Any = (files.tensor_entries if tensor else files.observations_of)(content, layout, options)
            counts = f"\n{'entries':12}{len(data.values)} of a {size(data.shape)} {'tensor' if tensor else 'matrix'}"
        print(files.describe(path, file, layout) + counts)
        if isinstance(content, Table):
            print("\n" + files.describe_columns(layout.table if layout else content, layout))
    return 0


def _summary(model: Any) -> str:
    lines = [f"{'model':12}{model!r}"]
    if any(names := (model._source or {}).get("names", ())):
        lines.append(f"{'columns':12}{', '.join(map(repr, names))}")
    return "\n".join([*lines, *([model.summary()] if hasattr(model, "summary") else [])])
