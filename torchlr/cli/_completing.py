"""The work of `torchlr complete`."""

from argparse import Namespace
from typing import Any

import numpy as np

from ..io import files
from ._evaluating import held_out
from ._fitting import features, fit, reading_options, was_interrupted
from ._messages import note, size
from ._models import print_result, save_model


def complete(arguments: Namespace) -> int:
    if arguments.output is None and arguments.test is None:
        raise ValueError("give -o MODEL to save the model, or --test FILE to measure its error")
    paths = {name: path for name in ("test", "validation") if isinstance(path := getattr(arguments, name), str)}
    files.check_output(
        arguments.output, arguments.file, *paths.values(), arguments.row_features, arguments.col_features, table=False
    )
    options = reading_options(arguments)
    with files.about(arguments.file):
        stated = len(arguments.shape or ()) > 2 or len(arguments.rank or ()) > 2
        file, layout = files.load_layout(arguments.file, options, tensor=stated)
        tensor = files.is_tensor(file.content, layout)
        data: Any = (files.tensor_entries if tensor else files.observations_of)(file.content, layout, options)
    if arguments.shape and not (tensor and layout and len(arguments.shape) > 2):
        raise ValueError("--shape is for a tensor that is listed in a table")
    descriptions, held = [files.describe(arguments.file, file, layout)], {}
    source, count = layout.source if layout else None, len(data.values)
    del file, layout  # The fit has better uses for their memory.
    known = None if tensor else (data.row_ids, data.col_ids)
    side = features(arguments, known)
    for name, path in paths.items():
        held[name], description = held_out(arguments, path, source, known)
        descriptions.append(description)

    validation = held.get("validation", arguments.validation)
    if tensor:
        if any(len(part) != len(data.ids) + 1 for part in held.values()):
            raise ValueError(f"{arguments.file} has {len(data.ids)} modes, and the held-out entries do not")
        reached = ([axis.max() + 1 for axis in part[:-1]] for part in held.values())
        shape = arguments.shape or np.max([data.shape, *reached], 0).tolist()
        data = data.ids, data.values, tuple(shape)
        validation = (validation[:-1], validation[-1]) if "validation" in held else validation
    else:
        shape = data.shape
    note(arguments, "\n\n".join(descriptions))
    note(arguments, f"read {count} entries of a {size(shape)} {'tensor' if tensor else 'matrix'}")

    model = fit(arguments, data, tensor, validation=validation, **side)._with_source(source)
    if arguments.output is not None:
        save_model(model, arguments.output)
    print_result(f"ranks: {size(model.ranks)}" if tensor else f"rank: {model.rank}", arguments.output)
    if not tensor and model.order is not None:
        print_result(f"order: {model.order}", arguments.output)
    print_result(f"status: {model.result.status.value}", arguments.output)
    if test := held.get("test"):
        errors = model.predict(*test[:-1]).cpu().numpy() - test[-1]
        print_result(f"test RMSE: {np.sqrt(np.mean(errors**2)):.5g}", arguments.output)
    return 130 if was_interrupted(model) else 0
