"""The work of `torchlr impute`."""

from argparse import Namespace

import numpy as np
import pandas as pd

from .._memory import require_memory
from ..data.tables import AmbiguousTable, Column, Table
from ..io.files import (
    Content,
    Coordinates,
    Options,
    about,
    check_output,
    holds_array,
    load,
    warn_of_marker,
    wide_parts,
    without_gaps,
    write_array,
    write_filled,
    write_frame,
)
from ._fitting import exit_status, fit, reading_options
from ._messages import note, size


def impute(arguments: Namespace) -> int:
    check_output(arguments.output, arguments.file)
    options, roles = reading_options(arguments), None
    with about(arguments.file):
        content = load(arguments.file, options)
        if isinstance(content, Table):
            roles = _long_with_gaps(content, options)
            content, _, chosen = (content, [], roles[2:]) if roles else wide_parts(content, options)
            array = content.matrix(chosen)
            ids = [column.ids() for column in roles[:2]] if roles else []
        else:
            array = _dense(without_gaps(content, options))
        if (gaps := np.isnan(array)).all():
            raise ValueError("there are no observations")
    if array.ndim > 2 and not holds_array(arguments.output):
        raise ValueError("a tensor needs -o with a name that ends in .npy or .npz")
    if options.missing is None:
        warn_of_marker(array)

    model = None
    if gaps.any() and roles:
        empty = gaps[:, 0]
        model = fit(arguments, (ids[0][~empty], ids[1][~empty], array[~gaps]), tensor=False)
        array[gaps] = model.predict(ids[0][empty], ids[1][empty]).cpu().numpy()
    elif gaps.any():
        model = fit(arguments, array, tensor=array.ndim > 2)
        array = np.where(gaps, model.dense().cpu().numpy(), array)
    if isinstance(content, Table):
        write_filled(content, chosen, array, gaps, arguments.output)
    elif holds_array(arguments.output):
        write_array(array, arguments.output)
    else:
        write_frame(pd.DataFrame(array), arguments.output, header=False)
    note(arguments, f"filled {gaps.sum()} of {gaps.size} cells")
    return 0 if model is None else exit_status(model)


def _long_with_gaps(table: Table, options: Options) -> list[Column] | None:
    """The roles in a long table whose gaps are all among its values. Any other table is imputed as wide."""
    if options.layout == "long":
        roles = table.roles("long", options.columns)
        if roles and len(roles) != 3:
            raise ValueError("with `layout` long, `columns` must name the row ids, column ids and values")
        return roles
    try:
        roles = table.roles(options.layout or ("wide" if options.columns else None))
    except AmbiguousTable:
        return None
    gappy = [column for column in table.columns if column.is_numeric and column.gaps.any()]
    return roles if roles and roles[0].repeats and roles[1].repeats and set(gappy) <= {roles[2]} else None


def _dense(content: Content) -> np.ndarray:
    if isinstance(content, np.ndarray):
        return content
    assert isinstance(content, Coordinates)
    if content.shape is None:
        raise ValueError("it lists entries with no shape, so it has no gaps to fill; use complete and predict")
    require_memory(32.0 * np.prod(content.shape, dtype=float), f"a dense {size(content.shape)} array")
    positions = np.ravel_multi_index(content.ids, content.shape)
    sums, counts = (np.bincount(positions, weights, np.prod(content.shape)) for weights in (content.values, None))
    return (sums / np.where(counts, counts, np.nan)).reshape(content.shape)
