"""`torchlr recommend`."""

from argparse import ArgumentParser, Namespace

from ._arguments import add_output, positive

SUMMARY = "list the best columns that a row has not seen"
EXAMPLES = """
torchlr recommend model.safetensors 17 23 -k 5
torchlr recommend model.safetensors --all -o best.csv
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("ids", metavar="ID", nargs="*", help="row ids")
    parser.add_argument("--all", action="store_true", help="every row of the model")
    parser.add_argument("-k", type=positive, default=10, help="how many for each row (default: 10)")
    add_output(parser)


def run(arguments: Namespace) -> int:
    import numpy as np
    import pandas as pd

    from .. import completion
    from ..io import files

    if bool(arguments.ids) == arguments.all:
        raise ValueError("give one or more row ids, or else --all")
    files.check_output(arguments.output, arguments.model)
    model = completion.load(arguments.model)
    if not isinstance(model, completion.CompletionModel):
        raise ValueError(f"{arguments.model} is a tensor or distance model, and only a matrix model recommends")
    try:
        rows = model.row_ids if arguments.all else files.matched(arguments.ids, model.row_ids)
    except LookupError as error:
        raise ValueError(
            f"{error.args[0]!r} is not a row id: this model's are integers, such as {model.row_ids[0]}"
        ) from None
    cols, scores = model.recommend(rows, arguments.k)
    row, place = np.nonzero(scores.isfinite().numpy())
    found = {"row": rows[row], "column": np.asarray(cols)[row, place], "score": scores.numpy()[row, place]}
    files.write_frame(pd.DataFrame(found), arguments.output)
    return 0
