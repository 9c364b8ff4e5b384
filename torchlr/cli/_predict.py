"""`torchlr predict`."""

from argparse import ArgumentParser, Namespace
from typing import Any

from ._arguments import add_output, add_quiet, add_reading
from ._messages import note

SUMMARY = "predict the entries that a file lists"
EXAMPLES = """
torchlr predict model.safetensors pairs.csv --std -o predictions.csv
printf '17,Alien\\n' | torchlr predict model.safetensors -
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("file", metavar="PAIRS", help="a row id and a column id on each line, or a tensor's indices")
    parser.add_argument("--std", action="store_true", help="add the predictive standard deviation")
    add_output(parser)
    add_quiet(parser)
    add_reading(parser, values=False)


def run(arguments: Namespace) -> int:
    import pandas as pd

    from .. import completion
    from ..io import files
    from ._fitting import reading_options
    from ._models import load_model

    files.check_output(arguments.output, arguments.model, arguments.file)
    model, options = load_model(arguments.model), reading_options(arguments)
    tensor = isinstance(model, completion.TensorModel)
    if arguments.std and isinstance(model, completion.DistanceModel | completion.Recommender):
        raise ValueError("--std is for matrix and tensor models from `torchlr complete`")
    if isinstance(model, completion.DistanceModel):
        known: list[Any] = [model.ids] * 2
    else:
        known = [None] * len(model.shape) if tensor else [model.row_ids, model.col_ids]
    with files.about(arguments.file):
        file = files.load(arguments.file, options)
        layout = files.queries(file.content, known, model._source, options)
        ids = [files.column_ids(column, own) for column, own in zip(layout.ids, known, strict=True)]
    note(arguments, files.describe(arguments.file, file, layout))
    plain = [f"index_{mode}" for mode in range(len(ids))] if tensor else ["row", "column"]
    names = [one.name if isinstance(one.name, str) else name for one, name in zip(layout.ids, plain, strict=True)]
    results = model.predict(*ids, return_std=True) if arguments.std else [model.predict(*ids)]
    frame = pd.DataFrame(dict(enumerate([*ids, *(result.numpy() for result in results)])))
    frame = frame.set_axis([*names, *["prediction", "std"][: len(results)]], axis=1)
    files.write_frame(frame, arguments.output, escape=arguments.escape)
    return 0
