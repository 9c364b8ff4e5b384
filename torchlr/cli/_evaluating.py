"""Held-out entries from a file, and the figures that a model gets on them."""

import dataclasses
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..data.tables import Layout, Table
from ..io import files
from ._fitting import reading_options
from ._models import print_result


def held_out(
    arguments: Namespace,
    path: str,
    source: Mapping[str, Any] | None,
    known: Sequence[np.ndarray] | None,
    choices: bool = False,
) -> tuple[tuple[Any, ...], str]:
    """The ids along each axis and then, unless they are bare `choices`, the values; and the file's description.

    `source` describes the training table, and `known` are its ids, or None for a tensor.
    """
    with files.about(path):
        content = (file := files.load(path, options := reading_options(arguments))).content
        # Held-out entries lie as the training entries do, even where they are too few to show it.
        if len(names := (source or {}).get("names", ())) > 1 and isinstance(content, Table):
            same = options.columns is None and set(names) <= {column.name for column in content.columns} - {None}
            options = dataclasses.replace(options, layout="long", columns=names if same else options.columns)
        layout = (
            Layout.pairs(content, options.layout, options.columns) if choices and isinstance(content, Table) else None
        )
        layout = layout or files.layout_of(content, options if known else files.for_tensor(options, content))
        if known:
            entries = files.known_entries(content, layout, options, known)
        else:
            entries = files.tensor_entries(content, layout, options)
    is_bare = layout and not layout.values
    return entries.ids if is_bare else (*entries.ids, entries.values), files.describe(path, file, layout)


def print_figures(figures: Mapping[str, float], output: str | None) -> None:
    for name, figure in figures.items():
        print_result(f"{name}: {figure}" if isinstance(figure, int) else f"{name}: {figure:.5g}", output)
