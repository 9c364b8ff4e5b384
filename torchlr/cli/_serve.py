"""`torchlr predict` and `torchlr recommend`."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from .. import completion
from ..io import files
from ._inputs import column_ids, known_ids, load_model, matched, queries, reading_options
from ._inspect import describe
from ._main import note
from ._outputs import check_output, write_frame


def predict(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.model, arguments.file)
    known = known_ids(model := load_model(arguments.model))
    if arguments.std and isinstance(model, completion.DistanceModel | completion.Recommender):
        raise ValueError("--std is for matrix and tensor models from `torchlr complete`")
    with files.opened(arguments.file, reading_options(arguments)) as file:
        columns = queries(file, known, model._source or {})
        ids = list(map(column_ids, columns, known))
    note(arguments, describe(file))
    plain = [f"index_{mode}" for mode in range(len(ids))] if known[0] is None else ["row", "column"]
    names = [one.name if isinstance(one.name, str) else name for one, name in zip(columns, plain, strict=True)]
    results = model.predict(*ids, return_std=True) if arguments.std else [model.predict(*ids)]
    frame = pd.DataFrame(dict(enumerate([*ids, *(result.numpy() for result in results)])))
    frame = frame.set_axis([*names, *["prediction", "std"][: len(results)]], axis=1)
    write_frame(frame, arguments.output, arguments.escape)


def recommend(arguments: Namespace) -> None:
    if sum(map(bool, (arguments.ids, arguments.all, arguments.basket, arguments.similar))) != 1:
        raise ValueError("give one or more row ids, or else --all, --basket or --similar")
    check_output(arguments.output, arguments.model)
    model: Any = load_model(arguments.model)
    if not hasattr(model, "recommend"):
        raise ValueError(f"{arguments.model} is a tensor or distance model, and only a matrix model recommends")

    def typed(ids: list[str], known: np.ndarray, axis: str) -> np.ndarray:
        return matched(ids, known, lambda one: f"{one!r} is not a {axis} id: those are integers, such as {known[0]}")

    given = {name: getattr(arguments, name) for name in ("basket", "similar", "candidates", "exclude")}
    columns, asked = {name: typed(ids, model.col_ids, "column") for name, ids in given.items() if ids}, {}
    if columns and not isinstance(model, completion.Recommender):
        raise ValueError(f"--{next(iter(columns))} needs a model from `torchlr recommender`")
    if arguments.basket:
        cols, scores = (part[None] for part in model.recommend_for(columns.pop("basket"), arguments.k, **columns))
    elif arguments.similar:
        asked["like"] = columns.pop("similar")
        cols, scores = model.similar(asked["like"], arguments.k, **columns)
    else:
        asked["row"] = model.row_ids if arguments.all else typed(arguments.ids, model.row_ids, "row")
        cols, scores = model.recommend(asked["row"], arguments.k, **columns)
    row, place = np.nonzero(scores.isfinite().numpy())
    found = {name: ids[row] for name, ids in asked.items()}
    found |= {"column": np.asarray(cols)[row, place], "score": scores.numpy()[row, place]}
    write_frame(pd.DataFrame(found), arguments.output, arguments.escape)
