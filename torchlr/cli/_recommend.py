"""`torchlr recommend`."""

from argparse import ArgumentParser, Namespace
from typing import Any

from ._arguments import add_output, list_of, positive

SUMMARY = "list the best columns that a row has not seen"
EXAMPLES = """
torchlr recommend model.safetensors 17 23 -k 5
torchlr recommend model.safetensors --all -o best.csv
torchlr recommend model.safetensors --basket Alien Brazil --exclude Aliens
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("ids", metavar="ID", nargs="*", help="row ids")
    parser.add_argument("--all", action="store_true", help="every row of the model")
    parser.add_argument("-k", type=positive, default=10, help="how many for each row (default: 10)")
    add_output(parser)
    group = parser.add_argument_group("with a model from `torchlr recommender`")
    add = group.add_mutually_exclusive_group().add_argument
    add("--basket", nargs="+", metavar="ID", help="one list, for someone who chose these columns")
    add("--similar", nargs="+", metavar="ID", help="the columns that are most like each of these")
    for name, meaning in (("candidates", "the only column ids to list"), ("exclude", "column ids not to list")):
        group.add_argument(f"--{name}", type=list_of(str), action="extend", metavar="A,B,...", help=meaning)


def run(arguments: Namespace) -> int:
    import numpy as np
    import pandas as pd

    from .. import completion
    from ..io import files
    from ._models import load_model

    if sum(map(bool, (arguments.ids, arguments.all, arguments.basket, arguments.similar))) != 1:
        raise ValueError("give one or more row ids, or else --all, --basket or --similar")
    files.check_output(arguments.output, arguments.model)
    model = load_model(arguments.model)
    if not isinstance(model, completion.CompletionModel | completion.Recommender):
        raise ValueError(f"{arguments.model} is a tensor or distance model, and only a matrix model recommends")

    def matched(ids: list[str], known: np.ndarray, axis: str) -> np.ndarray:
        try:
            return files.matched(ids, known)
        except LookupError as error:
            raise ValueError(
                f"{error.args[0]!r} is not a {axis} id: this model's are integers, such as {known[0]}"
            ) from None

    given = {name: getattr(arguments, name) for name in ("basket", "similar", "candidates", "exclude")}
    columns = {name: matched(ids, model.col_ids, "column") for name, ids in given.items() if ids}
    if columns and not isinstance(model, completion.Recommender):
        raise ValueError(f"--{next(iter(columns))} needs a model from `torchlr recommender`")
    serving: Any = model
    queries: dict[str, np.ndarray] = {}
    if arguments.basket:
        cols, scores = (part[None] for part in serving.recommend_for(columns.pop("basket"), arguments.k, **columns))
    elif arguments.similar:
        queries["like"] = columns.pop("similar")
        cols, scores = serving.similar(queries["like"], arguments.k, **columns)
    else:
        queries["row"] = model.row_ids if arguments.all else matched(arguments.ids, model.row_ids, "row")
        cols, scores = serving.recommend(queries["row"], arguments.k, **columns)
    row, place = np.nonzero(scores.isfinite().numpy())
    found = {name: ids[row] for name, ids in queries.items()}
    found |= {"column": np.asarray(cols)[row, place], "score": scores.numpy()[row, place]}
    files.write_frame(pd.DataFrame(found), arguments.output, escape=arguments.escape)
    return 0
